"""Bands computed from other bands: grey, normalised differences, physical values and a palette's colours."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.reading.bands import LIGHT, Band
from tilestream.reading.combined import Stack
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


def grey(rgb: Raster) -> Raster:
    return rgb.map(_grey, rgb.dtype)


def mean(bands: Raster) -> Raster:
    return bands.map(_mean, np.float64)


def normalised_difference(pair: Raster, first: Band, second: Band) -> Raster:
    """(first − second) / (first + second) of the physical values. It is nodata where their sum is zero."""
    return _Difference(pair, _conversion(first), _conversion(second))


def physical(raster: Raster, bands: tuple[Band, ...]) -> Raster:
    scales, offsets = np.array([(band.scale, band.offset) for band in bands]).T[..., None, None]
    return raster.map(partial(_physical, scales, offsets), np.float64, count=raster.count, spare=8 * raster.count)


def physical_values(stored: np.ndarray, bands: Sequence[Band]) -> np.ndarray:
    """(band, row, col) values on their bands' scales, as a new float32 array."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.float32)
        for plane, band in zip(values, bands, strict=True):
            if (band.scale, band.offset) != (1, 0):
                plane *= band.scale
                plane += band.offset
    return values


def colours(indices: Raster, palette: np.ndarray) -> Raster:
    """Red, green and blue from a table of (red, green, blue, alpha) rows. Transparent colours are nodata."""
    return indices.map(partial(_colours, np.ascontiguousarray(palette.T)), np.uint8, count=3, spare=10)


def _grey(block: Block) -> Block:
    values = np.empty((1, *block.window.shape), block.values.dtype)
    _weigh(block.values.reshape(3, -1), values.dtype.kind != "f", values.reshape(-1))
    return block._replace(values=values)


@kernel
def _weigh(rgb: np.ndarray, whole: bool, out: np.ndarray) -> None:
    for pixel in range(out.size):
        value = 0.298936 * rgb[0, pixel] + 0.587043 * rgb[1, pixel] + 0.114021 * rgb[2, pixel]
        out[pixel] = np.rint(value) if whole else value


def _mean(block: Block) -> Block:
    total = np.zeros((1, *block.window.shape))
    for band in block.values:
        np.add(total, band, out=total, where=block.valid)
    total /= len(block.values)
    return block._replace(values=total)


def _conversion(band: Band) -> tuple[float, float, float]:
    # Dark water is often slightly below zero, which would push the index beyond ±1 or flip its sign.
    signed = band.quantity == "reflectance" and abs(band.scale) < 1 and band.nodata
    minimum = abs(band.scale) / 2 if band.offset < 0 or signed else 0 if band.role in LIGHT else -np.inf
    return float(band.scale), float(band.offset), float(minimum)


class _Difference(Raster):
    def __init__(self, pair: Raster, first: tuple[float, float, float], second: tuple[float, float, float]) -> None:
        super().__init__(pair.shape, 1, np.float32, pair.layout.plus(5))
        # Sums of short integers are exact in float32, and so their quotient is the same as in float64.
        exact = pair.dtype.itemsize <= 2 and first[:2] == second[:2] == (1, 0)
        self.parent, self.terms = pair, np.array([first, second], np.float32 if exact else np.float64)
        self.key = object()

    def read(self, window: Window) -> Block:
        pair = self.parent
        # To stack two files' bands would take longer than the arithmetic.
        blocks = [part.read(window) for part in (pair.members if isinstance(pair, Stack) else [pair])]
        first, second = (band.astype(pair.dtype, copy=False).reshape(-1) for one in blocks for band in one.values)
        values, valid = np.empty((1, *window.shape), np.float32), blocks[0].valid & blocks[-1].valid
        if not _normalise(first, second, self.terms.copy(), values.reshape(-1)):
            valid &= np.isfinite(values[0])
        return Block(values, valid, window)


@kernel
def _normalise(first: np.ndarray, second: np.ndarray, terms: np.ndarray, out: np.ndarray) -> bool:
    """Say whether every quotient is finite."""
    (scale, offset, minimum), (other_scale, other_offset, other_least), not_finite = terms[0], terms[1], np.int32(0)
    real = terms.dtype.type
    for pixel in range(out.size):
        a = max(real(first[pixel]) * scale + offset, minimum)
        b = max(real(second[pixel]) * other_scale + other_offset, other_least)
        quotient = out[pixel] = np.float32((a - b) / (a + b))
        not_finite = np.int32(not_finite | (quotient - quotient != 0))
    return not not_finite


def _physical(scales: np.ndarray, offsets: np.ndarray, block: Block) -> Block:
    return block._replace(values=block.values * scales + offsets)


def _colours(table: np.ndarray, block: Block) -> Block:
    rgba = table.take(block.values[0], axis=1, mode="clip")
    return Block(rgba[:3], block.valid & (rgba[3] > 0), block.window)
