"""Rasters made of others: band stacks, mosaics, and resampling onto another grid."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np
from affine import Affine

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.reading.warping import MAX_FACTOR, Enlarged, Reprojection, Warped
from tilestream.tiling.raster import Block, Layout, Raster, StoredBands
from tilestream.tiling.window import Shape, Window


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


class Mosaic(Raster):
    """Rasters placed in windows of one grid. Where they overlap, the later one's valid pixels lie on top."""

    def __init__(self, shape: Shape, parts: Sequence[Raster], places: Sequence[Window]) -> None:
        count, dtype = parts[0].count, np.result_type(*{part.dtype for part in parts})
        layouts = [part.layout for part in parts]
        pixel_bytes = max(layout.pixel_bytes for layout in layouts) + count * dtype.itemsize + 1
        super().__init__(shape, count, dtype, replace(Layout.of_all(layouts), pixel_bytes=pixel_bytes))
        self.members, self.places = parts, np.array(places)

    def read(self, window: Window) -> Block:
        values, valid = np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool)
        for part, own, shared in self._meeting(window):
            block = part.read(own)
            np.copyto(values[:, *shared.inside(window)], block.values, where=block.valid)
            valid[shared.inside(window)] |= block.valid
        return Block(values, valid, window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return ((part, own) for part, own, _ in self._meeting(window))

    def _meeting(self, window: Window) -> Iterable[tuple[Raster, Window, Window]]:
        """Each part that overlaps a window, with the overlap in the part's own pixels and in the mosaic's."""
        meets = (self.places[:, :2] < window[2:]).all(axis=1) & (self.places[:, 2:] > window[:2]).all(axis=1)
        for number in np.flatnonzero(meets).tolist():
            place = Window(*self.places[number].tolist())
            shared = place.overlap(window)
            yield self.members[number], shared.shifted(-place.top, -place.left), shared

    def pick(self, bands: Sequence[int]) -> Raster:
        return Mosaic(self.shape, [part.pick(bands) for part in self.members], [Window(*row) for row in self.places])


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
    return Mosaic(windows[0].shape, [raster] * len(places), places)


def aligned(raster: Raster, grid: Grid, target: Grid) -> Raster:
    """A raster on another grid. What it does not cover is nodata."""
    if 1 < (factor := round(grid.resolution[0] / target.resolution[0])) <= MAX_FACTOR:
        rows, cols = grid.shape
        finer = Grid((rows * factor, cols * factor), grid.transform @ Affine.scale(1 / factor), grid.crs)
        if target.locate(finer):
            raster, grid = Enlarged(raster, factor), finer
    place = target.locate(grid)
    if place is None or (grid.geographic and target.covers(grid.bounds) not in ([place], [])):
        return Warped(raster, Reprojection(grid, target))
    return raster if place == Window.whole(target.shape) else Mosaic(target.shape, [raster], [place])
