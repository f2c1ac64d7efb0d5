"""What the vote cannot know about a band: whether it is an index, what its sign shows, and whether it is radar."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from tilestream.engine.passes import Job, summarise
from tilestream.messages.guesses import guess
from tilestream.methods.coast.waterline import Cover
from tilestream.methods.histogram import Histogram
from tilestream.methods.sar import decibels
from tilestream.reading.bands import RADAR, Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.sar import measure_speckle_statistics
from tilestream.tiling.raster import Block

PLAIN = 0.1
"""A water index above this is plainly wet, and below its negative plainly dry."""
MIN_SHARE, MIN_PIXELS = 0.005, 50
"""Fewer such pixels may be roofs or noise."""


def nameless_index(scene: Scene, histogram: Histogram) -> str | None:
    """The index that a nameless band most likely is. Reflectance hardly falls below zero, and an index does."""
    low, high = histogram.quantile(0.01), histogram.quantile(0.99)
    if scene.bands[0].role or not -1 <= low < -0.05 or high > 1:
        return None
    # Plants take NDVI far above zero, and water takes it only a little below.
    return "ndvi" if high > 0.65 and low > -0.25 else "ndwi"


def sign_threshold(scene: Scene, cover: Cover) -> Job[float | Cover]:
    """A threshold for a water index that plainly shows more than the one `cover`, or else the cover that it shows."""
    pixels, wet, positive, dry = yield from summarise("signs", scene.raster, _count_signs, operator.add)
    if (wet if cover == "land" else dry) >= max(MIN_SHARE * pixels, MIN_PIXELS):
        # Haze and raw numbers can lift most of the land above zero.
        return PLAIN if cover == "land" and positive - wet > pixels / 2 else 0.0
    return "water" if positive > 0.95 * pixels else cover


def is_linear_radar(scene: Scene, histogram: Histogram) -> Job[bool]:
    """Whether the band is power or amplitude, in which a few bright targets dwarf the step from water to land."""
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


def _decibels(least: float, block: Block) -> Block:
    return block._replace(values=decibels(np.maximum(block.values, least, dtype=np.float32), "power"))


def _count_signs(block: Block) -> np.ndarray:
    index = block.values[0][block.valid]
    return np.array([index.size, *map(np.count_nonzero, (index > PLAIN, index > 0, index < -PLAIN))])
