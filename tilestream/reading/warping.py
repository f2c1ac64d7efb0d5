"""One grid brought onto another.

Each target pixel's position in the source is interpolated on a lattice that is fixed to the target grid and exact at
its nodes. So a pixel does not depend on the window that it is read in, as with GDAL's approximate transformer.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tilestream.geo.crs import same_crs, transformer
from tilestream.geo.grid import Grid
from tilestream.kernels.compiling import kernel
from tilestream.reading.resampling import Resampling, footprint, reach, resample
from tilestream.tiling.raster import Access, Block, Raster
from tilestream.tiling.window import Window

LATTICE = 16
"""The target pixels from one node to the next."""
MAX_ERROR = 0.02
"""In source pixels. Where a lattice twice as coarse would err by more, every pixel is transformed exactly."""
MIN_SOURCE_PIXELS = 2**20
"""A read of the source is split until it has no more pixels than this, or than twice the window that was asked for."""
MAX_FACTOR = 16


class Placement(Protocol):
    """Where the pixels of a target grid come from."""

    @property
    def target(self) -> Grid: ...

    def exact(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The source's rows and columns at some of the target's. A pixel's centre has halves."""

    def sources(self, window: Window) -> list[Window]:
        """Windows that hold all that a window of the target lies on. They may reach beyond the source's frame."""


