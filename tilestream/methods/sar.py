"""SAR backscatter: its units, its speckle, and finding water, which is dark because it reflects the beam away."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods import morphology
from tilestream.methods.blur import blur
from tilestream.methods.float_histograms import rough_histogram, step_histogram
from tilestream.methods.histogram import Histogram, merge_histograms

Units = Literal["dB", "power", "amplitude", "raw"]
"""Raw numbers are amplitudes with an unknown gain."""

FLOOR, STEPS = -50, 100
"""A level is a uint16 that counts hundredths of a decibel from this floor."""
LAG = 4
"""Pixels this far apart have independent speckle."""
RESIDUE = 0.7
"""The standard deviation of the speckle that the blur leaves, in dB."""
MAX_SIGMA = 12
NOISE_POWER = 10**-3.2
"""What a power of 0 or less stands for, once thermal noise was subtracted: 10 dB under Sentinel-1's noise floor."""
MULTILOOK_SPECKLE = 2.2
"""In dB, at the 4.4 looks of Sentinel-1's ground-range products."""
MAX_CORRELATION = 0.72
"""Of neighbouring pixels' speckle, in a product with two pixels to its resolution. Sentinel-1 has 0.70."""
_HOLLOW = 3
REACH = 3 * _HOLLOW
"""How far `find_water` looks."""


def decibels(values: np.ndarray, units: Units) -> np.ndarray:
    """Float32 values in dB, in place. The subtraction of noise leaves some powers at or below zero."""
    if units != "dB":
        factor = 10 if units == "power" else 20
        np.log10(np.fmax(values, np.float32(10 ** (FLOOR / factor)), out=values), out=values)
        values *= factor
    return values


def band_mean(bands: np.ndarray) -> np.ndarray:
    """The mean of the bands, computed in place in the first."""
    for other in bands[1:]:
        bands[0] += other
    return bands[0] if len(bands) == 1 else np.divide(bands[0], len(bands), out=bands[0])


def _log_of_positives(values: np.ndarray) -> None:
    positive = values >= 0
    if positive.all():
        decibels(values, "power")
    else:
        values[positive] = decibels(values[positive], "power")


def smooth_levels(backscatter: np.ndarray, valid: np.ndarray, sigma: float) -> np.ndarray:
    """Blurred decibels, as levels. A pixel that is not valid has the highest."""
    levels = np.empty(valid.shape, np.uint16)
    _count_off(blur(backscatter, valid, sigma).reshape(-1), valid.reshape(-1), levels.reshape(-1))
    return levels


@kernel
def _count_off(backscatter: np.ndarray, valid: np.ndarray, levels: np.ndarray) -> None:
    for pixel in range(levels.size):
        level = np.int32(min(max((backscatter[pixel] - FLOOR) * STEPS + 0.5, 0), 25_000))
        levels[pixel] = level if valid[pixel] else morphology.HIGHEST


