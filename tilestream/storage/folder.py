"""A folder on a disk or in object storage, whose files appear whole or not at all."""

from __future__ import annotations

import errno
import mmap
import os
import re
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any

from tilestream.errors import StoppedError, import_extra
from tilestream.storage.paths import WINDOWS, is_system_file, local_path, plain_path, system_path, with_retries
from tilestream.storage.s3 import s3_host, s3_options

_BINARY = getattr(os, "O_BINARY", 0)
INNER_PATH = 140
"""The most characters that a library adds to a folder's path, for a temporary file or a chunk."""
_PROCESS = uuid.uuid4().hex
"""Distinguishes this process's temporary files from those of another machine."""


@dataclass(frozen=True)
class Folder:
    url: str
    """An absolute path, or an s3:// address."""
    keeper: object = field(default=None, compare=False, repr=False)
    """Keeps a temporary folder alive for as long as anything inside it is referenced."""

    @classmethod
    def temporary(cls, parent: str | None = None) -> Folder:
        """A folder that is created with its first file, and removed once nothing refers to it."""
        folder, keeper = cls.at(parent or tempfile.gettempdir()) / f"tilestream-{uuid.uuid4().hex}", _Keeper()
        weakref.finalize(keeper, folder.discard)
        return cls(folder.url, keeper)

    @classmethod
    def at(cls, place: str | os.PathLike[str]) -> Folder:
        """From a path or an address as a user wrote it."""
        text = re.sub("^/vsis3/", "s3://", local_path(os.fspath(place)))
        return cls(text.rstrip("/") if "://" in text else plain_path(system_path(text)))

    @property
    def remote(self) -> bool:
        return "://" in self.url

    @cached_property
    def path(self) -> Path:
        """The local path, in the form that the system and libraries need."""
        return Path(system_path(self.url, INNER_PATH))

    @property
    def location(self) -> str:
        """With `zarr_options`, how Zarr and xarray reach it."""
        return self.url if self.remote else str(self.path)

    @property
    def zarr_options(self) -> dict[str, Any]:
        return {"storage_options": s3_options()} if self.remote else {}

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[-1] if self.remote else Path(self.url).name

    @property
    def parent(self) -> Folder:
        return Folder(self.url.rsplit("/", 1)[0] if self.remote else str(Path(self.url).parent), self.keeper)

    def __truediv__(self, name: str) -> Folder:
        return Folder(self._joined(name), self.keeper)

    def _joined(self, name: str) -> str:
        return f"{self.url}/{name}" if self.remote else self.url.rstrip(os.sep) + os.sep + name.replace("/", os.sep)

    def _file(self, name: str) -> str:
        return system_path(self._joined(name), INNER_PATH) if WINDOWS and not self.remote else self._joined(name)

    def get(self, name: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return (self._bucket.cat_file if self.remote else _read)(self._file(name))
        return None

    def view(self, name: str) -> mmap.mmap | bytearray:
        """A file's bytes, or none if there is no such file. They may be changed, which leaves the file as it is.

        A local file is mapped, which takes a tenth of the time of reading it from the system's cache. Windows
        could not delete it then.
        """
        if self.remote or WINDOWS:
            return bytearray(self.get(name) or b"")
        with self._explained("read"), suppress(FileNotFoundError), Path(self._file(name)).open("rb") as file:
            if os.fstat(file.fileno()).st_size:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        return bytearray()

    def put(self, name: str, content: bytes | memoryview, lasting: bool = False) -> None:
        """Write a file atomically. A large `lasting` one starts going to disk at once, so `flush` waits less."""
        with self._explained("write to"):
            if self.remote:
                self._bucket.pipe_file(f"{self.url}/{name}", bytes(content))
                return
            path = self._file(name)
            folder = path.rpartition(os.sep)[0]
            draft = f"{folder}{os.sep}.{_PROCESS}-{os.getpid()}-{threading.get_ident()}.draft"
            try:
                _write(draft, content, lasting)
            except FileNotFoundError:
                Path(folder).mkdir(parents=True, exist_ok=True)
                _write(draft, content, lasting)
            with_retries(os.replace, draft, path)

    def take(self, name: str, file: Path) -> None:
        """Move a local file of any size into the folder."""
        with self._explained("write to"):
            if self.remote:
                self._bucket.put_file(str(file), f"{self.url}/{name}")
                file.unlink()
            else:
                self.path.mkdir(exist_ok=True)
                with_retries(os.replace, file, self._file(name))

    def fetch(self, file: Path) -> Path:
        """Copy this file from object storage to the disk."""
        with self._explained("read"):
            self._bucket.get_file(self.url, str(file))
        return file

    def names(self) -> list[str]:
        """The names in the folder, except system files such as .DS_Store. Empty if it does not exist."""
        with self._explained("list"), suppress(FileNotFoundError, NotADirectoryError):
            if self.remote:
                paths = self._bucket.ls(self.url, detail=False)  # A file lists itself.
                names = [path.rsplit("/", 1)[-1] for path in paths if not self.url.endswith(f"//{path}")]
            else:
                names = [path.name for path in self.path.iterdir()]
            return sorted(filterfalse(is_system_file, names))
        return []

    def exists(self) -> bool:
        with self._explained("read"):
            return self._bucket.exists(self.url) if self.remote else os.path.lexists(self.path)

    def version(self) -> str | None:
        """The ETag of this file in object storage, or those of all the files in this folder."""
        with suppress(StoppedError), self._explained("read"):
            about = self._bucket.info(self.url)
            files = self._bucket.find(self.url, detail=True) if about["type"] == "directory" else {"": about}
            return " ".join(key + str(files[key].get("ETag")) for key in sorted(files))
        return None

    def remove(self) -> None:
        """Delete the folder, or the file of that name, if there is one."""
        with self._explained("delete"), suppress(FileNotFoundError):
            if self.remote:
                self._remove_keys()
            elif self.path.is_dir() and not self.path.is_symlink():
                # macOS deletes ._FILE with FILE, and Finder may write to a folder while it is being emptied.
                shutil.rmtree(self.path, ignore_errors=True)
                with_retries(shutil.rmtree, self.path)
            else:
                with_retries(self.path.unlink)

    def discard(self) -> None:
        """Delete it, ignoring failure."""
        with suppress(StoppedError):
            self.remove()

    def delete_share(self, shares: int, share: int) -> None:
        """Delete one of so many even shares of a local folder's files, and any folder that this leaves empty."""
        for folder, _, names in () if self.path.is_symlink() else os.walk(self.path, topdown=False):
            with suppress(OSError):  # The other shares are being deleted too.
                for name in names:
                    if zlib.crc32(os.fsencode(f"{folder}/{name}")) % shares == share:
                        os.unlink(f"{folder}{os.sep}{name}")  # noqa: PTH108
                os.rmdir(folder)  # noqa: PTH106

    def _remove_keys(self) -> None:
        """Names are literal here, and s3fs's `rm` would take [ ], * and ? in them for patterns."""
        bucket, _, own = self.url.removeprefix("s3://").partition("/")
        keys = [path.partition("/")[2] for path in self._bucket.find(self.url)]
        keys = [{"Key": key} for key in keys if f"{key}/".startswith(f"{own}/".lstrip("/"))]
        for start in range(0, len(keys), 1000):
            reply = self._bucket.call_s3(
                "delete_objects", Bucket=bucket, Delete={"Objects": keys[start : start + 1000]}
            )
            for fault in reply.get("Errors", ()):
                raise OSError(f"{fault['Key']}: {fault['Message']}")

    def files(self, but: str = "") -> Iterator[Path]:
        """This local file, or the files under this local folder, except system files and the subfolder `but`."""
        if not self.remote and self.path.is_file():
            yield self.path
        for folder, folders, names in () if self.remote else os.walk(self.path):
            folders[:] = [name for name in folders if name != but and not is_system_file(name)]
            yield from (Path(folder, name) for name in filterfalse(is_system_file, names))

    def flush(self, but: str = "") -> None:
        """fsync these files and their folders, so that they survive a power cut."""
        files, folders = self.files(but), set() if self.remote else {self.parent.path}
        # A disk commits concurrent requests together.
        with self._explained("write to"), ThreadPoolExecutor(16) as pool:
            while batch := list(islice(files, 1024)):
                folders |= {file.parent for file in batch}
                list(pool.map(sync, batch))
            list(pool.map(sync, folders))

    def remove_drafts(self, but: str = "") -> None:
        """Delete the half-written files that a killed process left."""
        for file in self.files(but):
            if file.name.startswith(".") and file.suffix == ".draft":
                file.unlink()

    @property
    def _bucket(self) -> Any:
        return import_extra("s3fs", "s3").S3FileSystem(**s3_options())

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not isinstance(error, OSError) and not type(error).__module__.startswith("botocore"):
                raise
            cause = getattr(error, "strerror", None) or error
            # s3fs turns botocore's error into a plain OSError, which has no status.
            reply = getattr(error.__cause__ or error, "response", None)
            if isinstance(reply, dict) and (status := reply.get("ResponseMetadata", {}).get("HTTPStatusCode")):
                cause = f"{s3_host()} answered {status} ({cause})"
            raise StoppedError(f"Cannot {verb} {self.url}: {cause}.") from None


def _read(path: str) -> bytes:
    """Uses few system calls. Each releases the GIL to another thread, which costs more than reading a small file."""
    file = os.open(path, os.O_RDONLY | _BINARY)
    try:
        content = os.read(file, size := os.fstat(file).st_size)
        while len(content) < size and (more := os.read(file, size)):
            content += more
        return content
    finally:
        os.close(file)


def _write(path: str, content: bytes | memoryview, lasting: bool) -> None:
    file, rest = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _BINARY, 0o666), memoryview(content).cast("B")
    try:
        while rest:
            rest = rest[os.write(file, rest) :]
        if lasting and len(content) >= 2**18 and sys.platform == "linux":
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(file)


def sync(path: Path) -> None:
    """Flush a local file, or a folder's list of names, where the system can."""
    try:
        # Windows flushes only what is open for writing, and in text mode that would cut off a final byte 0x1A.
        descriptor = os.open(path, os.O_RDWR | _BINARY if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF):
            raise


class _Keeper:
    pass


@dataclass(frozen=True)
class Lease:
    """The right to write to a scratch folder. The last run to acquire it holds it."""

    folder: Folder
    token: bytes = field(default_factory=lambda: uuid.uuid4().bytes)

    def acquire(self) -> None:
        self.folder.put("owner", self.token)

    def held(self) -> bool:
        return self.folder.get("owner") == self.token

    def check(self) -> None:
        if not self.held():
            raise StoppedError(
                f"{self.folder.url} is not this run's: another run has taken it over, or a worker cannot reach it. "
                "On a cluster, the output or the scratch folder must be shared by all workers."
            )
