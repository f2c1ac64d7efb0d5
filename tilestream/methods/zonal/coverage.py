"""The exact share of each pixel that a polygon covers.

Each edge adds, to every pixel that it crosses, the signed area between itself and the pixel's right side, and its
whole height to the pixels further right. Font rasterisers work the same way. Every amount is an integer that depends
only on the edge and the pixel, so the result is the same in any window.
"""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal.sums import BITS, WHOLE

_FINE_BITS = 44
"""Areas are added up with this many bits to a pixel, and then rounded to `BITS`."""
_NOISE = 64
"""A smaller sum is taken for rounding error. It is 4e-12 of a pixel."""


def cover_rings(
    points: np.ndarray, rings: np.ndarray, signs: np.ndarray, zones: np.ndarray, window: tuple[int, int, int, int]
) -> tuple[Runs, np.ndarray]:
    """Runs of equal share within a (top, left, bottom, right) window, and each run's share, where all is `WHOLE`.

    `points` are the (col, row) vertices of closed rings, `rings` says whose each is, and `zones`, which rises, whose
    each ring is. A ring's sign is 1 for a shell of positive signed area or a hole of negative, and otherwise -1.
    A zone's polygons must not overlap.
    """
    top, left, bottom, right = window
    room = int(abs(np.diff(points.clip((left, top), (right, bottom)), axis=0))[rings[1:] == rings[:-1]].sum())
    firsts = np.searchsorted(zones[rings], np.arange(zones.max(initial=-1) + 2))
    room = min(2 * room + 8 * len(points), len(firsts) * (bottom - top) * (right - left))
    rows, starts, stops, owners, shares = _cover(
        np.ascontiguousarray(points), rings, signs, firsts, (top, left, bottom, right), room
    )
    return Runs(rows, starts, stops, owners), shares


@kernel
def _cover(
    points: np.ndarray,
    rings: np.ndarray,
    signs: np.ndarray,
    firsts: np.ndarray,
    window: tuple[int, int, int, int],
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    runs, found = np.empty((5, room), np.int32), 0
    changes = np.zeros((window[2] - window[0]) * (window[3] - window[1] + 1), np.int64)
    for zone in range(len(firsts) - 1):
        top, left, bottom, right = box = _bounds(points, firsts[zone], firsts[zone + 1], window)
        if top >= bottom or left >= right:
            continue
        for at in range(firsts[zone], firsts[zone + 1] - 1):
            if rings[at] == rings[at + 1]:
                start, end = (at, at + 1) if signs[rings[at]] > 0 else (at + 1, at)
                _add_edge(changes, box, points[start, 0], points[start, 1], points[end, 0], points[end, 1])
        for row in range(top, bottom):
            origin, area, start = (row - top) * (right - left + 1) - left, 0, left
            for col in range(left, right + 1):
                change = changes[np.uint64(origin + col)]
                if change == 0 and col < right:
                    continue
                if area > _NOISE and col > start:
                    share = (area + (1 << (_FINE_BITS - BITS - 1))) >> (_FINE_BITS - BITS)
                    runs[0, found], runs[1, found], runs[2, found] = row - window[0], start - window[1], col - window[1]
                    runs[3, found], runs[4, found] = zone, min(max(share, 1), WHOLE)
                    found += 1
                area, start, changes[np.uint64(origin + col)] = area + change, col, 0
    return runs[0, :found], runs[1, :found], runs[2, :found], runs[3, :found], runs[4, :found]


@inlined
def _bounds(points: np.ndarray, first: int, last: int, window: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The part of the window that some points span."""
    top, left, bottom, right = float(window[2]), float(window[3]), float(window[0]), float(window[1])
    for at in range(first, last):
        left, right = min(left, points[at, 0]), max(right, points[at, 0])
        top, bottom = min(top, points[at, 1]), max(bottom, points[at, 1])
    top, left, bottom, right = max(top, window[0]), max(left, window[1]), min(bottom, window[2]), min(right, window[3])
    return int(top), int(left), int(np.ceil(bottom)), int(np.ceil(right))


@inlined
def _add_edge(changes: np.ndarray, box: tuple[int, int, int, int], x0: float, y0: float, x1: float, y1: float) -> None:
    """`changes` holds by how much each pixel's area exceeds that of its left neighbour."""
    top, left, bottom, right = box
    sign = -1
    if y0 > y1:
        x0, y0, x1, y1, sign = x1, y1, x0, y0, 1
    if y0 == y1 or y1 <= top or y0 >= bottom:
        return
    slope = (x1 - x0) / (y1 - y0)
    for row in range(int(max(y0, top)), int(np.ceil(min(y1, bottom)))):
        upper, lower, origin = max(y0, row), min(y1, row + 1), (row - top) * (right - left + 1) - left
        start, end = x0 + (upper - y0) * slope, x1 if lower == y1 else x0 + (lower - y0) * slope
        west, east = min(start, end), max(start, end)
        height = np.rint((lower - row) * 2.0**_FINE_BITS) - np.rint((upper - row) * 2.0**_FINE_BITS)
        before = _height_left_of(left, west, east, height)
        changes[origin + left] += sign * before
        for col in range(int(min(max(west, left), right)), int(min(max(east + 1, left), right))):
            after = _height_left_of(col + 1, west, east, height)
            inside = np.int64(np.rint((after - before) * (1 - (max(west - col, 0.0) + min(east - col, 1.0)) / 2)))
            changes[origin + col] += sign * inside
            changes[origin + col + 1] += sign * (after - before - inside)
            before = after


@inlined
def _height_left_of(col: int, west: float, east: float, height: float) -> np.int64:
    share = 0.0 if col <= west else 1.0 if col >= east else (col - west) / (east - west)
    return np.int64(np.rint(height * share))
