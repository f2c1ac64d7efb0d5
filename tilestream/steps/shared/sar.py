"""The survey by which `Coast` and `Water` know radar, and its units."""

from functools import partial

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.methods.histogram import EMPTY
from tilestream.methods.sar import LAG, SpeckleStatistics
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window


def measure_speckle_statistics(scene: Scene, logarithmic: bool = False) -> Job[SpeckleStatistics]:
    """`logarithmic` says that the values are known to be decibels."""
    outcome = yield Pass(
        "speckle", partial(_tile_speckle, scene.raster, scene.bands, logarithmic), SpeckleStatistics.merged, halo=LAG
    )
    if not outcome.summary.values.total:
        raise no_valid_pixel(scene)
    return outcome.summary


def _tile_speckle(raster: Raster, bands: tuple[Band, ...], logarithmic: bool, tile: Window) -> TileResult:
    block = raster.read(tile._replace(right=tile.right + LAG).overlap(raster.frame))
    if not block.valid.any():
        return TileResult(summary=SpeckleStatistics(EMPTY, EMPTY, EMPTY, len(bands)))
    return TileResult(
        summary=SpeckleStatistics.of(physical_values(block.values, bands), block.valid, tile.shape[1], logarithmic)
    )
