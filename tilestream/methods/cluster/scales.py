"""One integer scale for each band of a whole scene, on which sums are exact and so do not depend on their order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel

LEVELS = 65536
OCTAVES = 512
"""The signs and exponents of a float32."""
OUTLIER_WIDTHS = 30
"""A value is an outlier if it lies this many times the width of its band's middle 98% beyond that range."""


class BandScales(NamedTuple):
    """A band's value is its `low` plus its level times its `step`."""

    lows: np.ndarray
    steps: np.ndarray

    @classmethod
    def of_type(cls, dtype: np.dtype, bands: int) -> BandScales | None:
        """The scale of a dtype that has few enough values to need no pass over the pixels."""
        if dtype.kind == "f" or dtype.itemsize > 2:
            return None
        return cls(np.full(bands, float(np.iinfo(dtype).min)), np.ones(bands))

    def keep(self, dtype: np.dtype) -> bool:
        """Whether values of this type are levels already."""
        return dtype in (np.uint8, np.uint16) and not self.lows.any() and bool((self.steps == 1).all())

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The nearest levels to (band, pixel) values."""
        return _round_to_levels(values, self.lows, 1 / self.steps)


class Octaves(NamedTuple):
    """Each band's values by sign and exponent, as (band, octave). This needs no range in advance."""

    counts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, valid: np.ndarray) -> Octaves:
        shape = len(values), OCTAVES
        octaves = cls(np.zeros(shape, np.int64), np.full(shape, np.inf), np.full(shape, -np.inf))
        _count_octaves(values, valid.reshape(-1), *octaves)
        return octaves

    def merged(self, other: Octaves) -> Octaves:
        lows, highs = np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs)
        return Octaves(self.counts + other.counts, lows, highs)

    def scales(self) -> BandScales:
        lows, highs = np.array([_robust_range(*band) for band in zip(*self, strict=True)]).T
        # Half of the levels are left for other scenes. A power of two keeps whole numbers whole.
        widths = np.where(highs > lows, highs - lows, np.maximum(np.abs(lows), 1))
        steps = 2.0 ** np.ceil(np.log2(widths.clip(1e-60) * 2 / LEVELS))
        return BandScales((np.rint((lows + highs) / 2 / steps) - LEVELS // 2) * steps + 0, steps)


def _robust_range(counts: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> tuple[float, float]:
    order = np.argsort(lows, kind="stable")[: np.count_nonzero(counts)]
    lows, highs, below = lows[order], highs[order], np.cumsum(counts[order])
    first, last = np.searchsorted(below, [0.01 * below[-1], 0.99 * below[-1]])
    margin = OUTLIER_WIDTHS * (highs[last] - lows[first]) or np.inf
    inliers = (highs >= lows[first] - margin) & (lows <= highs[last] + margin)
    return lows[inliers][0], highs[inliers][-1]


@kernel
def _count_octaves(
    values: np.ndarray, valid: np.ndarray, counts: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> None:
    # The bands take turns, so that an increment need not wait for the last one to the same counter.
    for pixel in range(valid.size):
        if valid[pixel]:
            for band in range(len(values)):
                value = np.float64(values[band, pixel]) + 0.0
                octave = np.float32(value).view(np.uint32) >> np.uint32(23)
                counts[band, octave] += 1
                if value < lows[band, octave]:
                    lows[band, octave] = value
                if value > highs[band, octave]:
                    highs[band, octave] = value


@kernel
def _round_to_levels(values: np.ndarray, lows: np.ndarray, gains: np.ndarray) -> np.ndarray:
    levels = np.empty(values.shape, np.uint16)
    for band in range(len(values)):
        source, target, low, gain = values[band], levels[band], lows[band], gains[band]
        for pixel in range(source.size):
            level = (source[pixel] - low) * gain + 0.5
            level = level if level > 0 else 0.0  # NaN too.
            target[pixel] = np.int32(level if level < LEVELS - 1 else LEVELS - 1.0)
    return levels
