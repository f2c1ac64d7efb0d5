"""The work on one tile: its zones are found and measured, on a finer grid where the zones or the classes have one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tilestream.engine.passes import TileResult
from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.joining.ordering import Rows, save_slabs
from tilestream.methods.histogram import Histogram, merge_histograms
from tilestream.methods.labelling import Runs, paint
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.rasterize import Rasterized
from tilestream.steps.shared.zones.runs import Coverage, Zones, feature_zones
from tilestream.steps.shared.zones.statistics import ZoneStatistics
from tilestream.steps.zonal.bands import MeasuredBands
from tilestream.steps.zonal.classes import ClassCodes
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Tiling, Window

COUNTED = Layer(np.uint8, "1 where a pixel counts in a zone", "mask")
FINE_SIDE = 512
"""A tile is worked through in windows of this many pixels of a finer grid."""
Summary = tuple[bool, Histogram | None]
"""Whether any pixel is valid, and the classes that were seen."""


def merge_summaries(this: Summary, that: Summary) -> Summary:
    return this[0] or that[0], merge_histograms(this[1], that[1]) if this[1] and that[1] else this[1] or that[1]


def factor_of(other: Scene | None, grid: Grid) -> int:
    """Into how many parts another input divides each side of the scene's pixels."""
    return other.grid.shape[0] // grid.shape[0] if other else 1


@dataclass(frozen=True)
class ZoneTiles:
    grid: Grid
    measurer: ZoneStatistics
    bands: MeasuredBands
    zones: Scene
    classes: Scene | None
    background: int | None
    coverage: Coverage
    outlined: bool
    store: Records

    def measure(self, tile: Window) -> TileResult:
        block, counted = self.measurer.raster.read(tile), np.zeros(tile.shape, np.uint8)
        raster = self.zones.raster
        summary: Summary = bool(block.valid.any()), None
        features = raster.placed(tile, self.coverage == "centre") if isinstance(raster, Rasterized) else None

        def partial_sums() -> Iterator[Rows]:
            nonlocal summary
            # Features measure the bands on the scene's grid, even if they count the classes on a finer one.
            finest = max(self.measurer.factor, factor_of(self.classes, self.grid))
            for factor in sorted({self.measurer.factor, finest}):
                for window in self._windows(tile, factor):
                    classes = None
                    for zones in self._zones(features, window, factor):
                        if self.classes and factor == finest and classes is None:
                            classes = ClassCodes.of(self._read(self.classes, window, factor), self.classes.name)
                            summary = merge_summaries(summary, (False, classes.found))
                        if factor == self.measurer.factor:
                            paint(_in_tile(zones.runs, window, factor, tile), np.ones(len(zones.ids)), counted)
                        yield from self._partial_sums(zones, block, classes, window, factor)

        save_slabs(self.store, tile, partial_sums())
        counted[~block.valid] = COUNTED.nodata
        return TileResult({"zonal": counted}, summary)

    def _partial_sums(
        self, zones: Zones, block: Block, classes: ClassCodes | None, window: Window, factor: int
    ) -> Iterator[Rows]:
        measured, grid = factor == self.measurer.factor, self.grid.subdivided(factor)
        for date in range(self.bands.dates):
            shown, own = self.bands.on_date(block, date)
            seen = _resampled(
                shown.valid if own is None else np.asarray(own.any(axis=0)), block.window, 1, window, factor
            )
            if measured and factor > 1:
                values, valid = (_resampled(one, block.window, 1, window, factor) for one in shown[:2])
                shown = Block(values, valid, window)
                own = own if own is None else _resampled(own, block.window, 1, window, factor)
            for slab in self.measurer.slabs(zones, len(classes.labels) if classes else 0):
                rows = self.measurer.sums_of(slab if measured else slab.emptied(), shown, own, date)
                if self.classes:
                    rows |= classes.sums_of(slab, seen, grid, window) if classes else ClassCodes.none(len(slab.ids))
                yield rows

    def _windows(self, tile: Window, factor: int) -> list[Window]:
        if factor == 1:
            return [tile]
        fine, squares = tile.finer(factor), Tiling(self.grid.subdivided(factor).shape, (FINE_SIDE, FINE_SIDE))
        return [one.overlap(fine) for one in squares.touching(fine)]

    def _zones(self, features: tuple[np.ndarray, np.ndarray] | None, window: Window, factor: int) -> Iterator[Zones]:
        if features is not None:
            yield from feature_zones(*features, window, Window.whole(self.grid.shape), self.coverage, factor)
            return
        block, limit = self._read(self.zones, window.grown(self.outlined), factor), 2**62 // self.bands.dates
        if block.values.dtype.kind == "f" or block.values.dtype.itemsize == 8:
            values = block.values[0][block.valid]
            if (odd := values[(values % 1 != 0) | (abs(values) >= float(limit))]).size:
                raise TilestreamError(
                    f"zones: {self.zones.name} holds {odd[0]:.6g}, and ids are whole numbers below {limit:.2g}."
                )
        zones = Zones.of_labels(block, window, self.background, self.outlined)
        yield from [zones] if len(zones.ids) or factor == 1 else []

    def _read(self, other: Scene, window: Window, factor: int) -> Block:
        """A window of the grid that has this factor, from an input that has its own."""
        own = factor_of(other, self.grid)
        if own == factor:
            return other.raster.padded(window)
        block = other.raster.padded(window.finer(own).coarser(factor))
        values, valid = (_resampled(one, block.window, own, window, factor) for one in block[:2])
        return Block(values, valid, window)


def _resampled(pixels: np.ndarray, source: Window, own: int, window: Window, factor: int) -> np.ndarray:
    """By nearest neighbours, from a window of one subdivision of the scene's grid to a window of another."""
    if own == factor:
        return pixels
    rows = (2 * np.arange(window.top, window.bottom) + 1) * own // (2 * factor) - source.top
    cols = (2 * np.arange(window.left, window.right) + 1) * own // (2 * factor) - source.left
    return pixels.take(rows, axis=-2).take(cols, axis=-1)


def _in_tile(runs: Runs, window: Window, factor: int, tile: Window) -> Runs:
    """The scene's pixels that hold the runs of a finer grid."""
    if factor == 1:
        return runs
    top, left, _, _ = window.shifted(-tile.top * factor, -tile.left * factor)
    rows, starts, stops, zones = (one[runs.stops > runs.starts] for one in runs)
    return Runs((rows + top) // factor, (starts + left) // factor, -(-(stops + left) // factor), zones)
