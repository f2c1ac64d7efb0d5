"""Sweeps on dask.distributed. The client sends a graph and gets summaries; pixels stay on the workers."""

import logging
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from threading import Semaphore
from typing import Any

import dask.config
import distributed
from dask.delayed import Delayed

from tilestream.engine.schedulers import Scheduler, Threads
from tilestream.engine.sweep import PART_TILES, Guard, Summaries, Sweep, TaskGraph
from tilestream.errors import StoppedError, TilestreamError, warn
from tilestream.storage.folder import Lease
from tilestream.version import __version__

WAIT_SECONDS = 30
USABLE = 0.75
"""The share of a worker's memory limit to plan for: dask pauses a worker at 0.8."""
AHEAD_TILES = 3 * PART_TILES
"""Tiles submitted at any time, plus two for each thread. An adaptive cluster grows by the tasks that it sees."""
STREAMED_TILES = 8
"""Tiles per graph when results are streamed. Small graphs make the tiles finish nearly in order."""

_LOST = "The connection to the dask scheduler was lost."
_GONE = OSError, RuntimeError, AttributeError
"""What a client raises after the connection is lost."""


@dataclass(frozen=True)
class DaskCluster:
    client: distributed.Client
    reduce_tasks: int | None = None

    def capacity(self) -> tuple[int, int | None]:
        """The largest thread count of any worker, and the smallest usable memory, if the workers have a limit."""
        workers = self._workers() or [self._first_worker()]
        limits = [int(USABLE * worker["memory_limit"]) for worker in workers if worker["memory_limit"]]
        return max(worker["nthreads"] for worker in workers), min(limits, default=None)

    def _workers(self) -> list[dict[str, Any]]:
        return list(self.client.scheduler_info(n_workers=-1)["workers"].values())

    def _first_worker(self) -> dict[str, Any]:
        """An adaptive cluster starts no worker until a task is waiting, so one is sent to describe its worker."""
        try:
            probe = self.client.submit(_describe_worker, pure=False)
            with suppress(TimeoutError):
                return probe.result(WAIT_SECONDS)
            if not self._expects_workers():
                address = self.client.scheduler.address if self.client.scheduler else ""
                raise TilestreamError(f"The cluster has no worker. Start one with: dask worker {address}")
            warn("The cluster has no worker yet. The job starts as soon as its manager has provided one.")
            return probe.result()
        except (CancelledError, distributed.comm.CommClosedError):
            raise StoppedError(_LOST) from None

    def _expects_workers(self) -> bool:
        """A manager, such as dask-jobqueue's, may wait in a queue for hours. A bare scheduler starts nothing."""
        if self.client.cluster is not None:
            return bool(getattr(self.client.cluster, "plan", True))
        return bool(self.client.get_metadata(["cluster-manager-info"], None))

    def check(self, lease: Lease) -> None:
        try:
            faults = self.client.run(_fault, lease, __version__)
        except ImportError as error:
            raise StoppedError(f"A worker cannot import {error.name}. Install tilestream on every worker.") from None
        except OSError:  # A worker was just lost. Every task checks the lease again before it writes.
            return
        for address, fault in faults.items():
            if fault:
                raise StoppedError(f"The worker at {address} {fault}")

    def compute(self, sweep: Sweep) -> Generator[Summaries]:
        if sweep.reduces and self.reduce_tasks:
            sweep = replace(sweep, guard=partial(_taking_turns, self.reduce_tasks, sweep.guard))
        size = PART_TILES if sweep.merged else STREAMED_TILES
        graphs: deque[list[distributed.Future]] = deque()
        try:
            with self._relayed(sweep.tick) as tick:
                for graph in replace(sweep, tick=tick).graphs(size):
                    while (beyond := len(graphs) * size - AHEAD_TILES) >= 0 and beyond >= self._room():
                        yield from self.client.gather(graphs[0])
                        graphs.popleft()
                    graphs.append(self._submit(graph))
                while graphs:
                    yield from self.client.gather(graphs[0])
                    graphs.popleft()
        except distributed.KilledWorker:
            raise StoppedError(
                "Workers died again and again on one tile. If they ran out of memory, lower --memory."
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise StoppedError(_LOST) from None
        finally:
            if graphs:
                with suppress(*_GONE):
                    self.client.cancel([future for futures in graphs for future in futures])

    def _submit(self, graph: TaskGraph) -> list[distributed.Future]:
        """Queue a graph after the earlier ones. `Client.get` would hash every task, which is most of its time."""
        wanted = [Delayed(key, graph.tasks) for key in graph.keys]
        return self.client.compute(wanted, optimize_graph=False, fifo_timeout="0ms")

    def _room(self) -> int:
        return 2 * sum(self.client.nthreads().values())

    @contextmanager
    def _relayed(self, tick: Callable[[], None] | None) -> Iterator[Callable[[], None] | None]:
        """Yield a function that a worker calls to trigger `tick` in this process."""
        if tick is None:
            yield None
            return
        topic = f"tilestream-{uuid.uuid4().hex}"
        self.client.subscribe_topic(topic, lambda _: tick())
        try:
            yield partial(_announce, topic)
        finally:
            with suppress(*_GONE):
                self.client.unsubscribe_topic(topic)

    def limited(self, reduce_tasks: int) -> Scheduler:
        return replace(self, reduce_tasks=reduce_tasks)

    def in_process(self) -> Scheduler:
        return Threads(1)

    def everywhere(self, function: Callable[[], None]) -> None:
        with suppress(*_GONE, ImportError):
            self.client.run(function)


def _describe_worker() -> dict[str, Any]:
    worker = distributed.get_worker()
    return {"nthreads": worker.state.nthreads, "memory_limit": worker.memory_manager.memory_limit}


@cache
def _turns(count: int) -> Semaphore:
    return Semaphore(count)


@contextmanager
def _taking_turns(count: int, guard: Guard) -> Iterator[None]:
    with _turns(count), guard():
        yield


def _announce(topic: str) -> None:
    distributed.get_worker().log_event(topic, None)


def _fault(lease: Lease, version: str) -> str | None:
    if version != __version__:
        return f"has tilestream {__version__}, and this is {version}. Install the same everywhere."
    with suppress(StoppedError):
        if lease.held():
            lease.folder.put("probe", b"")
            return None
    return (
        f"cannot share {lease.folder.url}. Put the output where every worker can read and write it: on a shared disk "
        "with the same path everywhere, or at an s3:// address."
    )


@contextmanager
def connect(address: str, workers: int) -> Iterator[DaskCluster]:
    """Join the scheduler at an address or, for "local", start single-threaded worker processes on loopback."""
    with ExitStack() as stack:
        target: Any = address
        if address == "local":
            # With dask's short default, a cluster can give up on a worker that is still restarting, and then hang.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}))
            target = stack.enter_context(_local_cluster(workers))
        try:
            client = stack.enter_context(distributed.Client(target, set_as_default=False, timeout=10))
        except (OSError, ValueError):
            raise TilestreamError(
                f"No dask scheduler answers at '{address}'. --scheduler is threads, local or tcp://HOST:PORT."
            ) from None
        yield DaskCluster(client)


def _local_cluster(workers: int) -> distributed.LocalCluster:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,  # The plan bounds memory, and dask's monitor would only pause workers that are within it.
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
