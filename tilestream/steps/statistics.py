"""Scene-wide statistics that several steps need."""

from functools import reduce

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.io.scene import Scene
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.methods.levels import Scale
from tilestream.tiling.passes import Job, summarise
from tilestream.tiling.raster import Block


def no_valid_pixel(scene: Scene) -> TilestreamError:
    return TilestreamError(
        f"{scene.name} has no valid pixel: all are nodata or masked. Check --nodata, --bbox and any mask."
    )


def scene_histogram(scene: Scene) -> Job[Histogram]:
    """The histogram of the valid pixels of all the scene's bands together."""
    histogram = yield from summarise("histogram", scene.raster, _block_histogram, merge_histograms)
    if not histogram.total:
        raise no_valid_pixel(scene)
    return histogram


def scene_scale(scene: Scene, tail: float = 0.001) -> Job[Scale]:
    """One scale of grey levels for all the scene's bands. 8-bit data costs no pass, and so may have no valid pixel."""
    if scene.raster.dtype == np.uint8:
        return Scale()
    return Scale.of((yield from scene_histogram(scene)), tail)


def _block_histogram(block: Block) -> Histogram:
    return reduce(merge_histograms, (count_values(band, block.valid) for band in block.values))
