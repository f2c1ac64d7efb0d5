"""Turning stored pixels into a block with a validity mask, ready for kernels."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from tilestream.errors import TilestreamError
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window

FLOAT_LIMIT = 9e36
"""Floats beyond this are fill values, tagged or not: ±3.4e38, NetCDF's 9.97e36, and the infinities."""


def working_dtype(stored: DTypeLike) -> np.dtype:
    """The native dtype in which pixels are handed to kernels. Complex pixels become their amplitude."""
    dtype: np.dtype = np.dtype(stored)
    if dtype.kind not in "biufc":
        raise TilestreamError(f"Pixels must be numbers, and these are of type {dtype}.")
    if dtype.kind in "fc":
        return np.dtype(np.float32 if np.finfo(dtype).bits <= 32 else np.float64)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


def with_validity(
    stored: np.ndarray, nodata: Sequence[Sequence[float]], window: Window, valid: np.ndarray | None = None
) -> Block:
    """A block from (band, row, col) pixels and each band's nodata values. `valid` is changed in place."""
    if valid is None:
        valid = np.ones(window.shape, bool)
    for band, fills in zip(stored, nodata, strict=True):
        for fill in fills:
            if _can_hold(band.dtype, fill):
                valid &= band != band.dtype.type(fill)
    values = np.require(
        abs(stored) if stored.dtype.kind == "c" else stored, working_dtype(stored.dtype), ["C", "W", "A", "E"]
    )
    if values.dtype.kind == "f":
        for band in values:
            if not (band.max(initial=0) < FLOAT_LIMIT and band.min(initial=0) > -FLOAT_LIMIT):
                valid &= band < FLOAT_LIMIT
                valid &= band > -FLOAT_LIMIT
    return Block(values, valid, window)


def _can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind in "fc":
        return abs(value) <= float(np.finfo(dtype).max)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return math.isfinite(value) and value == int(value) and low <= value <= high
