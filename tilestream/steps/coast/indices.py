"""Whether an unnamed band is a water index, and what the sign of an index shows."""

import operator

import numpy as np

from tilestream.engine.passes import Job, Pass, summarise
from tilestream.methods.coast.waterline import Cover
from tilestream.methods.histogram import Histogram
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block

PLAIN = 0.1
"""A water index above this is clearly water, and below its negative clearly land."""
MIN_SHARE, MIN_PIXELS = 0.005, 50
"""Fewer such pixels may be roofs or noise."""


def nameless_index(scene: Scene, histogram: Histogram) -> str | None:
    """The index that an unnamed band most likely is. Reflectance is rarely negative, but an index often is."""
    low, high = histogram.quantile(0.01), histogram.quantile(0.99)
    if scene.bands[0].role or not -1 <= low < -0.05 or high > 1:
        return None
    # Plants take NDVI far above zero, and water takes it only a little below.
    return "ndvi" if high > 0.65 and low > -0.25 else "ndwi"


def sign_threshold(scene: Scene, cover: Cover) -> Job[float | Cover]:
    """A threshold for a water index that clearly shows both water and land, or else the one class that it shows."""
    pixels, wet, positive, dry = yield from summarise(Pass("signs"), scene.raster, _count_signs, operator.add)
    if (wet if cover == "land" else dry) >= max(MIN_SHARE * pixels, MIN_PIXELS):
        # Haze and raw numbers can lift most of the land above zero.
        return PLAIN if cover == "land" and positive - wet > pixels / 2 else 0.0
    return "water" if positive > 0.95 * pixels else cover


def _count_signs(block: Block) -> np.ndarray:
    index = block.values[0][block.valid]
    return np.array([index.size, *map(np.count_nonzero, (index > PLAIN, index > 0, index < -PLAIN))])
