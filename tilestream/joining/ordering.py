"""An external merge sort: table rows are streamed out in the order of a key, spilling to scratch.

Rows are a dict of equally long columns. A column is an array, or `Ragged` if each row has several entries.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

import numpy as np

from tilestream.storage.folder import Folder
from tilestream.storage.records import Records, pack, unpack
from tilestream.tiling.window import Window

Rows = Mapping[str, Any]

HELD_BYTES = 8 * 10**6
"""Rows are sorted in memory this many bytes at a time."""
FAN_IN = 32
SLAB_ROWS = 2**16
SORTING_BYTES = 6 * HELD_BYTES
"""The peak memory of `in_order`, not counting the largest part that it is given and the rows of any one key."""


@dataclass(frozen=True)
class Ragged:
    """A column with any number of entries in each row, such as a region's runs."""

    entries: np.ndarray
    """The entries of all rows, concatenated."""
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, which: np.ndarray | slice) -> Ragged:
        counts = self.counts[which]
        shifts = self.counts.cumsum()[which] - counts.cumsum()
        return Ragged(self.entries.take(np.repeat(shifts, counts) + np.arange(counts.sum()), axis=0), counts)


def in_order(
    parts: Iterable[Rows | None],
    key: str,
    scratch: Folder,
    held_bytes: int = HELD_BYTES,
    combine: Callable[[Rows], Rows] | None = None,
) -> Iterator[Rows]:
    """The rows of all parts sorted by integer `key`, in batches of a modest size, none of them empty.

    Rows of equal key come in one batch, in no particular order. `scratch` is a folder that only the sort uses.
    `combine` makes one row of the sorted rows of each key. It is applied all along, so memory does not grow with
    their number.
    """
    batch_bytes, names, fan_in = held_bytes // FAN_IN, map(str, count()), 2 if combine else FAN_IN

    def merged(runs: Sequence[Iterator[Rows]]) -> Iterator[Rows]:
        return map(combine, _merged(runs, key, batch_bytes)) if combine else _merged(runs, key, batch_bytes)

    def spill(batches: Iterable[Rows]) -> Iterator[Rows]:
        saved = []
        for batch in batches:
            saved.append(next(names))
            scratch.put(saved[-1], pack(dict(batch)))
        return (unpack(scratch.get(name) or b"") for name in saved)

    runs: list[Iterator[Rows]] = []
    for load in loads(parts, held_bytes):
        if runs:
            runs[-1] = spill(runs[-1])
        runs.append(_cut(combine(_sorted(load, key)) if combine else _sorted(load, key), key, batch_bytes))
    while len(runs) > fan_in:
        runs = [*runs[fan_in:], spill(merged(runs[:fan_in]))]
    yield from runs[0] if len(runs) == 1 else merged(runs)
    scratch.remove()


def slabs(length: int) -> list[slice]:
    """Slices that cover a tile's rows a few megabytes at a time."""
    return [slice(start, start + SLAB_ROWS) for start in range(0, length, SLAB_ROWS)]


def save_slabs(records: Records, tile: Window, parts: Iterable[Rows]) -> None:
    """Save a tile's rows in batches, so that neither its task nor the reader holds copies of them all."""
    for number, rows in enumerate(parts):
        records.beside(str(number)).save(tile, rows)


def load_slabs(records: Records, tile: Window) -> Iterator[Rows]:
    """What `save_slabs` has kept of a tile."""
    for number in count():
        if (rows := records.beside(str(number)).load(tile)) is None:
            return
        yield rows


def take(rows: Rows, which: np.ndarray | slice) -> dict[str, Any]:
    return {name: column[which] for name, column in rows.items()}


def stack(parts: Sequence[Rows]) -> dict[str, Any]:
    return {name: _joined([part[name] for part in parts]) for name in parts[0]}


def row_bytes(rows: Rows) -> np.ndarray:
    """The memory that each row takes."""
    sizes = np.zeros(len(next(iter(rows.values()))), np.int64)
    for column in rows.values():
        if isinstance(column, Ragged):
            sizes += column.counts * column.entries[:1].nbytes + column.counts.itemsize
        elif column.dtype == object:
            sizes += np.fromiter((100 + getattr(cell, "nbytes", len(cell)) for cell in column), int, len(column))
        else:
            sizes += column[:1].nbytes
    return sizes


def loads(parts: Iterable[Rows | None], held_bytes: int) -> Iterator[list[Rows]]:
    """The rows, regrouped into batches of about `held_bytes`."""
    load: list[Rows] = []
    held = 0
    for part in filter(None, parts):
        ends, start = row_bytes(part).cumsum(), 0
        while start < len(ends):
            before = ends[start - 1] if start else 0
            stop = min(int(np.searchsorted(ends, before + held_bytes - held)) + 1, len(ends))
            # A copy, since a view would keep the whole part alive.
            load.append(part if stop - start == len(ends) else take(part, np.arange(start, stop)))
            held, start = held + ends[stop - 1] - before, stop
            if held >= held_bytes:
                yield load
                load, held = [], 0
    if load:
        yield load


def _joined(columns: Sequence[Any]) -> Any:
    if isinstance(columns[0], Ragged):
        return Ragged(np.concatenate([one.entries for one in columns]), np.concatenate([one.counts for one in columns]))
    return np.concatenate(columns)


def _sorted(parts: Sequence[Rows], key: str) -> Rows:
    order = np.argsort(np.concatenate([part[key] for part in parts]), kind="stable")
    return {name: _joined([part[name] for part in parts])[order] for name in parts[0]}


def _cut(rows: Rows, key: str, batch_bytes: int) -> Iterator[Rows]:
    """Sorted rows in batches, split only where the key changes."""
    ends, keys = row_bytes(rows).cumsum(), rows[key]
    marks = np.searchsorted(ends, np.arange(0, ends[-1], max(batch_bytes, 1)))
    bounds = np.unique([0, *np.searchsorted(keys, keys[marks], "right"), len(keys)])
    return (take(rows, slice(start, stop)) for start, stop in pairwise(bounds))


def _merged(runs: Sequence[Iterator[Rows]], key: str, batch_bytes: int) -> Iterator[Rows]:
    heads = {number: next(run) for number, run in enumerate(runs)}
    while heads:
        # No later batch of any run holds a key as low as this.
        frontier = min(head[key][-1] for head in heads.values())
        ready = []
        for number, head in list(heads.items()):
            stop = int(np.searchsorted(head[key], frontier, "right"))
            ready.append(take(head, slice(stop)))
            if rest := take(head, slice(stop, None)) if stop < len(head[key]) else next(runs[number], None):
                heads[number] = rest
            else:
                del heads[number]
        yield from _cut(_sorted(ready, key), key, batch_bytes)
