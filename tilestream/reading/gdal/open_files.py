"""The files that stay open between reads, and when they are closed."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tilestream.storage.paths import is_remote

MAX_IDLE = 64

_lock = threading.RLock()
_idle: list[tuple[str, Any]] = []
_managed: weakref.WeakSet[Any] = weakref.WeakSet()
_readers = 0
"""The contexts of `files_kept_open` that have not ended."""


def take_idle(token: str) -> Any:
    """An open dataset of this file that no thread is using, if there is one."""
    with _lock:
        place = next((n for n in reversed(range(len(_idle))) if _idle[n][0] == token), None)
        return None if place is None else _idle.pop(place)[1]


def leave_idle(token: str, dataset: Any) -> None:
    with _lock:
        _idle.append((token, dataset))
        if len(_idle) > MAX_IDLE:
            _idle.pop(0)[1].close()


def close_when_idle(manager: Any) -> None:
    """Close one of xarray's file managers along with GDAL's idle datasets. It reopens its file when needed."""
    with _lock:
        _managed.add(manager)


@contextmanager
def files_kept_open(close: bool = True) -> Iterator[None]:
    """Keep files open between reads. When the last such context ends they are closed, so that Windows can move them."""
    global _readers
    with _lock:
        _readers += 1
    try:
        yield
    finally:
        with _lock:
            _readers -= 1
            if close and not _readers:
                close_idle(remote=False)


def close_idle(remote: bool = True) -> None:
    with _lock:
        for entry in [entry for entry in _idle if remote or not is_remote(entry[1].name)]:
            _idle.remove(entry)
            entry[1].close()
        for manager in () if _readers else list(_managed):
            manager.close()
