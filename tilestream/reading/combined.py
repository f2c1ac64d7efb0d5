"""Rasters made of others: band stacks, mosaics, and resampling onto another grid."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from operator import itemgetter

import numpy as np
from affine import Affine

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.reading.compositing import Composite
from tilestream.reading.resampling import Resampling
from tilestream.reading.warping import MAX_FACTOR, Enlarged, Reprojection, Warped, scale_of
from tilestream.tiling.raster import Block, Layout, Raster, StoredBands
from tilestream.tiling.window import Window


class Stack(Raster):
    """The bands of several rasters on one grid."""

    def __init__(self, parts: Sequence[Raster]) -> None:
        count, dtype = sum(part.count for part in parts), np.result_type(*{part.dtype for part in parts})
        layout = Layout.of_all([part.layout for part in parts]).plus(count * dtype.itemsize + 1)
        super().__init__(parts[0].shape, count, dtype, layout)
        self.members = parts

    def read(self, window: Window) -> Block:
        values, valid = np.empty((self.count, *window.shape), self.dtype), np.ones(window.shape, bool)
        start = 0
        for part in self.members:
            block = part.read(window)
            values[start : start + part.count] = block.values
            valid &= block.valid
            start += part.count
        return Block(values, valid, window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return ((part, window) for part in self.members)

    def pick(self, bands: Sequence[int]) -> Raster:
        homes = [(part, band) for part in self.members for band in range(part.count)]
        runs = groupby((homes[band] for band in bands), itemgetter(0))
        parts = [part.pick([band for _, band in run]) for part, run in runs]
        return parts[0] if len(parts) == 1 else Stack(parts)

    def overview(self, factor: float) -> Raster | None:
        parts = list(filter(None, (part.overview(factor) for part in self.members)))
        return Stack(parts) if len(parts) == len(self.members) and len({part.shape for part in parts}) == 1 else None


class OptionalBands(Raster):
    """Bands that no step asked for, and that must not stop a run. An unreadable window is nodata."""

    def __init__(self, parent: Raster) -> None:
        super().__init__(parent.shape, parent.count, parent.dtype, parent.layout)
        self.parent = parent

    def read(self, window: Window) -> Block:
        try:
            return self.parent.read(window)
        except TilestreamError:
            return Block(np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool), window)

    def stored_bands(self, window: Window, peek: bool = False) -> Iterator[tuple[StoredBands, Window]]:
        with suppress(TilestreamError):  # A product's files are opened only when they are asked about.
            yield from self.parent.stored_bands(window, peek)

    def pick(self, bands: Sequence[int]) -> Raster:
        return OptionalBands(self.parent.pick(bands))


def rolled(raster: Raster, windows: Sequence[Window]) -> Raster:
    """Merge windows that are 360 degrees apart into the first of them."""
    places = [raster.frame.shifted(-window.top, -window.left) for window in windows]
    return Composite(windows[0].shape, [raster] * len(places), places)


def aligned(raster: Raster, grid: Grid, target: Grid, resampling: Resampling = "nearest") -> Raster:
    """A raster on another grid. What it does not cover is nodata. Pixels that coincide are not resampled."""
    (rows, cols), factor = grid.shape, round(grid.resolution[0] / target.resolution[0])
    if 1 < factor <= MAX_FACTOR and resampling in ("nearest", "mode", "average"):
        finer = Grid((rows * factor, cols * factor), grid.transform @ Affine.scale(1 / factor), grid.crs)
        if target.locate(finer):
            raster, grid = Enlarged(raster, factor), finer
    place = target.locate(grid)
    if place is not None and not (grid.geographic and target.covers(grid.bounds) not in ([place], [])):
        return raster if place == Window.whole(target.shape) else Composite(target.shape, [raster], [place])
    scale = scale_of(Reprojection(grid, target))
    if min(scale) >= 2 and resampling not in ("nearest", "mode") and (coarse := raster.overview(min(scale))):
        transform = grid.transform @ Affine.scale(cols / coarse.shape[1], rows / coarse.shape[0])
        return aligned(coarse, Grid(coarse.shape, transform, grid.crs), target, resampling)
    return Warped(raster, Reprojection(grid, target), resampling, scale)
