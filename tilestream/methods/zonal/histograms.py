"""A histogram of each zone's distinct values, which merges exactly in any order, and its percentiles.

A zone keeps up to `MAX_VALUES` values, which is all that 16 bits can hold. If it has more, the fewest low bits are
dropped from all of them that bring their number under that limit. That depends only on the set of values, so the
order of merging cannot change it. If the values lie in n ranges from one power of two to the next, a percentile's
relative error is then at most n / `MAX_VALUES`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal.sums import is_short

MAX_VALUES = 2**16
ENTRY_BYTES = 16


class ZoneHistograms(NamedTuple):
    values: np.ndarray
    """As float64: those of one zone after another, rising within each."""
    weights: np.ndarray
    sizes: np.ndarray
    """The number of values in each zone."""
    dropped: np.ndarray
    """The number of low bits that each zone's values have lost."""


def max_values(dtype: np.dtype) -> int:
    return min(2 ** (8 * dtype.itemsize), MAX_VALUES)


def count_runs(band: np.ndarray, runs: Runs, weights: np.ndarray | None, zones: int) -> ZoneHistograms:
    """From runs that come by zone. Each pixel of a run has the run's weight, which by default is 1."""
    lengths, none = runs.stops - runs.starts, np.zeros(zones, np.int64)
    pixels = np.bincount(runs.regions, lengths, zones).astype(np.int64)
    weights = np.ones(len(lengths), np.int32) if weights is None else weights
    if is_short(band.dtype):
        room = int(pixels.clip(max=max_values(band.dtype)).sum())
        return ZoneHistograms(*_count_short(band.astype(np.int32), runs, weights, zones, room), none)
    places = np.repeat(runs.rows.astype(np.int64) * band.shape[1] + runs.starts - lengths.cumsum() + lengths, lengths)
    values = band.take(places + np.arange(len(places))).astype(np.float64)
    return merged(ZoneHistograms(values, weights.repeat(lengths).astype(np.int64), pixels, none))


def merged(parts: ZoneHistograms) -> ZoneHistograms:
    """Put the values of each zone in order, with each once. `dropped` is the most that any part of the zone lost."""
    return ZoneHistograms(*_merged(*(np.require(one, requirements=("C", "W")) for one in parts)))


def percentiles(found: ZoneHistograms, pixels: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """(zone, share): the values below which these shares of the weight lie. It is 0 for a zone with no value.

    With a zone's pixels lined up by value, each as wide as its weight, this is the mean over a stretch that is one
    average pixel wide. For equal weights it is NumPy's default, linear interpolation between the nearest two.
    """
    values = found.values
    if found.dropped.any():  # Such a value stands for the middle of its bin.
        halves = (1 << found.dropped.repeat(found.sizes)) >> 1
        values = np.where(values == 0, 0.0, (values.view(np.int64) | halves).view(np.float64))
    arrays = values, found.weights, found.sizes, np.maximum(pixels, 1.0), np.array(shares, np.float64)
    return _percentiles(*(np.require(one, requirements=("C", "W")) for one in arrays))


@kernel
def _count_short(
    band: np.ndarray, runs: Runs, weights: np.ndarray, zones: int, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, starts, stops, owners = runs
    values, totals, sizes = np.empty(room, np.float64), np.empty(room, np.int64), np.zeros(zones, np.int64)
    # One bit marks each bin that is used, so that the few values of a small zone are found without a sort.
    bins, used, found = np.zeros(3 * 2**15, np.int64), np.zeros(3 * 2**10, np.int64), 0
    low, high = len(bins), 0
    for run in range(rows.size):
        row, weight = np.uint64(rows[run]), weights[run]
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            place = band[row, col] + 2**15
            bins[np.uint64(place)] += weight
            used[np.uint64(place >> 5)] |= 1 << (place & 31)
            low, high = min(low, place), max(high, place)
        if run + 1 < rows.size and owners[run + 1] == owners[run]:
            continue
        before = found
        for word in range(low >> 5, (high >> 5) + 1):
            while used[word]:
                place = 32 * word + _BIT_PLACES[(used[word] & -used[word]) % 37]
                values[found], totals[found], bins[place] = place - 2**15, bins[place], 0
                used[word] &= used[word] - 1
                found += 1
        sizes[owners[run]], low, high = found - before, len(bins), 0
    return values[:found], totals[:found], sizes


_BIT_PLACES = np.zeros(37, np.int64)
"""The exponent of a power of two below 2**32, by its remainder after division by 37."""
_BIT_PLACES[2 ** np.arange(32, dtype=np.int64) % 37] = np.arange(32)


@kernel
def _merged(
    values: np.ndarray, weights: np.ndarray, sizes: np.ndarray, dropped: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    kept, totals, counts, lost = np.empty_like(values), np.empty_like(weights), sizes.copy(), dropped.copy()
    start, found = 0, 0
    for zone in range(len(sizes)):
        order = np.argsort(values[start : start + sizes[zone]], kind="mergesort")
        for place in range(len(order)):
            kept[found + place], totals[found + place] = values[start + order[place]], weights[start + order[place]]
        count = _join_equal(kept[found:], totals[found:], len(order), lost[zone])
        while count > MAX_VALUES:
            lost[zone] += 1
            count = _join_equal(kept[found:], totals[found:], count, lost[zone])
        counts[zone], start, found = count, start + sizes[zone], found + count
    return kept[:found].copy(), totals[:found].copy(), counts, lost


@kernel
def _join_equal(values: np.ndarray, weights: np.ndarray, count: int, dropped: int) -> int:
    """Drop so many low bits of the first `count` values, which rise, and count those that still differ."""
    bits, found = values.view(np.int64), 0
    for place in range(count):
        bits[place] &= -1 << dropped
        if found and values[found - 1] == values[place]:
            weights[found - 1] += weights[place]
        else:
            values[found], weights[found] = values[place] + 0.0, weights[place]  # Adding zero turns -0.0 into 0.0.
            found += 1
    return found


@kernel
def _percentiles(
    values: np.ndarray, weights: np.ndarray, sizes: np.ndarray, pixels: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    found, start = np.zeros((len(sizes), len(shares))), 0
    for zone in range(len(sizes)):
        stop = start + sizes[zone]
        pixel = weights[start:stop].sum() / pixels[zone]
        for number in range(len(shares) if stop > start else 0):
            rank, at, below = shares[number] * (pixels[zone] - 1), start, weights[start]
            while at + 1 < stop and below <= rank * pixel:
                at, below = at + 1, below + weights[at + 1]
            value = values[at]
            while at + 1 < stop and rank > below / pixel - 1:
                value += (values[at + 1] - values[at]) * min(rank - (below / pixel - 1), 1.0)
                at, below = at + 1, below + weights[at + 1]
            found[zone, number] = value
        start = stop
    return found
