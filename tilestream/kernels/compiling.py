"""The one way in which loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

wide = cast(Callable[[Any], int], np.int64)
"""In a kernel, an integer as 64 signed bits. Numba's `int` would keep its narrow or unsigned type."""


def kernel(function: Function) -> Function:
    """Compile a function so that it runs on dask's threads without the GIL.

    Hand it C-contiguous, writable arrays in native byte order: any other layout compiles anew. Reach it through a
    module-level Python function, since a kernel placed in a task graph is compiled again on every worker.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """Compile a small part of a hot loop into its callers, which spares the reference counting of its arrays."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: str) -> Function:
    # NumPy's error model drops the test for division by zero, which would keep a loop from vectorising.
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled: Any = numba.njit(**settings)(function)
    compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Cache(NullCache):
    """Numba's `cache=True`, less half a second of every run.

    A kernel's cache is found when it is first called, not on import. And Numba would load all that it needs for
    compiling, with SciPy's linear algebra, before it reads a kernel that is compiled already.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def files(self) -> FunctionCache | None:
        with suppress(RuntimeError):  # No folder for the cache can be written.
            files: Any = FunctionCache(self.function)
            files._cache_file = _Labelled(files._cache_file)
            return files
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with suppress(OSError):
            return self.files and self.files._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self.files:
            self.files.save_overload(signature, result)


class _Labelled:
    """A kernel's cached files, each of which says what it holds.

    Processes that compile at once can give two types of argument one file. Numba would then run the code for float32
    on int32, with no error.
    """

    def __init__(self, files: Any) -> None:
        self.files = files

    def save(self, key: Any, code: Any) -> None:
        self.files.save(key, (self.files._source_stamp, key, code))

    def load(self, key: Any) -> Any:
        saved = self.files.load(key)
        return saved[2] if saved and saved[:2] == (self.files._source_stamp, key) else None
