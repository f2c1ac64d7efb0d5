"""Contenders run in turn, so that a noisy spell hits them all, and the medians are compared."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROUNDS = 3
WORK = Path(os.environ.get("TILESTREAM_BENCHMARK_DIR", Path(__file__).parent / "work"))
OUT = WORK / f"out-{os.getpid()}" / "out.zarr"
"""Where every contender writes. Its folder is emptied round each run."""

# A child's peak RSS starts from its parent's, so a small process does the launching.
_LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    peak: float | None = None
    """Resident bytes, for a whole process."""


def tilestream(*arguments) -> list:
    return [sys.executable, "-m", "tilestream", *arguments, "-o", OUT, "--quiet"]


def peer(name: str, *arguments) -> list:
    return [sys.executable, "-m", f"benchmarks.peers.{name}", *arguments]


def run_process(command: list) -> Cost:
    OUT.parent.mkdir(parents=True, exist_ok=True)
    try:
        started = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)])
        return Cost(time.perf_counter() - started, int(peak))
    finally:
        shutil.rmtree(OUT.parent)


def _run_call(function: Callable[[], object]) -> Cost:
    started = time.perf_counter()
    function()
    return Cost(time.perf_counter() - started)


def compare(contenders: dict[str, list | Callable[[], object]], rounds: int | None = None) -> dict[str, Cost]:
    """Time commands as whole processes, or calls in this one, and print each one's time as a ratio to the first's.

    The first also runs once beforehand, which fills Numba's cache and, for all of them, the system's file cache.
    """

    def run(contender: list | Callable[[], object]) -> Cost:
        return _run_call(contender) if callable(contender) else run_process(contender)

    run(next(iter(contenders.values())))
    runs = [{name: run(one) for name, one in contenders.items()} for _ in range(min(rounds or ROUNDS, ROUNDS))]
    costs = {
        name: Cost(statistics.median(one[name].seconds for one in runs), max(one[name].peak or 0 for one in runs))
        for name in contenders
    }
    first = next(iter(costs.values()))
    for name, cost in costs.items():
        memory = f"{cost.peak / 1e6:8,.0f} MB" if cost.peak else ""
        print(f"  {name:<48}{cost.seconds:10.4g} s{cost.seconds / first.seconds:12,.2f} x{memory}", flush=True)
    return costs
