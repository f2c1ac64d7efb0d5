"""Merging clusters that are spatially mixed, such as the sunlit and the shaded sides of tree crowns.

The measure is the mutual information between the clusters of neighbouring pixels. A distinction between two land covers
carries over to the neighbours, but one within a cover's texture does not. So the pair to merge is the one that loses
the least mutual information for each nat of the map's entropy that it removes.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel

APART = 2
"""The distance between neighbours. Pixels that touch share the sensor's blur, or come from one coarser pixel."""
MAX_COMPARED = 100
"""The work grows with the fourth power of the clusters."""
IDLE = 0.04
"""Two clusters are always joined if less than this share of their distinction carries over to the neighbours."""
DISTINCT = 0.4
"""Above this share they never are."""
OBVIOUS = 0.8
"""Above this the distinction is not even counted, or a wide sea would make the rest seem to matter little."""
FEWEST, SIZEABLE = 5, 0.01
"""Merging stops at this many clusters that each have this share of the pixels."""


def count_pairs(labels: np.ndarray, core: tuple[slice, slice], clusters: int) -> np.ndarray:
    """How often each cluster in the core of the labels has each other below it or to its right.

    Clusters run from 1, and other labels are left out.
    """
    rows, cols = core
    return _count_pairs(labels, rows.start, rows.stop, cols.start, cols.stop, clusters + 1).sum(axis=0)[1:-1, 1:-1]


@kernel
def _count_pairs(labels: np.ndarray, top: int, bottom: int, left: int, right: int, other: int) -> np.ndarray:
    # Neighbours often share a pair, and an addition must wait for the last one to its count: so use several tables.
    counts, side = np.zeros(4 * (other + 1) ** 2, np.int64), other + 1
    places = np.empty(right - left, np.uint32)
    for row in range(top, bottom):
        for down, across in ((0, APART), (APART, 0)):
            if row + down < len(labels):
                these, those = labels[row, left:right], labels[row + down, left + across : right + across]
                for col in range(those.size):
                    places[col] = ((col & 3) * side + min(these[col], other)) * side + min(those[col], other)
                for col in range(those.size):
                    counts[places[col]] += 1
    return counts.reshape(4, side, side)


def joins(pairs: np.ndarray) -> list[tuple[int, int, float]]:
    """From `count_pairs`: each merge in order, as two clusters from 0 and the share of information that remains."""
    steps = list(takewhile(lambda step: step.carried <= OBVIOUS, _steps((pairs + pairs.T) / max(2 * pairs.sum(), 1))))
    lost = np.cumsum([step.lost * (step.carried >= IDLE) for step in steps])
    wanted = takewhile(lambda step: step.carried < IDLE or (step.carried <= DISTINCT and not step.too_few), steps)
    return [(step.kept, step.gone, float(1 - lost[n] / (lost[-1] or 1))) for n, step in enumerate(wanted)]


class _Step(NamedTuple):
    kept: int
    gone: int
    lost: float
    """The mutual information that it costs."""
    carried: float
    """The share of their distinction that carries over to the neighbours."""
    too_few: bool


def _steps(shares: np.ndarray) -> Iterator[_Step]:
    members = np.flatnonzero(shares.any(axis=0))
    shares = shares[np.ix_(members, members)]
    while len(members) > 1:
        simplified, lost = _effects(shares)
        carried, large = lost / simplified, shares.sum(axis=0) >= SIZEABLE
        np.fill_diagonal(carried, np.inf)
        kept, gone = pair = tuple(sorted(divmod(int(carried.argmin()), len(members))))
        too_few = large[kept] and large[gone] and large.sum() <= FEWEST
        yield _Step(int(members[kept]), int(members[gone]), lost[pair], carried[pair], too_few)
        shares[kept] += shares[gone]
        shares[:, kept] += shares[:, gone]
        shares, members = np.delete(np.delete(shares, gone, 0), gone, 1), np.delete(members, gone)


def _effects(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each two clusters, what their union takes from the map's entropy, and from the mutual information."""
    sizes, alike = shares.sum(axis=0), shares.diagonal()
    simplified = _pooling(sizes[:, None], sizes)
    # Their two rows are pooled, and their two columns, and so are the four entries where those cross.
    rows = np.array([_pooling(row, shares).sum(axis=1) for row in shares])
    crossing = _pooling(alike[:, None] + shares, alike + shares) - _pooling(alike[:, None], shares)
    return simplified, 2 * simplified - 2 * rows - crossing + _pooling(alike, shares)


def _pooling(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The entropy that is lost when two shares become one."""
    return _plogp(first + second) - _plogp(first) - _plogp(second)


def _plogp(shares: np.ndarray) -> np.ndarray:
    return shares * np.log(np.maximum(shares, 1e-300))
