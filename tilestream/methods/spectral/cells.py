"""The sparse histogram: pixels to cells, and cells to counts or to labels.

A cell's key holds its place on each axis in a field of bits. Past `MOST_CELLS` the cells' side is doubled, as often as
it takes. A part of a scene never needs more doublings than the whole, so tiles may be merged in any order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.compiled import inlined, kernel
from tilestream.methods.spectral.pooling import Landmarks

MOST_CELLS = 2**16
CELLS_BYTES = 16 * MOST_CELLS
TABLE_BYTES = 4 * CELLS_BYTES
RUN = 1024
"""Pixels that are taken at once, so that their bands stay in the processor's cache."""
BATCH = 128 * RUN
"""Pixels whose unknown cells are looked for together."""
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

    def arguments(self) -> tuple[np.ndarray, np.ndarray, int]:
        return np.array(self.weights, np.float32, order="C"), np.array(self.offsets, np.float32), axis_bits(self.axes)


class Cells(NamedTuple):
    """The occupied cells, in no order."""

    keys: np.ndarray
    counts: np.ndarray
    axes: int
    doublings: int

    @classmethod
    def of(cls, levels: np.ndarray, valid: np.ndarray, projection: Projection, within: Cells | None = None) -> Cells:
        """The histogram of the valid (band, pixel) levels, or of those that fall within some cells of another."""
        # A roomy table spares the many pixels that are not within from searching it.
        kept, chosen = masks(projection.axes), _table(8 * within.keys.size if within else 0)
        mask = kept[within.doublings] if within else 0
        if within:
            _fill(chosen, 0, mask, within.keys, within.counts)
        table, doublings = _count(levels, valid.reshape(-1), *projection.arguments(), kept, chosen, mask)
        return cls(*_entries(table), projection.axes, doublings)

    def merged(self, other: Cells) -> Cells:
        keys, counts = np.concatenate([self.keys, other.keys]), np.concatenate([self.counts, other.counts])
        doublings = max(self.doublings, other.doublings)
        table, _, doublings = _add(_table(keys.size), 0, doublings, masks(self.axes), keys, counts)
        return Cells(*_entries(table), self.axes, doublings)

    def in_order(self) -> Cells:
        """By rising key, an order that owes nothing to the tiles."""
        return self.part(np.argsort(self.keys))

    def part(self, chosen: np.ndarray) -> Cells:
        return self._replace(keys=self.keys[chosen], counts=self.counts[chosen])

    def places(self) -> np.ndarray:
        return places_of(self.keys, self.axes, self.doublings)


class Lookup(NamedTuple):
    """The label of every known cell, and the landmarks that label the others."""

    projection: Projection
    doublings: int
    table: np.ndarray
    landmarks: Landmarks

    @classmethod
    def of(cls, projection: Projection, doublings: int, keys: np.ndarray, labels: np.ndarray) -> Lookup:
        table, labels = _table(keys.size), labels.astype(np.int64)
        # A row's value is its label plus one, which leaves 0 for a cell that is not there.
        _fill(table, 0, ~0, keys, labels + 1)
        return cls(projection, doublings, table, Landmarks.of(places_of(keys, projection.axes, doublings), labels))

    def label(self, levels: np.ndarray, wanted: np.ndarray, labels: np.ndarray) -> int:
        """Fill in the labels of the wanted pixels, and count those that fell in unknown cells."""
        axes, unknown = self.projection.axes, 0
        cells = *self.projection.arguments(), masks(axes)[self.doublings], self.table
        for start in range(0, labels.size, BATCH):
            strangers, keys = _look_up(levels, wanted.reshape(-1), start, *cells, labels)
            if strangers.size:
                keys, which = np.unique(keys, return_inverse=True)
                labels[strangers] = self.landmarks.nearest(places_of(keys, axes, self.doublings))[which]
                unknown += strangers.size
        return unknown


@kernel
def _locate(
    levels: np.ndarray, start: int, pixels: int, weights: np.ndarray, offsets: np.ndarray, bits: int
) -> np.ndarray:
    """The keys of a run of pixels. Each place is summed band by band, so its rounding owes nothing to the tile."""
    keys, place, last = np.zeros(pixels, np.int64), np.empty(pixels, np.float32), np.float32(2**bits - 1)
    for axis in range(len(weights)):
        place[:] = offsets[axis]
        for band in range(len(levels)):
            run, weight = levels[band, start : start + pixels], weights[axis, band]
            for pixel in range(pixels):
                place[pixel] += weight * np.float32(run[pixel])
        for pixel in range(pixels):
            keys[pixel] = keys[pixel] << bits | np.int32(min(max(place[pixel], np.float32(0)), last))
    return keys


@kernel
def _table(cells: int) -> np.ndarray:
    """An open hash table of (key, value) rows, which this many cells leave mostly empty."""
    slots = 16
    while slots < 4 * min(cells, MOST_CELLS):
        slots *= 2
    table = np.zeros((slots, 2), np.int64)
    table[:, 0] = EMPTY
    return table


@inlined
def _slot(table: np.ndarray, key: int) -> np.uint64:
    """The row that holds a key, or else the empty one where it belongs."""
    last = np.uint64(len(table) - 1)
    slot = (np.uint64(key ^ key >> 29) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44) & last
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
        if counts[index]:
            slot = _slot(table, keys[index] & mask)
            if table[slot, 0] == EMPTY:
                if cells == MOST_CELLS:
                    return cells, index
                table[slot, 0] = keys[index] & mask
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
def _count(
    levels: np.ndarray,
    valid: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    bits: int,
    masks: np.ndarray,
    chosen: np.ndarray,
    mask: int,
) -> tuple[np.ndarray, int]:
    """With a `mask`, only the pixels whose keys under it are in the table `chosen` are counted."""
    table, cells, doublings = _table(valid.size), 0, 0
    for start in range(0, valid.size, RUN):
        run = valid[start : start + RUN]
        if run.any():
            keys, counts = _locate(levels, start, run.size, weights, offsets, bits), run.astype(np.int64)
            for pixel in range(run.size if mask else 0):
                counts[pixel] *= chosen[_slot(chosen, keys[pixel] & mask), 1] > 0
            table, cells, doublings = _add(table, cells, doublings, masks, keys, counts)
    return table, doublings


@kernel
def _look_up(
    levels: np.ndarray,
    wanted: np.ndarray,
    first: int,
    weights: np.ndarray,
    offsets: np.ndarray,
    bits: int,
    mask: int,
    table: np.ndarray,
    labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Label a batch of pixels. Gives those whose cells are unknown, and their keys."""
    strangers, unknown, found = np.empty(BATCH, np.int64), np.empty(BATCH, np.int64), 0
    for start in range(first, min(first + BATCH, labels.size), RUN):
        run, is_wanted = labels[start : start + RUN], wanted[start : start + RUN]
        if is_wanted.any():
            keys = _locate(levels, start, run.size, weights, offsets, bits)
            for pixel in range(run.size):
                if is_wanted[pixel]:
                    value = table[_slot(table, keys[pixel] & mask), 1]
                    run[pixel] = value - 1
                    if not value:
                        strangers[found], unknown[found] = start + pixel, keys[pixel] & mask
                        found += 1
    return strangers[:found], unknown[:found]
