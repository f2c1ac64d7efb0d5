"""Slopes from a height model. Water lies level, while the shadow of a hill, in light or in radar, lies on a slope."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.methods.morphology import erode
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

MAX_DEGREES = 10
"""An error of 5 m in one height tilts level ground by half of this in a model of 30 m pixels."""


def slopes_input(dem: Any, pixel_size: float | None) -> AuxiliaryInput:
    """The height model as a mask of steep ground. Slopes are measured on its own grid, so resampling adds no steps."""
    return AuxiliaryInput("dem", dem, partial(_slopes, pixel_size), rasterize=_not_vector)


def steep_in(slopes: Raster | None, window: Window) -> np.ndarray | None:
    """Ground that the height model does not cover counts as level."""
    if slopes is None:
        return None
    block = slopes.read(window)
    return block.valid & (block.values[0] != 0)


def _not_vector(source: Any, grid: Grid) -> None:
    return None


def _slopes(pixel_size: float | None, dem: Scene) -> Scene:
    if len(dem.main().bands) > 1:
        raise TilestreamError(f"dem: {dem.name} has {len(dem.bands)} bands, and a height model has one.")
    if not dem.grid.crs and not pixel_size:
        raise TilestreamError(f"dem: {dem.name} has no CRS, so its slopes are unknown. Give --pixel-size.")
    dem = dem.main()
    work = partial(_steep, dem.bands, Ruler(dem.grid), 1 if dem.grid.crs else pixel_size or 1)
    return replace(dem, raster=dem.raster.map(work, np.uint8, halo=2, spare=24), bands=(Band("steep"),))


def _steep(bands: tuple[Band, ...], ruler: Ruler, unit: float, block: Block) -> Block:
    if min(block.window.shape) < 2:
        return block._replace(values=np.zeros((1, *block.window.shape), np.uint8))
    heights = np.where(block.valid, physical_values(block.values, bands)[0], np.float32("nan"))
    rows = np.arange(block.window.top, block.window.bottom) + 0.5
    middles = np.stack([np.full(rows.shape, ruler.grid.shape[1] / 2), rows], axis=1)
    squares = np.zeros(heights.shape, np.float32)
    with np.errstate(all="ignore"):
        for axis, half in enumerate(np.array([(0, 0.5), (0.5, 0)])):
            metres = (unit * ruler.distances(middles - half, middles + half)).astype(np.float32)
            squares += (np.gradient(heights, axis=axis) / metres[:, None]) ** 2
    # The erosion spares water at the foot of a slope, which shares the model's pixels with it.
    return block._replace(values=erode(squares > math.tan(math.radians(MAX_DEGREES)) ** 2, 1).view(np.uint8)[None])
