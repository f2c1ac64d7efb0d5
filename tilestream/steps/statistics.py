"""Scene-wide statistics that several steps need."""

from functools import reduce

from tilestream.errors import TilestreamError
from tilestream.io.scene import Scene
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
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


def _block_histogram(block: Block) -> Histogram:
    return reduce(merge_histograms, (count_values(band, block.valid) for band in block.values))
