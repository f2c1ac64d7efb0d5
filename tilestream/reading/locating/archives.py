"""Zip and tar files. GDAL reads them in place where it can seek in them, and the rest are unpacked into scratch."""

import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import IO

from tilestream.engine.plan import format_bytes
from tilestream.errors import TilestreamError
from tilestream.reading.gdal import remote, vsi
from tilestream.reading.gdal.settings import settings
from tilestream.reading.scene import Scene
from tilestream.storage.folder import Folder
from tilestream.storage.paths import is_remote, is_system_file, plain_path, short_name, system_path
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
MAX_DEFLATED = 64 * 10**6
"""Each backward seek in a compressed member decompresses much of it again, so a larger one is unpacked."""
MIN_ROOM, MAX_RATIO, MAX_FILES = 10**9, 20, 200_000
_NEEDS_A_DISK = re.compile(r"\.nc4?$|\.zarray$|zarr\.json$", re.I)


@dataclass(frozen=True)
class Archive:
    path: str
    root: str
    """The folder that it can be read as."""
    files: list[str]
    scratch: Folder | None = None

    def holding(self, scene: Scene) -> Scene:
        """The scene with this archive as its origin. Unpacked files are kept for as long as the scene exists."""
        if self.scratch is None:
            return scene
        origins = [one for one in scene.origins if not (isinstance(one, str) and plain_path(one).startswith(self.root))]
        return replace(scene, raster=_Holding(scene.raster, self.scratch), origins=(*origins, self.path))


def is_archive(path: str) -> bool:
    named = short_name(path).lower().endswith(SUFFIXES)
    return named if is_remote(path) else Path(path).is_file() and (named or _is_zip(path))


def _is_zip(path: str) -> bool:
    """Some portals give their downloads no suffix."""
    suffix = Path(short_name(path)).suffix.lower()
    return suffix == ".zip" or (not suffix and zipfile.is_zipfile(path))


def open_archive(path: str, scratch: str | None) -> Archive:
    try:
        if not is_remote(path) and _worth_unpacking(path):
            folder = Folder.temporary(None if scratch and is_remote(scratch) else scratch)
            _unpack(path, folder)
            return Archive(path, folder.url, sorted(map(system_path, folder.files())), folder)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError) as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise TilestreamError(
            f"Cannot unpack {short_name(path)}: {cause}. It may be cut short: download it again."
        ) from None
    root = f"/vsi{'zip' if _is_zip(path) else 'tar'}/{{{vsi.gdal_name(path)}}}"
    files = [f"{root}/{name}" for name in _names(path, root) if _is_plain(name)]
    if not files:
        raise TilestreamError(
            f"{short_name(path)} is empty, or cannot be read as an archive. Download it, and unpack it."
        )
    return Archive(path, root, files)


def _names(path: str, root: str) -> list[str]:
    failure = None
    for attempt, _ in enumerate(remote.attempts()):
        with settings(root):
            names = vsi.walk(root)
        if names or not is_remote(path) or (not (failure := remote.diagnose(path)) and attempt):
            return names
        if failure and failure.final:
            break
        remote.forget(path)
    raise remote.RequestError(f"Cannot read {short_name(path)}: {failure}", failure)


def _room(path: str) -> int:
    return max(MIN_ROOM, MAX_RATIO * Path(path).stat().st_size)


def _worth_unpacking(path: str) -> bool:
    if {"{", "}"} & set(path):  # GDAL quotes an archive's path in these.
        return True
    if path.lower().endswith(".tar"):
        with tarfile.open(path) as tar:
            # GDAL does not read the long names of the POSIX format.
            return any(_NEEDS_A_DISK.search(one.name) or "path" in one.pax_headers for one in tar)
    if not _is_zip(path):
        return True
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
    slow = any(entry.compress_type and entry.file_size > MAX_DEFLATED for entry in entries)
    foreign = any(entry.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA) for entry in entries)
    needed = foreign or any(_NEEDS_A_DISK.search(entry.filename) for entry in entries)
    return needed or (slow and sum(entry.file_size for entry in entries) <= _room(path))


def _is_plain(name: str) -> bool:
    """Whether a member's name stays inside the archive's folder, and is not a system file."""
    path = PureWindowsPath(name)
    return not path.anchor and ".." not in path.parts and not any(map(is_system_file, path.parts))


def _unpack(path: str, folder: Folder) -> None:
    folder.path.mkdir(parents=True)
    room, total = min(_room(path), shutil.disk_usage(folder.path).free // 2), 0
    for count, (name, size, stream) in enumerate(_members(path)):
        if (total := total + size) > room or count >= MAX_FILES:
            raise TilestreamError(
                f"{short_name(path)} unpacks to more than {format_bytes(room)} or {MAX_FILES:,} files, the limit for "
                f"it in {folder.parent.url}. Unpack it yourself, and give the folder."
            )
        if _is_plain(name):
            (folder / name).path.parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).path.open("wb") as file:
                shutil.copyfileobj(stream, file, 2**20)


def _members(path: str) -> Iterator[tuple[str, int, IO[bytes]]]:
    """Regular files only: a link could lead out of the scratch folder."""
    if _is_zip(path):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as stream:
                        yield entry.filename, entry.file_size, stream
        return
    with tarfile.open(path) as tar:
        yield from ((one.name, one.size, file) for one in tar if one.isfile() and (file := tar.extractfile(one)))


class _Holding(Raster):
    def __init__(self, parent: Raster, scratch: Folder) -> None:
        super().__init__(parent.shape, parent.count, parent.dtype, parent.layout)
        self.parent, self.scratch = parent, scratch

    def read(self, window: Window) -> Block:
        return self.parent.read(window)

    def pick(self, bands: Sequence[int]) -> Raster:
        return _Holding(self.parent.pick(bands), self.scratch)
