"""The passes of `Cluster` over the pixels: band ranges, covariance, and histogram counts."""

from __future__ import annotations

from functools import partial

import numpy as np

from tilestream.engine.passes import Job, Pass, summarise
from tilestream.methods.cluster.counting import Cells, Projection
from tilestream.methods.cluster.moments import Moments
from tilestream.methods.cluster.scales import BandScales, Octaves
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.tiling.raster import Block, Raster

RANGE, COVARIANCE, CELLS, FINER_CELLS = map(Pass, ("range", "covariance", "histogram", "finer histogram"))


def scene_scales(scene: Scene) -> Job[BandScales]:
    """The scale of each band. Only floats and long integers cost a pass."""
    if scales := BandScales.of_type(scene.raster.dtype, scene.raster.count):
        return scales
    octaves = yield from summarise(RANGE, scene.raster, _block_octaves, Octaves.merged)
    if not octaves.counts.any():
        raise no_valid_pixel(scene)
    return octaves.scales()


def on_levels(raster: Raster, scales: BandScales) -> Raster:
    if scales.keep(raster.dtype):
        return raster
    return raster.map(partial(_block_levels, scales), np.uint16, count=raster.count)


def scene_moments(scene: Scene, scales: BandScales) -> Job[tuple[Moments, Raster]]:
    """The moments of the scene's levels, and those levels."""
    levels = on_levels(scene.raster, scales)
    moments = yield from summarise(COVARIANCE, levels, _block_moments, Moments.merged)
    if not moments.pixels:
        raise no_valid_pixel(scene)
    return moments, levels


def count_cells(task: Pass, levels: Raster, projection: Projection, within: Cells | None = None) -> Job[Cells]:
    return summarise(task, levels, partial(_block_cells, projection, within, {0}), Cells.merged)


def by_pixel(block: Block) -> np.ndarray:
    return block.values.reshape(len(block.values), -1)


def _block_octaves(block: Block) -> Octaves:
    return Octaves.of(by_pixel(block), block.valid)


def _block_levels(scales: BandScales, block: Block) -> Block:
    return block._replace(values=scales.levels(by_pixel(block)).reshape(block.values.shape))


def _block_moments(block: Block) -> Moments:
    return Moments.of(by_pixel(block), block.valid)


def _block_cells(projection: Projection, within: Cells | None, doublings: set[int], block: Block) -> Cells:
    """Tiles in a process share their `doublings`. The scene needs at least as many, so the sum is unchanged."""
    cells = Cells.of(by_pixel(block), block.valid, projection, within, max(doublings.copy()))
    doublings.add(cells.doublings)
    return cells
