"""Reading plain files through GDAL's virtual file systems: on a disk, in an archive, at a URL or in a bucket.

rasterio does not wrap these few functions of GDAL's, so they are called in the library that it has loaded.
"""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import rasterio
import rasterio.crs

from tilestream.storage.paths import is_system_file

MAX_BYTES = 200 * 10**6
_SYSTEMS = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_EXISTS = 1
_Texts = ctypes.POINTER(ctypes.c_char_p)


def gdal_name(path: str) -> str:
    """A bucket's key is literal, and rasterio would cut it at a ? or #."""
    scheme, found, rest = path.partition("://")
    if found and scheme in _SYSTEMS:
        return _SYSTEMS[scheme] + rest
    return f"/vsicurl/{path}" if re.match(r"(https?|ftp)://", path) else path


def read(path: str) -> bytes | None:
    """A small file's content, or None if it cannot be read."""
    content, size = ctypes.c_void_p(), ctypes.c_uint64()
    arguments = None, gdal_name(path).encode(), ctypes.byref(content), ctypes.byref(size), ctypes.c_int64(MAX_BYTES)
    if not _function("VSIIngestFile", ctypes.c_int)(*arguments):
        return None
    try:
        return ctypes.string_at(content, size.value)
    finally:
        _function("VSIFree")(content)


def walk(folder: str) -> list[str]:
    """The files under a folder, by their names within it."""
    names = _strings(_function("VSIReadDirRecursive", _Texts)(gdal_name(folder).encode()))
    return sorted(name for name in names if not name.endswith("/") and not any(map(is_system_file, name.split("/"))))


def version(path: str) -> list[str]:
    """What a server says of a file's size and version."""
    headers = _strings(_function("VSIGetFileMetadata", _Texts)(gdal_name(path).encode(), b"HEADERS", None))
    return sorted(line for line in headers if line.lower().startswith(("etag=", "last-modified=", "content-length=")))


def look_up(path: str) -> None:
    """Ask whether a file exists, which GDAL then remembers."""
    _function("VSIStatExL", ctypes.c_int)(gdal_name(path).encode(), ctypes.create_string_buffer(1024), _EXISTS)


def forget() -> None:
    """Empty GDAL's cache of remote files, which otherwise lasts as long as the process."""
    _function("VSICurlClearCache")()


def _strings(texts: Any) -> list[str]:
    found: list[str] = []
    while texts and texts[len(found)] is not None:
        found.append(texts[len(found)].decode(errors="replace"))
    _function("CSLDestroy")(texts)
    return found


@cache
def _function(name: str, result: Any = None) -> Any:
    library = ctypes.CDLL(rasterio.crs.__file__)  # Any compiled module of rasterio's is linked with GDAL.
    if not hasattr(library, "VSIFree"):  # Windows does not look among the libraries that a module needs.
        bundled = Path(rasterio.__file__).parents[1].glob("rasterio.libs/gdal*.dll")
        library = ctypes.CDLL(str(next(bundled, "gdal.dll")))
    function = library[name]
    function.restype = result
    return function
