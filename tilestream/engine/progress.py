"""Progress on stderr: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Lock

from tilestream.tiling.window import Tiling

LOG_SECONDS = 30


class _Meter:
    def __init__(self, title: str, tiling: Tiling, show: Callable[["_Meter"], None], unit: str = "tiles") -> None:
        self.title, self.total, self.done, self.show, self.unit = title, len(tiling), 0, show, unit
        self.megapixels = tiling.shape[0] * tiling.shape[1] / 1e6
        self.started = self.logged = time.monotonic()
        self.lock = Lock()

    def advance(self) -> None:
        with self.lock:
            # A tile is counted again when a lost worker's share is repeated.
            self.done = min(self.done + 1, self.total)
            self.show(self)

    def __str__(self) -> str:
        seconds, share = max(time.monotonic() - self.started, 1e-3), self.done / self.total
        left = f"{timedelta(seconds=round(seconds / share - seconds))} left" if share < 1 else f"{seconds:.1f} s"
        rate = f" {self.megapixels * share / seconds:,.1f} Mpx/s," if self.unit == "tiles" else ""
        return f"{self.done}/{self.total} {self.unit},{rate} {left}"


def _log(meter: _Meter) -> None:
    if meter.done < meter.total and time.monotonic() - meter.logged > LOG_SECONDS:
        meter.logged = time.monotonic()
        print(f"{meter.title}: {meter}", file=sys.stderr)


def task_log(title: str, tasks: int) -> Callable[[], None]:
    """Like `progress_bar`, for work that is mostly too brief to be worth a line."""
    return _Meter(title, Tiling((1, tasks), (1, 1)), _log, "tasks").advance


@contextmanager
def progress_bar(title: str, tiling: Tiling, shown: bool) -> Iterator[Callable[[], None]]:
    """Give a function to call, from any thread, after each tile."""
    if not shown:
        yield lambda: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = TextColumn("{task.description:<14}", markup=False), BarColumn(24), TextColumn("{task.fields[state]}")
        with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=5) as bar:
            task = bar.add_task(title, total=len(tiling), state="")
            yield _Meter(title, tiling, lambda meter: bar.update(task, completed=meter.done, state=str(meter))).advance
    else:
        meter = _Meter(title, tiling, _log)
        yield meter.advance
        meter.done = meter.total
        print(f"{title}: {meter}", file=sys.stderr)
