"""Sweeps: the dask graph of passes that run together, with a task per tile and a tree that merges their summaries."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import dask.order
from dask.task_spec import DataNode, Task, TaskRef

from tilestream.engine.cache import BlockCache
from tilestream.engine.passes import Pass
from tilestream.errors import StoppedError, TilestreamError
from tilestream.storage.chunks import ChunkedArray
from tilestream.storage.records import Records
from tilestream.tiling.window import Tiling, Window
from tilestream.version import __version__

FAN_IN = 4
PART_TILES = 1024
"""A graph is built and submitted this many tiles at a time, so that its memory does not grow with the scene."""

Summaries = list[Any]
Guard = Callable[[], AbstractContextManager[Any]]


class TaskGraph(NamedTuple):
    tasks: dict[Any, Any]
    keys: list[Any]
    """The keys of the results."""


@dataclass(frozen=True)
class Assignment:
    """A pass, with the places where its tiles save their output."""

    task: Pass
    arrays: dict[str, ChunkedArray]
    records: Records
    checkpoints: Records | None
    """A tile's summary, saved last, marks it as done."""
    resumed: bool
    fence: Callable[[], None]
    """Raises unless this run still holds the lease."""

    def visit(self, tile: Window) -> Any:
        if self.resumed and self.checkpoints and (checkpoint := self.checkpoints.load(tile)):
            return checkpoint[0]
        piece = self.task.work(tile)
        if self.arrays or self.checkpoints or piece.record is not None:
            self.fence()
        for name, array in self.arrays.items():
            array.write(tile, piece.arrays[name])
        if piece.record is not None:
            self.records.save(tile, piece.record)
        if self.checkpoints:
            self.checkpoints.save(tile, [piece.summary])
        return piece.summary


@dataclass(frozen=True)
class Sweep:
    assignments: Sequence[Assignment]
    tiling: Tiling
    guard: Guard
    """A context that is entered for each tile, wherever it runs."""
    tick: Callable[[], None] | None
    """Called after each tile."""
    merged: bool = True
    """If false, each tile's summaries are returned separately, as soon as they are ready."""
    cache: BlockCache = field(default_factory=BlockCache)
    order: Sequence[int] = ()
    """Tile numbers in the order that the scheduler will run them, for the cache to prefetch."""
    version: str = __version__

    @property
    def reduces(self) -> bool:
        return self.assignments[0].task.reduces

    def visit(self, number: int) -> Summaries:
        if self.version != __version__:  # A worker may join at any time.
            raise StoppedError(
                f"A worker has tilestream {__version__}, and the client {self.version}. Install the same everywhere."
            )
        tile, order = self.tiling[number], self.order or range(len(self.tiling))
        try:
            with self.guard(), self.cache.serving(order[order.index(number) :], len(self.assignments) > 1):
                summaries = [assignment.visit(tile) for assignment in self.assignments]
        except TilestreamError as error:
            # GDAL's own error cannot be sent back from a worker, and may quote a signed URL.
            error.__context__ = None
            raise
        if self.tick:
            self.tick()
        return summaries

    def visit_in_order(self) -> Summaries:
        return reduce(self.merge, map(self.visit, range(len(self.tiling))))

    def merge(self, *groups: Summaries) -> Summaries:
        merges = (assignment.task.merge for assignment in self.assignments)
        return [merge and reduce(merge, summaries) for merge, *summaries in zip(merges, *groups, strict=True)]

    def graphs(self, size: int) -> Iterator[TaskGraph]:
        """A graph for each run of so many tiles, in raster order."""
        tiles = range(1 if self.assignments[0].task.in_order else len(self.tiling))
        return (self._graph(tiles[start : start + size]) for start in tiles[::size])

    def _graph(self, tiles: range) -> TaskGraph:
        """The graph holds the sweep only once, however many tiles there are."""
        token = uuid.uuid4().hex
        this = TaskRef(f"sweep-{token}")
        tasks: dict[Any, Any] = {this.key: DataNode(this.key, self)}

        def add(key: Any, function: Callable[..., Summaries], *arguments: Any) -> TaskRef:
            tasks[key] = Task(key, function, this, *arguments)
            return TaskRef(key)

        if self.assignments[0].task.in_order:
            return TaskGraph(tasks, [add(f"tiles-{token}", Sweep.visit_in_order).key])
        level = [add((f"tile-{token}", number), Sweep.visit, number) for number in tiles]
        fan = FAN_IN if any(assignment.task.merge for assignment in self.assignments) else len(level)
        while self.merged and len(level) > 1:
            starts = range(0, len(level), fan)
            level = [add((f"merge-{token}", len(level), at), Sweep.merge, *level[at : at + fan]) for at in starts]
        if self.cache.readers:
            turns = dask.order.order(tasks)
            order = sorted(tiles, key=lambda number: turns[f"tile-{token}", number])
            tasks[this.key] = DataNode(this.key, replace(self, order=order))
        return TaskGraph(tasks, [last.key for last in level])
