"""Which example pixels the trees learn from: a bounded draw that is the same in whatever parts the scene is seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.labelling import Runs

MAX_PER_CLASS = 1000
UNCLAIMED, DISPUTED = -1, -2


class Draw(NamedTuple):
    """Example pixels."""

    codes: np.ndarray
    owners: np.ndarray
    """The id of the point, polygon or patch that each belongs to."""
    positions: np.ndarray
    """One int64 for each one's place in the scene."""

    def chosen(self, most: int) -> np.ndarray:
        """The indices of those to keep, in an order that depends on nothing but the pixels.

        Classes take turns, and within a class its owners do, so a large polygon cannot crowd out a small one. An owner
        gives its pixels in the order of a hash. More pixels can only put a pixel's turn later, so choosing among the
        choices of parts gives the choice of the whole.
        """
        hashes = _scrambled(self.positions)
        in_class = ranks(self.codes, hashes, ranks(self.owners, hashes))
        kept = np.flatnonzero(in_class < MAX_PER_CLASS)
        return kept[np.lexsort((self.codes[kept], in_class[kept]))[:most]]


def ranks(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Each entry's place in its group, from 0. The last key sorts first."""
    order = np.lexsort((*keys, groups))
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing function. It is one to one, so there are no ties."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


@kernel
def claim(runs: Runs, codes: np.ndarray, ids: np.ndarray, claimed: np.ndarray, owners: np.ndarray) -> None:
    """Give each pixel the code and id of the first region that covers it. Two different codes make it `DISPUTED`."""
    rows, starts, stops, regions = runs
    for run in range(rows.size):
        row, code = rows[run], codes[regions[run]]
        for col in range(starts[run], stops[run] if code != UNCLAIMED else 0):
            if claimed[row, col] == UNCLAIMED:
                claimed[row, col], owners[row, col] = code, ids[regions[run]]
            elif claimed[row, col] != code:
                claimed[row, col] = DISPUTED
