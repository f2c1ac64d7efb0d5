"""The options that say how a job runs. None of them changes its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import psutil
from dask.system import CPU_COUNT
from pydantic import Field, PositiveInt, WrapValidator

from tilestream.engine.limits import group_allowance, process_allowance
from tilestream.engine.plan import MB, Demand, Plan, Planner
from tilestream.engine.schedulers import Scheduler, Threads
from tilestream.errors import if_imported, import_extra
from tilestream.options.parameters import CommaSeparated, Location, Parameters, Size
from tilestream.tiling.raster import Layout
from tilestream.tiling.window import Shape

MIN_BUDGET = 800 * MB
"""The minimum for a worker process. Below it, fewer workers with more memory do better."""


def _is_client(value: Any) -> bool:
    return bool((distributed := if_imported("distributed")) and isinstance(value, distributed.Client))


def _or_client(value: Any, check: Callable[[Any], Any]) -> Any:
    return value if _is_client(value) else check(value)


class Running(Parameters):
    heading: ClassVar = "Running"

    tile: Annotated[tuple[PositiveInt, ...], CommaSeparated, Field(min_length=1, max_length=2)] | None = Field(
        default=None,
        description="The pixels on a tile's side, or ROWS,COLS. By default it follows the file and the budget.",
    )
    memory: Annotated[Size, Field(gt=0)] | None = Field(
        default=None,
        description="The most memory that a process may use, such as 600MB. By default 500MB and as much again for "
        "each worker, or more if the job needs it, up to half of the machine's. A container's limit lowers that.",
    )
    workers: int | None = Field(
        default=None, ge=1, le=4096, description="The most tiles to work on at once. By default, one for each core."
    )
    scheduler: Annotated[str | None, WrapValidator(_or_client)] = Field(
        default=None,
        description="threads, local (a cluster of processes on this machine) or the address of a dask scheduler; in "
        "Python also a Client. By default the current dask Client if there is one, and otherwise threads.",
    )
    scratch: Location | None = Field(
        default=None,
        description="The folder for unpacked archives, and for temporary arrays of fit and apply. "
        "A run keeps its arrays in its output.",
    )
    progress: bool = Field(default=False, description="Show each pass's progress on stderr.")


@dataclass(frozen=True)
class Resources:
    """The available workers and memory."""

    workers: int
    budget: int
    tile: Shape | None
    cluster: Scheduler | None = None
    reserve: int = 0

    def plan(self, shape: Shape, layout: Layout, demand: Demand, tile: Shape | None = None) -> Plan:
        planner = Planner(shape, layout, demand, self.budget, self.cluster is not None, self.reserve)
        return planner.plan(self.workers, tile or self.tile)

    def scheduler(self, plan: Plan) -> Scheduler:
        return (self.cluster or Threads(plan.workers)).limited(plan.reduce_tasks)


@contextmanager
def acquire(options: Running) -> Iterator[Resources]:
    """Start or join the cluster that the options ask for, if any."""
    local = local_resources(options)
    client: Any = options.scheduler if _is_client(options.scheduler) else None
    if options.scheduler is None:
        client = _current_client()
    if client is None and options.scheduler in (None, "threads"):
        yield local
        return
    import_extra("distributed", "distributed")
    from tilestream.engine.distribution import DaskCluster, connect

    with nullcontext(DaskCluster(client)) if client else connect(str(options.scheduler), local.workers) as cluster:
        threads, limit = cluster.capacity()
        usual = 500 * MB * (1 + threads)
        if options.scheduler == "local":  # Its workers live under this process's limits.
            usual = min(usual, local.reserve)
        budget = min(filter(None, (options.memory, limit)), default=usual)
        yield Resources(threads, budget, local.tile, cluster, reserve=0 if limit else local.reserve)


def _current_client() -> Any:
    if distributed := if_imported("distributed"):
        with suppress(ValueError):  # The caller has no Client.
            return distributed.Client.current()
    return None


def local_resources(options: Running) -> Resources:
    workers, threads, processes = options.workers or CPU_COUNT, options.workers or CPU_COUNT, 1
    group = None if options.memory else group_allowance()
    if options.scheduler == "local":
        # Its workers share a container's limit with this process, so there may not be room for them all.
        workers = min(workers, max(group // MIN_BUDGET - 1, 1)) if group else workers
        threads, processes = 1, 1 + workers
    limits = psutil.virtual_memory().total // 2, group and group // processes
    reserve = options.memory or min(filter(None, (*limits, process_allowance(threads))))
    budget = options.memory or min(500 * MB * (1 + workers), reserve)
    return Resources(workers, budget, (options.tile[0], options.tile[-1]) if options.tile else None, reserve=reserve)
