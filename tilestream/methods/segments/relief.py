"""The strength of the edge at each pixel, over all bands, as a whole number.

Each band is stretched over its own range, so that its unit does not matter, and its logarithm is taken, so that an edge
in shade counts as one in sunlight. What the bands then share is mostly lighting, and what sets them apart is the
material, which is given more weight.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.histogram import Histogram
from tilestream.methods.levels import MAX_OUTLIERS
from tilestream.methods.segments.merging import STRONGEST
from tilestream.methods.segments.watershed import ABSENT

SIGMA = 0.8
REACH = blur_radius(SIGMA) + 1
BLACK = 0.08
"""The share of its range that is added to a band before the logarithm, so noise in the dark is not amplified."""
COLOUR = 2
"""The weight of each band's departure from the mean of the bands."""

_GAIN = 2**13
_LEVELS = 2**12
"""Over a band's range. The table of logarithms goes on to sixteen times that, so bright roofs keep their edges."""

Range = tuple[float, float]


def band_range(histogram: Histogram) -> Range:
    """The range without a thousandth of the pixels at each end, unless only those vary."""
    tail = max(0.001, min((MAX_OUTLIERS + 0.5) / histogram.total, 0.01))
    low, high = histogram.quantile(tail), histogram.quantile(1 - tail)
    return (low, high) if low < high else (float(histogram.lows[0]), float(histogram.highs[-1]))


def relief(values: np.ndarray, valid: np.ndarray, ranges: Sequence[Range]) -> np.ndarray:
    """Heights from 1 to STRONGEST as int32, or ABSENT, for (band, row, col) pixels without a one-pixel border.

    A height depends only on the pixels within REACH.
    """
    logs, total = np.empty(valid.shape, np.float32), np.zeros(valid.shape, np.float32)
    squares = np.zeros((valid.shape[0] - 2, valid.shape[1] - 2), np.float32)
    for band, (low, high) in zip(values, ranges, strict=True):
        gain = _LEVELS / 2 / (high / 2 - low / 2) if high > low else 0.0
        _look_up(band.reshape(-1), low, gain, _logarithms(), logs.reshape(-1))
        smooth = blur(logs, valid, SIGMA)
        _add_slopes(smooth, valid, COLOUR**2 / len(values), squares)
        total += smooth
    _add_slopes(total, valid, (1 - COLOUR**2) / len(values) ** 2, squares)
    return _heights(squares, valid)


@cache
def _logarithms() -> np.ndarray:
    """Rounded, so that machines whose logarithms differ in the last bit agree."""
    return (np.rint(np.log1p(np.arange(16 * _LEVELS) / _LEVELS / BLACK) * 2**16) / 2**16).astype(np.float32)


@kernel
def _look_up(values: np.ndarray, low: float, gain: float, table: np.ndarray, out: np.ndarray) -> None:
    for pixel in range(values.size):
        level = (values[pixel] - low) * gain + 0.5
        out[pixel] = table[np.uint32(min(level, table.size - 1) if level > 0 else 0.0)]


@kernel
def _add_slopes(values: np.ndarray, valid: np.ndarray, weight: float, squares: np.ndarray) -> None:
    """A neighbour that is not valid counts as level with the pixel."""
    for row in range(squares.shape[0]):
        above, here, below, out = values[row, 1:], values[row + 1], values[row + 2, 1:], squares[row]
        has_above, has, has_below = valid[row, 1:], valid[row + 1], valid[row + 2, 1:]
        for col in range(out.size):
            up, left, own, right, down = above[col], here[col], here[col + 1], here[col + 2], below[col]
            across = (right if has[col + 2] else own) - (left if has[col] else own)
            along = (down if has_below[col] else own) - (up if has_above[col] else own)
            out[col] += np.float32(weight) * (across * across + along * along)


@kernel
def _heights(squares: np.ndarray, valid: np.ndarray) -> np.ndarray:
    heights = np.empty(squares.shape, np.int32)
    for row in range(squares.shape[0]):
        has, line, out = valid[row + 1, 1:], squares[row], heights[row]
        for col in range(out.size):
            slope = np.sqrt(max(line[col], np.float32(0))) * np.float32(_GAIN / 2)
            out[col] = min(np.int32(slope) + 1, STRONGEST) if has[col] else ABSENT
    return heights
