"""The settings under which GDAL is called."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from urllib.parse import urlsplit

import rasterio
from rasterio.env import get_gdal_config
from rasterio.session import DummySession

from tilestream.errors import redact
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote, short_name
from tilestream.storage.s3 import gdal_options, s3_host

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
_FILTER = "CPL_VSIL_CURL_ALLOWED_EXTENSIONS"

REFUSING_HEAD: set[str] = set()
"""The hosts that this process has found to answer GET alone."""
_thread = threading.local()


@contextmanager
def settings(path: str, **more: str) -> Iterator[None]:
    for module in ("env", "_env", "_err", "_base", "_io"):
        logging.getLogger(f"rasterio.{module}").addFilter(_redacted)
    # A local VRT may refer to remote files, and these settings do not harm a local file.
    defaults, remote = _NETWORK | gdal_options(), is_remote(path)
    if remote and not re.match("/vsi(zip|tar)/", path):
        # Sidecar masks and world files are then asked for by name, with no listing of what may be a vast bucket.
        defaults["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    if REFUSING_HEAD and (not remote or host_of(path) in REFUSING_HEAD):
        defaults["CPL_VSIL_CURL_USE_HEAD"] = "NO"
    options = {key: value for key, value in defaults.items() if get_gdal_config(key) is None}
    if "://" in (get_gdal_config("AWS_S3_ENDPOINT", normalize=False) or ""):  # GDAL takes a scheme only from 3.11.
        options |= {key: defaults[key] for key in ("AWS_S3_ENDPOINT", "AWS_HTTPS")}
    if remote and (allowed := get_gdal_config(_FILTER)):  # It is meant for sidecars, not for a file that is asked for.
        name = short_name(stored_at(path))
        options[_FILTER] = f"{allowed},{PurePosixPath(name).suffix or name or '{noext}'}"
    # GDAL finds credentials by itself. rasterio's default would start a boto3 session for every read.
    with rasterio.Env(session=DummySession(), **_SETTINGS | options | more):
        yield


def host_of(path: str) -> str:
    """The server that holds a remote file, or for a bucket with no endpoint of its own, the bucket."""
    address = urlsplit(redact(stored_at(path)))
    bucket = f"{address.scheme}://{address.netloc}"
    if address.scheme == "s3":
        return s3_host()
    return address.netloc if address.scheme in ("http", "https", "ftp") else bucket


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    """What GDAL warns of in this thread."""
    _thread.warnings = heard = list[str]()
    try:
        yield heard
    finally:
        _thread.warnings = None


def _redacted(record: logging.LogRecord) -> bool:
    """GDAL's warnings quote a URL whole, and rasterio's debugging lines quote its keys."""
    record.msg, record.args = redact(record.getMessage()), None
    if (heard := getattr(_thread, "warnings", None)) is not None:
        heard.append(record.msg)
    return "AWS_SECRET_ACCESS_KEY" not in record.msg
