"""Locks on files, which the system frees when a process dies."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tilestream.storage.paths import WINDOWS

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}


@contextmanager
def file_lock(path: Path, timeout: float) -> Iterator[bool]:
    """Yield whether the lock is held: not on a drive without locks. Raise TimeoutError if it is taken."""
    from filelock import FileLock

    lock = FileLock(path)
    try:
        lock.acquire(timeout, poll_interval=0.002)
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        if WINDOWS:  # Windows cannot delete a locked file. Elsewhere, deleting an unlocked one is not safe.
            lock.release()
        with suppress(OSError):
            path.unlink()
        lock.release()
