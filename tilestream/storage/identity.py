"""Recognising the same file under different names, including GDAL's virtual paths."""

import os
import posixpath
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from tilestream.storage.paths import MAX_PATH, WINDOWS, local_path, real_path, system_path

_BUCKETS = {"s3": "s3", "gs": "gs", "az": "az", "adls": "az", "oss": "oss"}
_ARCHIVE = re.compile(
    r"/vsi(?:zip|tar|7z|rar)/(?:\{(.+)\}.*|(.+?\.(?:zip|kmz|tar|tgz|tar\.gz|7z|rar))(?:[/\\].*)?)", re.I
)
_WRAPPERS = [
    _ARCHIVE,
    re.compile(r"/vsigzip/(.+)|/vsisubfile/\w+,(.+)|/vsicurl(?:_streaming)?/(.+)|vrt://([^?]+).*"),
    re.compile(r"(?:zip|tar|gzip)(?:\+|://)([^!]+).*"),
    # A driver's own syntax, as in NETCDF:"scene.nc":nir, NETCDF:scene.nc:nir and GTIFF_DIR:2:scene.tif.
    re.compile(r'[A-Z][A-Z0-9_]+:(?:[^"]*"(.+)".*|(?:\w+:)*?((?:[A-Za-z]:|[a-z0-9]+://)?[^:]+\.\w+)(?::.*)?)'),
]


def stored_at(path: str) -> str:
    """The local path or the URL of the file that holds what GDAL knows by this name."""
    if os.path.lexists(path := local_path(path)):
        return path
    if (match := re.fullmatch(r"/vsi([a-z0-9]+)(?:_streaming)?/(.*)", path)) and match[1] in _BUCKETS:
        return f"{_BUCKETS[match[1]]}://{match[2]}"
    if re.match(r"/vsi\w+\?", path):
        options = parse_qs(path.partition("?")[2])
        return next((stored_at(options[key][0]) for key in ("url", "file") if key in options), path)
    for wrapper in _WRAPPERS:
        if match := wrapper.fullmatch(path):
            inner = next(filter(None, match.groups()))
            return stored_at(f"/{inner}" if inner.startswith("vsi") else inner)
    return path


def overlap(first: str, second: str) -> bool:
    """Whether two names lead to one file, or one of them to a folder that holds the other."""
    first, second = stored_at(first), stored_at(second)
    if "://" not in first and "://" not in second:
        return _holds(first, second) or _holds(second, first)
    return any(f"{a}/".startswith(f"{b}/") or f"{b}/".startswith(f"{a}/") for a in _keys(first) for b in _keys(second))


def _holds(outer: str, inner: str) -> bool:
    """Compares device and inode, so it handles links, mounts and case-insensitive disks."""
    path, folder = (Path(system_path(one, MAX_PATH) if WINDOWS else one).absolute() for one in (inner, outer))
    if (status := _status(folder)) is None:
        return real_path(path).is_relative_to(real_path(folder))
    way = {path, *real_path(path).parents, *real_path(path.parent).joinpath(path.name).parents}
    way |= set() if ".." in path.parts else set(path.parents)
    return any(os.path.samestat(status, found) for found in map(_status, way) if found)


def _status(path: Path) -> os.stat_result | None:
    with suppress(OSError, ValueError):
        status = path.stat()
        return status if status.st_ino else None  # Some network disks number every file 0.
    return None


def _keys(url: str) -> list[str]:
    """Each BUCKET/KEY that an address may stand for. Over HTTP, the bucket is in the path or in the host's name."""
    scheme, _, rest = url.partition("://")
    if scheme in ("http", "https"):
        parts = urlsplit(url)
        path, labels = unquote(parts.path), (parts.hostname or "").split(".")
        keys = [path, *(".".join(labels[:count]) + path for count in range(1, len(labels)))]
    else:
        keys = [rest] if scheme == "s3" else []
    return [posixpath.normpath(key.lstrip("/")) for key in keys]
