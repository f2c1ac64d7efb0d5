"""Warping to another grid by nearest neighbour resampling, which invents no value and does not spread nodata."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import Resampling, reproject

from tilestream.errors import FILTERS
from tilestream.geo.grid import Grid
from tilestream.tiling.raster import Access, Block, Layout, Raster
from tilestream.tiling.window import Tiling, Window

CELL = 512
MAX_FACTOR = 16


class Placement(Protocol):
    """Where the pixels of a target grid come from."""

    @property
    def target(self) -> Grid: ...

    def sources(self, cell: Window) -> list[Window]:
        """The source windows that a cell of the target needs. They may extend beyond the source."""

    def nearest(self, source: Window, cell: Window) -> np.ndarray:
        """For each pixel of a cell, its flat index in a source window, or -1. All bands and the mask share this."""


@dataclass(frozen=True)
class Reprojection:
    """A placement by GDAL's warper."""

    grid: Grid
    target: Grid

    def sources(self, cell: Window) -> list[Window]:
        return [window.grown(1) for window in self.grid.covers(self.target.crop(cell.grown(1)).bounds, self.target.crs)]

    def nearest(self, source: Window, cell: Window) -> np.ndarray:
        places = np.arange(source.pixels, dtype=np.int32).reshape(source.shape)
        nearest = np.empty(cell.shape, np.int32)
        either = self.grid.crs or self.target.crs or CRS.from_epsg(3857)
        with FILTERS:
            reproject(
                places,
                nearest,
                src_transform=self.grid.crop(source).transform,
                src_crs=self.grid.crs or either,
                dst_transform=self.target.crop(cell).transform,
                dst_crs=self.target.crs or either,
                dst_nodata=-1,
                resampling=Resampling.nearest,
            )
        return nearest


class Warped(Raster):
    """A warped raster. Transforms are approximated per request, so it is always warped in the same cells."""

    def __init__(self, parent: Raster, placement: Placement) -> None:
        self.parent, self.placement, shape = parent, placement, placement.target.shape
        self.cells = Tiling(shape, (CELL, CELL))
        middle = self.cells[0].shifted(*(max(n - CELL, 0) // 2 for n in shape))
        sample = middle if placement.sources(middle) else Window.whole(shape)
        density = max((source.pixels for source in placement.sources(sample)), default=0) / sample.pixels
        cell_bytes = int(middle.pixels * (density * (parent.layout.pixel_bytes + 4) + 16))
        pixel_bytes = density * parent.layout.pixel_bytes + parent.pixel_bytes + 1
        block_bytes, access = max(parent.layout.block_bytes, cell_bytes), max(parent.layout.access, Access.SLOW)
        super().__init__(shape, parent.count, parent.dtype, Layout(pixel_bytes, self.cells.tile, block_bytes, access))

    def pick(self, bands: Sequence[int]) -> Raster:
        return Warped(self.parent.pick(bands), self.placement)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        cells = Window(*(edge // CELL * CELL for edge in window[:2]), *(edge + -edge % CELL for edge in window[2:]))
        sources = (one.grown(2).overlap(self.parent.frame) for one in self.placement.sources(cells.overlap(self.frame)))
        return ((self.parent, source) for source in sources if source.pixels)

    def read(self, window: Window) -> Block:
        values, valid = np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool)
        pairs = [
            (cell, source)
            for cell in self.cells.touching(window)
            for wanted in self.placement.sources(cell)
            if (source := wanted.overlap(self.parent.frame)).pixels
        ]
        # One read serves all the cells, unless they are rotated or far apart in the source.
        whole = Window.around(source for _, source in pairs) if pairs else window
        compact = pairs and whole.pixels <= 1.1 * sum(source.pixels for _, source in pairs)
        everything = self.parent.read(whole) if compact else None
        for cell, source in pairs:
            block, shared = everything.crop(source) if everything else self.parent.read(source), cell.overlap(window)
            if not block.valid.any():
                continue
            nearest = self.placement.nearest(source, cell)[shared.inside(cell)]
            found = nearest >= 0
            taken = block.values.reshape(self.count, -1).take(nearest, axis=1)
            np.copyto(values[:, *shared.inside(window)], taken, where=found)
            np.copyto(valid[shared.inside(window)], block.valid.take(nearest), where=found)
        return Block(values, valid, window)


class Enlarged(Raster):
    """Upsampling by a whole factor, as for a product's 20 m bands on its 10 m grid. This needs no warper."""

    def __init__(self, parent: Raster, factor: int) -> None:
        (rows, cols), (down, across) = parent.shape, parent.layout.block
        layout = replace(parent.layout, block=(down * factor, across * factor)).plus(parent.pixel_bytes + 1)
        super().__init__((rows * factor, cols * factor), parent.count, parent.dtype, layout)
        self.parent, self.factor = parent, factor

    def pick(self, bands: Sequence[int]) -> Raster:
        return Enlarged(self.parent.pick(bands), self.factor)

    def parts(self, window: Window) -> list[tuple[Raster, Window]]:
        factor = self.factor
        return [(self.parent, Window(*(n // factor for n in window[:2]), *(-(-n // factor) for n in window[2:])))]

    def read(self, window: Window) -> Block:
        [(_, source)] = self.parts(window)
        block = self.parent.read(source)
        rows = np.arange(window.top, window.bottom) // self.factor - source.top
        cols = np.arange(window.left, window.right) // self.factor - source.left
        values, valid = (part.take(cols, axis=-1).take(rows, axis=-2) for part in (block.values, block.valid))
        return Block(values, valid, window)
