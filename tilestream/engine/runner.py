"""Running jobs. Their passes go through the tiles together, and checkpoints let a stopped run resume."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

from tilestream.engine.cache import BlockCache, stop_readers
from tilestream.engine.passes import Job, Pass, PassResult, Result, reduce_tasks
from tilestream.engine.plan import release_memory
from tilestream.engine.progress import progress_bar, task_log
from tilestream.engine.schedulers import Scheduler
from tilestream.engine.sweep import Assignment, Guard, Sweep
from tilestream.errors import StoppedError
from tilestream.storage.chunks import ChunkedArray
from tilestream.storage.folder import Folder, Lease
from tilestream.storage.records import Records, pack, unpack
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Tiling

FEW_TILES = 16
"""Up to this many tiles, deleting the scratch here is faster than asking the workers."""
MAX_SHARES = 64
"""Each task that deletes a share of the scratch lists all of it."""


@dataclass
class Engine:
    tiling: Tiling
    scheduler: Scheduler
    lease: Lease
    guard: Guard = nullcontext
    resumable: bool = False
    progress: bool = False
    cache: BlockCache = field(default_factory=BlockCache)
    titles: list[str] = field(default_factory=list)
    """One entry for each sweep over the tiles."""

    def run(self, job: Job[Result], name: str = "job") -> Result:
        return self.run_together({name: job})[name]

    def cached(self, rasters: Sequence[Raster], staging: Tiling | None) -> dict[Raster, Raster]:
        """Bind each raster to the block cache. If the plan has `staging` tiles, fill the cache first."""
        bound = {raster: self.cache.bind(raster) for raster in rasters}
        if staging is None:
            return bound
        names = {f"staging/{number}": one for number, one in enumerate(bound.values())}
        jobs = {name: self.cache.stage(one, staging, self.lease.folder / name / "cells") for name, one in names.items()}
        return dict(zip(bound, self.run_together(jobs).values(), strict=True))

    def run_together(self, jobs: Mapping[str, Job[Result]]) -> dict[str, Result]:
        """Advance jobs in step, so that they share their reads. Their names must be the same when a run resumes."""
        results: dict[str, Result] = {}
        outcomes: dict[str, Any] = dict.fromkeys(jobs)
        waiting: dict[str, Pass] = {}
        turns = dict.fromkeys(jobs, -1)
        while outcomes:
            for name, outcome in outcomes.items():
                try:
                    waiting[name] = jobs[name].send(outcome)
                    turns[name] += 1
                except StopIteration as stop:
                    results[name] = stop.value
            groups: dict[Any, dict[str, Pass]] = {}
            due = [name for name in jobs if name in waiting]
            for name in [name for name in due if waiting[name].reduces] or due:
                task = waiting.pop(name)
                groups.setdefault((task.tiling or self.tiling, task.in_order, task.in_process), {})[name] = task
            outcomes = {}
            for (tiling, _, _), tasks in groups.items():
                outcomes |= self._complete(tasks, tiling, turns)
        return {name: results[name] for name in jobs}

    def stream(self, task: Pass, name: str) -> Generator[Any]:
        """Each tile's summary in turn, while a cluster goes on with the later tiles. Close it to stop them."""
        tiling = task.tiling or self.tiling
        tick = task_log(task.title, len(tiling)) if self.progress else None
        sweep = Sweep([self._assign(task, self.lease.folder / name, tiling)], tiling, self.guard, tick, merged=False)
        with closing(self.scheduler.compute(sweep)) as results:
            yield from (summary for (summary,) in results)

    def clear(self, scratch: Folder) -> None:
        """Let the workers delete most of a large run's scratch. The caller removes whatever is left."""
        if len(self.tiling) <= FEW_TILES:
            return
        with suppress(StoppedError):
            if scratch.remote:
                folders = [scratch]
                for _ in range(3):  # Down to the passes, as in steps/0/PASS.
                    folders = [one / name for one in folders for name in one.names()]
                task = reduce_tasks("clearing", partial(_remove, folders), len(folders))
            else:
                shares = min(len(self.tiling) // FEW_TILES + 1, MAX_SHARES)
                task = reduce_tasks("clearing", partial(scratch.delete_share, shares), shares)
            replace(self, resumable=False, progress=False).run(_alone(task))

    def _complete(self, tasks: dict[str, Pass], tiling: Tiling, turns: dict[str, int]) -> dict[str, PassResult]:
        folders = {name: self.lease.folder / name / "{}-{}x{}".format(turns[name], *tiling.tile) for name in tasks}
        assignments = {name: self._assign(task, folders[name], tiling) for name, task in tasks.items()}
        saved = {name: folders[name].get("summary") for name in tasks if assignments[name].resumed}
        summaries = {name: unpack(content) for name, content in saved.items() if content}
        if pending := {name: one for name, one in assignments.items() if name not in summaries}:
            for name, summary in self._sweep(pending, tiling).items():
                summaries[name] = summary
                if self.resumable:
                    self.lease.check()
                    folders[name].put("summary", pack(summary))
        return {name: PassResult(tiling, summaries[name], one.records, one.arrays) for name, one in assignments.items()}

    def _assign(self, task: Pass, folder: Folder, tiling: Tiling) -> Assignment:
        arrays = {
            name: ChunkedArray(task.homes.get(name, folder / "arrays" / name), layer, tiling, task.encoding)
            for name, layer in task.arrays.items()
        }
        checkpoints = Records(folder / "done", tiling) if self.resumable else None
        resumed = self.resumable and folder.exists()
        return Assignment(task, arrays, Records(folder / "records", tiling), checkpoints, resumed, self.lease.check)

    def _sweep(self, pending: dict[str, Assignment], tiling: Tiling) -> dict[str, Any]:
        title = " + ".join(dict.fromkeys(one.task.title for one in pending.values() if one.task.title)) or "preview"
        names = sorted(pending, key=lambda name: -pending[name].task.halo)
        assignments = [pending[name] for name in names]
        first = assignments[0].task
        scheduler = self.scheduler.in_process() if first.in_process else self.scheduler
        with ExitStack() as stack:
            if first.reduces:
                tick = task_log(title, len(tiling))
            else:
                self.titles.append(title)
                release_memory()
                stack.callback(release_memory)
                tick = stack.enter_context(progress_bar(title, tiling, self.progress))
            cache = BlockCache() if first.reduces else self.cache
            if cache.readers:
                stack.callback(self._stop_readers)
            sweep = Sweep(assignments, tiling, self.guard, tick if self.progress else None, cache=cache)
            summaries = reduce(sweep.merge, stack.enter_context(closing(scheduler.compute(sweep))))
        return dict(zip(names, summaries, strict=True))

    def _stop_readers(self) -> None:
        stop_readers(self.cache.folder.url)
        self.scheduler.everywhere(partial(stop_readers, self.cache.folder.url))


def _alone(task: Pass) -> Job[PassResult]:
    return (yield task)


def _remove(folders: Sequence[Folder], number: int) -> None:
    folders[number].remove()
