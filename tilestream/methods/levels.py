"""One scene-wide scale of 256 grey levels, so that a setting in levels means much the same on data of any depth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tilestream.compiled import kernel
from tilestream.methods.histogram import Histogram

LEVELS = 256
TOP = LEVELS - 1
WILD_PIXELS = 16
"""As many as this never set an end of the scale, unless they are over a hundredth of the scene."""


class Scale(NamedTuple):
    """Level n stands for the value `low + n * step`. The default leaves 8-bit data as it is."""

    low: float = 0.0
    step: float = 1.0

    @classmethod
    def of(cls, histogram: Histogram, tail: float = 0.001) -> Scale:
        """A linear scale that clips this share of the pixels at each end.

        Whole numbers that fit in 256 levels keep a level each, so 8-bit data gives one result in any dtype.
        """
        least, greatest = float(histogram.lows[0]), float(histogram.highs[-1])
        if greatest - least <= TOP and not histogram.dropped and not (histogram.lows % 1).any():
            return cls(0.0 if least >= 0 and greatest <= TOP else least)
        tail = max(tail, min((WILD_PIXELS + 0.5) / histogram.total, 0.01))
        low, high = histogram.quantile(tail), histogram.quantile(1 - tail)
        if low == high:  # The tails are all that there is to see.
            low, high = least, greatest
        return cls(low, high / TOP - low / TOP or 1.0)

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The nearest level of each value of a C-contiguous array, as uint8. NaN becomes 0."""
        if values.dtype == np.uint8 and self == Scale():
            return values
        levels = np.empty(values.shape, np.uint8)
        _round_to_levels(values.reshape(-1), float(self.low), 1 / self.step, levels.reshape(-1))
        return levels

    def values(self, levels: ArrayLike) -> np.ndarray:
        return self.low + np.asarray(levels, float) * self.step


@kernel
def _round_to_levels(values: np.ndarray, low: float, gain: float, out: np.ndarray) -> None:
    for pixel in range(values.size):
        level = (values[pixel] - low) * gain + 0.5
        out[pixel] = np.int32(min(level, TOP) if level > 0 else 0.0)
