"""Compiling loops with Numba, and caching the compiled code."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

wide = cast(Callable[[Any], int], np.int64)
"""Cast to int64 in a kernel. Numba's `int` would keep a narrow or unsigned type."""
_CHANGED = ImportError, AttributeError, TypeError
"""Raised if Numba's private classes are not as `_Cache` expects. Kernels are then compiled in each run."""


def kernel(function: Function) -> Function:
    """Compile a function so that it runs on dask's threads without the GIL.

    Pass it C-contiguous, writable arrays in native byte order: any other layout is compiled again. Call it through a
    module-level Python function, since a kernel placed in a task graph is compiled again on every worker.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """Inline a small part of a hot loop into its callers, which avoids reference counting of its arrays."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: str) -> Function:
    # NumPy's error model drops the test for division by zero, which would keep a loop from vectorising.
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled: Any = numba.njit(**settings)(function)
    with suppress(*_CHANGED):
        compiled._cache = _Cache(function, compiled._cache)
    return cast(Function, compiled)


class _Cache:
    """Replaces Numba's `cache=True`, which has three faults and no public way to fix them.

    It notices changes only to a kernel's own file, not to the kernels and constants that it uses. Processes that
    compile at the same time can give two signatures one file, so that the code for float32 runs on int32. And it loads
    its whole compiler before it reads a cached kernel, which takes half a second.
    """

    def __init__(self, function: Callable[..., Any], uncached: Any) -> None:
        self.function, self.uncached = function, uncached

    def __getattr__(self, name: str) -> Any:
        return getattr(self.uncached, name)

    @cached_property
    def files(self) -> Any:
        with suppress(RuntimeError, OSError, *_CHANGED):  # There may be no folder that can be written.
            from numba.core.caching import FunctionCache

            files: Any = FunctionCache(self.function)
            sources = [_digest(__file__), *_sources(self.function, set())]
            files._cache_file._source_stamp = stamp = hashlib.sha256(repr(sources).encode()).digest()
            files._cache_file = _LabelledFiles(files._cache_file, stamp)
            return files
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError, *_CHANGED):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return self.files and self.files._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError, *_CHANGED):
            self.files.save_overload(signature, result)


class _LabelledFiles:
    """A kernel's cache files, each labelled with the sources and the argument types that it was compiled for."""

    def __init__(self, files: Any, stamp: bytes) -> None:
        self.files, self.stamp = files, stamp

    def save(self, key: Any, code: Any) -> None:
        self.files.save(key, (self.stamp, key, code))

    def load(self, key: Any) -> Any:
        saved = self.files.load(key)
        return saved[2] if saved and saved[:2] == (self.stamp, key) else None


def _sources(function: Any, seen: set[Any]) -> Iterator[Any]:
    """What a kernel is compiled from: its file and the constants that it names, and those of its callees."""
    seen.add(function)
    yield _digest(function.__code__.co_filename)
    names = sorted(set(_names(function.__code__)))
    values = [function.__globals__.get(name) for name in names]
    values += [vars(one).get(name) for one in values if inspect.ismodule(one) and one is not np for name in names]
    for value in (getattr(one, "py_func", one) for one in values):
        if isinstance(value, FunctionType) and value not in seen:
            yield from _sources(value, seen)
        elif isinstance(value, int | float | str | tuple | np.generic | np.dtype | np.ndarray):
            yield value.tobytes() if isinstance(value, np.ndarray) else repr(value)
        elif isinstance(value, type):
            yield getattr(value, "_fields", None)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


@cache
def _digest(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()
