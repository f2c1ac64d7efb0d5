"""The memory plan: the tile size and worker count that keep a job under its budget."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, Literal

from tilestream.engine.cache import BlockCache
from tilestream.engine.passes import Pass
from tilestream.engine.sweep import FAN_IN, PART_TILES
from tilestream.errors import TilestreamError
from tilestream.tiling.raster import Access, Layout
from tilestream.tiling.window import Shape, Tiling

MB = 10**6
PROCESS_BYTES = 290 * MB
"""Python with its libraries, and Numba while it compiles."""
WORKER_BYTES = 12 * MB
"""A thread's codecs, chunk buffers and open files."""
CACHE_BYTES = 16 * MB
"""GDAL's own block cache. Tiles follow the file's blocks, so a larger one would not help."""
GRAPH_BYTES = 3000
"""dask's bookkeeping for one tile, of which it is given a few thousand at a time."""
SLACK = 1.25
"""Memory that the allocator keeps after arrays are freed."""
RETAINED = 0.25
"""The share of the tasks' memory that the allocator may still keep after `release_memory`."""
MIN_SIDE = 128
MAX_TILES = 4_000_000


@dataclass(frozen=True)
class Demand:
    """What a step needs: its passes, and the memory that it takes between and after them."""

    passes: Sequence[Pass] = (Pass(""),)
    """In order, including any that only some scenes need."""
    solve_bytes: int = 0
    """Held through the run: its solution, and the libraries that only this step loads."""
    joining_bytes: int = 0
    """For one reduce task that joins seams. These run between passes, as many at once as the budget allows."""
    closing_bytes: int = 0
    """For one reduce task after the last pass, which builds a part of a table."""
    writer_bytes: int = 0
    """Additional memory for the libraries that write tables."""
    side: int = 2048
    """The tile side beyond which the step gains nothing."""
    advice: str = ""
    """What to change if the job does not fit, such as "lower --max-extent"."""

    @property
    def halo(self) -> int:
        return max(one.halo for one in self.passes)

    @property
    def reads(self) -> int:
        """How often the input is read."""
        return sum(one.reads_input for one in self.passes)

    def worst(self, key: Literal["pixel_bytes", "task_bytes", "summary_bytes"]) -> Any:
        """The maximum over the passes. Any pass may run with any other step's, so the plan assumes the worst."""
        return max(getattr(one, key) for one in self.passes)

    def plus(self, pixel_bytes: float = 0, task_bytes: int = 0, summary_bytes: int = 0) -> Demand:
        """A copy with this much more memory in every pass."""
        more = {"pixel_bytes": pixel_bytes, "task_bytes": task_bytes, "summary_bytes": summary_bytes}
        passes = [replace(one, **{key: getattr(one, key) + more[key] for key in more}) for one in self.passes]
        return replace(self, passes=passes)

    @classmethod
    def in_turn(cls, demands: Sequence[Demand]) -> Demand:
        """The demand of steps that run one after another."""
        keys = "solve_bytes", "joining_bytes", "closing_bytes", "writer_bytes"
        return cls(
            [task for demand in demands for task in demand.passes],
            **{key: max(getattr(demand, key) for demand in demands) for key in keys},
            side=min(demand.side for demand in demands),
            advice=", or ".join(dict.fromkeys(demand.advice for demand in demands if demand.advice)),
        )

    @classmethod
    def together(cls, demands: Sequence[Demand]) -> Demand:
        """The demand of steps that share passes. They take turns on a tile, but all hold summaries and solutions."""
        summaries = sum(demand.worst("summary_bytes") for demand in demands)
        turns = [cls(list(filter(None, turn))) for turn in zip_longest(*(demand.passes for demand in demands))]
        passes = [
            Pass(
                " + ".join(dict.fromkeys(one.title for one in turn.passes)),
                halo=turn.halo,
                pixel_bytes=turn.worst("pixel_bytes"),
                task_bytes=turn.worst("task_bytes"),
                summary_bytes=summaries,
                reads_input=turn.reads > 0,
            )
            for turn in turns
        ]
        return replace(cls.in_turn(demands), passes=passes, solve_bytes=sum(one.solve_bytes for one in demands))


