"""Where a sweep's graph runs: on dask's threads here, or on a dask.distributed cluster."""

from __future__ import annotations

from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Event
from typing import Protocol

import dask.threaded

from tilestream.engine.sweep import PART_TILES, Summaries, Sweep
from tilestream.storage.folder import Lease


class Scheduler(Protocol):
    def compute(self, sweep: Sweep) -> Generator[Summaries]:
        """Yield the results of a sweep's graphs, in order. After the generator is closed, no further task starts."""

    def limited(self, reduce_tasks: int) -> Scheduler:
        """The same scheduler, with a limit on the reduce tasks that run at once in a process."""

    def in_process(self) -> Scheduler:
        """The scheduler for a pass over pixels that only this process holds."""

    def check(self, lease: Lease) -> None:
        """Raise unless every worker can share a run's folder."""

    def everywhere(self, function: Callable[[], None]) -> None:
        """Call a function in each other process, if it can be reached."""


@dataclass(frozen=True)
class Threads:
    workers: int
    reduce_tasks: int | None = None

    def compute(self, sweep: Sweep) -> Generator[Summaries]:
        if sweep.reduces and len(sweep.tiling) == 1:  # A small scene has many single tasks, which need no thread.
            yield sweep.visit(0)
            return
        stopped = Event()

        def tick() -> None:
            if sweep.tick:
                sweep.tick()
            if stopped.is_set():
                raise CancelledError

        # dask's shared pool would let tasks go on writing after a failure has released the output.
        pool = ThreadPoolExecutor((sweep.reduces and self.reduce_tasks) or self.workers, "tilestream")
        stoppable, tiles = replace(sweep, tick=tick), range(len(sweep.tiling))
        try:
            if sweep.merged:
                for graph in stoppable.graphs(PART_TILES):
                    yield from dask.threaded.get(*graph, pool=pool)
            else:  # dask would give no result until it had them all.
                for start in tiles[::PART_TILES]:
                    yield from pool.map(stoppable.visit, tiles[start : start + PART_TILES])
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)

    def limited(self, reduce_tasks: int) -> Scheduler:
        return replace(self, reduce_tasks=reduce_tasks)

    def in_process(self) -> Scheduler:
        return self

    def check(self, lease: Lease) -> None:
        lease.check()

    def everywhere(self, function: Callable[[], None]) -> None:
        pass
