"""The survey by which `Coast` and `Water` know radar, and its units."""

from functools import partial

from tilestream.engine.passes import Job, Pass, Piece
from tilestream.methods.histogram import EMPTY
from tilestream.methods.sar import LAG, Grain
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window


def read_grain(scene: Scene, logarithmic: bool = False) -> Job[Grain]:
    """`logarithmic` says that the values are known to be decibels."""
    outcome = yield Pass("speckle", partial(_grain, scene.raster, scene.bands, logarithmic), Grain.merged, halo=LAG)
    if not outcome.summary.values.total:
        raise no_valid_pixel(scene)
    return outcome.summary


def _grain(raster: Raster, bands: tuple[Band, ...], logarithmic: bool, tile: Window) -> Piece:
    block = raster.read(tile._replace(right=tile.right + LAG).overlap(raster.frame))
    if not block.valid.any():
        return Piece(summary=Grain(EMPTY, EMPTY, EMPTY, len(bands)))
    return Piece(summary=Grain.of(physical_values(block.values, bands), block.valid, tile.shape[1], logarithmic))
