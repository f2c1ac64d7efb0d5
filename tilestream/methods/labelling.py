"""Connected-component labelling of one array, on horizontal runs of pixels (run-length encoding).

Real masks have far fewer runs than pixels, so everything after the first scan is nearly free.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.kernels.union_find import number_sets, unite


class Runs(NamedTuple):
    """Stretches of equal pixels within a row, in raster order. All four are int32."""

    rows: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    """One past the last column."""
    regions: np.ndarray
    """From 0, in the raster order of each region's first pixel."""


def find_regions(
    values: np.ndarray, valid: np.ndarray, connectivity: int, background: float | None
) -> tuple[Runs, np.ndarray]:
    """The runs of the valid pixels that are not background, and the first run of each region."""
    values = np.ascontiguousarray(values.view(np.uint8) if values.dtype == bool else values)
    if background is not None:
        valid = valid & (values != background)
    rows, starts, stops = _scan(values, np.ascontiguousarray(valid).view(np.uint8))
    regions, leaders = connect_runs(rows, starts, stops, values[rows, starts], connectivity == 8)
    return Runs(rows, starts, stops, regions), leaders


def connect_runs(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray, corners: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The region of each run, and the first run of each region. Runs of equal value join where they touch."""
    return _connect(rows, starts, stops, values, int(corners))


def paint(runs: Runs, colours: np.ndarray, canvas: np.ndarray) -> np.ndarray:
    """Give each region's pixels its colour, in place."""
    _paint(runs.rows, runs.starts, runs.stops, colours.astype(canvas.dtype, copy=False)[runs.regions], canvas)
    return canvas


def run_sums(runs: Runs, weights: np.ndarray) -> np.ndarray:
    """The sum over each run of an array of integers or booleans."""
    weights = np.ascontiguousarray(weights.view(np.uint8) if weights.dtype == bool else weights)
    return _run_sums(runs.rows, runs.starts, runs.stops, weights)


def extents(runs: Runs, count: int, top: int, left: int) -> dict[str, np.ndarray]:
    """Each region's bounding box and its sums of rows and columns, in an array whose corner is at (top, left)."""
    names = "left", "bottom", "right", "row_sum", "col_sum"
    return dict(zip(names, _extents(*runs, count, top, left), strict=True))


def sides(runs: Runs, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """The region at each pixel of the top, bottom, left and right edge, or -1."""
    height, width = shape
    top, bottom, left, right = (np.full(length, -1, np.int32) for length in (width, width, height, height))
    for side, row in ((top, 0), (bottom, height - 1)):
        on = slice(*np.searchsorted(runs.rows, np.array([row, row + 1], np.int32)))
        _paint(runs.rows[on] - row, runs.starts[on], runs.stops[on], runs.regions[on], side[None])
    for side, at_edge in ((left, runs.starts == 0), (right, runs.stops == width)):
        side[runs.rows[at_edge]] = runs.regions[at_edge]
    return top, bottom, left, right


@kernel
def _scan(values: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Branch-free, since branches on pixels are unpredictable: each entry is written, and kept by counting it."""
    height, width = values.shape
    # Room for the worst case. Pages that are never written cost nothing.
    rows, starts, stops = np.empty((3, values.size + 1), np.int32)
    changes = np.zeros(width // 8 * 8 + 8, np.uint8)
    words, (busy, lasts) = changes.view(np.uint64), np.empty((2, changes.size + 1), np.uint32)
    changes[width - 1] = 1
    count = 0
    for row in range(height):
        line, wanted, start = values[row], inside[row], 0
        for col in range(width - 1):
            changes[col] = (line[col] != line[col + 1]) | (wanted[col] != wanted[col + 1])
        found, ends = np.uint64(0), np.uint64(0)
        for word in range(words.size):
            busy[found] = word
            found += np.uint64(words[word] != 0)
        for word in busy[:found]:
            for step in range(8):
                lasts[ends] = 8 * word + step
                ends += changes[np.uint64(8 * word + step)]
        for last in lasts[:ends]:
            rows[count], starts[count], stops[count] = row, start, last + 1
            count += wanted[last] != 0
            start = last + 1
    return rows[:count], starts[:count], stops[:count]


@kernel
def _connect(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    parents = np.arange(rows.size, dtype=np.int32)
    behind = 0
    for run in range(rows.size):
        above = rows[run] - 1
        while rows[behind] < above or (rows[behind] == above and stops[behind] + reach <= starts[run]):
            behind += 1
        other = behind
        while rows[other] == above and starts[other] < stops[run] + reach:
            if values[other] == values[run]:
                unite(parents, run, other)
            other += 1
    return number_sets(parents)


@kernel
def _paint(rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, colours: np.ndarray, canvas: np.ndarray) -> None:
    for run in range(rows.size):
        row, colour = np.uint64(rows[run]), colours[run]
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            canvas[row, col] = colour


@kernel
def _extents(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, regions: np.ndarray, count: int, top: int, left: int
) -> np.ndarray:
    columns = np.zeros((5, count), np.int64)
    lefts, bottoms, rights, row_sums, col_sums = columns
    for number in range(count):
        lefts[number] = 2**62
    for run in range(rows.size):
        region, row, start, stop = np.uint64(regions[run]), top + rows[run], left + starts[run], left + stops[run]
        lefts[region], bottoms[region], rights[region] = min(lefts[region], start), row + 1, max(rights[region], stop)
        row_sums[region] += (stop - start) * row
        col_sums[region] += (stop - start) * (start + stop - 1) // 2
    return columns


@kernel
def _run_sums(rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros(rows.size, np.int64)
    for run in range(rows.size):
        # Unsigned indices need no test for negative wraparound, so the loop vectorises.
        row, total = np.uint64(rows[run]), np.int64(0)
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            total += np.int64(weights[row, col])
        sums[run] = total
    return sums
