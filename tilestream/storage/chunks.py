"""Arrays kept as compressed chunk files, which tasks write and read with no shared state.

The files are those of a Zarr array. Its metadata is added only when a result is complete, so that no program can open
an unfinished one, and a task compresses on its own thread instead of queueing for Zarr's event loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numcodecs.zstd import Zstd
from numpy.typing import DTypeLike

from tilestream.errors import StoppedError
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Block, Layout, Raster
from tilestream.tiling.window import Shape, Tiling, Window


@dataclass(frozen=True)
class Layer:
    """The declaration of an array that a pass writes."""

    dtype: DTypeLike
    description: str = ""
    kind: Literal["classes", "mask", "ids", "values"] = "values"
    """How to draw it: a few classes, 1 and 0, any number of ids over a background of 0, or a continuous quantity."""
    count: int = 1
    """Its bands. A published array with several must name them."""
    factor: int = 1
    """A scratch array may be this many times coarser than the scene, if no coarse pixel spans two tiles."""
    bands: Sequence[str] = ()
    """A name for each band, which may be empty. With these it is stored as (band, row, col), and else as (row, col)."""
    scales: Sequence[Sequence[float]] = ()
    """The scale and the offset of each band, where they are known."""
    fill: float | None = None
    """The nodata value of integers, in place of their type's largest. NaN says that they have none."""

    @property
    def shown(self) -> list[int]:
        """The bands for a picture: red, green and blue by name, or else the first three, or else the first."""
        names = [name.lower() for name in self.bands]
        colours = [names.index(name) for name in ("red", "green", "blue") if name in names]
        return colours if len(colours) == 3 else [0, 1, 2] if len(names) >= 3 and not any(names) else [0]

    @property
    def marks_nodata(self) -> bool:
        return self.fill is None or not np.isnan(self.fill)

    @property
    def nodata(self) -> float:
        dtype: np.dtype = np.dtype(self.dtype)
        if self.fill is not None:
            return self.fill
        return np.nan if dtype.kind == "f" else int(np.iinfo(dtype).max)

    @property
    def padding(self) -> float:
        return self.nodata if self.marks_nodata else 0

    def has_data(self, values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values) if values.dtype.kind == "f" else values != self.nodata


def label_dtype(highest: int) -> np.dtype:
    """The smallest unsigned dtype that holds labels up to `highest`, with its largest value free for nodata."""
    return np.dtype(np.min_scalar_type(int(highest) + 1).name)  # By name, since Zarr knows only one of two uint64s.


@dataclass(frozen=True)
class Encoding:
    side: int
    """The side of a chunk, where the tile allows it."""
    level: int
    """Zstandard's compression level."""
    key: str = "{}.{}"


# Scratch chunks are small because halos cut into them, and lightly compressed because they are short-lived.
SCRATCH = Encoding(side=512, level=-5)
_FASTEST = Encoding(side=512, level=-1000)
"""Almost as fast as a copy, but still compresses uniform data."""


class ChunkedArray(Raster):
    """An array whose chunks nest in the tiles that write it. Read as a raster, its layer's nodata is not valid."""

    def __init__(self, folder: Folder, layer: Layer, tiling: Tiling, encoding: Encoding = SCRATCH) -> None:
        dtype = np.dtype(layer.dtype)
        if layer.factor > 1:
            shape, tile = (Window.whole(one).coarser(layer.factor).shape for one in (tiling.shape, tiling.tile))
            tiling, encoding = Tiling(shape, tile), SCRATCH if folder.remote else _FASTEST
        super().__init__(tiling.shape, layer.count, dtype, Layout(layer.count * dtype.itemsize + 2))
        self.folder, self.layer, self.encoding, self.key = folder, layer, encoding, folder.url
        self.chunks = Tiling(tiling.shape, chunk_shape(tiling, encoding.side))

    def write(self, tile: Window, values: np.ndarray) -> None:
        tile = tile.coarser(self.layer.factor)
        values = values.reshape(self.count, *tile.shape).astype(self.dtype, casting="safe", copy=False)
        for chunk in self.chunks.touching(tile):
            part = values[:, *chunk.inside(tile)]
            if chunk.shape != self.chunks.tile:
                whole = np.full((self.count, *self.chunks.tile), self.layer.padding, self.dtype)
                whole[:, : chunk.shape[0], : chunk.shape[1]] = part
                part = whole
            for name, bands in self._files(chunk):
                content = Zstd(self.encoding.level).encode(np.ascontiguousarray(part[bands]))
                self.folder.put(name, content, lasting=self.encoding not in (SCRATCH, _FASTEST))

    def values(self, window: Window) -> np.ndarray:
        """A window's pixels as (band, row, col), without a validity mask."""
        values = np.empty((self.count, *window.shape), self.dtype)
        for chunk in self.chunks.touching(window):
            if chunk == window and chunk.shape == self.chunks.tile:
                return self._load(chunk)
            shared = chunk.overlap(window)
            values[:, *shared.inside(window)] = self._load(chunk)[:, *shared.inside(chunk)]
        return values

    def read(self, window: Window) -> Block:
        values = self.values(window)
        valid = self.layer.has_data(values).all(axis=0) if self.layer.bands else self.layer.has_data(values[0])
        return Block(values, np.asarray(valid), window)

    def _load(self, chunk: Window) -> np.ndarray:
        values = np.empty((self.count, *self.chunks.tile), self.dtype)
        for name, bands in self._files(chunk):
            if not (content := self.folder.get(name)):
                raise StoppedError(f"{self.folder.url} has lost its {chunk}. Delete the output and start again.")
            Zstd().decode(content, values[bands])
        return values

    def _files(self, chunk: Window) -> list[tuple[str, slice]]:
        """The name of each of a chunk's files, and its bands. Named bands have a file each."""
        key, place = self.encoding.key, self.chunks.position(chunk)
        if not self.layer.bands:
            return [(key.format(*place), slice(None))]
        return [((key + key[-3:]).format(band, *place), slice(band, band + 1)) for band in range(self.count)]

    @property
    def zarr_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Its shape and that of its chunks, as Zarr has them."""
        if self.layer.bands:
            return (self.count, *self.shape), (1, *self.chunks.tile)
        return self.shape, self.chunks.tile


def chunk_shape(tiling: Tiling, side: int) -> Shape:
    rows = _chunk_length(tiling.tile[0], tiling.shape[0], side)
    # Tiles of a few long rows get longer chunks, to keep the number of files down.
    return rows, _chunk_length(tiling.tile[1], tiling.shape[1], side * max(1, min(side // rows, 4)))


def _chunk_length(tile: int, scene: int, wanted: int) -> int:
    if tile >= scene:
        return min(scene, wanted)
    return next((length for length in range(min(tile, wanted), wanted // 4, -1) if tile % length == 0), tile)
