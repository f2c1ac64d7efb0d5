"""Checking a fused threshold against the scene's histogram: is there a coast at all, and at what level?

Water is always dark here. A band in which it is bright, such as NDWI, is negated first.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilestream.kernels.compiling import kernel, wide
from tilestream.methods.coast.bilevel import otsu
from tilestream.methods.histogram import Histogram
from tilestream.methods.modes import TRIM, Valley, find_valleys, main_mode

Cover = Literal["water", "land"]

MIN_PIXELS = 400
"""Fewer than this cannot show modes."""
MIN_CONTRAST = 0.08
"""Land is brighter than water by more than this share."""
TAIL = 6
"""Standard deviations from the only mode, beyond which a few pixels are a class of their own."""
CALM = 0.015
"""A calm pixel differs from the next by no more than this share. Most of a sea's do, and under a third of land's."""
WET_INDEX, DRY_INDEX = -0.15, -0.3
"""An index below the first is water. Haze and raw digital numbers can bring land down to the second."""
SURF = 0.75
"""In MNDWI, surf reaches this share of the way from water's mode to land's. Chosen on the beach at Narrabeen."""
MIN_SIDE = 0.15
"""Zero separates water from land if land's mode is beyond it by this share of the distance between the modes."""


@dataclass(frozen=True)
class Evidence:
    histogram: Histogram
    """The histogram of the blurred scene."""
    sigma: float
    index: bool
    """Whether the values are a normalised difference, in which water lies below 0."""
    calm: float
    """The share of the pixels that are calm."""
    dark: float
    """A value below which a whole scene must be water, where the data's scale is known."""
    short_wave: bool = False
    """Whether the index is MNDWI."""

    def settle(self, fused: float, shore: float) -> float | Cover:
        """The threshold, a share `shore` of the way from water's level to land's; or the scene's only class."""
        mode, spread = main_mode(self.histogram)
        cover = self._cover(mode, spread)
        if is_constant(self.histogram):
            return cover
        if self.histogram.total < MIN_PIXELS:
            return otsu(self.histogram)
        valleys = find_valleys(self.histogram, patch=max(4 * np.pi * self.sigma**2, 1))
        if cover == "land" and not self.index and spread > 0.15 * abs(mode):
            # Under a few clouds or bright roofs, varied land is the darker mode.
            valleys = [one for one in valleys if one.level(0.5) < self.histogram.quantile(0.9)]
        # Surf fills the valley of MNDWI and shifts its floor out to sea, but it keeps the sign of water.
        if self.short_wave and (valley := next(filter(_holds_zero, valleys), None)):
            return float(np.interp(shore, (0, 0.5, 1), (valley.below, 0, valley.above)))
        if shores := self._shores(valleys):
            valley = min(shores, key=lambda one: max(one.below - fused, fused - one.above))
            if self.short_wave:  # Haze has lifted the land's mode.
                return valley.below + float(np.interp(shore, (0, 0.5, 1), (0, SURF, 1))) * (valley.above - valley.below)
            return valley.level(shore)
        other = self._tail(mode, spread, cover)
        if other is None:
            return cover
        level = min(mode, other) + shore * abs(other - mode)
        # With no valley between them, the values of towns overlap those of lakes.
        return min(level, DRY_INDEX) if self.index and cover == "land" else level

    def _shores(self, valleys: list[Valley]) -> list[Valley]:
        """The valleys that may separate water from land, rather than fields from woods or land from cloud."""
        if self.index:
            valleys = [one for one in valleys if one.below < (0 if one.depth > 1 else WET_INDEX)]
            valleys = [one for one in valleys if one.above > DRY_INDEX]
        else:
            valleys = [one for one in valleys if one.above - one.below > MIN_CONTRAST * abs(one.below)]
        if not valleys:
            return []
        darkest, brightest = valleys[0].below, valleys[-1].above
        valleys = [one for one in valleys if one.below <= darkest + (brightest - darkest) / 4]
        return [one for one in valleys if one.depth >= max(other.depth for other in valleys) / 2]

    def _cover(self, mode: float, spread: float) -> Cover:
        """What the main mode most likely is."""
        if self.index:
            return "water" if mode < WET_INDEX else "land"
        dark = mode < self.dark or 0 <= mode < self.histogram.quantile(1 - TRIM) / 10
        return "water" if dark or self.calm > 0.5 or spread < 0.03 * abs(mode) else "land"

    def _tail(self, mode: float, spread: float, cover: Cover) -> float | None:
        """The level of islands in a sea, or of lakes in land, that are too few or too varied to make a mode."""
        values, counts = self.histogram.values, self.histogram.counts
        end = self.histogram.quantile(1 - TRIM if cover == "water" else TRIM)
        water, land = sorted([mode, end])
        unlike = (
            (water < 2 * WET_INDEX and land > DRY_INDEX)
            if self.index
            else abs(water - land) > min(abs(water), abs(land))
        )
        if land - water <= TAIL * spread or not unlike:
            return None
        far = (values - mode) / (end - mode) > 1 / 3
        return Histogram(values[far], values[far], counts[far]).quantile(0.5)


def _holds_zero(valley: Valley) -> bool:
    return valley.below < WET_INDEX and valley.above > MIN_SIDE * (valley.above - valley.below)


def is_constant(histogram: Histogram) -> bool:
    """Whether the values differ by no more than a blur's rounding."""
    return bool(histogram.highs[-1] - histogram.lows[0] <= 2e-6 * abs(histogram.lows[0]))


def count_calm(values: np.ndarray, valid: np.ndarray, rows: slice, cols: slice) -> int:
    """How many pixels of a part of an array are calm, judged by their right-hand neighbours."""
    return _count_calm(values[rows], valid[rows].view(np.uint8), cols.start, min(cols.stop + 1, values.shape[1]))


@kernel
def _count_calm(values: np.ndarray, valid: np.ndarray, start: int, stop: int) -> int:
    count = 0
    for row in range(values.shape[0]):
        line, known, found = values[row, start:stop], valid[row, start:stop], np.int32(0)
        for col in range(line.size - 1):
            here, beside = np.float32(line[col]), np.float32(line[col + 1])
            calm = known[col] & known[col + 1] & (abs(here - beside) <= np.float32(CALM) * abs(here))
            found = np.int32(found + calm)  # Narrow, so that more fit in a vector.
        count += wide(found)
    return count
