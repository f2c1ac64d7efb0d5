"""Areas and accuracies corrected by a reference sample, after Olofsson and others (2014).

The map's classes are the strata. That serves for a sample that was drawn at random within each of them, in any numbers,
and also for a simple random or a systematic one.
"""

from typing import NamedTuple

import numpy as np

Z_95 = 1.959964


class Estimates(NamedTuple):
    """Shares of the mapped area. A margin is half the width of a 95% interval."""

    shares: np.ndarray
    share_margins: np.ndarray
    producers: np.ndarray
    """Each class's producer's accuracy by area. It is NaN for a class that the reference lacks."""
    accuracy: float
    accuracy_margin: float


def stratified_estimates(confusion: np.ndarray, weights: np.ndarray, units: np.ndarray) -> Estimates:
    """From the sample's (true, mapped) counts, and each mapped class's share of the area and independent `units`.

    A stratum with no sample is taken as mapped. One with fewer than two units gets the greatest variance there can be.
    """
    sampled = confusion.sum(axis=0)
    within = np.where(sampled > 0, confusion / sampled.clip(1), np.eye(len(weights)))
    variances = weights**2 * np.where(units >= 2, within * (1 - within) / (units - 1).clip(1), 0.25)
    cells = within * weights
    with np.errstate(invalid="ignore"):
        producers = cells.diagonal() / cells.sum(axis=1)
    margins = Z_95 * np.sqrt(variances.sum(axis=1))
    return Estimates(
        cells.sum(axis=1), margins, producers, float(cells.trace()), Z_95 * float(variances.trace()) ** 0.5
    )


def effective_units(strata: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """Kish's effective size of each stratum's sample, where the pixels of one feature count as one observation."""
    totals, squares = (np.bincount(strata, sizes.astype(float) ** power, count) for power in (1, 2))
    return totals**2 / squares.clip(1)
