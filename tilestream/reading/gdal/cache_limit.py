"""The limit on GDAL's block cache."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rasterio.env import get_gdal_config, set_gdal_config

_lock = threading.Lock()
_limits = 0
_former_cache = 0


@contextmanager
def cache_limit(size: int) -> Iterator[None]:
    """Hold GDAL's block cache, which is process-wide, to `size` bytes until the last such context ends."""
    global _limits, _former_cache
    with _lock:
        if not _limits:
            _former_cache = get_gdal_config("GDAL_CACHEMAX")
            set_gdal_config("GDAL_CACHEMAX", size)
        _limits += 1
    try:
        yield
    finally:
        with _lock:
            _limits -= 1
            if not _limits:
                set_gdal_config("GDAL_CACHEMAX", _former_cache)