@dataclass(frozen=True)
class Plan:
    tiling: Tiling
    workers: int
    """Tasks that run at once in one process."""
    budget: int
    projected: int
    """The projected peak of a process's resident memory."""
    cache_bytes: int
    staging: Tiling | None = None
    """The tiles in which the input is first copied to scratch, if it must be."""
    reduce_tasks: int = 1
    """How many reduce tasks run at once in one process."""
    cache: BlockCache = field(default_factory=BlockCache)

    def facts(self) -> dict[str, str]:
        return {
            "tiles": "{0:,} of {2} x {1} pixels".format(len(self.tiling), *self.tiling.tile),
            "workers": str(self.workers),
            "memory": f"{format_bytes(self.projected)} of {format_bytes(self.budget)}",
            "cache": self.strategy,
            "input": self._reading(),
        }

    @property
    def strategy(self) -> str:
        """The block cache's strategy."""
        if self.staging or not self.cache.files:
            return "staged" if self.staging else "none"
        return "tiles" if all(one.tiling == self.tiling for one in self.cache.files.values()) else "blocks"

    def _reading(self) -> str:
        if not self.cache.files:
            return "decoded once, into scratch" if self.staging else "read in place"
        ahead = f", fetched {self.cache.readers} parts at a time" * bool(self.cache.readers)
        return f"decoded once, into {format_bytes(self.cache.bytes)} of scratch{ahead}"


