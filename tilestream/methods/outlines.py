"""The outlines of regions, traced along pixel edges from their runs, as valid polygons with holes.

Each run has two upright edges. On the grid line between two rows, the edges that arrive from above and from below pair
off from left to right, and that links them into rings. Each 4-connected part of a region is a polygon of its own, so
no ring touches itself.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.labelling import connect_runs


class Outlines(NamedTuple):
    """Multipolygons in the layout of GeoArrow and `shapely.from_ragged_array`."""

    ids: np.ndarray
    """Sorted."""
    points: np.ndarray
    """(col, row) of pixel corners. A ring starts at its first corner in raster order, and ends there again."""
    offsets: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Of rings in points, of polygons in rings (the shell first), and of regions in polygons."""


def trace_outlines(ids: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Outlines:
    """Outline the pixels of each id, given as runs in any order. A run may come in several pieces."""
    order = np.lexsort((starts, rows, ids))
    ids, rows, starts, stops = (column[order].astype(np.int64) for column in (ids, rows, starts, stops))
    opens = np.ones(len(ids), bool)
    opens[1:] = (ids[1:] != ids[:-1]) | (rows[1:] != rows[:-1]) | (starts[1:] != stops[:-1])
    ids, rows, starts, stops = ids[opens], rows[opens], starts[opens], stops[np.roll(opens, -1)]
    ids, regions = np.unique(ids, return_inverse=True)
    parts, leaders = connect_runs(_stacked(regions, rows), starts, stops, regions, corners=False)
    order = np.argsort(parts, kind="stable")
    parts, rows, cols = parts[order], rows[order], np.stack([starts[order], stops[order]], axis=1).ravel()
    corners, rings, owners = _walk(_link(_stacked(parts, rows), cols), rows, cols)
    points = corners.view(np.float64).reshape(-1, 2)
    polygons = np.searchsorted(parts[owners], np.arange(len(leaders) + 1))
    return Outlines(ids, points, (rings, polygons, np.searchsorted(regions[leaders], np.arange(len(ids) + 1))))


def _stacked(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows that set each group of runs below the last, and clear of it, so that one sweep serves them all."""
    return np.cumsum(np.where(np.diff(groups, prepend=-1), 2, np.diff(rows, prepend=0)))


@kernel
def _link(lines: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The edge that follows each. Edge 2n is the left of run n and leads down; 2n + 1 is its right and leads up."""
    following = np.empty(cols.size, np.int64)
    start = stop = 0
    while start < cols.size:
        end = stop
        if start == stop or (stop < cols.size and lines[stop // 2] == lines[start // 2] + 1):
            while end < cols.size and lines[end // 2] == lines[stop // 2]:
                end += 2
        _pair_off(cols, start, stop, end, following)
        start, stop = stop, end
    return following


@kernel
def _pair_off(cols: np.ndarray, start: int, stop: int, end: int, following: np.ndarray) -> None:
    """Link the edges above a grid line, from `start` to `stop`, and those below it, from `stop` to `end`."""
    upper, lower = start, stop
    arriving = leaving = -1
    while upper < stop or lower < end:
        # On a tie a left edge goes first, which joins pixels that meet at a corner, and splits the holes there.
        from_above = lower == end or (upper < stop and 2 * cols[upper] + upper % 2 <= 2 * cols[lower] + lower % 2)
        edge = upper if from_above else lower
        upper, lower = upper + from_above, lower + (not from_above)
        if from_above == (edge % 2 == 0):
            arriving = edge
        else:
            leaving = edge
        if arriving >= 0 and leaving >= 0:
            following[arriving] = leaving
            arriving = leaving = -1


@kernel
def _walk(following: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of all rings, where each ring starts, and a run that each touches. It uses up `following`.

    A corner is col + i row. Assigning to the rows of an array would take four times as long to compile.
    """
    points = np.empty(3 * cols.size, np.complex128)
    rings, owners = np.zeros(cols.size // 2 + 1, np.int64), np.empty(cols.size // 2, np.int64)
    count = found = 0
    for first in range(cols.size):
        if following[first] < 0:
            continue
        # A shell leaves its first corner downward. A hole arrives there, by its first edge.
        edge = first
        if first % 2 == 0:
            points[count] = complex(cols[first], rows[first // 2])
            count += 1
        while following[edge] >= 0:
            after, following[edge] = following[edge], -1
            if cols[after] != cols[edge]:
                row = rows[edge // 2] + 1 - edge % 2
                points[count], points[count + 1] = complex(cols[edge], row), complex(cols[after], row)
                count += 2
            edge = after
        if first % 2:
            points[count] = complex(cols[first], rows[first // 2])
            count += 1
        owners[found], rings[found + 1] = first // 2, count
        found += 1
    return points[:count], rings[: found + 1], owners[:found]
