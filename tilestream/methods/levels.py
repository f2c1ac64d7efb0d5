"""Scene-wide scales of grey levels, so that a setting in levels means much the same at any bit depth."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tilestream.kernels.compiling import kernel
from tilestream.methods.histogram import Histogram

LEVELS = 256
TOP = LEVELS - 1
MAX_OUTLIERS = 16
"""This many outliers never set an end of the scale, unless they are over a hundredth of the scene."""
COARSEST = 1024
FINE_TOP = 31 * COARSEST
"""A fine scale fits in int16. Its ends are multiples of COARSEST, the most levels that are ever taken as one."""
WIDEST = 64
"""A fine scale reaches at most this many times the plain one's range beyond it."""


class Scale(NamedTuple):
    """Level n stands for the value `low + n * step`. The default leaves 8-bit data as it is."""

    low: float = 0.0
    step: float = 1.0

    @classmethod
    def of(cls, histogram: Histogram, tail: float = 0.001) -> Scale:
        """A linear scale that clips this share of the pixels at each end.

        Whole numbers that fit in 256 levels keep a level each, so 8-bit data gives one result in any dtype.
        """
        lowest, highest = float(histogram.lows[0]), float(histogram.highs[-1])
        if fits_levels(histogram):
            return cls(0.0 if lowest >= 0 and highest <= TOP else lowest)
        tail = max(tail, min((MAX_OUTLIERS + 0.5) / histogram.total, 0.01))
        low, high = histogram.quantile(tail), histogram.quantile(1 - tail)
        if low == high:  # Only the tails vary.
            low, high = lowest, highest
        return cls(low, high / TOP - low / TOP or 1.0)

    @classmethod
    def fine(cls, histogram: Histogram, plain: Scale) -> Scale:
        """A scale of up to `FINE_TOP` levels that clips only outliers.

        Its step is a power of two and its levels are multiples of that, so those of two scenes coincide.
        """
        low = max(float(histogram.lows[0]), plain.low - WIDEST * TOP * plain.step)
        high = min(float(histogram.highs[-1]), plain.low + (WIDEST + 1) * TOP * plain.step)
        lowest = high / (FINE_TOP - COARSEST) - low / (FINE_TOP - COARSEST) or 1
        step = 2.0 ** math.ceil(math.log2(max(lowest, 1 if _is_whole(histogram) else 1e-300)))
        return cls(low // (COARSEST * step) * COARSEST * step, step)

    def places(self, values: np.ndarray, start: float = 0) -> np.ndarray:
        """Where the values of a C-contiguous array lie on a fine scale, as float32 from `start`, which NaN becomes."""
        places = np.empty(values.shape, np.float32)
        _place(values.reshape(-1), float(self.low), 1 / self.step, float(start), places.reshape(-1))
        return places

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The nearest level of each value of a C-contiguous array, as uint8. NaN becomes 0."""
        if values.dtype == np.uint8 and self == Scale():
            return values
        levels = np.empty(values.shape, np.uint8)
        _round_to_levels(values.reshape(-1), float(self.low), 1 / self.step, levels.reshape(-1))
        return levels

    def values(self, levels: ArrayLike) -> np.ndarray:
        return self.low + np.asarray(levels, float) * self.step


def fits_levels(histogram: Histogram) -> bool:
    """Whether the values are whole numbers that can have a level each."""
    return float(histogram.highs[-1]) - float(histogram.lows[0]) <= TOP and _is_whole(histogram)


def _is_whole(histogram: Histogram) -> bool:
    return not histogram.dropped and not (histogram.lows % 1).any()


@kernel
def _place(values: np.ndarray, low: float, gain: float, start: float, out: np.ndarray) -> None:
    for pixel in range(values.size):
        place = (values[pixel] - low) * gain
        out[pixel] = start + (min(place, FINE_TOP) if place > 0 else 0.0)


@kernel
def _round_to_levels(values: np.ndarray, low: float, gain: float, out: np.ndarray) -> None:
    for pixel in range(values.size):
        level = (values[pixel] - low) * gain + 0.5
        out[pixel] = np.int32(min(level, TOP) if level > 0 else 0.0)