class SpeckleStatistics(NamedTuple):
    """A scene's values and their speckle, gathered before their units are known.

    Negative values are taken as dB and others as power, which is right for nearly all the pixels of either.
    """

    values: Histogram
    """The histogram of the first band."""
    near: Histogram
    far: Histogram
    """The differences in the bands' mean, in dB, to the next pixel and to the one `LAG` further on."""
    bands: int

    @classmethod
    def of(cls, bands: np.ndarray, valid: np.ndarray, width: int, logarithmic: bool) -> SpeckleStatistics:
        """From the first `width` columns of float32 (band, row, col) values with `LAG` more. It overwrites them."""
        values = rough_histogram(bands[0], valid & (np.arange(valid.shape[1]) < width))
        with np.errstate(all="ignore"):
            if not logarithmic:
                # What the subtraction of noise left at or just below zero shows no speckle.
                valid = valid & ~((bands <= 0) & (bands > -0.01)).any(axis=0)
                _log_of_positives(bands.reshape(-1))
            mean = band_mean(bands)
        return cls(values, step_histogram(mean, valid, width, 1), step_histogram(mean, valid, width, LAG), len(bands))

    def merged(self, other: SpeckleStatistics) -> SpeckleStatistics:
        values, near, far = map(merge_histograms, self[:3], other[:3])
        return SpeckleStatistics(values, near, far, self.bands)

    @property
    def speckle(self) -> float:
        """Its standard deviation in one band, in dB if the values are dB or power. A median is robust to edges."""
        return self.far.quantile(0.5) / 0.954 * math.sqrt(self.bands) if self.far.total else 0

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring pixels' speckle."""
        return 1 - (self.near.quantile(0.5) / self.far.quantile(0.5)) ** 2 if self.speckle else 0

    def looks_like_radar(self) -> bool:
        """Whether the values are decibels, or else have speckle, which optical images lack."""
        if self.values.quantile(0.2) < 0:
            return self.values.quantile(0.5) < -3
        return self.speckle > 0.75 and self.correlation < 0.85

    def units(self, crossed: bool) -> tuple[Units, float]:
        """The likeliest units, and a factor for decibels that are stored as whole numbers.

        `crossed` says that the first band is a cross polarisation, whose amplitude is half as great.
        """
        middle = self.values.quantile(0.5)
        if middle < -1:
            return "dB", 1 if middle > -50 else 0.1 if middle > -400 else 0.01
        if middle > 1.5:
            # Decibels with an unknown offset vary far less than any amplitude. A picture's bytes span some 32 of them.
            if (self.values.lows % 1).any():
                return "dB" if 10 < middle < 100 and self.speckle < 0.55 else "raw", 1
            stretched = middle > 60 and self.values.highs[-1] < 256 and self.speckle < 0.9
            return ("dB", 0.125) if stretched else ("raw", 1)
        # An amplitude of 0.028 is -31 dB, below any sensor's noise, while as a power it is ordinary water.
        dark = max(self.values.quantile(0.02), 0) * 10 ** (0.2 * self.speckle) < 0.028
        # Read as a power, an amplitude has half the speckle and land that is too bright.
        land = 0.11 if crossed else 0.22
        bright = middle > land or (self.speckle < 1.4 and self.values.quantile(0.9) > land)
        return "amplitude" if bright and not dark else "power", 1

    def is_calibrated(self, units: Units, factor: float) -> bool:
        """Whether the values are plausible as calibrated: no land or sea scatters back more than it receives."""
        return units != "raw" and self.values.quantile(0.5) * factor < (3 if units == "dB" else 2)

    def sigma(self, gain: float) -> float:
        """The blur that leaves `RESIDUE`, where one of the measured decibels is `gain` true ones."""
        if not self.speckle:
            return 0.5
        # The land's texture adds to the differences between distant pixels, but hardly to those between neighbours.
        near, far = (gain * self.speckle * share for share in (math.sqrt(max(1 - self.correlation, 0)), 1))
        speckle = min(far, max(near / math.sqrt(1 - MAX_CORRELATION), MULTILOOK_SPECKLE))
        # Speckle is like white noise that a Gaussian of this width has already blurred.
        width = math.sqrt(-0.25 / math.log(min(max(1 - (near / speckle) ** 2, 0.04), 0.9)))
        sigma = width * math.sqrt(max((speckle / RESIDUE) ** 2 / self.bands - 1, 0))
        return round(min(max(sigma, 0.5), MAX_SIGMA), 2)


def find_water(
    levels: np.ndarray, valid: np.ndarray, threshold: float, sure: float, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's height above the threshold, negative where it may be water; and the pixels that are surely water.

    The blur lifts a narrow channel above the threshold, so one that is darker than both its banks gets some leeway.
    """
    heights, deep = np.empty(valid.shape, np.float32), np.empty(valid.shape, bool)
    planes = levels, morphology.closing(levels * valid, _HOLLOW), heights, deep
    cut, leeway = np.float32((threshold - FLOOR) * STEPS), np.float32(2.5 * min(sigma / 1.5, 1) * STEPS)
    _lower_hollows(cut, leeway, *(plane.reshape(-1) for plane in planes))
    # A spot of speckle can be as dark as a channel, but not as long.
    deep &= morphology.box_sum(deep, _HOLLOW) > 2 * _HOLLOW
    return heights, deep | (levels < math.ceil((sure - FLOOR) * STEPS))


@kernel
def _lower_hollows(
    cut: np.float32, leeway: np.float32, levels: np.ndarray, banks: np.ndarray, heights: np.ndarray, deep: np.ndarray
) -> None:
    for pixel in range(levels.size):
        height, depth = np.float32(levels[pixel]) - cut, np.float32(banks[pixel]) - np.float32(levels[pixel])
        heights[pixel] = height - leeway if depth > 1.6 * STEPS else height
        deep[pixel] = (depth > 3 * STEPS) & (height + height < leeway)
