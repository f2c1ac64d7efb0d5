"""The watershed basins of a relief, by a rule so local that a tile with a halo of two pixels agrees with the scene.

A pixel drains to the lowest of its four neighbours, if that is lower than itself. Neighbours that both drain nowhere
are level, and lie in one basin.
"""

from typing import Any, NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.kernels.union_find import unite
from tilestream.methods.segments.merging import LENGTH, PLACE, STRENGTH, RegionGraph, contract

HALO = 2
ABSENT = 2**31 - 1
"""The height of a pixel that is not valid."""
SAME_BASIN = 0
_NOWHERE, _UP, _LEFT, _RIGHT, _DOWN = range(5)
_PLACES = 2**63 - 1


class Basins(NamedTuple):
    labels: np.ndarray
    """(row, col) as int32, from 0 in raster order, and -1 where a pixel is not valid."""
    graph: RegionGraph
    below: np.ndarray
    beside: np.ndarray
    """The boundary under each pixel of the last row, and right of the last column. Its strength may be SAME_BASIN."""


def find_basins(heights: np.ndarray, top: int, left: int) -> Basins:
    """The basins of int32 heights from 1, without their HALO. The first pixel is at `top` and `left` in the scene."""
    across, down = _walls(heights, _drains(heights))
    labels, sizes = _label(heights[HALO:-HALO, HALO:-HALO] != ABSENT, across, down)
    pixelwise = RegionGraph(sizes, *_boundaries(labels, across, down, top, left))
    rows, cols = top + np.arange(labels.shape[0]), left + np.arange(labels.shape[1])
    below = np.column_stack([down[-1], np.ones_like(cols), place(rows[-1], cols, 1)])
    beside = np.column_stack([across[:, -1], np.ones_like(rows), place(rows, cols[-1], 0)])
    return Basins(labels, contract(pixelwise, np.arange(len(sizes)), len(sizes)), below, beside)


def place(row: Any, col: Any, downward: int) -> Any:
    """A number for the side between a pixel and the next, across or downward, that no other in the scene has.

    It is scrambled, by steps that can each be undone. If ties were broken in raster order, every merge in a regular
    pattern would wait for the one before it, and no tile could make any.
    """
    number = ((row << 32) + 2 * col + downward) * 0x2545F4914F6CDD1D & _PLACES
    return (number ^ (number >> 31)) * 0x5851F42D4C957F2D & _PLACES


_place = inlined(place)


@kernel
def _drains(heights: np.ndarray) -> np.ndarray:
    drains = np.zeros(heights.shape, np.uint8)
    for row in range(1, heights.shape[0] - 1):
        above, here, below, out = heights[row - 1, 1:], heights[row], heights[row + 1, 1:], drains[row, 1:]
        for col in range(here.size - 2):
            lowest, way = here[col + 1], _NOWHERE
            lowest, way = (above[col], _UP) if above[col] < lowest else (lowest, way)
            lowest, way = (here[col], _LEFT) if here[col] < lowest else (lowest, way)
            lowest, way = (here[col + 2], _RIGHT) if here[col + 2] < lowest else (lowest, way)
            out[col] = _DOWN if below[col] < lowest else way
    return drains


@kernel
def _walls(heights: np.ndarray, drains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What stands between each pixel and the next, across and down: the higher of the two, unless water passes."""
    rows, cols = heights.shape[0] - 2 * HALO, heights.shape[1] - 2 * HALO
    across, down = np.empty((rows, cols), np.int32), np.empty((rows, cols), np.int32)
    for walls, rise, run, forth, back in ((across, 0, 1, _RIGHT, _LEFT), (down, 1, 0, _DOWN, _UP)):
        for row in range(rows):
            these, those = heights[row + HALO, HALO:], heights[row + HALO + rise, HALO + run :]
            ways, others = drains[row + HALO, HALO:], drains[row + HALO + rise, HALO + run :]
            for col in range(cols):
                passes = (ways[col] == forth) | (others[col] == back) | (ways[col] + others[col] == _NOWHERE)
                wall = max(these[col], those[col])
                walls[row, col] = SAME_BASIN if passes & (wall != ABSENT) else wall
    return across, down


@kernel
def _label(valid: np.ndarray, across: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = valid.shape
    parents = np.arange(valid.size, dtype=np.int32)
    for row in range(rows):
        for col in range(cols):
            this = row * cols + col
            if col and across[row, col - 1] == SAME_BASIN:
                parents[this] = parents[this - 1]
            if row and down[row - 1, col] == SAME_BASIN:
                unite(parents, this, this - cols)
    sizes, found, present = np.zeros(valid.size, np.int64), 0, valid.reshape(-1)
    for pixel in range(parents.size):
        if present[pixel]:
            is_first = parents[pixel] == pixel
            parents[pixel] = found if is_first else parents[parents[pixel]]
            sizes[parents[pixel]] += 1
            found += is_first
        else:
            parents[pixel] = -1
    return parents.reshape(rows, cols), sizes[:found].copy()


@kernel
def _boundaries(
    labels: np.ndarray, across: np.ndarray, down: np.ndarray, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    """One for each side between pixels of two basins."""
    rows = len(labels)
    # Room for the worst case. Pages that are never written cost nothing.
    ends, boundaries, found = np.empty((2 * labels.size, 2), np.int32), np.empty((2 * labels.size, 3), np.int64), 0
    for row in range(rows):
        for downward in range(1 + (row + 1 < rows)):
            these, those, walls = (
                labels[row],
                labels[row + downward, 1 - downward :],
                (down if downward else across)[row],
            )
            for col in range(those.size):
                ends[found, 0], ends[found, 1] = these[col], those[col]
                boundaries[found, STRENGTH], boundaries[found, LENGTH] = walls[col], 1
                boundaries[found, PLACE] = _place(top + row, left + col, downward)
                found += (these[col] != those[col]) & (walls[col] != ABSENT)
    return ends[:found], boundaries[:found]
