"""Local (adaptive) scales and thresholds, so that the result at one place does not depend on the rest of a mosaic.

A pass saves a few measures of each of its tile's cells as the tile's record. Later passes read them as a `Field`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.cells import cells_of
from tilestream.methods.histogram import Histogram, merge_histograms
from tilestream.methods.levels import FINE_TOP, Scale, fits_levels
from tilestream.methods.neighbourhood import REACH, contrasts, interpolate, level_steps
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import HISTOGRAM, block_histogram, no_valid_pixel
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

RADIUS = 256
MIN_RADIUS, MAX_RADIUS = 64, 2048


def _is_radius(radius: int) -> int:
    if radius and not MIN_RADIUS <= radius <= MAX_RADIUS:
        raise ValueError(f"should be from {MIN_RADIUS} to {MAX_RADIUS} pixels, or 0 for the scene, not {radius}")
    return radius


Radius = Annotated[int, AfterValidator(_is_radius)]


def cell_side(radius: int) -> int:
    """The even side of the cells of a neighbourhood, or 0 for the whole scene."""
    return radius // (REACH + 1) // 2 * 2


def scene_wide_unless_stated(model: Any) -> Any:
    """A saved model whose step names no neighbourhood was fitted on the whole scene."""
    if isinstance(model, dict) and isinstance(model.get("step"), dict):
        return model | {"step": {"neighbourhood": 0} | model["step"]}
    return model


def with_cells(tile: Window, side: int, frame: Window) -> tuple[Window, Window]:
    """The smallest window that holds a tile and its cells, and the one that the cells fill. Both are clipped."""
    cells = cells_of(tile, side).overlap(frame) if side else Window(0, 0, 0, 0)
    return tile._replace(bottom=cells.bottom, right=cells.right) if cells.pixels else tile, cells


@dataclass(frozen=True)
class Field:
    """A quantity that varies smoothly over the scene."""

    records: Records
    """(measure, row, col) for the cells of each tile that has any."""
    side: int
    estimate: Callable[[np.ndarray], np.ndarray]
    """From the measures of some cells, NaN where there are none, to the value at all but the `REACH` outermost."""

    def at(self, window: Window) -> np.ndarray:
        side = self.side
        centred = window.shifted(-side // 2, -side // 2)
        cells = Window(centred.top // side, centred.left // side, *((end - 1) // side + 2 for end in centred[2:]))
        corner = centred.top % side, centred.left % side
        return interpolate(self.estimate(self._measures(cells.grown(REACH))), side, corner, window.shape)

    def _measures(self, cells: Window) -> np.ndarray:
        tiling, side = self.records.tiling, self.side
        known = cells.overlap(Window.whole((-(-tiling.shape[0] // side), -(-tiling.shape[1] // side))))
        rows, cols = np.mgrid[known.slices] * side
        owners = [tiling[number] for number in np.unique(tiling.numbers_at(rows, cols)).tolist()]
        records = [self.records.load(tile) for tile in owners]
        measures = np.full((len(records[0]), *cells.shape), np.nan)
        for tile, record in zip(owners, records, strict=True):
            own = Window(*(edge // side for edge in cells_of(tile, side)))
            shared = own.overlap(cells)
            measures[:, *shared.inside(cells)] = record[:, *shared.inside(own)]
        return measures


class GreyLevels(NamedTuple):
    """The mapping from stored values to grey levels."""

    scale: Scale
    """Over the whole scene."""
    fine: Scale
    """The scale that a method works on: `scale`, or with `steps` a much finer one."""
    steps: Field | None = None
    """The size of a grey level at each place, in levels of `fine`."""

    @classmethod
    def even(cls, scale: Scale) -> GreyLevels:
        return cls(scale, scale)


def local_histogram(side: int) -> Pass:
    """The histogram's pass, which also measures cells of this side."""
    return replace(HISTOGRAM, halo=side)


def local_grey_levels(
    scene: Scene, side: int, sigma: float, tail: float = 0.001, always: bool = False
) -> Job[GreyLevels]:
    """Grey levels that adapt to the neighbourhood. Values that are 256 levels already stay so, unless `always`."""
    if scene.raster.dtype == np.uint8 and not always:
        return GreyLevels.even(Scale())
    outcome = yield local_histogram(side).doing(partial(_measure_tile, scene.raster, side), merge_histograms)
    histogram: Histogram = outcome.summary
    if not histogram.total:
        raise no_valid_pixel(scene)
    scale = Scale.of(histogram, tail)
    if fits_levels(histogram) and not always:
        return GreyLevels.even(scale)
    fine = Scale.fine(histogram, scale)
    # On flat ground, the smallest difference between two values must not be stretched into an edge.
    min_step = max(min(np.diff(histogram.lows).min(initial=math.inf), scale.step) / fine.step, 1)
    return GreyLevels(scale, fine, Field(outcome.records, side, partial(_steps, fine.step, sigma, min_step)))


def _measure_tile(raster: Raster, side: int, tile: Window) -> TileResult:
    window, cells = with_cells(tile, side, raster.frame)
    block = raster.read(window)
    record = contrasts(*block.crop(cells)[:2], side) if cells.pixels else None
    return TileResult(summary=block_histogram(block.crop(tile)), record=record)


def _steps(unit: float, sigma: float, min_step: float, cells: np.ndarray) -> np.ndarray:
    return level_steps(np.minimum(cells, unit * FINE_TOP) / unit, sigma, min_step)
