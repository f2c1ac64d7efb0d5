"""A fingerprint of a scene, to check that it has not changed before a run resumes."""

import hashlib
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPException
from importlib.util import find_spec
from typing import Any

import numpy as np
from dask.base import tokenize

from tilestream.errors import redact
from tilestream.reading.gdal import vsi
from tilestream.reading.gdal.settings import settings
from tilestream.reading.scene import Scene
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote


def fingerprint(scene: Scene) -> str:
    """A digest of the scene's grid and bands, of its files' sizes and times, and of its arrays' content."""
    digest = hashlib.sha256(repr((scene.grid.shape, scene.grid.transform, str(scene.grid.crs), scene.bands)).encode())
    for origin in scene.origins:
        for fact in _facts(stored_at(origin) if isinstance(origin, str) else origin):
            digest.update(fact if isinstance(fact, bytes) else repr(fact).encode())
    return digest.hexdigest()


def _facts(origin: Any) -> Iterator[Any]:
    if isinstance(origin, np.ndarray):
        # In pieces, since the array may be a view or a mapped file that must not be copied whole.
        for array in (np.ma.getdata(origin), np.atleast_1d(np.ma.getmask(origin))):
            for slab in np.nditer(array, flags=["external_loop", "buffered"], buffersize=2**20, order="C"):
                yield np.asarray(slab).tobytes()
    elif not isinstance(origin, str):
        yield tokenize(origin)
    elif is_remote(origin):
        yield redact(origin), _remote_version(origin)
    else:
        folder = Folder.at(origin)
        for file in sorted(folder.files()) or [folder.path]:
            status = file.stat() if file.is_file() else None
            yield file.name, status and (status.st_size, status.st_mtime_ns)


def _remote_version(url: str) -> Any:
    """What the server says of a file's size and version."""
    if url.startswith("s3://") and find_spec("s3fs"):
        return Folder(url).version()
    if not url.startswith(("http://", "https://")):
        with settings(url):
            return vsi.version(url)
    for pause in (0, 0.3, 1):
        time.sleep(pause)
        # A signed URL is valid only for GET, so this asks for one byte instead of using HEAD.
        request = urllib.request.Request(url, headers={"Range": "bytes=0-0"})
        with suppress(OSError, HTTPException, ValueError), urllib.request.urlopen(request, timeout=30) as response:
            return [response.headers.get(key) for key in ("Content-Range", "ETag", "Last-Modified")]
    with settings(url):  # GDAL may hold a password or a header that the server wants.
        return vsi.version(url)
