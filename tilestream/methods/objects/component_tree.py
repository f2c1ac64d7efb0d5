"""The max-tree: the 4-connected components of every slice `level >= T` of an image, found in linear time.

The flood is that of Nistér and Stewénius. It always climbs to a higher neighbour, and otherwise moves to the highest
pixel on its boundary. So it finishes a component before it leaves it, and each component is one run of the pixels in
the order in which they were flooded.

Here a flood stops as soon as its component is too large for an object, or meets one that was. Its boundary is then
"ground": pixels whose components are too large at their own levels. That keeps the work within the cache, and out of a
tile's halo except where an object reaches into it. Nor does a flood start where nothing stands high enough above the
ground to reach the minimum persistence.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide
from tilestream.methods.levels import LEVELS

try:
    from numba.cpython.unsafe.numbers import leading_zeros
except ImportError:  # Numba has no public name for this instruction.

    @inlined
    def leading_zeros(word: np.uint64) -> np.uint64:  # type: ignore[misc]
        count = np.uint64(64)
        while word:
            word, count = word >> np.uint64(1), count - np.uint64(1)
        return count


HEIGHTS = LEVELS + 1
NODE = np.dtype([("start", "i4"), ("area", "i4"), ("parent", "i4"), ("height", "i2"), ("foot", "i2")])
"""A component is the pixels `order[start : start + area]`, in each slice from above its `foot` up to its `height`."""

Part = tuple[slice, slice]
_ONE, _HALF = np.uint64(1), np.uint64(32)


class MaxTree(NamedTuple):
    order: np.ndarray
    """The flooded pixels, as flat indices into the relief."""
    nodes: np.ndarray
    """Each comes straight after its descendants. A root's parent is -1."""

    def batches(self, size: int) -> Iterator[MaxTree]:
        """Batches of whole subtrees, about `size` nodes each, so that per-node results stay in the CPU cache."""
        ends = np.flatnonzero(self.nodes["parent"] < 0) + 1
        first = 0
        while first < len(self.nodes):
            end = int(ends[min(int(np.searchsorted(ends, first + size)), len(ends) - 1)])
            nodes = self.nodes.take(np.arange(first, end))
            nodes["parent"] = np.maximum(nodes["parent"] - first, -1)
            yield MaxTree(self.order, nodes)
            first = end