@dataclass(frozen=True)
class Reprojection:
    grid: Grid
    target: Grid

    def exact(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.target.to_map(rows, cols)
        if self.grid.crs and self.target.crs and not same_crs(self.grid.crs, self.target.crs):
            x, y = transformer(self.target.crs, self.grid.crs).transform(x, y)
        with np.errstate(invalid="ignore"):  # A point may be off the globe.
            return self.grid.to_pixels(x, y)

    def sources(self, window: Window) -> list[Window]:
        return self.grid.covers(self.target.crop(window).bounds, self.target.crs)


def positions(placement: Placement, window: Window) -> np.ndarray:
    """The source's rows and columns at the centres of a window's pixels, as (2, row, col)."""
    squares = window.coarser(2 * LATTICE)
    axes = (LATTICE * np.arange(2 * start, 2 * stop + 1) + 0.5 for start, stop in (squares[::2], squares[1::2]))
    nodes, found = np.array(placement.exact(*np.meshgrid(*axes, indexing="ij"))), np.empty((2, *window.shape))
    corner = squares.finer(2 * LATTICE)
    for lattice, plane in zip(nodes, found, strict=True):
        _interpolate(lattice, window.top - corner.top, window.left - corner.left, plane)
    if (bent := _bent(nodes)).any():
        everywhere = bent.repeat(2 * LATTICE, 0).repeat(2 * LATTICE, 1)[window.inside(corner)]
        rows, cols = everywhere.nonzero()
        found[:, rows, cols] = placement.exact(rows + (window.top + 0.5), cols + (window.left + 0.5))
    return found


def _bent(nodes: np.ndarray) -> np.ndarray:
    """Which squares of two by two cells are not straight, as at a pole, the antimeridian or the edge of a map."""
    with np.errstate(invalid="ignore"):
        down = ~(abs(nodes[:, :-2:2] + nodes[:, 2::2] - 2 * nodes[:, 1::2]) <= 2 * MAX_ERROR).all(axis=0)
        across = ~(abs(nodes[..., :-2:2] + nodes[..., 2::2] - 2 * nodes[..., 1::2]) <= 2 * MAX_ERROR).all(axis=0)
    return down[:, :-2:2] | down[:, 1::2] | down[:, 2::2] | across[:-2:2] | across[1::2] | across[2::2]


@kernel
def _interpolate(nodes: np.ndarray, top: int, left: int, found: np.ndarray) -> None:
    line, shares = np.empty((nodes.shape[1] - 1) * LATTICE), np.arange(LATTICE) / LATTICE
    for row in range(len(found)):
        upper, share = (top + row) // LATTICE, shares[(top + row) % LATTICE]
        knots = nodes[upper] + share * (nodes[upper + 1] - nodes[upper])
        for cell in range(knots.size - 1):
            start, rise = knots[cell], knots[cell + 1] - knots[cell]
            for step in range(LATTICE):
                line[cell * LATTICE + step] = start + rise * shares[step]
        for col in range(found.shape[1]):
            found[row, col] = line[left + col]


@kernel
def _extent(rows: np.ndarray, cols: np.ndarray, near: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The window of the positions that lie in `near`."""
    top, left, bottom, right = float(near[2]), float(near[3]), float(near[0]), float(near[1])
    for n in range(rows.size):
        row, col = rows[n], cols[n]
        if (row >= near[0]) & (row < near[2]) & (col >= near[1]) & (col < near[3]):
            top, left, bottom, right = min(top, row), min(left, col), max(bottom, row), max(right, col)
    return int(np.floor(top)), int(np.floor(left)), int(np.floor(bottom)) + 1, int(np.floor(right)) + 1


def scale_of(placement: Placement) -> tuple[float, float]:
    """How many source pixels a target pixel spans, down and across the source: the median over the target."""
    rows, cols = np.meshgrid(*(np.linspace(0.1, 0.9, 5) * length for length in placement.target.shape))
    here = np.array(placement.exact(rows, cols))
    with np.errstate(invalid="ignore"):
        steps = [np.array(placement.exact(rows + down, cols + 1 - down)) - here for down in (0, 1)]
        spans = np.sqrt(steps[0] ** 2 + steps[1] ** 2).reshape(2, -1)
    spans = spans[:, np.isfinite(spans).all(axis=0)]
    down, across = np.median(spans, axis=1).round(6).tolist() if spans.size else (1.0, 1.0)
    return max(down, 1e-6), max(across, 1e-6)


class Warped(Raster):
    def __init__(
        self,
        parent: Raster,
        placement: Placement,
        method: Resampling = "nearest",
        scale: tuple[float, float] | None = None,
    ) -> None:
        self.parent, self.placement, self.method, self.scale = parent, placement, method, scale or scale_of(placement)
        self.width, stored = footprint(method, self.scale), parent.layout
        # Its positions, what is read of the source, and its pixels as they are sampled and as they are put together.
        pixel_bytes = 17 + 2 * min(math.prod(self.scale), 1) * stored.pixel_bytes + 2 * (parent.pixel_bytes + 1)
        task_bytes = stored.task_bytes + int(MIN_SOURCE_PIXELS * stored.pixel_bytes)
        layout = replace(stored, pixel_bytes=pixel_bytes, task_bytes=task_bytes, access=max(stored.access, Access.SLOW))
        super().__init__(placement.target.shape, parent.count, parent.dtype, replace(layout, block=(1, 1)))

    def pick(self, bands: Sequence[int]) -> Raster:
        return Warped(self.parent.pick(bands), self.placement, self.method, self.scale)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        margin = reach(self.method, self.width) + 2
        sources = (one.grown(margin + max(one.shape) // 100) for one in self.placement.sources(window))
        return ((self.parent, source) for one in sources if (source := one.overlap(self.parent.frame)).pixels)

    def read(self, window: Window) -> Block:
        return self._sampled(window, positions(self.placement, window), max(2 * window.pixels, MIN_SOURCE_PIXELS))

    def _sampled(self, window: Window, places: np.ndarray, limit: int) -> Block:
        margin, (rows, cols) = reach(self.method, self.width), np.ascontiguousarray(places).reshape(2, -1)
        source = Window(*_extent(rows, cols, self.parent.frame.grown(margin)[:]))
        source = source.grown(margin + 1).overlap(self.parent.frame) if source.pixels else source
        if 0 < source.pixels <= limit or (source.pixels and window.pixels == 1):
            return resample(self.parent.read(source), rows, cols, self.method, self.width, window)
        values, valid = np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool)
        for half in _halves(window) if source.pixels else ():
            place = half.inside(window)
            values[:, *place], valid[place], _ = self._sampled(half, places[:, *place], limit)
        return Block(values, valid, window)


def _halves(window: Window) -> list[Window]:
    if window.shape[0] >= window.shape[1]:
        return window.strips(2)
    middle = (window.left + window.right) // 2
    return [window._replace(right=middle), window._replace(left=middle)]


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