@dataclass(frozen=True)
class Planner:
    shape: Shape
    layout: Layout
    demand: Demand
    budget: int
    clustered: bool = False
    """On a cluster the number of workers is fixed, and arrays in this process's memory must be staged."""
    reserve: int = 0
    """The size to which a default budget may grow if the job does not fit."""

    def plan(self, workers: int, tile: Shape | None = None) -> Plan:
        """The first plan that fits, trying smaller tiles first and then fewer workers."""
        minimum = math.inf
        for plan in self._candidates(workers, tile):
            if plan.projected <= self.budget:
                return plan
            minimum = min(minimum, plan.projected)
        if self.reserve > self.budget:
            return replace(self, budget=min(2 * self.budget, self.reserve)).plan(workers, tile)
        changes = [f"Raise --memory to {math.ceil(minimum / (10 * MB)) * 10}MB"]
        changes += ["lower --tile"] if tile and max(tile) > MIN_SIDE else []
        changes += [self.demand.advice] if self.demand.advice else []
        if self.layout.block_bytes > 4 * CACHE_BYTES:
            changes.append(f"save the input in tiles (its blocks take {format_bytes(self.layout.block_bytes)} each)")
        raise TilestreamError(
            f"The job needs {format_bytes(minimum)}, and its budget is {format_bytes(self.budget)}. "
            f"{', or '.join(changes)}."
        )

    def _candidates(self, workers: int, tile: Shape | None) -> Iterator[Plan]:
        counts = [workers] if self.clustered else range(workers, 0, -1)
        if tile:
            tiling = self._tiling(*tile)
            if len(tiling) > MAX_TILES:
                raise TilestreamError(
                    f"That makes {len(tiling):,} tiles, and the limit is {MAX_TILES:,}. Raise --tile."
                )
            yield from (self._project(tiling, count) for count in counts)
            return
        sides = self._sides(workers)
        # A tile that is mostly halo wastes more time than one more worker saves.
        thrifty = [side for side in sides if side >= max(256, 3 * self.demand.halo)]
        for choices in (thrifty, sides):
            for count in counts:
                yield from (self._project(self._follow_blocks(side), count) for side in choices)

    def _sides(self, workers: int) -> list[int]:
        side = max(self.demand.side, 2 ** math.ceil(math.log2(2 * self.demand.halo + 1)))
        # A small scene gets smaller tiles, to keep every worker busy. A cluster has many workers, and may grow.
        minimum = 16 if self.clustered else 2 * workers
        while (
            (workers > 1 or self.clustered)
            and side >= max(1024, 16 * self.demand.halo)
            and len(self._tiling(side, side)) < minimum
        ):
            side //= 2
        sides = [side]
        while side > MIN_SIDE:
            sides += [side * 3 // 4, side // 2] if side > 512 else [side // 2]
            side //= 2
        return sides

    def _follow_blocks(self, side: int) -> Tiling:
        rows, cols = self.layout.block
        striped = cols >= self.shape[1] > side and self.layout.access == Access.RANDOM
        if striped and not self.demand.halo and (height := side * side // self.shape[1]) >= max(rows, 32):
            return self._tiling(_multiple(rows, 2 ** int(math.log2(height))), self.shape[1])
        return self._tiling(_multiple(rows, side), _multiple(cols, side))

    def _tiling(self, rows: int, cols: int) -> Tiling:
        return Tiling(self.shape, (min(rows, self.shape[0]), min(cols, self.shape[1])))

    def _project(self, tiling: Tiling, workers: int) -> Plan:
        demand = self.demand
        if not self.clustered:
            workers = min(workers, len(tiling))
        rows, cols = (
            min(t + 2 * demand.halo, s + 2 * demand.halo) for t, s in zip(tiling.tile, self.shape, strict=True)
        )
        task = rows * cols * (self.layout.pixel_bytes + demand.worst("pixel_bytes")) * SLACK
        task += demand.worst("task_bytes")
        summaries = min(len(tiling), (FAN_IN - 1) * math.ceil(math.log(len(tiling), FAN_IN))) + 2 * workers
        cache = max(CACHE_BYTES, workers * self.layout.block_bytes)
        # A block is held compressed and decoded, beside its copy in the cache.
        fixed = PROCESS_BYTES + cache + workers * (WORKER_BYTES + 2 * self.layout.block_bytes + self.layout.task_bytes)
        fixed += min(len(tiling), 4 * PART_TILES) * GRAPH_BYTES
        held = fixed + summaries * demand.worst("summary_bytes") + demand.solve_bytes
        for reduce_tasks in range(workers, 0, -1):
            between = max(
                reduce_tasks * demand.joining_bytes, reduce_tasks * demand.closing_bytes + demand.writer_bytes
            )
            projected = held + max(workers * task, RETAINED * workers * task + between)
            if projected <= self.budget:
                break
        plan = Plan(tiling, workers, self.budget, int(projected), cache, reduce_tasks=reduce_tasks)
        if not self._needs_staging(tiling):
            return plan
        staging = self._staging((self.budget - fixed) / workers)
        copying = fixed + workers * math.prod(staging.tile) * self._staging_pixel_bytes
        return replace(plan, staging=staging, projected=int(max(projected, copying)))

    def _needs_staging(self, tiling: Tiling) -> bool:
        if self.layout.access == Access.MEMORY:
            return self.clustered
        once = self.layout.access == Access.SLOW and self.demand.reads == 1 and not self.demand.halo
        if self.layout.access > Access.RANDOM and not once:
            return self.clustered or len(tiling) > 1
        sizes = zip(self.layout.block, self.shape, tiling.tile, strict=True)
        return math.prod(max(min(block, scene) / tile, 1) for block, scene, tile in sizes) > 2

    @property
    def _staging_pixel_bytes(self) -> float:
        return (self.layout.pixel_bytes + 2) * SLACK

    def _staging(self, room: float) -> Tiling:
        """Tiles of whole blocks, so that each block is decoded once."""
        pixels = max(min(room / self._staging_pixel_bytes, 2048**2), 1)
        rows, cols = self.layout.block
        if self.layout.access == Access.SEQUENTIAL:
            cols = self.shape[1]
        cols = min(max(cols, _multiple(cols, 2 ** int(math.log2(pixels) / 2))), self.shape[1])
        return self._tiling(max(rows, _multiple(rows, 2 ** int(math.log2(max(pixels / cols, 1))))), cols)


def _multiple(block: int, length: int) -> int:
    """The largest multiple of `block` that fits in a length, or the length itself if no block fits."""
    return length // block * block or length


def release_memory() -> None:
    """Hand freed memory back to the system. glibc would keep each thread's share, which no other thread can use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 10**12), ("GB", 10**9)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / MB:.0f} MB" if count >= MB else f"{count:.0f} bytes"
