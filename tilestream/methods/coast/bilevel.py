"""Classic thresholding rules that split a histogram in two. Each gives a value between the two classes."""

import numpy as np

from tilestream.methods.histogram import Histogram
from tilestream.methods.otsu import otsu_split


def mean(histogram: Histogram) -> float:
    return float(np.average(histogram.values, weights=histogram.counts))


def otsu(histogram: Histogram) -> float:
    """Maximise the between-class variance (Otsu, 1979)."""
    return _after(histogram, otsu_split(histogram.values - histogram.values[0], histogram.counts)[0])


def kapur(histogram: Histogram) -> float:
    """Maximise the sum of the classes' entropies (Kapur, Sahoo and Wong, 1985), over at most 256 equal bins.

    Entropy depends on the bins, and the histogram's own may be uneven.
    """
    values = histogram.values
    bins = np.minimum((values - values[0]) / (np.ptp(values) or 1) * 256, 255).astype(int)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    counts = np.add.reduceat(histogram.counts, starts)
    sides = zip(_either_side(counts), _either_side(counts * np.log(counts)), strict=True)
    entropies = np.sum([np.log(pixels) - weighted / pixels for pixels, weighted in sides], axis=0)
    even = Histogram(histogram.lows[starts], np.maximum.reduceat(histogram.highs, starts), counts)
    return _after(even, int(entropies.argmax()) if entropies.size else 0)


def _either_side(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums below and above each gap between bins."""
    return np.cumsum(amounts, dtype=float)[:-1], np.cumsum(amounts[::-1], dtype=float)[-2::-1]


def _after(histogram: Histogram, gap: int) -> float:
    """The value halfway from a bin to the next."""
    if len(histogram.counts) == 1:
        return float(histogram.lows[0])
    return float(histogram.highs[gap] + histogram.lows[gap + 1]) / 2
