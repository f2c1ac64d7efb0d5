"""A table's rows, brought from the tiles into order by the workers: a sample sort.

One chore samples the keys, which shows where to cut them into parts of even weight. A second deals the rows out to
those parts, through files. Each part can then be sorted and built by a task of its own, wherever its rows lay.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.ordering import HELD_BYTES, Rows, in_order, loads, row_bytes, stack, take
from tilestream.storage.folder import Folder
from tilestream.storage.records import Records, pack, unpack
from tilestream.tiling.window import Tiling, Window

PART_BYTES = 600_000
"""The weight of a part, unless that would make too many."""
MAX_PARTS = 256
PARTS_A_ROW = 16
"""A larger scene may have this many for each row of tiles. A tile writes a file for each part that it has rows for."""
TILES_A_TASK = 4
MAX_SAMPLES = 2**15


@dataclass(frozen=True)
class FromTiles:
    """Rows that the tiles hold in the rough, as a `Table`'s batches. Both functions are picklable."""

    store: Records
    """For the sort's own files."""
    rough: Callable[[Window], Iterable[Rows]]
    """A tile's rows in any order, some megabytes at a time, with an int64 column "key". It is called twice."""
    build: Callable[[Rows], Rows]
    """Finished rows from rough ones, which come by rising key, and with all the rows of each key from all the tiles."""
    renumber: bool = False
    """Whether the finished "id" is only a rising name, to be replaced by 1, 2, 3..."""

    def __call__(self) -> Iterator[Rows]:
        """All the batches, made in this process alone."""
        built = self.built(self.within(Window.whole(self.store.tiling.shape)))
        return renumbered(built) if self.renumber else built

    def within(self, window: Window) -> Iterator[Rows]:
        return (rows for tile in self.store.tiling.touching(window) for rows in self.rough(tile) if len(rows["key"]))

    def built(self, rough: Iterable[Rows]) -> Iterator[Rows]:
        # A task that was given up for lost may still be running beside its replacement.
        return map(self.build, in_order(rough, "key", self.store.folder / uuid.uuid4().hex))


@dataclass(frozen=True)
class Parts:
    """Rows dealt out by key. Part by part, they are in order."""

    rows: FromTiles
    count: int

    def built(self, number: int) -> Iterator[Rows]:
        """A part's batches, not yet renumbered."""
        folder = _pile(self.rows, number)
        return self.rows.built(unpack(folder.get(name) or b"") for name in folder.names() if name[0] != ".")


def deal(title: str, rows: FromTiles) -> Job[Parts]:
    tiling = rows.store.tiling
    tasks = Tiling(tiling.shape, (tiling.tile[0], TILES_A_TASK * tiling.tile[1]))
    sample = (yield Pass(title, partial(_sample, rows), _Sample.merged, tiling=tasks, reduces=True)).summary
    cuts = sample.cuts(max(MAX_PARTS, PARTS_A_ROW * tiling.counts[0]))
    yield Pass(title, partial(_deal, rows, cuts), tiling=tasks, reduces=True)
    return Parts(rows, len(cuts) + 1)


def renumbered(batches: Iterable[Rows], count: int = 0, latest: int = -1) -> Iterator[Rows]:
    """With ids that count the distinct names under "id", after so many, of which one was the latest."""
    for batch in batches:
        if len(names := batch["id"]):
            ids = count + np.cumsum(np.diff(names, prepend=latest) != 0)
            count, latest = ids[-1], names[-1]
            yield {**batch, "id": ids}


class _Sample(NamedTuple):
    keys: np.ndarray
    """Rising."""
    weights: np.ndarray
    """The bytes of the rows that each stands for."""

    @classmethod
    def of(cls, keys: np.ndarray, weights: np.ndarray) -> _Sample:
        order = np.argsort(keys, kind="stable")
        ends = weights[order].cumsum()
        marks = _even_marks(ends, min(-(-int(weights.sum()) * 128 // PART_BYTES), MAX_SAMPLES))
        return cls(keys[order[marks]], np.diff(ends[marks], prepend=0))

    def merged(self, other: _Sample) -> _Sample:
        return self.of(*map(np.concatenate, zip(self, other, strict=True)))

    def cuts(self, most: int) -> np.ndarray:
        """The highest key of each part but the last."""
        marks = _even_marks(self.weights.cumsum(), min(-(-int(self.weights.sum()) // PART_BYTES), most))
        return np.unique(self.keys[marks])[:-1]


def _even_marks(ends: np.ndarray, count: int) -> np.ndarray:
    """The entries at which a running total completes each of some equal shares."""
    return np.unique(np.searchsorted(ends, np.linspace(0, ends[-1] if count else 0, count + 1)[1:]))


def _sample(rows: FromTiles, window: Window) -> TileResult:
    samples = (_Sample.of(part["key"], row_bytes(part)) for part in rows.within(window))
    return TileResult(summary=reduce(_Sample.merged, samples, _Sample(*np.empty((2, 0), np.int64))))


def _deal(rows: FromTiles, cuts: np.ndarray, window: Window) -> TileResult:
    for serial, load in enumerate(map(stack, loads(rows.within(window), HELD_BYTES))):
        parts = np.searchsorted(cuts, load["key"])
        order = np.argsort(parts, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
            _pile(rows, parts[chosen[0]]).put(f"{window.top}-{window.left}-{serial}", pack(take(load, chosen)))
    return TileResult()


def _pile(rows: FromTiles, number: int) -> Folder:
    return rows.store.folder / "parts" / str(number)
