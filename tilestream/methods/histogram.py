"""A histogram of any numbers that needs no range in advance, and merges exactly.

Up to 65,536 distinct values are counted one by one, which covers all 8-bit and 16-bit data. Beyond that, values are
binned by their leading bits as floats: as many bits as keep to 65,536 occupied bins. That number of bits depends on
the set of values alone, so tiles may be merged in any order, and an outlier only costs one bin.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel

MAX_BINS = 65536
HISTOGRAM_BYTES = 24 * MAX_BINS
FEW_CODES = 16
"""Up to this many, as in a map of classes, a vectorised scan for each is quicker than a table."""
_SIZE, _MIN_NORMAL = np.uint32(2**31 - 1), np.uint32(2**23)
_WIDENING = 29
"""The trailing bits that a float32 gains as a float64."""


class Histogram(NamedTuple):
    """The occupied bins in increasing order."""

    lows: np.ndarray
    highs: np.ndarray
    """The minimum and maximum value in each bin, as float64."""
    counts: np.ndarray
    dropped: int = 0
    """The number of trailing bits that do not tell bins apart."""

    @property
    def values(self) -> np.ndarray:
        return self.lows + (self.highs - self.lows) / 2

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def quantile(self, share: float) -> float:
        """The lowest value with at least this share of the pixels at or below it."""
        return float(self.values[np.searchsorted(np.cumsum(self.counts), share * self.total)])


EMPTY = Histogram(np.empty(0), np.empty(0), np.empty(0, np.int64))


def count_values(values: np.ndarray, valid: np.ndarray | None = None, max_bins: int = MAX_BINS) -> Histogram:
    """The histogram, in at most `max_bins` bins, of the valid pixels of two C-contiguous arrays of one size."""
    values, whole = values.reshape(-1), valid is None or valid.all()
    if valid is not None and not whole:
        values = values[valid.reshape(-1)]
    if values.dtype.kind != "f" and values.itemsize <= 2:
        codes = values.view(f"u{values.itemsize}")
        few = values.itemsize == 1 and (highest := int(codes.max(initial=0))) < FEW_CODES
        counts = _count_few_codes(codes, highest) if few else _count_codes(codes, 256**values.itemsize)
        lowest = int(np.iinfo(values.dtype).min)
        counts = np.roll(counts, -lowest)
        occupied = np.flatnonzero(counts)
        levels = (occupied + lowest).astype(float)
        counted = Histogram(levels, levels, counts[occupied])
        return counted if len(levels) <= max_bins else merge_histograms(counted, EMPTY, max_bins)
    if values.dtype == np.float32 and values.size >= 8 * max_bins and (tabled := _count_in_table(values, max_bins)):
        return tabled
    return _count_by_sorting(values.copy() if whole else values, max_bins)


def _count_by_sorting(values: np.ndarray, max_bins: int) -> Histogram:
    values.sort()
    dropped = _bits_to_drop(values, 0, max_bins)
    starts = _bin_starts(values, dropped)
    # Adding zero turns -0.0 into 0.0.
    return Histogram(
        values[starts[:-1]].astype(float) + 0, values[starts[1:] - 1].astype(float) + 0, np.diff(starts), dropped
    )


def _count_in_table(values: np.ndarray, max_bins: int) -> Histogram | None:
    """The same histogram of float32 values several times faster, or None if the table proves too coarse for them.

    A sample places the table, which has a slot for each sign and each value of the leading bits. Only the few values
    that fall outside it are sorted.
    """
    bits = values.view(np.uint32)
    sample = np.sort(bits[:: values.size // 2000 | 1] & _SIZE)
    sample = sample[np.searchsorted(sample, _MIN_NORMAL) :]
    if not sample.size:
        return None
    low, high = (int(sample[end]) for end in (sample.size // 500, -1 - sample.size // 1000))
    shift = ((high - low) // min(4 * max_bins, values.size // 8)).bit_length()
    table = np.zeros(((high >> shift) - (low >> shift) + 1, 2, 3), np.uint32)
    outside = _tabulate(bits, np.uint32(shift), np.uint32(low >> shift), table.reshape(-1))
    lows, highs, counts = _occupied(table)
    if (mixed := (lows != highs).any()) and len(counts) <= max_bins:
        return None
    counted = Histogram(lows, highs, counts, shift + _WIDENING if mixed else 0)
    return merge_histograms(counted, _count_by_sorting(outside.view(np.float32), max_bins), max_bins)


def merge_histograms(first: Histogram, second: Histogram, max_bins: int = MAX_BINS) -> Histogram:
    """The histogram of both together, in at most `max_bins` bins."""
    lows, highs, counts = (np.concatenate(pair) for pair in zip(first[:3], second[:3], strict=True))  # type: ignore[arg-type]
    if not lows.size:
        return first
    order = np.argsort(lows, kind="stable")
    lows = lows[order]
    dropped = _bits_to_drop(lows, max(first.dropped, second.dropped), max_bins)
    starts = _bin_starts(lows, dropped)[:-1]
    return Histogram(
        lows[starts], np.maximum.reduceat(highs[order], starts), np.add.reduceat(counts[order], starts), dropped
    )


@kernel
def _count_codes(codes: np.ndarray, size: int) -> np.ndarray:
    # Neighbours are often equal, and an increment must wait for the last one to its counter: so use two tables.
    tables = np.zeros((2, size), np.int64)
    even, odd = tables[0], tables[1]
    for pair in range(codes.size // 2):
        even[codes[2 * pair]] += 1
        odd[codes[2 * pair + 1]] += 1
    if codes.size % 2:
        even[codes[-1]] += 1
    for code in range(size):
        even[code] += odd[code]
    return even


@kernel
def _count_few_codes(codes: np.ndarray, highest: int) -> np.ndarray:
    counts = np.zeros(256, np.int64)
    for start in range(0, codes.size, 8192):
        run = codes[start : start + 8192]
        for code in range(highest + 1):
            wanted, total = np.uint8(code), np.uint16(0)
            for place in range(run.size):
                total = np.uint16(total + (run[place] == wanted))
            counts[code] += total
    return counts


@kernel
def _tabulate(bits: np.ndarray, shift: np.uint32, first: np.uint32, table: np.ndarray) -> np.ndarray:
    """Give each slot its count, its maximum bits and the complement of its minimum. Return the bits with no slot."""
    outside, found = np.empty(bits.size, np.uint32), 0
    one, two, sizes = np.uint64(1), np.uint64(2), np.uint32(table.size // 6)
    for code in bits:
        size = np.uint32(((code & _SIZE) >> shift) - first)
        if size < sizes:
            slot = np.uint64(6) * size + np.uint64(3) * (code >> np.uint32(31))
            table[slot] += np.uint32(1)
            table[slot + one] = max(table[slot + one], code)
            table[slot + two] = max(table[slot + two], np.uint32(~code))
        else:
            outside[found] = code
            found += 1
    return outside[:found]


@kernel
def _occupied(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimum, maximum and count of each occupied slot, in increasing order."""
    sizes, found = len(table), 0
    lows, highs, counts = np.empty(2 * sizes), np.empty(2 * sizes), np.empty(2 * sizes, np.int64)
    for place in range(-sizes, sizes):
        size, sign = (~place, 1) if place < 0 else (place, 0)
        ends = np.uint32(table[size, sign, 1]).view(np.float32), np.uint32(~table[size, sign, 2]).view(np.float32)
        lows[found], highs[found], counts[found] = min(ends), max(ends), table[size, sign, 0]
        found += counts[found] != 0
    return lows[:found], highs[:found], counts[:found]


