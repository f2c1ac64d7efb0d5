"""Agglomerative merging of grey levels, after Arifin and Asano, with the criteria of Khanykov, Nenashev and Kharinov.

Each occupied level starts as a cluster, and the adjacent pair of least cost merges, the darker on a tie, until one
is left. With n the pixel count, m the mean and P the share of the pixels, the cost of merging a and b is

    ward      n_a n_b / (n_a + n_b) (m_a − m_b)², the growth of the squared error
    arifin    P_a P_b / (P_a + P_b)² (m_a − m_b)², times the variance of the union
    entropy   −P log P of the union

A heap makes it O(L log L) for L levels.
"""

import heapq
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel

CRITERIA = ("ward", "arifin", "entropy")
_WARD, _ARIFIN = 0, 1
_COUNT, _SUM, _ERROR = 0, 1, 2


class LevelMerges(NamedTuple):
    """The partitions for every number of classes."""

    borders: np.ndarray
    """The level at which a class starts, for each border between classes; the last to be merged away comes first."""
    errors: np.ndarray
    """The total squared error with 1, 2, ... classes."""

    def starts(self, classes: int) -> np.ndarray:
        """The first level of each class."""
        return np.sort(np.append(self.borders[: classes - 1], 0))


def merge_levels(values: np.ndarray, counts: np.ndarray, criterion: str) -> LevelMerges:
    clusters = np.zeros((values.size, 3))
    clusters[:, _COUNT], clusters[:, _SUM] = counts, counts * (values - values[values.size // 2])
    return LevelMerges(*_merge(clusters, float(counts.sum()), CRITERIA.index(criterion)))


@kernel
def _growth(a: np.ndarray, b: np.ndarray) -> float:
    # With one division, last, costs that are equal in whole numbers stay equal.
    cross = a[_SUM] * b[_COUNT] - b[_SUM] * a[_COUNT]
    return cross * cross / (a[_COUNT] * b[_COUNT] * (a[_COUNT] + b[_COUNT]))


@kernel
def _cost(a: np.ndarray, b: np.ndarray, total: float, criterion: int) -> float:
    count, growth = a[_COUNT] + b[_COUNT], _growth(a, b)
    if criterion == _WARD:
        return growth
    if criterion == _ARIFIN:
        return growth * (a[_ERROR] + b[_ERROR] + growth) / (count * count)
    return -count / total * np.log(count / total)


@kernel
def _merge(clusters: np.ndarray, total: float, criterion: int) -> tuple[np.ndarray, np.ndarray]:
    """A cluster is known by its first level, and a pair by the levels at which it starts, divides and ends."""
    levels = len(clusters)
    before, after = np.arange(-1, levels - 1), np.arange(1, levels + 1)
    borders, errors = np.empty(levels - 1, np.int64), np.zeros(levels)
    heap = [(_cost(clusters[a], clusters[a + 1], total, criterion), a, a + 1, a + 2) for a in range(levels - 1)]
    heapq.heapify(heap)
    for left in range(levels - 1, 0, -1):
        _, a, b, end = heapq.heappop(heap)
        while after[a] != b or after[b] != end:
            _, a, b, end = heapq.heappop(heap)
        growth = _growth(clusters[a], clusters[b])
        borders[left - 1], errors[left - 1] = b, errors[left] + growth
        for term in (_COUNT, _SUM, _ERROR):
            clusters[a, term] += clusters[b, term]
        clusters[a, _ERROR] += growth
        after[a], after[b] = end, -1
        if a > 0:
            heapq.heappush(heap, (_cost(clusters[before[a]], clusters[a], total, criterion), before[a], a, end))
        if end < levels:
            before[end] = a
            heapq.heappush(heap, (_cost(clusters[a], clusters[end], total, criterion), a, end, after[end]))
    return borders, errors
