"""Local statistics: measured in square cells, pooled over the neighbouring cells, and interpolated.

Only sums, products and square roots are taken, in a fixed order, so a pixel gets the same bits in any window.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.levels import TOP

REACH = 3
"""The cells on each side of a cell that are pooled with it."""
_TENT = REACH + 1.0 - abs(np.arange(-REACH, REACH + 1))
_WEIGHTS = np.outer(_TENT, _TENT).ravel()
NOISE_LEVELS, BLURRED_NOISE_LEVELS = 6, 3
"""A level may be as fine as either allows: the noise's standard deviation in levels, before and after a blur."""


def pool(cells: np.ndarray, squarings: int = 0) -> np.ndarray:
    """For each cell except the `REACH` outermost, a mean of the cells around it, weighted towards the nearest.

    It is a power mean, of the values squared `squarings` times, which leans towards the maximum. Values are capped at
    twice the ninth decile, so an outlier cannot dominate. NaN is left out, and the mean of no values is 0.
    """
    around = sliding_window_view(cells, (len(_TENT),) * 2)
    around = around.reshape(*around.shape[:2], -1)
    known = ~np.isnan(around)
    deciles = np.take_along_axis(np.sort(around), known.sum(axis=2, keepdims=True) * 9 // 10, axis=2)
    caps = np.where(deciles > 0, 2 * deciles, np.finfo(float).tiny)
    shares = np.where(known, np.minimum(around, caps), 0) / caps
    for _ in range(squarings):
        shares *= shares
    means = (shares * _WEIGHTS).sum(axis=2) / np.maximum((known * _WEIGHTS).sum(axis=2), 1)
    for _ in range(squarings):
        means = np.sqrt(means)
    return means * caps[..., 0]


def interpolate(cells: np.ndarray, side: int, corner: tuple[int, int], shape: tuple[int, int]) -> np.ndarray:
    """Bilinear values, as float32, for pixels from `corner`, which is counted from the centre of the first cell."""
    (rows, down), (cols, across) = (
        np.divmod(start + np.arange(length), side) for start, length in zip(corner, shape, strict=True)
    )
    lines = cells[:, cols] + np.diff(cells)[:, cols] * ((across + 0.5) / side)
    plane = np.empty(shape, np.float32)
    _between(np.ascontiguousarray(lines, np.float32), rows, ((down + 0.5) / side).astype(np.float32), plane)
    return plane


def contrasts(bands: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """For each cell, its range of values and the standard deviation of its white noise: the maximum over the bands.

    Both come from whole 2 x 2 squares, so that no single pixel affects them. A cell with no such square has NaN.
    """
    found = np.full((2, *(-(-length // side) for length in valid.shape)), np.nan)
    for band in bands:
        _contrasts(np.ascontiguousarray(band), np.ascontiguousarray(valid), side, found)
    return found


def level_steps(cells: np.ndarray, sigma: float, min_step: float) -> np.ndarray:
    """From `contrasts`, the size of a grey level: 256 span the busier cells nearby, unless that would magnify noise.

    `sigma` is that of the blur that the values will get.
    """
    spans, noises = cells
    floor = min(1 / NOISE_LEVELS, math.sqrt(np.square(point_spread(sigma)).sum()) / BLURRED_NOISE_LEVELS)
    return np.maximum(np.maximum(pool(spans, 3) / TOP, floor * pool(noises)), min_step)


def point_spread(sigma: float) -> np.ndarray:
    """The blur's point spread function, with a margin around it."""
    point = np.pad(np.ones((1, 1), np.float32), 2 * blur_radius(sigma) + 2)
    return blur(point, np.ones(point.shape, bool), sigma)


@kernel
def _between(lines: np.ndarray, rows: np.ndarray, shares: np.ndarray, plane: np.ndarray) -> None:
    for row in range(plane.shape[0]):
        above, below, share, out = lines[rows[row]], lines[rows[row] + 1], shares[row], plane[row]
        for col in range(out.size):
            out[col] = above[col] + (below[col] - above[col]) * share


@kernel
def _contrasts(band: np.ndarray, valid: np.ndarray, side: int, found: np.ndarray) -> None:
    twists = np.empty(side * side // 4)
    for row in range(found.shape[1]):
        for col in range(found.shape[2]):
            count, span = _squares(band, valid, row * side, col * side, side, twists)
            if count:
                total = 0.0
                for place in range(count):
                    total += min(twists[place], 2 * span)
                # A twist of white noise has twice its standard deviation.
                noise = total / count * math.sqrt(math.pi / 8)
                found[0, row, col] = np.fmax(found[0, row, col], span)
                found[1, row, col] = np.fmax(found[1, row, col], noise)


@inlined
def _squares(
    band: np.ndarray, valid: np.ndarray, top: int, left: int, side: int, twists: np.ndarray
) -> tuple[int, float]:
    """Note each square's twist (mixed difference), 0 on a slope or upright edge. Returns their count and range."""
    count, low, high = 0, np.inf, -np.inf
    for row in range(top, min(top + side, band.shape[0] - 1), 2):
        upper, lower = band[row, left : left + side], band[row + 1, left : left + side]
        above, below = valid[row, left : left + side], valid[row + 1, left : left + side]
        for square in range(upper.size // 2):
            one, two = np.uint64(2 * square), np.uint64(2 * square + 1)
            if above[one] & above[two] & below[one] & below[two]:
                a, b = np.float64(upper[one]), np.float64(upper[two])
                c, d = np.float64(lower[one]), np.float64(lower[two])
                low, high = min(low, max(a, b, c, d)), max(high, min(a, b, c, d))
                twists[np.uint64(count)] = abs(a - b - c + d)
                count += 1
    return count, min(max(high - low, 0.0), 1e300)
