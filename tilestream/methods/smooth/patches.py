"""The minimum mapping unit: the smallest patch takes the class that touches it most, repeatedly.

A patch's choice depends on its neighbours' classes alone, and patches only grow. So one that is smaller than all its
neighbours may take its turn at once, and the end is the same. A part of a scene resolves all but the few patches that
wait, directly or through others, on one that continues beyond it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.kernels.union_find import find, flatten
from tilestream.methods.labelling import Runs

END = -1


class Patches(NamedTuple):
    """A graph of patches. The first three are int64, with a row a patch."""

    classes: np.ndarray
    areas: np.ndarray
    firsts: np.ndarray
    """The lowest of its pixels' numbers in the scene."""
    pairs: np.ndarray
    """(contact, 2) int32: patches that touch, unless both are large. A pair may come more than once."""
    lengths: np.ndarray
    """For each contact, how many pairs of pixels touch, as int32."""

    def part(self, chosen: np.ndarray) -> Patches:
        """Some patches, sorted, with one contact for each two of them that touch."""
        numbers = np.full(len(self.areas), END)
        numbers[chosen] = np.arange(len(chosen))
        ends = np.sort(numbers[self.pairs], axis=1)
        among = ends[:, 0] != END
        keys, which = np.unique(ends[among] @ [len(chosen), 1], return_inverse=True)
        pairs = np.stack(np.divmod(keys, len(chosen) or 1), axis=1).astype(np.int32)
        lengths = np.bincount(which, self.lengths[among]).astype(np.int32)
        return Patches(self.classes[chosen], self.areas[chosen], self.firsts[chosen], pairs, lengths)


def contacts(runs: Runs, small: np.ndarray, corners: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `pairs` and `lengths` of the regions of some runs, given which of them are small."""
    return _contacts(*runs, small, int(corners))


def absorb(patches: Patches, unfinished: np.ndarray, min_area: int) -> tuple[np.ndarray, np.ndarray, Patches]:
    """Merge the patches under `min_area` into their neighbours, as far as that is certain while some are `unfinished`.

    Gives the patch that each is now part of, which of those still wait, and the graph with the waiting ones' contacts.
    It changes the areas and firsts in place.
    """
    classes, areas, firsts, pairs, lengths = patches
    owners, waiting = np.arange(len(areas), dtype=np.int32), np.zeros(len(areas), bool)
    cut = np.zeros(len(areas), bool)
    cut[unfinished] = True
    ends = pairs.reshape(-1)
    rings = _rings(ends, len(areas))
    # A union has at least twice the area of the patch that joined, so its turn comes in a later octave.
    for octave in range((min_area - 1).bit_length()):
        due = np.flatnonzero((areas >> octave == 1) & (areas < min_area))
        # One that is cut short may turn out to be the first of its area.
        due = due[np.lexsort((scrambled(firsts[due]), 2 * areas[due] - cut[due]))]
        _take_turns(due, 2 << octave, classes, areas, firsts, ends, lengths, *rings, cut, owners, waiting)
    flatten(owners)
    kept = np.flatnonzero(waiting[owners][pairs].any(axis=1)) if waiting.any() else np.empty(0, int)
    kept = kept[owners[pairs[kept, 0]] != owners[pairs[kept, 1]]]
    return owners, waiting, patches._replace(pairs=owners[pairs[kept]], lengths=lengths[kept])


def scrambled(firsts: np.ndarray) -> np.ndarray:
    """The order among equal areas. In raster order each patch would wait on the one above it, up to the frame."""
    mixed = firsts.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)


@kernel
def _contacts(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, regions: np.ndarray, small: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    # Room for the worst case. Pages that are never written cost nothing.
    pairs, lengths = np.empty((5 * rows.size, 2), np.int32), np.empty(5 * rows.size, np.int32)
    count = behind = 0
    for run in range(rows.size):
        this, start, stop, above = regions[run], starts[run], stops[run], rows[run] - 1
        if run and rows[run - 1] == rows[run] and stops[run - 1] == start and (small[this] or small[regions[run - 1]]):
            pairs[count, 0], pairs[count, 1], lengths[count] = this, regions[run - 1], 1
            count += 1
        while rows[behind] < above or (rows[behind] == above and stops[behind] + reach <= start):
            behind += 1
        other = behind
        while rows[other] == above and starts[other] < stop + reach:
            if regions[other] != this and (small[this] or small[regions[other]]):
                length = 0
                for shift in range(-reach, reach + 1):
                    length += max(min(stop + shift, stops[other]) - max(start + shift, starts[other]), 0)
                pairs[count, 0], pairs[count, 1], lengths[count] = this, regions[other], length
                count += 1
            other += 1
    return pairs[:count], lengths[:count]


@kernel
def _rings(ends: np.ndarray, patches: int) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's ends of contacts as a ring, since one swap joins two rings: an end of each, and each end's next."""
    entries, following = np.full(patches, END, np.int32), np.empty(ends.size, np.int32)
    for end in range(ends.size):
        entry = entries[ends[end]]
        if entry == END:
            entries[ends[end]] = following[end] = end
        else:
            following[end], following[entry] = following[entry], end
    return entries, following


@kernel
def _take_turns(
    due: np.ndarray,
    limit: int,
    classes: np.ndarray,
    areas: np.ndarray,
    firsts: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    entries: np.ndarray,
    following: np.ndarray,
    cut: np.ndarray,
    owners: np.ndarray,
    waiting: np.ndarray,
) -> None:
    neighbours, shared = np.empty(areas.size, np.int32), np.zeros(areas.size, np.int64)
    for patch in due:
        if not 0 < areas[patch] < limit:  # It has since been joined.
            continue
        count, end, waits = 0, entries[patch], cut[patch]
        while end != END and not waits:
            other = find(owners, ends[end ^ 1])
            if other != patch:
                neighbours[count], waits = other, waiting[other]
                count += shared[other] == 0
                shared[other] += lengths[end >> 1]
            end = END if following[end] == entries[patch] else following[end]
        waiting[patch] = waits
        heir = _closest(neighbours, 0 if waits else count, shared, classes)
        neighbours[count] = patch
        for other in neighbours[: count + 1]:
            shared[other] = 0
            if heir != END and other != heir and (other == patch or classes[other] == classes[heir]):
                owners[other], areas[heir], areas[other] = heir, areas[heir] + areas[other], 0
                firsts[heir], cut[heir] = min(firsts[heir], firsts[other]), cut[heir] or cut[other]
                this, that = entries[heir], entries[other]
                following[this], following[that] = following[that], following[this]


@inlined
def _closest(neighbours: np.ndarray, count: int, shared: np.ndarray, classes: np.ndarray) -> int:
    """A neighbour of the class with the longest total contact, the lowest in a tie."""
    best, longest = END, 0
    for one in range(count):
        value, length = classes[neighbours[one]], 0
        for other in range(one, count):
            length += shared[neighbours[other]] * (classes[neighbours[other]] == value)
        if length > longest or (length == longest and value < classes[best]):
            best, longest = neighbours[one], length
    return best
