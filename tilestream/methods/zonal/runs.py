"""Zones as runs of pixels, which may overlap: those of polygons, their valid parts, and their classes."""

import numpy as np

from tilestream.kernels.compiling import kernel, wide
from tilestream.methods.labelling import Runs


def fill_rings(points: np.ndarray, rings: np.ndarray, polygons: np.ndarray, shape: tuple[int, int]) -> Runs:
    """The pixels of an array whose centres lie inside each polygon, by the even-odd rule.

    `points` are the (col, row) vertices of closed rings, `rings` says whose each is, and `polygons` whose each ring is.
    They are whole multiples of 2**-16, so the result is the same from any origin. A centre on a border that two
    polygons share belongs to the one on its left or above it, and never to both.
    """
    edges = np.flatnonzero(rings[1:] == rings[:-1])
    falling = points[edges, 1] < points[edges + 1, 1]
    upper, lower = points[edges + ~falling], points[edges + falling]
    firsts, ends = (np.floor(one[:, 1] + 0.5).clip(0, shape[0]).astype(np.int64) for one in (upper, lower))
    counts = ends - firsts
    edge = np.repeat(np.arange(len(edges)), counts)
    rows = np.arange(len(edge)) + (firsts - counts.cumsum() + counts)[edge]
    (left, top), (run, rise) = upper[edge].T, (lower - upper)[edge].T
    cols = np.floor(left) + np.floor(left % 1 + (rows + 0.5 - top) * run / rise + 0.5)
    owners = polygons[rings[edges]][edge].astype(np.int64)
    crossings = np.sort((owners * shape[0] + rows) * (shape[1] + 1) + cols.clip(0, shape[1]).astype(np.int64))
    lines, cols = np.divmod(crossings.reshape(-1, 2).T, shape[1] + 1)
    owners, rows = np.divmod(lines[0], shape[0])
    return Runs(*(one[cols[0] < cols[1]].astype(np.int32) for one in (rows, *cols, owners)))


def united(runs: Runs, shape: tuple[int, int]) -> Runs:
    """With each pixel at most once in each zone."""
    origins = (runs.regions.astype(np.int64) * shape[0] + runs.rows) * (shape[1] + 1)
    order = np.argsort(origins + runs.starts, kind="stable")
    origins, runs = origins[order], Runs(*(one[order] for one in runs))
    reached = np.append(0, np.maximum.accumulate(origins + runs.stops))[:-1] - origins
    runs = runs._replace(starts=np.maximum(runs.starts, reached).astype(np.int32))
    return Runs(*(one[runs.starts < runs.stops] for one in runs))


def valid_parts(runs: Runs, valid: np.ndarray) -> Runs:
    """The runs, cut down to the valid pixels. None is empty."""
    room = int((runs.stops - runs.starts + 1).sum(dtype=np.int64)) // 2
    return Runs(*_valid_parts(*runs, valid, room))


def weigh_runs(runs: Runs, weights: np.ndarray | None, zones: int) -> np.ndarray:
    """The weight of each zone. Every pixel has its run's int32 weight, which by default is 1."""
    return _weigh(runs, np.empty(0, np.int32) if weights is None else weights, zones)


def count_classes(codes: np.ndarray, runs: Runs, weights: np.ndarray | None, zones: int, classes: int) -> np.ndarray:
    """(zone, class): likewise the weight of each code below `classes`, in a uint16 array with none above."""
    counts = np.zeros((zones, classes + 1), np.int64)
    _count(codes, runs, np.empty(0, np.int32) if weights is None else weights, counts)
    return counts[:, :-1]


@kernel
def _valid_parts(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, zones: np.ndarray, valid: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    parts, found = np.empty((4, room), np.int32), 0
    for run in range(rows.size):
        row, col, stop = np.uint64(rows[run]), starts[run], stops[run]
        while col < stop:
            start = col
            while col < stop and valid[row, np.uint64(col)]:
                col += 1
            if col > start:
                parts[0, found], parts[1, found], parts[2, found], parts[3, found] = rows[run], start, col, zones[run]
                found += 1
            col += 1
    return parts[0, :found], parts[1, :found], parts[2, :found], parts[3, :found]


@kernel
def _weigh(runs: Runs, weights: np.ndarray, count: int) -> np.ndarray:
    (_, starts, stops, zones), totals = runs, np.zeros(count, np.int64)
    for run in range(starts.size):
        totals[np.uint64(zones[run])] += wide(stops[run] - starts[run]) * (weights[run] if weights.size else 1)
    return totals


@kernel
def _count(codes: np.ndarray, runs: Runs, weights: np.ndarray, counts: np.ndarray) -> None:
    rows, starts, stops, zones = runs
    for run in range(rows.size):
        row, zone, weight = np.uint64(rows[run]), np.uint64(zones[run]), weights[run] if weights.size else 1
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            counts[zone, codes[row, col]] += weight
