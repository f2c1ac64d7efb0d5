"""The memory that this process is allowed by a container, a batch system or `ulimit`."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from tilestream.engine.plan import MB

CGROUP_SHARE = 0.8
"""The rest is for the group's other processes, and for files that wait to be written."""
MAPPED_BYTES = 700 * MB
"""Address space that libraries take without making it resident."""
THREAD_BYTES = 9 * MB
"""Address space for each thread's stack."""
_M_ARENA_MAX = -8
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def group_allowance(root: Path = Path("/")) -> int | None:
    """What a run's processes may use together under cgroups of either version, if that is limited.

    `root` is where /proc and /sys are.
    """
    limits = [int(text) for file in _limit_files(root) if (text := _read(file).strip()).isdecimal()]
    return int(CGROUP_SHARE * min(limits)) if limits else None


def process_allowance(threads: int) -> int | None:
    """What a process of so many working threads may make resident under its own limits, if it has any."""
    if sys.platform == "win32":
        return None
    import resource

    # Linux does not enforce RLIMIT_RSS, but a batch system may state a job's memory in it.
    unused = {
        resource.RLIMIT_RSS: 0,
        resource.RLIMIT_DATA: threads * THREAD_BYTES,
        resource.RLIMIT_AS: MAPPED_BYTES + threads * THREAD_BYTES,
    }
    limits = [(resource.getrlimit(kind)[0], spare) for kind, spare in unused.items()]
    allowed = [max(limit - spare, 1) for limit, spare in limits if limit != resource.RLIM_INFINITY]
    if any(spare and limit != resource.RLIM_INFINITY for limit, spare in limits):
        _reserve_little()
    return min(allowed, default=None)


def _reserve_little() -> None:
    """Stop Arrow's allocator from reserving a gigabyte of address space, and glibc 64 MB for each thread."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_ARENA_MAX, 2)


def _limit_files(root: Path) -> Iterator[Path]:
    """The limit files of this process's cgroup and of its visible ancestors. All of them apply."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        with suppress(ValueError):
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, top, place in _mounts(root):
        if kind in groups:
            # A container often sees only its own cgroup, at the root of the mount, whatever path is reported.
            parts = groups[kind].relative_to(top).parts if groups[kind].is_relative_to(top) else ()
            for depth in range(1 if ".." in parts else len(parts) + 1):
                yield from (root.joinpath(place.lstrip("/"), *parts[:depth], name) for name in _LIMIT_FILES[kind])


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """Each mount's type, root and mount point."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        if match := re.match(r"(?:\S+ ){3}(\S+) (\S+) .*? - (\S+) ", line):
            top, place, kind = (
                re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), one) for one in match.groups()
            )
            yield kind, top, place


def _read(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace")
    return ""
