"""NumPy, dask and lazily indexed arrays as scenes."""

import math
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from tilestream.errors import StoppedError, TilestreamError, if_imported, warn
from tilestream.geo.grid import Grid
from tilestream.reading.bands import RGB, Band, named
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.validity import with_validity, working_dtype
from tilestream.tiling.raster import Access, Block, Cost, Layout, Raster, StoredBands
from tilestream.tiling.window import Window


@dataclass(frozen=True, eq=False)
class Cube:
    """An array of two or three axes that can be sliced."""

    data: Any
    axes: tuple[int, ...]
    """Its axis of bands, if it has one, then those of rows and of columns."""
    fills: tuple[float, ...] = ()
    chunks: tuple[int, ...] | None = None
    """The shape that is stored or computed at once; None for an array in memory."""
    name: str = "the array"
    recast: np.dtype | None = None
    """The true type of its integers. Classic NetCDF stores unsigned ones as signed."""
    valid_range: tuple[float, float] | None = None
    remote: bool = False

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype if self.recast is None else self.recast)

    def load(self, bands: Sequence[int], window: Window) -> np.ndarray:
        span = range(min(bands), max(bands) + 1)
        key = dict(zip(reversed(self.axes), reversed((slice(span.start, span.stop), *window.slices)), strict=False))
        part = self.data[tuple(key[axis] for axis in sorted(key))]
        try:
            with files_kept_open():
                pixels = _computed(part) if is_dask_collection(part) else np.asanyarray(part)
        except (OSError, RuntimeError) as error:
            raise StoppedError(f"Cannot read {window} of {self.name}: {error}.") from error
        pixels = pixels.astype(self.dtype, copy=False).transpose(self.axes).reshape(-1, *window.shape)
        return pixels if list(bands) == list(span) else pixels[[band - span.start for band in bands]]


def _computed(part: Any) -> np.ndarray:
    distributed = if_imported("distributed")
    if distributed and distributed.futures_of(part):  # It was persisted, so its chunks lie on the workers.
        with suppress(ValueError):
            distributed.get_worker()
            with distributed.worker_client() as client:
                return np.asanyarray(client.compute(part).result())
        return np.asanyarray(part.compute())
    # The caller is a task already, so this part of the user's graph runs within it.
    return np.asanyarray(part.compute(scheduler="synchronous"))


class ArrayRaster(Raster):
    def __init__(self, cube: Cube, bands: Sequence[int] | None = None, token: str | None = None) -> None:
        *count, rows, cols = (cube.data.shape[axis] for axis in cube.axes)
        self.cube, self.bands = cube, list(range(math.prod(count)) if bands is None else bands)
        self.token = token or uuid.uuid4().hex
        self.key = (self.token, *self.bands)
        dtype, span = working_dtype(cube.dtype), max(self.bands) - min(self.bands) + 1
        layout = Layout((2 * span + len(self.bands)) * max(dtype.itemsize, cube.data.dtype.itemsize) + 2)
        if cube.chunks is None:
            layout = replace(layout, access=Access.MEMORY)
        else:
            block = cube.chunks[cube.axes[-2]], cube.chunks[cube.axes[-1]]
            depth = max(span, cube.chunks[cube.axes[0]]) if count else 1
            layout = replace(layout, block=block, block_bytes=math.prod(block) * depth * cube.data.dtype.itemsize)
        super().__init__((rows, cols), len(self.bands), dtype, layout)
        cost = Cost.NONE if math.prod(layout.block) == 1 else Cost.REMOTE if cube.remote else Cost.HIGH
        self.parent = StoredBands(self.token, cube.load, self.bands, self.shape, cube.dtype, layout.block, cost)

    def pick(self, bands: Sequence[int]) -> Raster:
        return ArrayRaster(self.cube, [self.bands[band] for band in bands], self.token)

    def read(self, window: Window) -> Block:
        stored = self.parent.read(window).values
        if self.cube.valid_range:
            stored = np.ma.masked_outside(stored, *self.cube.valid_range, copy=False)
        valid = ~np.ma.getmaskarray(stored).any(axis=0) if np.ma.is_masked(stored) else None
        valid = valid if valid is None else np.ascontiguousarray(valid)
        return with_validity(np.ma.getdata(stored), [self.cube.fills] * self.count, window, valid)


def open_array(array: Any, reading: Reading) -> Scene:
    """Open an array whose axes have no names."""
    if array.ndim not in (2, 3):
        raise TilestreamError(f"A scene has two axes, or three with bands, and this array has shape {array.shape}.")
    axes = (0, 1) if array.ndim == 2 else band_axes(array.shape)
    scene = cube_scene(Cube(array, axes, reading.fills(), stored_chunks(array)))
    return replace(as_rgb_if_plain(scene), masks=("mask",) * np.ma.isMaskedArray(array))


def cube_scene(cube: Cube) -> Scene:
    if not math.prod(cube.data.shape):
        raise TilestreamError(f"The scene is empty: {cube.name} has shape {cube.data.shape}.")
    if cube.data.dtype.kind == "c":
        warn(f"The pixels of {cube.name} are complex numbers, so their amplitude is used.")
    if is_dask_collection(cube.data):
        _check_graph(getattr(cube.data, "data", cube.data))
    raster = ArrayRaster(cube)
    bands = (Band(nodata=next(iter(cube.fills), None)),) * raster.count
    return Scene(cube.name, raster, Grid.plain(raster.shape), bands, origins=(cube.data,))


def stored_chunks(array: Any) -> tuple[int, ...] | None:
    return getattr(array, "chunksize", None) or getattr(array, "chunks", None)


def band_axes(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Tell (band, row, col) from (row, col, band) by the lengths alone."""
    first, middle, last = shape
    if first <= max(4, min(middle, last)) and not (last in (3, 4) and first == middle > last):
        return 0, 1, 2
    if last <= 4 or (last < min(first, middle)):
        return 2, 0, 1
    if middle == last:
        return 0, 1, 2
    raise TilestreamError(
        f"Cannot tell which axis of an array of shape {shape} holds the bands. "
        "Name its axes: xarray.DataArray(array, dims=('band', 'y', 'x'))."
    )


def as_rgb_if_plain(scene: Scene) -> Scene:
    """Three unnamed uint8 bands are taken as RGB, as GDAL also assumes when it saves them."""
    plain = scene.raster.count == 3 and scene.raster.dtype == np.uint8 and not any(band.name for band in scene.bands)
    return replace(scene, bands=named(scene.bands, RGB)) if plain else scene


def _check_graph(array: Any) -> None:
    if array.npartitions < 32:
        return
    corner = array.blocks[(0,) * array.ndim]
    if len(corner.dask.cull(set(corner.to_delayed(optimize_graph=False).flat[0].__dask_keys__()))) > max(
        array.npartitions, 64
    ):
        warn(
            "Each chunk of this dask array depends on much of the rest, which every tile will compute again. "
            "Compute statistics such as its mean beforehand, or save it with to_zarr and give the store."
        )
