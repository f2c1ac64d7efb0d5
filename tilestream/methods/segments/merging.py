"""Greedy merging of neighbouring regions, on any part of a scene.

The cost of a merge is the mean strength of the common boundary, to the power `POWER`, times n_a n_b / (n_a + n_b) for
sizes n. It is reducible: a merged region is never cheaper to a third than the cheaper of its parts was. Every operation
in it rounds monotonically, so that holds in floating point too. Hence a merge of two regions that are each other's
cheapest neighbours is right whatever happens elsewhere, and a part of the scene can make all those that it is sure of.
The regions that it cannot be sure of are frozen, and left to a larger part (Lu, Zlateski and Seung, arXiv 2106.10795).
"""

import heapq
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide
from tilestream.kernels.union_find import flatten

POWER = 5
VAST = 2**18
"""A region counts as no larger than this, so what lies in a sea can join it before the sea's size is known."""
STRONGEST = 2**16
"""A boundary's strength at a pixel is a whole number from 1 up to this."""
GRADES = 64 * 200
"""Costs are quantised into grades by their leading bits, in 64 steps per doubling."""
URGENT_GRADES = 64 * 100
"""Merges of regions under the minimum area have grades below this, and all others above."""

_URGENT = 2.0**-100
_GRADE_SHIFT, _FIRST_GRADE = 52 - 6, 64 * (1023 - 102)
STRENGTH, LENGTH, PLACE = range(3)


class RegionGraph(NamedTuple):
    """Regions, and the boundaries between them."""

    sizes: np.ndarray
    ends: np.ndarray
    """(boundary, 2) as int32: the regions on its two sides."""
    boundaries: np.ndarray
    """(boundary, 3) as int64: its summed STRENGTH, its LENGTH, and the highest PLACE along it, which breaks ties."""


class RegionMerges(NamedTuple):
    """A merge forest over the regions. Its links up to some grade of cost give the segments at that grade."""

    into: np.ndarray
    """The region that each was merged into, or itself."""
    grades: np.ndarray
    """The grade of that merge's cost, or GRADES."""


def contract(graph: RegionGraph, groups: np.ndarray, count: int) -> RegionGraph:
    """The graph of some groups of regions, with one boundary for each pair. Regions of group -1 are left out."""
    sizes = np.zeros(count + 1, np.int64)
    np.add.at(sizes, groups, graph.sizes)
    return RegionGraph(sizes[:-1], *_pool(groups.astype(np.int32)[graph.ends], graph.boundaries, count))


def merge(graph: RegionGraph, frozen: np.ndarray, min_area: int) -> RegionMerges:
    """Make every merge that is sure, cheapest first, in a graph with one boundary for each pair.

    `frozen` marks the regions that may reach beyond the graph, and gains those that must wait for them. What is then
    frozen has been merged into nothing.
    """
    lists = _Lists(graph.ends.flatten(), *_thread(graph.ends.reshape(-1), len(frozen)))
    return RegionMerges(*_merge(graph.sizes.copy(), graph.boundaries.copy(), lists, frozen, min_area))


def grade_cost(grade: int) -> float:
    """Every cost of this grade or a lower one is under the result, and no other."""
    return float(np.int64((grade + 1 + _FIRST_GRADE) << _GRADE_SHIFT).view(np.float64))


def highest_grade(cost: float) -> int:
    """The inverse of `grade_cost`."""
    return min(_grade(cost), GRADES) - 1


def roots(merges: RegionMerges, grade: int = GRADES) -> np.ndarray:
    """For each region, the one that it has become part of by the merges up to a grade."""
    return flatten(np.where(merges.grades <= grade, merges.into, np.arange(len(merges.into), dtype=np.int32)))


class _Lists(NamedTuple):
    """Each region's boundaries as a linked list. Boundary b has the halves 2b and 2b + 1, one in each list."""

    owners: np.ndarray
    following: np.ndarray
    heads: np.ndarray
    degrees: np.ndarray


