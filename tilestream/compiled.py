"""The one way in which loops are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np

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
    njit = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(Function, njit(cache=True)(function))
    except RuntimeError:  # No folder for the cache can be written.
        return cast(Function, njit()(function))
