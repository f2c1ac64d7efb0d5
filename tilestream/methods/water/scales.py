"""Estimating the reflectance scale of an optical scene from its histograms, when no metadata gives it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilestream.methods.float_histograms import RATIOS, rough_histogram, tint_histogram
from tilestream.methods.histogram import Histogram, merge_histograms

BRIGHT_LAND = 0.45
"""The near-infrared reflectance that a hundredth of most scenes' pixels exceed."""


class Calibration(NamedTuple):
    """A value times `gain`, plus `offset`, is reflectance or, if it is not `absolute`, something like it."""

    gain: float
    offset: float = 0.0
    absolute: bool = True
    balance: float = 1.0
    """How many times more sensitive the visible bands are than the infrared."""


class BandHistograms(NamedTuple):
    """A scene's histograms."""

    green: Histogram
    red: Histogram
    nir: Histogram
    swir: Histogram
    tints: Histogram

    @classmethod
    def of(cls, planes: np.ndarray, sources: Sequence[int], valid: np.ndarray) -> BandHistograms:
        """Of float32 (band, row, col) values, given the band that stands for each of the four."""
        counted = {source: rough_histogram(planes[source], valid) for source in set(sources)}
        green, red, nir, swir = (counted[source] for source in sources)
        return cls(green, red, nir, swir, tint_histogram(planes[sources[0]], planes[sources[2]], valid))

    def merged(self, other: BandHistograms) -> BandHistograms:
        return BandHistograms(*map(merge_histograms, self, other))

    @property
    def is_fractional(self) -> bool:
        """Whether the values can be reflectance as they stand."""
        return self.nir.quantile(0.99) < 2

    def calibration(self, has_swir: bool) -> Calibration:
        """The first of the usual ways to store reflectance that gives plausible land, or else a relative scale."""
        top = self.nir.quantile(0.99)
        floor, dark = (min(band.quantile(share) for band in self[:4]) for share in (1e-4, 0.01))
        green, nir, swir = (band.quantile(0.5) for band in (self.green, self.nir, self.swir))
        # Cloud, snow and salt are as bright as sea on Landsat's scale, but their infrared is not flat and below green.
        landsat = top > 12_000 or (has_swir and green > nir and swir > 0.92 * nir)
        if landsat and dark > 4800 and floor < 12_000:
            return Calibration(2.75e-5, -0.2) if dark > 6800 else Calibration(2e-5, -0.1)
        gain = 1 if self.is_fractional else 1e-4
        if floor * gain > 0.06 and dark * gain > 0.09 and top * gain < 1.6 and self._has_dark_cover(gain):
            return Calibration(gain, -0.1)
        if has_swir:
            sea = self.swir.quantile(0.99) < 0.7 * self.green.quantile(0.99) and self.green.highs[-1] * gain > 0.026
            plausible = (sea or top * gain > 0.12) and top * gain < 1.6
        else:
            plausible = 0.205 < top * gain < 1.2 and self._balance() < 1.1
        return Calibration(gain) if plausible else self.relative()

    def _has_dark_cover(self, gain: float) -> bool:
        """Whether there is water or plants, which stay above a reflectance of 0.1 only under Sentinel-2's offset."""
        watery = self.nir.quantile(1e-4) * gain < 0.15 or self.swir.quantile(1e-4) * gain < 0.108
        leafy = self.nir.quantile(0.5) > 1.6 * self.red.quantile(0.5)
        return watery or leafy or self.red.quantile(0.01) < min(0.17 / gain, self.nir.quantile(0.01) / 1.3)

    def relative(self) -> Calibration:
        """A scale for raw numbers, from the scene's own land. Where there is none, green sets it."""
        balance = self._balance()
        bright = max(self.nir.quantile(0.99), 2 * self.green.quantile(0.5) / balance)
        return Calibration(BRIGHT_LAND / bright if bright > 0 else 1, 0, False, balance)

    def _balance(self) -> float:
        """Sunlit land is at most grey: no brighter in green than in near infrared. More than that is the sensor's."""
        codes = self.tints.lows.astype(np.uint32)
        sunlit = (codes >> 6 << 21).view(np.float32) > self.nir.quantile(0.99) / 2.5
        counts = np.bincount(codes[sunlit] & 63, self.tints.counts[sunlit], 64).cumsum()
        return max(1.0, (int(np.searchsorted(counts, 0.9 * counts[-1])) + 0.5) / RATIOS)
