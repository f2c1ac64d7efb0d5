"""GDAL's open files and settings, shared safely between threads."""

import logging
import re
import threading
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import rasterio
from rasterio.env import get_gdal_config
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from tilestream.engine.schedulers import Scheduler
from tilestream.engine.sweep import Guard
from tilestream.errors import FILTERS, redact
from tilestream.reading.gdal import vsi
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.gdal.open_files import close_idle, files_kept_open, leave_idle, take_idle
from tilestream.storage.folder import s3_endpoint
from tilestream.storage.paths import is_remote

_SETTINGS = {
    # dask's threads are the only ones; GDAL's own would take memory that the plan does not count.
    "GDAL_NUM_THREADS": "1",
    "VRT_NUM_THREADS": "1",
    "VRT_SHARED_SOURCE": "0",
    # The shortcut for whole PNG images does not notice that a file is cut short.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
}
_NETWORK = {
    # With 16 MB, readers evict the ranges that neighbouring blocks share, and GDAL then refetches megabytes for each.
    "CPL_VSIL_CURL_CACHE_SIZE": str(48 * 2**20),
    "GDAL_HTTP_MAX_RETRY": "6",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
    "GDAL_HTTP_RETRY_CODES": "429,500,502,503,504",
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "120",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_SOUGHT = ("{}", "{}.aux.xml", "{}.aux", "{}.AUX", "{}.msk", "{}.MSK", ".aux", ".AUX", ".xml", ".XML")

_lock = threading.Lock()
_epochs = [""]


@contextmanager
def settings(path: str, **more: str) -> Iterator[None]:
    # A local VRT may refer to remote files, and these settings do not harm a local file.
    defaults = _NETWORK | _remote_settings()
    if is_remote(path) and not re.match("/vsi(zip|tar)/", path):
        # Sidecar masks and world files are then asked for by name, with no listing of what may be a vast bucket.
        defaults["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    unset = {key: value for key, value in defaults.items() if get_gdal_config(key) is None}
    # GDAL finds credentials by itself. rasterio's default would start a boto3 session for every read.
    with rasterio.Env(session=DummySession(), **_SETTINGS, **unset, **more):
        yield


def _remote_settings() -> dict[str, str]:
    for module in ("env", "_env", "_err", "_base", "_io"):
        logging.getLogger(f"rasterio.{module}").addFilter(_redacted)
    if not (endpoint := s3_endpoint()):
        return {}
    scheme, host = endpoint.rstrip("/").split("://")
    return {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "YES" if scheme == "https" else "NO", "AWS_VIRTUAL_HOSTING": "NO"}


def _redacted(record: logging.LogRecord) -> bool:
    """GDAL's warnings quote a URL whole, and rasterio's debugging lines quote its keys."""
    record.msg, record.args = redact(record.getMessage()), None
    return "AWS_SECRET_ACCESS_KEY" not in record.msg


def open_dataset(path: str) -> DatasetReader:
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


def fetch(path: str) -> bytes | None:
    """A small file's content, local or remote, or None if it cannot be read."""
    with settings(path):
        return vsi.read(path)


def forget_remote_files() -> None:
    """Clear GDAL's cache of remote files: now in this process, and in others when they next read a new file."""
    _catch_up(uuid.uuid4().hex)


def new_token() -> str:
    return f"{_epochs[-1]}/{uuid.uuid4().hex}"


def _catch_up(epoch: str) -> None:
    with _lock:
        if epoch not in _epochs:
            _epochs[:] = [*_epochs[-64:], epoch]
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
