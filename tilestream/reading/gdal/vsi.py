"""Reading plain files through GDAL's virtual file systems: on a disk, in an archive, at a URL or in a bucket.

rasterio does not wrap these few functions of GDAL's, so they are called in the library that it has loaded.
"""

import csv
import ctypes
import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from string import punctuation
from typing import Any
from urllib.parse import quote

import rasterio
import rasterio.crs
from rasterio.env import get_gdal_config

from tilestream.storage.paths import is_system_file

MAX_BYTES = 200 * 10**6
SHORT = "it was cut short"
_SYSTEMS = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_EXISTS = 1
_Texts = ctypes.POINTER(ctypes.c_char_p)
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_char_p)


class _Entry(ctypes.Structure):
    """The start of GDAL's VSIDIREntry."""

    _fields_ = (("name", ctypes.c_char_p), ("mode", ctypes.c_int))


class _HttpResult(ctypes.Structure):
    """The start of GDAL's CPLHTTPResult."""

    _fields_ = (
        ("status", ctypes.c_int),
        ("type", ctypes.c_char_p),
        ("error", ctypes.c_char_p),
        ("length", ctypes.c_int),
        ("allocated", ctypes.c_int),
        ("content", ctypes.c_void_p),
        ("headers", ctypes.c_void_p),
    )


def gdal_name(path: str) -> str:
    """A bucket's key is literal, and rasterio would cut it at a ? or #."""
    scheme, found, rest = path.partition("://")
    if found and scheme in _SYSTEMS:
        return _SYSTEMS[scheme] + rest
    return f"/vsicurl/{path}" if re.match(r"(https?|ftp)://", path) else path


def read(path: str, span: slice | None = None, limit: int = MAX_BYTES) -> bytes | None:
    """A file's content or a span of it, or None if it cannot be read in full."""
    if not (file := ctypes.c_void_p(_function("VSIFOpenExL", ctypes.c_void_p)(gdal_name(path).encode(), b"rb", 1))):
        return None
    try:
        _function("VSIFSeekL")(file, ctypes.c_uint64(0), os.SEEK_END)
        start, stop, _ = (span or slice(None)).indices(_function("VSIFTellL", ctypes.c_uint64)(file))
        if (size := max(stop - start, 0)) > limit:
            return None
        _function("VSIFSeekL")(file, ctypes.c_uint64(start), os.SEEK_SET)
        content, sizes = ctypes.create_string_buffer(size), (ctypes.c_size_t(1), ctypes.c_size_t(size))
        if _function("VSIFReadL", ctypes.c_size_t)(content, *sizes, file) == size:
            return content.raw
        _function("VSIError")(1, SHORT.encode())
        return None
    finally:
        _function("VSIFCloseL")(file)


def copy(source: str, target: str) -> bool:
    """Say whether it succeeded."""
    return not _function("CPLCopyFile", ctypes.c_int)(target.encode(), source.encode())


def request(url: str, body: str | None, headers: Mapping[str, str], limit: int) -> tuple[bytes, bool, str]:
    """One GET or POST under GDAL's settings: the content, whether that is a range, and any error."""
    options = [f"MAX_FILE_SIZE={limit}", *([] if body is None else [f"POSTFIELDS={body}"])]
    if headers:  # These replace the user's own, which are therefore repeated.
        own = get_gdal_config("GDAL_HTTP_HEADERS", normalize=False) or ""
        lines = own.splitlines() if "\r\n" in own else next(csv.reader([own], skipinitialspace=True), [])
        options.append("HEADERS=" + "".join(f"{line}\r\n" for line in [*lines, *map(": ".join, headers.items())]))
    texts = (ctypes.c_char_p * (len(options) + 1))(*(option.encode() for option in options))
    result = _function("CPLHTTPFetch", ctypes.POINTER(_HttpResult))(quote(url, safe=punctuation).encode(), texts)
    try:
        reply = result.contents
        ranged = _function("CSLFetchNameValue", ctypes.c_char_p)(ctypes.c_void_p(reply.headers), b"Content-Range")
        error = (reply.error or b"").decode(errors="replace") or f"curl's error {reply.status}" * bool(reply.status)
        return ctypes.string_at(reply.content, reply.length), bool(ranged), error
    finally:
        _function("CPLHTTPDestroyResult")(result)


@contextmanager
def messages(debug: bool = False) -> Iterator[list[str]]:
    """Collect this thread's messages from GDAL, rather than log them. Only its debugging lines give every status."""
    said: list[str] = []
    handler = _Handler(lambda _, __, text: said.append(text.decode(errors="replace")))
    before = _function("CPLGetThreadLocalConfigOption", ctypes.c_char_p)(b"CPL_DEBUG", None)
    _function("VSIErrorReset")()
    _function("CPLPushErrorHandler")(handler)
    _function("CPLSetThreadLocalConfigOption")(b"CPL_DEBUG", b"ON" if debug else before)
    try:
        yield said
    finally:
        _function("CPLSetThreadLocalConfigOption")(b"CPL_DEBUG", before)
        _function("CPLPopErrorHandler")()
        if last := _function("VSIGetLastErrorMsg", ctypes.c_char_p)():
            said.append(last.decode(errors="replace"))


def entries(folder: str, deep: bool, limit: int) -> list[str]:
    """The first so many names in a folder, or under it. Those of folders end in a slash."""
    name, found = gdal_name(folder).encode(), list[str]()
    if listing := ctypes.c_void_p(_function("VSIOpenDir", ctypes.c_void_p)(name, -1 if deep else 0, None)):
        while len(found) < limit and (entry := _function("VSIGetNextDirEntry", ctypes.POINTER(_Entry))(listing)):
            found.append(entry.contents.name.decode(errors="replace") + "/" * stat.S_ISDIR(entry.contents.mode))
        _function("VSICloseDir")(listing)
    return found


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


def forget(path: str | None = None) -> None:
    """Empty GDAL's cache of one remote file, or of all. It otherwise lasts as long as the process."""
    if path:
        _function("VSICurlPartialClearCache")(gdal_name(path).encode())
    else:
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
