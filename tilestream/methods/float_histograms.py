"""Histograms of float32 pixels by their leading 16 bits. They are accurate to 1%, and need no range and no sort."""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.histogram import Histogram

RATIOS = 32
"""Steps for each unit of green over near infrared, up to a ratio of 2. Only water has more."""
_CODES = 1 << 16


def rough_histogram(values: np.ndarray, valid: np.ndarray) -> Histogram:
    return _decoded(_count_values(values, valid, np.zeros(_CODES, np.int64)))


def step_histogram(values: np.ndarray, valid: np.ndarray, width: int, lag: int) -> Histogram:
    """Of the absolute differences between each pixel of the first `width` columns and the one `lag` to its right."""
    return _decoded(_count_steps(values, valid, min(width, valid.shape[1] - lag), lag, np.zeros(_CODES, np.int64)))


def tint_histogram(green: np.ndarray, nir: np.ndarray, valid: np.ndarray) -> Histogram:
    """A histogram of codes: the leading 10 bits of near infrared, then 6 for the ratio of green to it."""
    counts = _count_tints(green, nir, valid, np.zeros(_CODES, np.int64))
    codes = np.flatnonzero(counts)
    return Histogram(codes.astype(float), codes.astype(float), counts[codes])


def _decoded(counts: np.ndarray) -> Histogram:
    codes = np.flatnonzero(counts)
    codes = codes[np.argsort(np.where(codes < _CODES // 2, codes, -codes))]
    levels = (codes.astype(np.uint32) << 16).view(np.float32).astype(float)
    return Histogram(levels, levels, counts[codes])


@inlined
def _bits(value: float) -> np.uint32:
    return np.float32(value + np.float32(0)).view(np.uint32)  # Adding zero turns -0.0 into 0.0.


@kernel
def _count_values(values: np.ndarray, valid: np.ndarray, counts: np.ndarray) -> np.ndarray:
    for row in range(valid.shape[0]):
        for col in range(valid.shape[1]):
            counts[_bits(values[row, col]) >> 16] += valid[row, col]
    return counts


@kernel
def _count_steps(values: np.ndarray, valid: np.ndarray, width: int, lag: int, counts: np.ndarray) -> np.ndarray:
    for row in range(valid.shape[0]):
        later, known = values[row, lag:], valid[row, lag:]
        for col in range(width):
            counts[_bits(abs(values[row, col] - later[col])) >> 16] += valid[row, col] & known[col]
    return counts


@kernel
def _count_tints(green: np.ndarray, nir: np.ndarray, valid: np.ndarray, counts: np.ndarray) -> np.ndarray:
    for row in range(valid.shape[0]):
        for col in range(valid.shape[1]):
            ratio = green[row, col] / nir[row, col]
            if valid[row, col] and nir[row, col] > 0 and 0 < ratio < 2:
                counts[_bits(nir[row, col]) >> 21 << 6 | int(ratio * RATIOS)] += 1
    return counts
