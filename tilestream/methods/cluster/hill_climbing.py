"""Hill climbing on a sparse histogram to its modes (Narendra and Goldberg), and the separability of the clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.kernels.union_find import find, flatten
from tilestream.methods.cluster.coarsening import occupied

STANDS_OUT = 3.5
"""A mode must rise above its saddle by this many standard deviations of the counting noise."""
SHALLOWEST = 0.7
"""A saddle above this share of the lower mode is not a valley, but the ripple that a grid leaves on any slope."""
_WEIGHTS, _DISTANCES = 0.5 ** np.arange(16), np.sqrt(np.arange(16))


class Neighbours(NamedTuple):
    """Each pair of occupied cells that touch, once."""

    starts: np.ndarray
    """Cell i's later neighbours stand from `starts[i]` up to `starts[i + 1]` in the two arrays below."""
    others: np.ndarray
    steps: np.ndarray
    """The number of axes on which the two differ, which is their squared distance."""


class CellGrid(NamedTuple):
    """Occupied cells, in the order of their places."""

    counts: np.ndarray
    neighbours: Neighbours

    @classmethod
    def of(cls, places: np.ndarray, counts: np.ndarray) -> tuple[CellGrid, np.ndarray]:
        """Pool the counts at whole (point, axis) places. Also gives each point's cell."""
        keys, cells, lengths = occupied(places)
        strides = np.cumprod(lengths[:0:-1], dtype=np.int64)[::-1]
        moves = np.indices((3,) * len(strides)).reshape(len(strides), 3 ** len(strides)).T - 1
        moves = moves[len(moves) // 2 :]
        neighbours = Neighbours(*_find_neighbours(keys, moves @ strides, np.abs(moves).sum(axis=1)))
        return cls(np.bincount(cells, counts), neighbours), cells

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts under a (1/2, 1, 1/2) kernel on each axis, and the variance that counting leaves in them."""
        return _smooth(self.counts, *self.neighbours)

    def climb(self, heights: np.ndarray) -> np.ndarray:
        """The mode that each cell reaches by steepest ascent. Of equal cells, the earlier counts as the higher."""
        return _climb(heights, *self.neighbours)

    def clusters(self, min_count: float) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's cluster, and each cluster's separability. Cells of islands too small to count are -1."""
        heights, variances = self.smoothed()
        modes, basins = np.unique(self.climb(heights), return_inverse=True)
        peaks, noise, sizes = heights[modes], variances[modes], np.bincount(basins, self.counts)
        saddles, beyond = _passes(basins, heights, *self.neighbours[:2])
        order = np.argsort(-heights[saddles], kind="stable")
        saddles = saddles[order]
        owners = _absorb(
            basins[saddles], beyond[order], heights[saddles], variances[saddles], peaks, noise, sizes, min_count
        )
        kept = np.flatnonzero(owners == np.arange(len(modes)))
        labels = np.where(owners < 0, -1, np.searchsorted(kept, owners))[basins]
        return labels, self.separabilities(labels, heights)

    def separabilities(self, labels: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """For each cluster, the mean height of the cells that touch another cluster, over the height of its mode."""
        count, border = labels.max() + 1, _borders(labels, *self.neighbours[:2])
        peaks = np.zeros(count + 1)
        np.maximum.at(peaks, labels, heights)
        sums, cells = np.bincount(labels[border], heights[border], count), np.bincount(labels[border], None, count)
        return sums / cells.clip(1) / peaks[:count]


@kernel
def _find_neighbours(keys: np.ndarray, shifts: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, ...]:
    """Keys are sorted, so each neighbouring row of three cells is found by a cursor that only moves forward."""
    size = keys.size * (3 * shifts.size - 2)
    starts, others, steps = (np.zeros(keys.size + 1, np.int64), np.empty(size, np.int32), np.empty(size, np.uint8))
    cursors, found = np.zeros(shifts.size, np.int64), 0
    for cell in range(keys.size):
        for row in range(shifts.size):
            middle, other = keys[cell] + shifts[row], max(cursors[row], cell + 1)
            while other < keys.size and keys[other] < middle - 1:
                other += 1
            cursors[row] = other
            while other < keys.size and keys[other] <= middle + 1:
                others[found], steps[found] = other, moved[row] + (keys[other] != middle)
                found, other = found + 1, other + 1
        starts[cell + 1] = found
    return starts, others[:found], steps[:found]


@kernel
def _smooth(
    counts: np.ndarray, starts: np.ndarray, others: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    heights, variances = counts.copy(), counts.copy()
    for cell in range(counts.size):
        for pair in range(starts[cell], starts[cell + 1]):
            other, weight = others[pair], _WEIGHTS[steps[pair]]
            heights[cell] += weight * counts[other]
            heights[other] += weight * counts[cell]
            variances[cell] += weight * weight * counts[other]
            variances[other] += weight * weight * counts[cell]
    return heights, variances


@kernel
def _climb(heights: np.ndarray, starts: np.ndarray, others: np.ndarray, steps: np.ndarray) -> np.ndarray:
    upward, steepest = np.arange(heights.size), np.full(heights.size, -1.0)
    for cell in range(heights.size):
        for pair in range(starts[cell], starts[cell + 1]):
            other = others[pair]
            low, high = (cell, other) if heights[other] > heights[cell] else (other, cell)
            slope = (heights[high] - heights[low]) / _DISTANCES[steps[pair]]
            if slope > steepest[low]:
                upward[low], steepest[low] = high, slope
    return flatten(upward)


@kernel
def _passes(
    basins: np.ndarray, heights: np.ndarray, starts: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The saddles between basins: each cell with a neighbour of another basin that is no lower, and that basin."""
    saddles, beyond, found = np.empty(others.size, np.int32), np.empty(others.size, np.int32), 0
    latest = np.full(basins.size, -1)
    for cell in range(basins.size):
        for pair in range(starts[cell], starts[cell + 1]):
            other = others[pair]
            low, high = (cell, other) if heights[other] > heights[cell] else (other, cell)
            if basins[high] != basins[low] and basins[high] != latest[low]:
                saddles[found], beyond[found], latest[low] = low, basins[high], basins[high]
                found += 1
    return saddles[:found], beyond[:found]


@kernel
def _absorb(
    first: np.ndarray,
    second: np.ndarray,
    saddles: np.ndarray,
    saddle_noise: np.ndarray,
    peaks: np.ndarray,
    noise: np.ndarray,
    sizes: np.ndarray,
    min_count: float,
) -> np.ndarray:
    """From the highest saddle down, merge each false mode into its neighbour. Returns each basin's true mode, or -1."""
    owners, sizes = np.arange(peaks.size), sizes.copy()
    for way in range(saddles.size):
        one, other = find(owners, first[way]), find(owners, second[way])
        low, high = (one, other) if peaks[one] < peaks[other] else (other, one)
        faint = peaks[low] - saddles[way] < STANDS_OUT * np.sqrt(noise[low] + saddle_noise[way])
        if low != high and (faint or sizes[low] < min_count or saddles[way] > SHALLOWEST * peaks[low]):
            owners[low] = high
            sizes[high] += sizes[low]
    modes = np.full(peaks.size, -1)
    for basin in range(peaks.size):
        mode = find(owners, basin)
        if sizes[mode] >= min_count and peaks[mode] >= STANDS_OUT * np.sqrt(noise[mode]):
            modes[basin] = mode
    return modes


@kernel
def _borders(labels: np.ndarray, starts: np.ndarray, others: np.ndarray) -> np.ndarray:
    border = np.zeros(labels.size, np.bool_)
    for cell in range(labels.size):
        for other in others[starts[cell] : starts[cell + 1]]:
            if labels[cell] != labels[other] and min(labels[cell], labels[other]) >= 0:
                border[cell] = border[other] = True
    return border
