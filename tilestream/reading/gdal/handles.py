"""GDAL's open files, shared safely between threads."""

import re
import threading
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from tilestream.engine.schedulers import Scheduler
from tilestream.engine.sweep import Guard
from tilestream.errors import FILTERS
from tilestream.reading.gdal import remote, vsi
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.gdal.open_files import close_idle, files_kept_open, leave_idle, take_idle
from tilestream.reading.gdal.settings import logged_warnings, settings
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote, short_name

_UNREAD = re.compile(r"IO error|Read error|Can ?not read|Seek error", re.I)
_SOUGHT = ("{}", "{}.aux.xml", "{}.aux", "{}.AUX", "{}.msk", "{}.MSK", ".aux", ".AUX", ".xml", ".XML")

_lock = threading.Lock()
_epochs = [""]


def open_dataset(path: str) -> DatasetReader:
    """Call it under `settings`. A remote file is tried again, unless its server refuses it or it is no raster."""
    if not is_remote(path):
        return _opened(path)
    failure = None
    for attempt, _ in enumerate(remote.attempts()):
        try:
            with settings(path), logged_warnings() as heard:
                dataset = _opened(remote.copy_of(path) or path)
            # GDAL only warns of a TIFF's tag that was cut off, though that may be its CRS or its nodata.
            if attempt > 1 or not any(map(_UNREAD.search, heard)):
                return dataset
            dataset.close()
            remote.forget(path)
        except RasterioError:
            if not (failure := remote.diagnose(path)) and attempt > 1:
                raise
            if failure and failure.status == remote.WHOLE_FILES and path.startswith("http"):
                return _opened(remote.copy_of(path, make=True) or path)
            if failure and failure.final:
                break
            remote.forget(path)
    raise remote.RequestError(f"Cannot read {short_name(stored_at(path))}: {failure}", failure)


def _opened(path: str) -> DatasetReader:
    with FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(vsi.gdal_name(path))


def prefetch_sidecars(path: str) -> None:
    """Request a remote TIFF and all its possible sidecars in parallel. GDAL would ask for them one by one."""

    def look_up(name: str) -> None:
        with settings(path):
            vsi.look_up(name)

    if is_remote(path) and (parts := re.fullmatch(r"(?i)([^?]+)(\.tiff?)", path)):
        with ThreadPoolExecutor(5) as pool:
            list(pool.map(look_up, [parts[1] + end.format(parts[2]) for end in _SOUGHT]))


def forget_remote_files() -> None:
    """Clear GDAL's cache of remote files: now in this process, and in others when they next read a new file."""
    _catch_up(uuid.uuid4().hex)


def new_token() -> str:
    return f"{_epochs[-1]}/{uuid.uuid4().hex}"


def _catch_up(epoch: str) -> None:
    with _lock:
        if epoch not in _epochs:
            _epochs[:] = [*_epochs[-64:], epoch]
            remote.COPIES.clear()
            with settings(""):  # GDAL fixes the size of that cache on first use.
                vsi.forget()


@contextmanager
def borrowed(path: str, token: str, **more: str) -> Iterator[DatasetReader]:
    """An open dataset for this thread alone. `token` distinguishes files that had the same path at different times."""
    _catch_up(token.partition("/")[0])
    with files_kept_open(), settings(path, **more):
        dataset = take_idle(token) or open_dataset(path)
        try:
            yield dataset
        except BaseException:
            dataset.close()
            raise
        leave_idle(token, dataset)


@contextmanager
def reading_within(cache_bytes: int, scheduler: Scheduler) -> Iterator[Guard]:
    """Limit GDAL's cache for a run, and close the files afterwards. Yields a context that does so for a task."""
    try:
        with _in_task(cache_bytes):
            yield partial(_in_task, cache_bytes)
    finally:
        close_idle()
        scheduler.everywhere(close_idle)


@contextmanager
def _in_task(cache_bytes: int) -> Iterator[None]:
    with cache_limit(cache_bytes), files_kept_open(close=False):
        yield