@kernel
def _bits(value: float) -> np.uint64:
    return np.float64(value + 0.0).view(np.uint64)


@kernel
def _bits_to_drop(ordered: np.ndarray, lowest: int, max_bins: int) -> int:
    """Neighbours in order share a bin unless they differ in a kept bit, so one scan counts the bins at every width."""
    parted = np.zeros(1024 + 64, np.int64)
    for place in range(1, ordered.size):
        difference = _bits(ordered[place]) ^ _bits(ordered[place - 1])
        # The exponent of a float is the place of its highest bit. Clearing the next bit keeps it from rounding up.
        parted[_bits(np.float64(difference & ~(difference >> np.uint64(1)))) >> np.uint64(52)] += 1
    bins = 1
    for bit in range(63, lowest - 1, -1):
        bins += parted[1023 + bit]
        if bins > max_bins:
            return bit + 1
    return lowest


@kernel
def _bin_starts(ordered: np.ndarray, dropped: int) -> np.ndarray:
    """Where each bin starts, and where the last one ends."""
    starts, bins = np.empty(MAX_BINS + 1, np.int64), 0
    for place in range(ordered.size):
        if place == 0 or (_bits(ordered[place]) ^ _bits(ordered[place - 1])) >> np.uint64(dropped):
            starts[bins] = place
            bins += 1
    starts[bins] = ordered.size
    return starts[: bins + 1]
