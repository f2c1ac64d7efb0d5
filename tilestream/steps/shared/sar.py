"""Detecting SAR imagery by its speckle, and converting it to decibels."""

from dataclasses import replace
from functools import partial

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.messages.guesses import guess
from tilestream.methods.histogram import EMPTY, HISTOGRAM_BYTES, Histogram
from tilestream.methods.sar import LAG, SpeckleStatistics, decibels
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import RADAR, Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

SPECKLE = Pass("speckle", halo=LAG, task_bytes=4 * HISTOGRAM_BYTES, summary_bytes=2 * HISTOGRAM_BYTES)


def measure_speckle_statistics(scene: Scene, logarithmic: bool = False) -> Job[SpeckleStatistics]:
    """`logarithmic` says that the values are known to be decibels."""
    outcome = yield SPECKLE.doing(
        partial(_tile_speckle, scene.raster, scene.bands, logarithmic), SpeckleStatistics.merged
    )
    if not outcome.summary.values.total:
        raise no_valid_pixel(scene)
    return outcome.summary


def is_linear_radar(scene: Scene, histogram: Histogram) -> Job[bool]:
    """Whether the band is SAR power or amplitude, where a few bright targets dwarf the step from water to land."""
    band = scene.bands[0]
    if band.quantity == "dB" or histogram.quantile(0.05) < 0 or band.role not in (None, *RADAR):
        return False
    if band.role:
        return True
    if (
        histogram.highs[-1] < 10 * histogram.quantile(0.9)
        or not (yield from measure_speckle_statistics(scene)).looks_like_radar()
    ):
        return False
    guess(f"{scene.name} has speckle, so it is taken as radar and split in decibels. Name its band with --band-names.")
    return True


def in_decibels(scene: Scene) -> Scene:
    """Ten times the logarithm of the stored values."""
    raster = scene.raster.map(partial(_decibels, 0 if scene.raster.dtype.kind == "f" else 0.5), np.float32)
    return replace(scene, raster=raster, bands=(Band(scene.bands[0].name, scene.bands[0].role),))


def _decibels(minimum: float, block: Block) -> Block:
    return block._replace(values=decibels(np.maximum(block.values, minimum, dtype=np.float32), "power"))


def _tile_speckle(raster: Raster, bands: tuple[Band, ...], logarithmic: bool, tile: Window) -> TileResult:
    block = raster.read(tile._replace(right=tile.right + LAG).overlap(raster.frame))
    if not block.valid.any():
        return TileResult(summary=SpeckleStatistics(EMPTY, EMPTY, EMPTY, len(bands)))
    return TileResult(
        summary=SpeckleStatistics.of(physical_values(block.values, bands), block.valid, tile.shape[1], logarithmic)
    )
