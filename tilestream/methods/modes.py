"""The modes of a histogram, and the valleys between them, where a threshold belongs."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tilestream.methods.histogram import Histogram

BINS = 256
TRIM = 2e-4
"""The share of the pixels at each end that may be outliers."""
SMOOTHING = 2.0
"""The standard deviation, in bins, of the kernel that turns counts into a density."""
DEPTH = 0.65
"""A valley's floor is at most this share of the lower peak beside it."""
SIGNIFICANCE = 2.0
"""By how many standard errors a peak must rise above the floor."""
MIN_MIDDLE_SHARE = 0.05
"""A mode between two others needs this share of the pixels, since a straight blurred edge leaves small ones there."""


class Valley(NamedTuple):
    below: float
    above: float
    """The modes on either side."""
    depth: float
    """The logarithm of the lower peak over the floor."""
    bottom: np.ndarray
    """The (low, high) edges of the bins that lie low in it."""

    def level(self, share: float) -> float:
        """The value on its bottom that is nearest to this share of the way from one mode to the other."""
        wanted = self.below + share * (self.above - self.below)
        offers = np.clip(wanted, *self.bottom.T)
        return float(offers[np.abs(offers - wanted).argmin()])


def even_counts(histogram: Histogram, bins: int = BINS) -> tuple[np.ndarray, np.ndarray]:
    """Counts in equal bins over a range that outliers do not stretch, and the bins' edges."""
    minimum, low, high, maximum = (histogram.quantile(share) for share in (TRIM, 0.01, 0.99, 1 - TRIM))
    if high > low:
        minimum, maximum = max(minimum, high - 30 * (high - low)), min(maximum, low + 30 * (high - low))
    # Each level is spread over the step between levels. Otherwise levels that are coarser than bins would be modes.
    step = _step(histogram, maximum - minimum) or abs(maximum) * 1e-6 or 1.0
    edges = np.linspace(minimum - step / 2, maximum + step / 2, bins + 1)
    totals = np.cumsum(histogram.counts)
    knots = np.stack([histogram.lows - step / 2, histogram.highs + step / 2], axis=1).ravel()
    heights = np.stack([totals - histogram.counts, totals], axis=1).ravel()
    return np.diff(np.interp(edges, np.maximum.accumulate(knots), heights)), edges


def find_valleys(histogram: Histogram, patch: float) -> list[Valley]:
    """The valleys between neighbouring modes, in order. `patch` is the number of pixels that count as one sample."""
    counts, edges = even_counts(histogram)
    reach = np.arange(-4 * SMOOTHING, 4 * SMOOTHING + 1)
    # The kernel's peak is 1, so the density is a number of samples, and its root has a known error.
    density = np.convolve(counts.clip(0) / patch, np.exp(-0.5 * (reach / SMOOTHING) ** 2), "same")
    valleys = []
    for left, right in pairwise(_peaks(density)):
        floor, peak = density[left:right].min(), min(density[left], density[right])
        bank = min(max(2 * floor, floor + peak / 10), (floor + peak) / 2)
        low = left + np.flatnonzero(density[left:right] <= bank)
        below, above = _summit(histogram, edges, left), _summit(histogram, edges, right)
        depth = float(np.log((peak + 1) / (floor + 1)))
        valleys.append(Valley(below, above, depth, np.stack([edges[low], edges[low + 1]], axis=1)))
    return valleys


def main_mode(histogram: Histogram) -> tuple[float, float]:
    """The middle of the shortest range that holds half the pixels, and the standard deviation that it implies."""
    totals = np.cumsum(histogram.counts)
    ends = np.searchsorted(totals, totals - histogram.counts + histogram.total / 2)
    ends = ends[ends < len(totals)]
    widths = histogram.highs[ends] - histogram.lows[: len(ends)]
    start = int(widths.argmin())
    return float(histogram.lows[start] + widths[start] / 2), float(
        widths[start] + _step(histogram, np.ptp(histogram.values))
    ) / 1.35


def _step(histogram: Histogram, extent: float) -> float:
    """The step between levels. A gap of much of the extent is a valley instead, as is the 1 of a mask of 0 and 1."""
    values = histogram.values
    whole = not (values % 1).any() and np.abs(values).max() > 1
    return float(min(np.diff(values).min(initial=np.inf), max(extent / 16, whole)))


def _summit(histogram: Histogram, edges: np.ndarray, peak: int) -> float:
    """A mode's value, more finely than its bin gives it."""
    centre, width = edges[peak : peak + 2].mean(), edges[1] - edges[0]
    near = np.abs(histogram.values - centre) <= 2 * SMOOTHING * width
    return float(np.average(histogram.values[near], weights=histogram.counts[near]) if near.any() else centre)


def _peaks(density: np.ndarray) -> list[int]:
    """The peaks that stand clear of their neighbours. The others are dropped one by one, the faintest first."""
    padded = np.pad(density, 1)
    peaks = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:])).tolist()
    while len(peaks) > 1:
        floors = np.array([left + density[left:right].argmin() for left, right in pairwise(peaks)])
        lower = np.minimum(density[peaks[:-1]], density[peaks[1:]])
        rise = 2 * (np.sqrt(lower) - np.sqrt(density[floors]))
        faint = np.flatnonzero((density[floors] > DEPTH * lower) | (rise < SIGNIFICANCE))
        shares = np.add.reduceat(density, floors)[:-1] / density.sum()
        if faint.size:
            pair = int(faint[rise[faint].argmin()])
            del peaks[pair + int(density[peaks[pair + 1]] < density[peaks[pair]])]
        elif shares.size and shares.min() < MIN_MIDDLE_SHARE:
            del peaks[1 + int(shares.argmin())]
        else:
            break
    return peaks