@kernel
def _thread(owners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    following, heads, degrees = np.empty(owners.size, np.int32), np.full(count, -1, np.int32), np.zeros(count, np.int32)
    for half in range(owners.size):
        following[half], heads[owners[half]] = heads[owners[half]], half
        degrees[owners[half]] += 1
    return following, heads, degrees


@kernel
def _pool(ends: np.ndarray, boundaries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    following, heads = np.empty(len(ends), np.int32), np.full(count, -1, np.int32)
    for old in range(len(ends)):
        low = min(ends[old, 0], ends[old, 1])
        if low >= 0 and ends[old, 0] != ends[old, 1]:
            following[old], heads[low] = heads[low], old
    pairs, pooled = np.empty_like(ends), np.empty_like(boundaries)
    latest, found = np.full(count, -1, np.int32), 0
    for low in range(count):
        old, first = heads[low], found
        while old >= 0:
            high = max(ends[old, 0], ends[old, 1])
            if latest[high] < first:
                pairs[found, 0], pairs[found, 1], latest[high] = low, high, found
                pooled[found, STRENGTH] = pooled[found, LENGTH] = pooled[found, PLACE] = 0
                found += 1
            _add(pooled, latest[high], boundaries, old)
            old = following[old]
    return pairs[:found], pooled[:found]


@inlined
def _add(these: np.ndarray, this: int, those: np.ndarray, that: int) -> None:
    these[this, STRENGTH] += those[that, STRENGTH]
    these[this, LENGTH] += those[that, LENGTH]
    these[this, PLACE] = max(these[this, PLACE], those[that, PLACE])


@kernel
def _cost(strength: int, length: int, this: int, that: int, min_area: int) -> float:
    mean, cost = strength / length, 1 / (1 / min(this, VAST) + 1 / min(that, VAST))
    for _ in range(POWER):
        cost *= mean
    return cost * _URGENT if min(this, that) < min_area else cost


@kernel
def _grade(cost: float) -> int:
    return (wide(np.float64(cost).view(np.int64)) >> _GRADE_SHIFT) - _FIRST_GRADE


@kernel
def _merge(
    sizes: np.ndarray, boundaries: np.ndarray, lists: _Lists, frozen: np.ndarray, min_area: int
) -> tuple[np.ndarray, np.ndarray]:
    """Costs only rise, so a boundary is queued under its old cost, which is computed again when its turn comes.

    It is a bucket queue with one bucket per grade, and only the current one is sorted. All start in the lowest.
    """
    owners, degrees, count = lists.owners, lists.degrees, len(boundaries)
    into, grades = np.arange(sizes.size, dtype=np.int32), np.full(sizes.size, GRADES, np.int16)
    bounds, under, piles = np.zeros(count), np.arange(-1, count - 1, dtype=np.int32), np.full(GRADES, -1, np.int32)
    piles[0] = count - 1
    heap = [(0.0, 0, 0) for _ in range(0)]
    for grade in range(GRADES):
        while piles[grade] >= 0 or heap:
            if piles[grade] >= 0:
                waited, place, one = -1.0, 0, wide(piles[grade])
                piles[grade] = under[one]
            else:
                waited, place, one = heapq.heappop(heap)
            if not boundaries[one, LENGTH]:
                continue
            this, that = owners[2 * one], owners[2 * one + 1]
            if frozen[this] and frozen[that]:
                continue
            cost = bounds[one] = _cost(
                boundaries[one, STRENGTH], boundaries[one, LENGTH], sizes[this], sizes[that], min_area
            )
            due = _grade(cost)
            if due > grade:
                under[one], piles[due] = piles[due], one
            elif cost != waited or place != boundaries[one, PLACE]:
                heapq.heappush(heap, (cost, boundaries[one, PLACE], one))
            else:
                if frozen[this] or (not frozen[that] and degrees[this] > degrees[that]):
                    this, that = that, this
                if frozen[that] and (
                    sizes[that] < max(VAST, min_area) or _meets_frozen(lists, boundaries, frozen, this, that)
                ):
                    frozen[this] = True
                else:
                    into[this], grades[this], boundaries[one, LENGTH] = that, grade, 0
                    sizes[that] += sizes[this]
                    _hand_over(lists, boundaries, bounds, this, that)
    return into, grades


@kernel
def _meets_frozen(lists: _Lists, boundaries: np.ndarray, frozen: np.ndarray, region: int, beside: int) -> bool:
    """Whether a region has a frozen neighbour other than `beside`."""
    half = lists.heads[region]
    while half >= 0:
        other = lists.owners[half ^ 1]
        if boundaries[half >> 1, LENGTH] and frozen[other] and other != beside:
            return True
        half = lists.following[half]
    return False


@kernel
def _hand_over(lists: _Lists, boundaries: np.ndarray, bounds: np.ndarray, giver: int, taker: int) -> None:
    """Give one region's boundaries to another. Of two with the same neighbour, the one due sooner absorbs the other."""
    owners, following, heads, degrees = lists
    half = heads[giver]
    degrees[taker] -= 1
    while half >= 0:
        after, one = following[half], half >> 1
        if boundaries[one, LENGTH]:
            other = owners[half ^ 1]
            near, far = (other, taker) if degrees[other] < degrees[taker] else (taker, other)
            twin = _boundary_between(owners, following, heads, boundaries, near, far)
            if twin >= 0:
                kept, lost = (twin, one) if bounds[twin] <= bounds[one] else (one, twin)
                _add(boundaries, kept, boundaries, lost)
                boundaries[lost, LENGTH] = 0
                degrees[other] -= 1
            else:
                degrees[taker] += 1
            if boundaries[one, LENGTH]:
                owners[half], following[half], heads[taker] = taker, heads[taker], half
        half = after


@inlined
def _boundary_between(
    owners: np.ndarray, following: np.ndarray, heads: np.ndarray, boundaries: np.ndarray, near: int, far: int
) -> int:
    """The boundary between two regions, or -1. On its way it unlinks those that are gone."""
    before, half = -1, heads[near]
    while half >= 0:
        if boundaries[half >> 1, LENGTH]:
            if owners[half ^ 1] == far:
                break
            before = half
        elif before < 0:
            heads[near] = following[half]
        else:
            following[before] = following[half]
        half = following[half]
    return half >> 1
