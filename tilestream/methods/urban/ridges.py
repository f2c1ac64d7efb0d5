"""What both edge detectors share: the gradient, its ridges, and the strength from which a ridge is an edge."""

from typing import Any

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.histogram import Histogram
from tilestream.methods.neighbourhood import point_spread, pool
from tilestream.methods.otsu import otsu_split

STRENGTHS = 16
"""Strength is stored as integers, with this many steps for one grey level per pixel."""
MAX_STRENGTH = 65534
NOISE_QUARTILES = 7.5
"""One in ten million gradients of white noise is this many times their lower quartile."""
MIN_THRESHOLD = 1.0
"""Below one level per pixel, an edge may be only a quantisation step."""
NOISE_SLOPES = 6.2
"""One in two hundred million gradients of white noise is this many times the standard deviation of a slope."""
STEEPEST = np.float32(128)
"""No gradient of 256 grey levels is steeper."""
USUAL_SPLIT = 10.0
"""Otsu's threshold in a town whose image fills the grey levels, in levels per pixel."""
_ROOTS = (4 * np.sqrt(np.arange(4096))).astype(np.uint8)


def gradient(brightness: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Three planes: the slope along the rows, the slope down the columns, and the magnitude, by Scharr's operator.

    A neighbour with no data counts as equal to the pixel itself, so the rim of the data is no slope.
    """
    slopes = np.empty((3, *valid.shape), np.float32)
    _scharr(_bordered(brightness, valid), slopes)
    return slopes


def ridges(slopes: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Non-maximum suppression: the gradient's peaks across edges, and each pixel's normal in degrees from 0 to 179.

    No pixel on the rim of the data is a peak: its gradient is one-sided, and ants that turn there crowd along it.
    """
    peaks, normals = np.empty(valid.shape, bool), np.empty(valid.shape, np.uint8)
    _find_ridges(np.ascontiguousarray(slopes), _bordered(slopes[2], valid), peaks, normals)
    return peaks, normals


def quantise(strength: np.ndarray) -> np.ndarray:
    return np.clip(strength * np.float32(STRENGTHS), 0, MAX_STRENGTH).astype(np.uint16)


def grades(gradient: np.ndarray) -> np.ndarray:
    """The root of a gradient in the high byte of a uint16, which leaves the low one for a normal."""
    graded = np.empty(gradient.shape, np.uint16)
    _grade(np.ascontiguousarray(gradient).reshape(-1), graded.reshape(-1))
    return graded


def edge_threshold(strengths: Histogram, strictness: float, tempered: bool = False) -> float:
    """A multiple of Otsu's threshold of the quantised strengths, kept above the noise, in levels per pixel."""
    if len(strengths.counts) < 2:
        return MIN_THRESHOLD
    # Ants gather on the strongest edges. Square roots keep those few from pulling the threshold up.
    roots = np.sqrt(strengths.values)
    split = otsu_split(roots, strengths.counts)[0] + 1
    otsu = float(roots[split - 1 : split + 1].mean()) ** 2
    otsu = float(temper(otsu)) if tempered else otsu
    # Otsu's method splits any histogram, even that of open water.
    noise = NOISE_QUARTILES * strengths.quantile(0.25)
    return max(max(strictness * otsu, noise) / STRENGTHS, MIN_THRESHOLD)


def temper(split: Any) -> Any:
    """The geometric mean of a quantised threshold and the usual one. Faint ground is more often wood than town."""
    return np.sqrt(split * USUAL_SPLIT * STRENGTHS)


def cell_splits(strengths: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """For each cell, Otsu's threshold and the lower quartile of its quantised strengths, or NaN if it has none."""
    found = np.full((2, *(-(-length // side) for length in valid.shape)), np.nan)
    _split_cells(np.ascontiguousarray(strengths), np.ascontiguousarray(valid), side, _ROOTS, found)
    return found


def local_thresholds(cells: np.ndarray, strictness: float) -> np.ndarray:
    """`edge_threshold` from the `cell_splits` around each cell, still quantised and with no minimum."""
    return np.maximum(strictness * pool(cells[0], 1), NOISE_QUARTILES * pool(cells[1]))


def noise_slope(sigma: float) -> float:
    """The gradient that white noise of standard deviation 1 does not reach, after a blur."""
    spread = point_spread(sigma)
    return NOISE_SLOPES * float(np.sqrt(np.square(gradient(spread, np.ones(spread.shape, bool))[0]).sum()))


def _bordered(plane: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The plane with a border of one pixel, which like nodata is NaN."""
    bordered = np.pad(plane.astype(np.float32, copy=False), 1, constant_values=np.nan)
    if not valid.all():
        bordered[1:-1, 1:-1][~valid] = np.nan
    return bordered


@kernel
def _grade(gradient: np.ndarray, graded: np.ndarray) -> None:
    for pixel in range(gradient.size):
        graded[pixel] = np.int32(min(np.float32(16) * np.sqrt(gradient[pixel]), np.float32(254))) << 8


@kernel
def _split_cells(strengths: np.ndarray, valid: np.ndarray, side: int, roots: np.ndarray, found: np.ndarray) -> None:
    counts, bins = np.empty(256, np.int64), np.arange(256, dtype=np.float64)
    for row in range(found.shape[1]):
        for col in range(found.shape[2]):
            counts[:] = 0
            for line in range(row * side, min((row + 1) * side, valid.shape[0])):
                values, known = strengths[line, col * side : (col + 1) * side], valid[line, col * side :]
                for place in range(values.size):
                    counts[roots[np.uint64(min(values[place], roots.size - 1))]] += known[place]
            if counts.any():
                _, low, high, _ = otsu_split(bins, counts)
                split, quartile, below, pixels = (low + high) / 2, 0, counts[0], counts.sum()
                while 4 * below < pixels:
                    quartile += 1
                    below += counts[quartile]
                found[0, row, col], found[1, row, col] = ((split + 0.5) / 4) ** 2, ((quartile + 0.5) / 4) ** 2


@kernel
def _rise(neighbour: np.float32, here: np.float32) -> np.float32:
    rise = neighbour - here
    return np.float32(0) if np.isnan(rise) else rise


@kernel
def _scharr(plane: np.ndarray, slopes: np.ndarray) -> None:
    corner, side = np.float32(3 / 32), np.float32(10 / 32)
    for row in range(slopes.shape[1]):
        above, level, below = plane[row], plane[row + 1], plane[row + 2]
        across, down, magnitude = slopes[0, row], slopes[1, row], slopes[2, row]
        for col in range(across.size):
            here = level[col + 1]
            falling = _rise(below[col + 2], here) - _rise(above[col], here)
            rising = _rise(above[col + 2], here) - _rise(below[col], here)
            x = corner * (falling + rising) + side * (_rise(level[col + 2], here) - _rise(level[col], here))
            y = corner * (falling - rising) + side * (_rise(below[col + 1], here) - _rise(above[col + 1], here))
            across[col], down[col], magnitude[col] = x, y, np.sqrt(x * x + y * y)


@inlined
def _degrees(x: Any, y: Any) -> np.int32:
    """The direction of (x, y), from 0 to 179. The arctangent is a parabola, good to a quarter of a degree."""
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), np.float32(1e-30))
    angle = np.int32(ratio * (np.float32(60.64) - np.float32(15.64) * ratio) + np.float32(0.5))
    angle = 90 - angle if abs(y) > abs(x) else angle
    return 180 - angle if (angle > 0) & ((x < 0) != (y < 0)) else angle


@kernel
def _find_ridges(slopes: np.ndarray, magnitude: np.ndarray, peaks: np.ndarray, normals: np.ndarray) -> None:
    for row in range(peaks.shape[0]):
        above, level, below = magnitude[row], magnitude[row + 1], magnitude[row + 2]
        across, down, peak, normal = slopes[0, row], slopes[1, row], peaks[row], normals[row]
        for col in range(peak.size):
            here, angle = level[col + 1], _degrees(across[col], down[col])
            inland = ~np.isnan(level[col] + level[col + 2] + above[col + 1] + below[col + 1])
            # Of two equal pixels, the first is the peak.
            peak[col] = inland & (
                (((angle < 23) | (angle >= 158)) & (level[col] < here) & (here >= level[col + 2]))
                | ((angle >= 23) & (angle < 68) & (above[col] < here) & (here >= below[col + 2]))
                | ((angle >= 68) & (angle < 113) & (above[col + 1] < here) & (here >= below[col + 1]))
                | ((angle >= 113) & (angle < 158) & (above[col + 2] < here) & (here >= below[col]))
            )
            normal[col] = angle
