"""Interval fusion with preference aggregation (Nguyen and Muravyov, 2024): one threshold from many intervals."""

import math
from typing import NamedTuple

import numpy as np

from tilestream.methods.histogram import Histogram

ZONES = 5
"""A strip's range is cut into black, dark, middle, light and white zones. The dark one is its interval."""


class Fusion(NamedTuple):
    candidates: np.ndarray
    votes: np.ndarray
    """How many intervals hold each candidate."""
    threshold: float

    @property
    def optima(self) -> int:
        """The number of Kemeny rankings: candidates with equal votes may stand in any order."""
        return math.prod(math.factorial(tied) for tied in np.unique(self.votes, return_counts=True)[1].tolist())


def dark_zone(strip: Histogram, trim: float) -> tuple[float, float]:
    """A strip's interval. The share `trim` of its pixels at each end does not count towards its range."""
    minimum, maximum = (strip.quantile(trim), strip.quantile(1 - trim)) if trim else (strip.lows[0], strip.highs[-1])
    zone = (maximum - minimum) / ZONES
    return float(minimum + zone), float(minimum + 2 * zone)


def fuse(intervals: np.ndarray, count: int) -> Fusion:
    """The median of the candidates that the Kemeny consensus of (low, high) intervals ranks first.

    Each interval ranks the candidates inside it above those outside. The margin of one candidate over another is then
    the difference of their votes, so the optimal rankings are just the orders by falling votes, and need no search.
    """
    lows, highs = intervals.T
    candidates = np.linspace(lows.min(), highs.max(), count)
    # A candidate that falls on a bound is inside, whichever way it was rounded.
    slack = 1e-12 * (highs.max() - lows.min())
    votes = ((lows - slack <= candidates[:, None]) & (candidates[:, None] <= highs + slack)).sum(axis=1)
    return Fusion(candidates, votes, float(np.median(candidates[votes == votes.max()])))
