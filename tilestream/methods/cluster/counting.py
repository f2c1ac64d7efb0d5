"""The sparse multispectral histogram: from pixels to cells, and from cells to counts or labels.

A cell's key holds its place on each axis in a field of bits. Past `MAX_CELLS` the cells' side is doubled, as often as
needed. A part of a scene never needs more doublings than the whole, so tiles may be merged in any order.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.cluster.coarsening import Landmarks

MAX_CELLS = 2**16
CELLS_BYTES = 16 * MAX_CELLS
TABLE_BYTES = 4 * CELLS_BYTES
RUN = 1024
"""Pixels that are taken at once, so that their bands stay in the processor's cache."""
BATCH = 128 * RUN
"""Pixels whose keys are held at once."""
EMPTY = -1


def axis_bits(axes: int) -> int:
    return min(16, 62 // axes)


def places_of(keys: np.ndarray, axes: int, doublings: int) -> np.ndarray:
    """The (cell, axis) places of keys, counted in cells of the doubled side."""
    bits = axis_bits(axes)
    return ((keys[:, None] >> bits * np.arange(axes)[::-1]) & (2**bits - 1)) >> doublings


def masks(axes: int) -> np.ndarray:
    """The bits of a key that are kept after 0, 1, ... doublings."""
    bits = axis_bits(axes)
    return (2**bits - 2 ** np.arange(bits + 1)) * sum(1 << bits * axis for axis in range(axes))


class Projection(NamedTuple):
    """From levels to cells: a pixel's place on the axes is `weights @ levels + offsets`, rounded down."""

    weights: np.ndarray
    offsets: np.ndarray

    @property
    def axes(self) -> int:
        return len(self.offsets)

    def batches(self, levels: np.ndarray, valid: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of the (band, pixel) levels that hold a valid pixel, with the keys of their valid pixels."""
        # Zeros fill up the axes to pairs and the bands to threes, and change no key.
        weights = np.pad(self.weights, ((self.axes % 2, 0), (0, -len(levels) % 3))).astype(np.float32, order="C")
        offsets = np.pad(self.offsets, (self.axes % 2, 0)).astype(np.float32)
        for start in range(0, valid.size, BATCH):
            batch = slice(start, min(start + BATCH, valid.size))
            if valid[batch].any():
                keys = _locate(levels, batch.start, batch.stop, weights, offsets, axis_bits(self.axes))
                yield batch, keys if valid[batch].all() else keys[valid[batch]]


class Cells(NamedTuple):
    """The occupied cells, in no order."""

    keys: np.ndarray
    counts: np.ndarray
    axes: int
    doublings: int

    @classmethod
    def of(
        cls, levels: np.ndarray, valid: np.ndarray, projection: Projection, within: Cells | None = None, start: int = 0
    ) -> Cells:
        """The histogram of the valid (band, pixel) levels, or of those that fall within some cells of another.

        It saves work to `start` from the doublings that another part of the scene has needed.
        """
        valid, kept, ones = valid.reshape(-1), masks(projection.axes), np.ones(BATCH, np.int64)
        if within:
            # A sparse table makes the lookup fast for the many pixels that are not within.
            chosen = _table(8 * within.keys.size)
            _fill(chosen, 0, kept[within.doublings], within.keys, np.ones_like(within.keys))
        table, cells, doublings = _table(valid.size), 0, start
        for _, keys in projection.batches(levels, valid):
            if within:
                keys = keys[_look_up(keys, kept[within.doublings], chosen) > 0]
            table, cells, doublings = _add(table, cells, doublings, kept, keys, ones)
        return cls(*_entries(table), projection.axes, doublings)

    def merged(self, other: Cells) -> Cells:
        keys, counts = np.concatenate([self.keys, other.keys]), np.concatenate([self.counts, other.counts])
        doublings = max(self.doublings, other.doublings)
        table, _, doublings = _add(_table(keys.size), 0, doublings, masks(self.axes), keys, counts)
        return Cells(*_entries(table), self.axes, doublings)

    def in_order(self) -> Cells:
        """Sorted by key, an order that does not depend on the tiles."""
        return self.part(np.argsort(self.keys))

    def part(self, chosen: np.ndarray) -> Cells:
        return self._replace(keys=self.keys[chosen], counts=self.counts[chosen])

    def places(self) -> np.ndarray:
        return places_of(self.keys, self.axes, self.doublings)


class Lookup(NamedTuple):
    """The label of every known cell, and the landmarks that label the others."""

    axes: int
    doublings: int
    table: np.ndarray
    landmarks: Landmarks

    @classmethod
    def of(cls, axes: int, doublings: int, keys: np.ndarray, labels: np.ndarray) -> Lookup:
        table, labels = _table(keys.size), labels.astype(np.int64)
        # A row's value is its label plus one, which leaves 0 for a cell that is not there.
        _fill(table, 0, ~0, keys, labels + 1)
        return cls(axes, doublings, table, Landmarks.of(places_of(keys, axes, doublings), labels))

    def label(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The label of each key, as uint16, and which keys fell in unknown cells."""
        mask = masks(self.axes)[self.doublings]
        values = _look_up(keys, mask, self.table)
        labels, unseen = values - np.uint16(1), values == 0
        if unseen.any():
            cells, which = np.unique(keys[unseen] & mask, return_inverse=True)
            labels[unseen] = self.landmarks.nearest(places_of(cells, self.axes, self.doublings))[which]
        return labels, unseen


@kernel
def _locate(
    levels: np.ndarray, first: int, end: int, weights: np.ndarray, offsets: np.ndarray, bits: int
) -> np.ndarray:
    """The keys of some pixels. Each place is summed band by band, so its rounding does not depend on the tile."""
    keys, upper, lower = np.zeros(end - first, np.int64), np.empty(RUN, np.float32), np.empty(RUN, np.float32)
    zero, last, bits = np.float32(0), np.float32(2**bits - 1), bits & 31
    for start in range(first, end, RUN):
        run = keys[start - first : start - first + RUN]
        # Two axes and three bands at a time save most of the loads and stores.
        for axis in range(0, len(weights), 2):
            upper[:], lower[:] = offsets[axis], offsets[axis + 1]
            for band in range(0, len(levels), 3):
                xs, ys, zs = three_bands(levels, band, start)
                a, b, c = weights[axis, band], weights[axis, band + 1], weights[axis, band + 2]
                d, e, f = weights[axis + 1, band], weights[axis + 1, band + 1], weights[axis + 1, band + 2]
                for pixel in range(run.size):
                    x, y, z = np.float32(xs[pixel]), np.float32(ys[pixel]), np.float32(zs[pixel])
                    upper[pixel] = upper[pixel] + a * x + b * y + c * z
                    lower[pixel] = lower[pixel] + d * x + e * y + f * z
            for pixel in range(run.size):
                high, low = np.int32(min(max(upper[pixel], zero), last)), np.int32(min(max(lower[pixel], zero), last))
                run[pixel] = run[pixel] << 2 * bits | np.uint32(high << bits | low)
    return keys


@inlined
def three_bands(levels: np.ndarray, band: int, start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A run of a band and of the next two. The last band stands in for any beyond it."""
    last, end = len(levels) - 1, start + RUN
    return levels[band, start:end], levels[min(band + 1, last), start:end], levels[min(band + 2, last), start:end]


@kernel
def _table(cells: int) -> np.ndarray:
    """An open-addressing hash table of (key, value) rows, which this many cells leave mostly empty."""
    slots = 16
    while slots < 4 * min(cells, MAX_CELLS):
        slots *= 2
    table = np.zeros((slots, 2), np.int64)
    table[:, 0] = EMPTY
    return table


@inlined
def _hashed(key: int) -> np.uint64:
    return (np.uint64(key ^ key >> 29) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44)


@inlined
def _slot(table: np.ndarray, key: int) -> np.uint64:
    """The row that holds a key, or else the empty one where it belongs."""
    last = np.uint64(len(table) - 1)
    slot = _hashed(key) & last
    while table[slot, 0] != key and table[slot, 0] != EMPTY:
        slot = (slot + np.uint64(1)) & last
    return slot


@kernel
def _entries(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys, values, found = np.empty(len(table), np.int64), np.empty(len(table), np.int64), 0
    for slot in range(len(table)):
        keys[found], values[found] = table[slot, 0], table[slot, 1]
        found += table[slot, 0] != EMPTY
    return keys[:found].copy(), values[:found].copy()


@kernel
def _fill(table: np.ndarray, cells: int, mask: int, keys: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """Add counts until the cells are too many. Gives the number of cells, and of keys that were taken."""
    for index in range(keys.size):
        key = keys[index] & mask
        slot = _slot(table, key)
        if table[slot, 0] != key:
            if cells == MAX_CELLS:
                return cells, index
            table[slot, 0] = key
            cells += 1
        table[slot, 1] += counts[index]
    return cells, keys.size


@kernel
def _add(
    table: np.ndarray, cells: int, doublings: int, masks: np.ndarray, keys: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Add counts, doubling the cells' side whenever they are too many."""
    while True:
        cells, taken = _fill(table, cells, masks[doublings], keys, counts)
        if taken == keys.size:
            return table, cells, doublings
        keys, counts, doublings = keys[taken:], counts[taken:], doublings + 1
        former_keys, former_counts = _entries(table)
        table = _table(cells)
        cells, _ = _fill(table, 0, masks[doublings], former_keys, former_counts)


@kernel
def _look_up(keys: np.ndarray, mask: int, table: np.ndarray) -> np.ndarray:
    """The value of each key under a mask, as uint16, or 0 if the table lacks it."""
    values, homes, last = np.empty(keys.size, np.uint16), np.empty(RUN, np.uint32), np.uint64(len(table) - 1)
    entries = table.reshape(-1)
    for start in range(0, keys.size, RUN):
        run, found = keys[start : start + RUN], values[start : start + RUN]
        # Hashing first lets many rows be fetched from memory at once.
        for pixel in range(run.size):
            homes[pixel] = (_hashed(run[pixel] & mask) & last) << np.uint64(1)
        for pixel in range(run.size):
            key, home = run[pixel] & mask, np.uint64(homes[pixel])
            value = entries[home + np.uint64(1)]
            if (entries[home] != key) & (value != 0):
                value = table[_slot(table, key), 1]
            found[pixel] = value
    return values