def relief_of(levels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The heights that the flood runs over: each level plus 1, and 0 for nodata and for a border of one pixel."""
    relief = np.zeros((levels.shape[0] + 2, levels.shape[1] + 2), np.int16)
    inner = relief[1:-1, 1:-1]
    np.add(levels, 1, out=inner, dtype=np.int16)
    if not valid.all():
        inner *= valid
    return relief


def grow_tree(relief: np.ndarray, min_area: int, max_area: int, part: Part = np.s_[:, :], rise: int = 1) -> MaxTree:
    """The components whose areas lie in a range: all those that touch a part of the image, and some others.

    A root is left out, with its descendants, unless one of them stands `rise` above its foot.
    """
    (top, bottom, _), (left, right, _) = (span.indices(size - 2) for size, span in zip(relief.shape, part, strict=True))
    heights, land = _ranked(relief.reshape(-1))
    tree, box = MaxTree(np.empty(land.size, np.uint32), np.empty(land.size, NODE)), (top + 1, left + 1, bottom, right)
    boundary, unfinished = _Boundary.of(land.size, len(heights)), np.zeros((2, len(heights) + 1), np.int64)
    floors = np.zeros(relief.shape[1], np.int64)
    flooded, count = _flood(relief, land, box, (min_area, max_area, rise), boundary, tree, floors, *unfinished)
    _link(tree.nodes[:count], heights)
    return MaxTree(
        tree.order[:flooded], _rising(tree.nodes[:count], rise) if count and rise > 1 else tree.nodes[:count]
    )


def _rising(nodes: np.ndarray, rise: int) -> np.ndarray:
    roots = np.flatnonzero(nodes["parent"] < 0)
    sizes = np.diff(roots, prepend=-1)
    tall = np.maximum.reduceat(nodes["height"], roots + 1 - sizes) - nodes["foot"][roots] >= np.int64(rise)
    kept = nodes.compress(np.repeat(tall, sizes))
    kept["parent"] = np.maximum(kept["parent"] - np.repeat(np.cumsum(sizes * ~tall)[tall], sizes[tall]), -1)
    return kept


def _ranked(relief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted heights, and each pixel's rank among them. A fine scale leaves most of its heights unused."""
    highest = int(relief.max())
    if highest < HEIGHTS:
        return np.arange(highest + 1, dtype=np.int16), relief.copy()
    used, land = np.zeros(highest + 1, bool), np.empty_like(relief)
    _mark(relief, used)
    _look_up(relief, (used.cumsum() - 1).astype(np.int16), land)
    return np.flatnonzero(used).astype(np.int16), land


class _Boundary(NamedTuple):
    """The pixels on the flood's boundary, in a stack for each height."""

    entries: np.ndarray
    """A pixel in the low half, and in the high half the entry under it, or 0. Each flood fills them afresh from 1."""
    tops: np.ndarray
    occupied: np.ndarray
    """A bit for each stack that is not empty."""

    @classmethod
    def of(cls, pixels: int, heights: int) -> _Boundary:
        entries = np.empty(pixels, np.uint64)
        entries[0] = 0
        return cls(entries, np.zeros(heights, np.uint64), np.zeros(heights // 64 + 1, np.uint64))


# Indices below are unsigned, which avoids Numba's test for negative indices.


@kernel
def _flood(
    relief: np.ndarray,
    land: np.ndarray,
    box: tuple[int, int, int, int],
    limits: tuple[int, int, int],
    boundary: _Boundary,
    tree: MaxTree,
    floors: np.ndarray,
    heights: np.ndarray,
    starts: np.ndarray,
) -> tuple[int, int]:
    """Flood from the pixels of a box, its last row and column included. Say how much of the tree's arrays that filled.

    A pixel of `land` becomes 0 when the water reaches it, and minus its height if it turns out to be ground. Its floor
    is a level at which it is known to lie in too large a component. `heights` and `starts` are of the unfinished ones.
    """
    (entries, tops, occupied), (order, nodes), (min_area, max_area, rise) = boundary, tree, limits
    (top, left, bottom, right), width = box, relief.shape[1]
    stride, flooded, count = np.uint64(width), 0, 0
    for row in range(top, bottom + 1):
        # What crosses a side of the box may have its peak outside, so there any rise will do.
        floor, min_rise = 0, rise if top < row < bottom else 1
        for col in range(np.uint64(left), np.uint64(right + 1)):
            pixel = seed = np.uint64(row) * stride + col
            height, level = wide(land[pixel]), wide(relief[np.uint64(row), col])
            floor = floors[col] = min(level, max(floor, max(floors[col], level * (height < 0))))
            land[pixel] = height = -height if (floor == level) & (height > 0) else height
            if (level - floor) * (height > 0) < (min_rise if left < wide(col) < right else 1):
                continue
            depth, free, spill = _ONE, _ONE, 0
            land[pixel], heights[depth], starts[depth] = 0, height, flooded
            while height:
                around = (pixel - _ONE, pixel + _ONE, pixel - stride, pixel + stride)
                peak, peak_height, ground = _survey(land, around)
                spill = max(spill, min(ground, height))  # The height at which the water meets the ground.
                if spill >= height or flooded - starts[depth] >= max_area:
                    break
                if peak_height > height:
                    free = _push(entries, tops, occupied, free, pixel, height)
                    pixel, height, depth = peak, peak_height, depth + _ONE
                    land[pixel], heights[depth], starts[depth] = 0, height, flooded
                    continue
                for neighbour in around:
                    if land[neighbour] > 0:
                        free = _push(entries, tops, occupied, free, neighbour, land[neighbour])
                        land[neighbour] = 0
                order[np.uint64(flooded)] = pixel
                flooded += 1
                pixel, below = _pop(entries, tops, occupied, height)
                # Whether a component ends here cannot be predicted, so the node is always written and then counted.
                node, area = nodes[np.uint64(count)], flooded - starts[depth]
                node["start"], node["area"] = starts[depth], area
                node["height"], node["foot"] = height, max(below, spill)
                count += (below < height) & (area >= min_area)
                depth -= np.uint64(below == heights[depth - _ONE])
                heights[depth] = height = below
            while height:
                land[pixel] = -height
                pixel, height = _pop(entries, tops, occupied, height)
            floor = floors[col] = max(floor, level * (land[seed] < 0))
    return flooded, count


@inlined
def _survey(land: np.ndarray, around: tuple) -> tuple[np.uint64, int, int]:
    """The highest of some pixels that are still dry, its height, and the height of the highest ground among them."""
    best = ground = 0
    for pixel in around:
        height = wide(land[pixel])
        best, ground = max(best, height << 32 | wide(pixel)), max(ground, -height)
    return np.uint64(best & 0xFFFFFFFF), best >> 32, ground


@inlined
def _push(
    entries: np.ndarray, tops: np.ndarray, occupied: np.ndarray, free: np.uint64, pixel: np.uint64, height: int
) -> np.uint64:
    """Fill the free entry, and return the next."""
    stack = np.uint64(height)
    entries[free], tops[stack] = tops[stack] << _HALF | pixel, free
    occupied[stack >> np.uint64(6)] |= _ONE << (stack & np.uint64(63))
    return free + _ONE


@inlined
def _pop(entries: np.ndarray, tops: np.ndarray, occupied: np.ndarray, ceiling: int) -> tuple[np.uint64, int]:
    """The highest pixel of the boundary and its height, which is 0 when none is left."""
    word = np.uint64(ceiling >> 6)
    while word and not occupied[word]:
        word -= _ONE
    bit = np.uint64(63) - leading_zeros(occupied[word] | _ONE)  # type: ignore[call-arg]
    stack = word << np.uint64(6) | bit
    entry = entries[tops[stack]]
    tops[stack] = under = entry >> _HALF
    occupied[word] &= ~(np.uint64(under == 0) << bit)
    return np.uint64(np.uint32(entry)), wide(stack)


@kernel
def _mark(relief: np.ndarray, used: np.ndarray) -> None:
    for height in relief:
        used[np.uint64(height)] = True


@kernel
def _look_up(relief: np.ndarray, table: np.ndarray, land: np.ndarray) -> None:
    for pixel in range(relief.size):
        land[pixel] = table[np.uint64(relief[pixel])]


@kernel
def _link(nodes: np.ndarray, heights: np.ndarray) -> None:
    """Give each node its true heights for their ranks, and its parent: the next node whose run holds it."""
    for index in range(len(nodes) - 1, -1, -1):
        parent = index + 1 if index + 1 < len(nodes) else -1
        while parent >= 0 and nodes[parent]["start"] > nodes[index]["start"]:
            parent = nodes[parent]["parent"]
        node = nodes[index]
        node["parent"], node["height"], node["foot"] = parent, heights[node["height"]], heights[node["foot"]]
