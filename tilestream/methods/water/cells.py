"""The levels of water and land in SAR, from the cells whose own histograms are bimodal.

A river makes no mode in a scene's histogram, but it does in the cells that it crosses. This is the split-based approach
of Martinis and others (2009). Cells of land alone are ignored, so their number does not matter.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.histogram import Histogram, count_values
from tilestream.methods.otsu import otsu_split
from tilestream.methods.sar import FLOOR, STEPS

MAX_SIDE = 128
_BIN = STEPS // 4
_BINS = 1024
_CONTRASTS = 128
"""A cell's code is its dark level in half decibels times this, plus its contrast in quarters."""


class Levels(NamedTuple):
    water: float
    land: float
    cells: int


def cell_side(sigma: float) -> int:
    """A cell must hold a few hundred independent samples."""
    return MAX_SIDE // 2 if sigma < 4 else MAX_SIDE


def split_cells(levels: np.ndarray, side: int, calibrated: bool) -> Histogram:
    """The codes of the cells that have two classes, in an array that starts at a cell's corner.

    Without calibration the histogram is the only evidence, and so it must be more clearly bimodal.
    """
    contrast, separability = (4, 0.62) if calibrated else (5, 0.72)
    return count_values(_split_cells(np.ascontiguousarray(levels), side, contrast * STEPS / _BIN, separability))


def agreed_levels(cells: Histogram, ceiling: float) -> Levels | None:
    """The median levels, in dB, of the cells whose dark class is below `ceiling` and among the darkest.

    Other cells separate fields from woods, or land from towns.
    """
    darks, contrasts = np.divmod(cells.lows, _CONTRASTS)
    darks = (darks + 0.5) / 2 + FLOOR
    counts = cells.counts * (darks < ceiling)
    if not counts.any():
        return None
    counts = counts * (darks < darks[np.searchsorted(counts.cumsum(), min(counts.sum() / 4, 16))] + 5)
    return Levels(_median(darks, counts), _median(darks + contrasts / 4, counts), int(counts.sum()))


def _median(values: np.ndarray, counts: np.ndarray) -> float:
    order = np.argsort(values)
    totals = counts[order].cumsum()
    return float(np.mean([values[order[np.searchsorted(totals, totals[-1] / 2, side)]] for side in ("left", "right")]))


@kernel
def _split_cells(levels: np.ndarray, side: int, min_contrast: float, min_separability: float) -> np.ndarray:
    codes, found = np.empty((levels.shape[0] // side + 1) * (levels.shape[1] // side + 1), np.uint16), 0
    counts, bins = np.empty(_BINS + 1, np.int64), np.arange(_BINS, dtype=np.float64)
    for top in range(0, levels.shape[0], side):
        for left in range(0, levels.shape[1], side):
            counts[:] = 0
            for row in range(top, min(top + side, levels.shape[0])):
                for level in levels[row, left : left + side]:
                    counts[min(level // _BIN, _BINS)] += 1  # The last bin takes nodata.
            last, low, high, separability = otsu_split(bins, counts[:_BINS])
            dark, pixels, contrast = counts[: last + 1].sum(), counts[:_BINS].sum(), high - low
            if 0.03 * pixels < dark < 0.97 * pixels and contrast > min_contrast and separability > min_separability:
                # Land beside water is often damp and dark, so its level is read high in its class.
                water, land = _bin_of(counts, dark / 2), _bin_of(counts, dark + 0.75 * (pixels - dark))
                codes[found] = water // 2 * _CONTRASTS + min(land - water, _CONTRASTS - 1)
                found += 1
    return codes[:found]


@kernel
def _bin_of(counts: np.ndarray, rank: float) -> int:
    place, seen = 0, counts[0]
    while seen < rank:
        place += 1
        seen += counts[place]
    return place
