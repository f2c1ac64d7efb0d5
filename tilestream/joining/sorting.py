"""A distributed sample sort, by which the workers put a table's rows from the tiles in order.

One pass of reduce tasks samples the keys, to find cuts that give parts of equal size. A second distributes the rows to
those parts, through files. Each part is then sorted and built by its own task.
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
"""The target size of a part, unless that would make too many."""
MAX_PARTS = 256
PARTS_A_ROW = 16
"""A larger scene may have this many for each row of tiles. A tile writes a file for each part that it has rows for."""
TILES_A_TASK = 4
MAX_SAMPLES = 2**15


@dataclass(frozen=True)
class FromTiles:
    """Raw rows held by the tiles, as the source of a `Table`'s batches. Both functions are picklable."""

    store: Records
    """For the sort's own files."""
    rough: Callable[[Window], Iterable[Rows]]
    """A tile's raw rows in any order, a few megabytes at a time, with an int64 column "key". Called twice."""
    build: Callable[[Rows], Rows]
    """Builds finished rows from raw ones, which come sorted by key, with all tiles' rows of each key together."""
    renumber: bool = False
    """Whether the finished "id" is only a sort key, to be replaced by 1, 2, 3..."""
    combine: Callable[[Rows], Rows] | None = None
    """Makes one rough row of those of each key, where all of them together might not fit in memory."""

    def __call__(self) -> Iterator[Rows]:
        """All the batches, made in this process alone."""
        built = self.built(self.within(Window.whole(self.store.tiling.shape)))
        return renumbered(built) if self.renumber else built

    def within(self, window: Window) -> Iterator[Rows]:
        return (rows for tile in self.store.tiling.touching(window) for rows in self.rough(tile) if len(rows["key"]))

    def built(self, rough: Iterable[Rows]) -> Iterator[Rows]:
        # A task that was presumed lost may still be running at the same time as its replacement.
        return map(self.build, in_order(rough, "key", self.store.folder / uuid.uuid4().hex, combine=self.combine))


@dataclass(frozen=True)
class Parts:
    """Rows partitioned by key. The parts are in order."""

    rows: FromTiles
    count: int

    def built(self, number: int) -> Iterator[Rows]:
        """A part's batches, not yet renumbered."""
        folder = _part_folder(self.rows, number)
        return self.rows.built(unpack(folder.get(name) or b"") for name in folder.names() if name[0] != ".")


def partition(title: str, rows: FromTiles) -> Job[Parts]:
    tiling = rows.store.tiling
    tasks = Tiling(tiling.shape, (tiling.tile[0], TILES_A_TASK * tiling.tile[1]))
    sample = (yield Pass(title, partial(_sample, rows), _Sample.merged, tiling=tasks, reduces=True)).summary
    cuts = sample.cuts(max(MAX_PARTS, PARTS_A_ROW * tiling.counts[0]))
    yield Pass(title, partial(_distribute, rows, cuts), tiling=tasks, reduces=True)
    return Parts(rows, len(cuts) + 1)


def renumbered(batches: Iterable[Rows], count: int = 0, latest: int = -1) -> Iterator[Rows]:
    """Replace "id" with consecutive numbers. `count` ids are already used, the last for the key `latest`."""
    for batch in batches:
        if len(names := batch["id"]):
            ids = count + np.cumsum(np.diff(names, prepend=latest) != 0)
            count, latest = ids[-1], names[-1]
            yield {**batch, "id": ids}


class _Sample(NamedTuple):
    keys: np.ndarray
    """Sorted."""
    weights: np.ndarray
    """The bytes of the rows that each key represents."""

    @classmethod
    def of(cls, keys: np.ndarray, weights: np.ndarray) -> _Sample:
        order = np.argsort(keys, kind="stable")
        ends = weights[order].cumsum()
        marks = _even_marks(ends, min(-(-int(weights.sum()) * 128 // PART_BYTES), MAX_SAMPLES))
        return cls(keys[order[marks]], np.diff(ends[marks], prepend=0))

    def merged(self, other: _Sample) -> _Sample:
        return self.of(*map(np.concatenate, zip(self, other, strict=True)))

    def cuts(self, limit: int) -> np.ndarray:
        """The highest key of each part but the last."""
        marks = _even_marks(self.weights.cumsum(), min(-(-int(self.weights.sum()) // PART_BYTES), limit))
        return np.unique(self.keys[marks])[:-1]


def _even_marks(ends: np.ndarray, count: int) -> np.ndarray:
    """The entries at which a running total completes each of some equal shares."""
    return np.unique(np.searchsorted(ends, np.linspace(0, ends[-1] if count else 0, count + 1)[1:]))


def _sample(rows: FromTiles, window: Window) -> TileResult:
    samples = (_Sample.of(part["key"], row_bytes(part)) for part in rows.within(window))
    return TileResult(summary=reduce(_Sample.merged, samples, _Sample(*np.empty((2, 0), np.int64))))


def _distribute(rows: FromTiles, cuts: np.ndarray, window: Window) -> TileResult:
    for serial, load in enumerate(map(stack, loads(rows.within(window), HELD_BYTES))):
        parts = np.searchsorted(cuts, load["key"])
        order = np.argsort(parts, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
            _part_folder(rows, parts[chosen[0]]).put(f"{window.top}-{window.left}-{serial}", pack(take(load, chosen)))
    return TileResult()


def _part_folder(rows: FromTiles, number: int) -> Folder:
    return rows.store.folder / "parts" / str(number)
