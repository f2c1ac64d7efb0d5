"""The max-tree: the 4-connected components of every slice `level >= T` of an image, found in linear time.

The flood is that of Nistér and Stewénius. It always climbs to a higher neighbour, and otherwise moves to the highest
pixel on its shore. So it finishes a component before it leaves it, and each component is one run of the pixels in the
order in which they were flooded.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from tilestream.compiled import inlined, kernel
from tilestream.methods.levels import LEVELS

HEIGHTS = LEVELS + 1
NODE = np.dtype([("start", "i4"), ("area", "i4"), ("parent", "i4"), ("height", "i2"), ("foot", "i2")])
"""A component is the pixels `order[start : start + area]`, in each slice from above its `foot` up to its `height`."""

_ONE = np.uint64(1)


class Tree(NamedTuple):
    order: np.ndarray
    """The valid pixels, as flat indices into the relief."""
    nodes: np.ndarray
    """Each comes straight after its descendants. A root's parent is -1."""

    def groves(self, size: int) -> Iterator[Tree]:
        """Whole subtrees, about `size` nodes at a time, so that what is computed for each node stays in the cache."""
        ends = np.flatnonzero(self.nodes["parent"] < 0) + 1
        first = 0
        while first < len(self.nodes):
            end = int(ends[min(np.searchsorted(ends, first + size), len(ends) - 1)])
            nodes = self.nodes[first:end].copy()
            nodes["parent"] = np.maximum(nodes["parent"] - first, -1)
            yield Tree(self.order, nodes)
            first = end


def relief_of(levels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The heights that the flood runs over: each level plus 1, and 0 for nodata and for a border of one pixel."""
    relief = np.zeros((levels.shape[0] + 2, levels.shape[1] + 2), np.uint16)
    inner = relief[1:-1, 1:-1]
    np.add(levels, 1, out=inner, dtype=np.uint16)
    inner *= valid
    return relief


def grow_tree(relief: np.ndarray, min_area: int, max_area: int) -> Tree:
    """The components whose areas lie in a range."""
    order, nodes = np.empty(relief.size, np.uint32), np.empty(relief.size, NODE)
    count = _flood(relief.reshape(-1).copy(), relief.shape[1], min_area, max_area, order, nodes)
    _link(nodes[:count])
    return Tree(order[: np.count_nonzero(relief)], nodes[:count])


# Indices below are unsigned, which spares each one Numba's test for counting from the end.


@kernel
def _flood(dry: np.ndarray, width: int, min_area: int, max_area: int, order: np.ndarray, nodes: np.ndarray) -> int:
    """Fill `order` and `nodes`, and count the nodes. A pixel of `dry` becomes 0 when the water reaches it."""
    shore, bottoms, tops, occupied = _empty_shore(dry)
    heights, starts = np.zeros(HEIGHTS + 1, np.uint64), np.zeros(HEIGHTS + 1, np.int64)  # The unfinished components.
    stride, flooded, count = np.uint64(width), 0, 0
    for seed in range(dry.size):
        pixel = np.uint64(seed)
        height, depth = np.uint64(dry[pixel]), _ONE
        if not height:
            continue
        dry[pixel], heights[depth], starts[depth] = 0, height, flooded
        while height:
            around = (pixel - _ONE, pixel + _ONE, pixel - stride, pixel + stride)
            peak_height, peak = _highest(dry, around)
            if peak_height > height:
                _push(shore, tops, occupied, pixel, height)
                pixel, height, depth = peak, peak_height, depth + _ONE
                dry[pixel], heights[depth], starts[depth] = 0, height, flooded
                continue
            for neighbour in around:
                _push(shore, tops, occupied, neighbour, np.uint64(dry[neighbour]))
                dry[neighbour] = 0
            order[np.uint64(flooded)] = pixel
            flooded += 1
            pixel, foot = _pop(shore, bottoms, tops, occupied, height)
            # Whether a component ends here cannot be predicted, so the node is always written and only then counted.
            node, area = nodes[np.uint64(count)], flooded - starts[depth]
            node["start"], node["area"], node["height"], node["foot"] = starts[depth], area, height, foot
            count += (foot < height) & (area >= min_area) & (area <= max_area)
            depth -= np.uint64(foot == heights[depth - _ONE])
            heights[depth] = height = foot
    return count


@inlined
def _empty_shore(dry: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A stack of pixels for each height, all in one array, and a bit for each stack that is not empty."""
    sizes = np.ones(HEIGHTS, np.int64)
    for height in dry:
        sizes[height] += 1
    bottoms = (np.cumsum(sizes) - sizes).astype(np.uint32)
    return np.empty(dry.size + HEIGHTS, np.uint32), bottoms, bottoms.copy(), np.zeros(HEIGHTS // 64 + 1, np.uint64)


@inlined
def _highest(dry: np.ndarray, pixels: tuple) -> tuple[np.uint64, np.uint64]:
    best, half = np.uint64(0), np.uint64(32)
    for pixel in pixels:
        best = max(best, np.uint64(dry[pixel]) << half | pixel)
    return best >> half, best & np.uint64(0xFFFFFFFF)


@inlined
def _push(shore: np.ndarray, tops: np.ndarray, occupied: np.ndarray, pixel: np.uint64, height: np.uint64) -> None:
    """A pixel of height 0 is written to a stack that never grows, which is cheaper than a branch."""
    top = tops[height]
    shore[top] = pixel
    tops[height] = top + np.uint32(height > 0)
    occupied[height >> np.uint64(6)] |= _ONE << (height & np.uint64(63))


@inlined
def _pop(
    shore: np.ndarray, bottoms: np.ndarray, tops: np.ndarray, occupied: np.ndarray, ceiling: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """The highest pixel of the shore and its height, which is 0 when none is left."""
    word = ceiling >> np.uint64(6)
    while word and not occupied[word]:
        word -= _ONE
    bit = np.uint64(63) - leading_zeros(occupied[word] | _ONE)
    height = word << np.uint64(6) | bit
    top = tops[height] - np.uint32(height > 0)
    tops[height] = top
    occupied[word] ^= np.uint64(top == bottoms[height]) << bit
    return np.uint64(shore[top]), height


@kernel
def _link(nodes: np.ndarray) -> None:
    """A node's parent is the next one whose run holds it."""
    for index in range(len(nodes) - 1, -1, -1):
        parent = index + 1 if index + 1 < len(nodes) else -1
        while parent >= 0 and nodes[parent]["start"] > nodes[index]["start"]:
            parent = nodes[parent]["parent"]
        nodes[index]["parent"] = parent
