"""Scene-wide statistics that several steps need."""

from functools import reduce

import numpy as np
from pydantic import BaseModel

from tilestream.drawing.svg import Axis, Chart
from tilestream.engine.passes import Job, Pass, summarise
from tilestream.errors import TilestreamError
from tilestream.methods.histogram import HISTOGRAM_BYTES, Histogram, count_values, merge_histograms
from tilestream.methods.levels import Scale
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block

HISTOGRAM = Pass("histogram", task_bytes=3 * HISTOGRAM_BYTES, summary_bytes=HISTOGRAM_BYTES)


class Counts(BaseModel, frozen=True, allow_inf_nan=False):
    """A histogram with equal bins, for the report."""

    low: float
    high: float
    counts: list[int]

    @classmethod
    def of(cls, histogram: Histogram, bins: int = 160) -> "Counts":
        """The extreme values are left out, so that a few outliers do not squeeze the rest into one bin."""
        low, high = histogram.quantile(1e-4), histogram.quantile(1 - 1e-4)
        if not (histogram.values % 1).any():  # Bins that hold unequal numbers of integers would look like a comb.
            width = np.ceil((high - low + 1) / bins)
            bins = int(np.ceil((high - low + 1) / width))
            low, high = low - 0.5, low - 0.5 + bins * width
        span = max(high - low, abs(low) * 1e-6, 1e-30)
        counts = np.histogram((histogram.values - low) / span, bins, (0, 1), weights=histogram.counts)[0]
        return cls(low=low, high=low + span, counts=counts.tolist())

    def chart(self, band: str, thresholds: list[float], colours: list[str]) -> Chart:
        edges = np.linspace(self.low, self.high, len(self.counts) + 1)
        # On a root scale a small class still shows beside a large one.
        heights, ticks = np.sqrt(self.counts), Axis("", 0, max(self.counts), whole=True).ticks()
        pixels = Axis(
            "pixels (square-root scale)", 0, heights.max(), labels={n**0.5: text for n, text in ticks.items()}
        )
        chart = Chart("Histogram and threshold" + "s" * (len(thresholds) > 1), Axis(band, self.low, self.high), pixels)
        chart.bars(edges, heights, [colours[n] for n in np.searchsorted(thresholds, (edges[:-1] + edges[1:]) / 2)])
        for threshold in thresholds if len(thresholds) < 32 else []:
            chart.rule(threshold)
        return chart


class NoValidPixel(TilestreamError):
    """The scene has no valid pixel. In a time series, such a date becomes all nodata instead."""


def no_valid_pixel(scene: Scene) -> NoValidPixel:
    if any(mask.startswith("clouds") for mask in scene.masks):
        return NoValidPixel(
            f"{scene.name} has no valid pixel: all are nodata, masked, or marked as cloud or its shadow. To judge "
            "those too, leave out --mask-clouds, and give `water` or `coast` --keep-clouds."
        )
    return NoValidPixel(
        f"{scene.name} has no valid pixel: all are nodata or masked. Check --nodata, --bbox and any mask."
    )


def scene_histogram(scene: Scene) -> Job[Histogram]:
    """The histogram of the valid pixels of all the scene's bands together."""
    histogram = yield from summarise(HISTOGRAM, scene.raster, block_histogram, merge_histograms)
    if not histogram.total:
        raise no_valid_pixel(scene)
    return histogram


def scene_scale(scene: Scene, tail: float = 0.001) -> Job[Scale]:
    """One scale of grey levels for all the scene's bands. 8-bit data costs no pass, and so may have no valid pixel."""
    if scene.raster.dtype == np.uint8:
        return Scale()
    return Scale.of((yield from scene_histogram(scene)), tail)


def block_histogram(block: Block) -> Histogram:
    return reduce(merge_histograms, (count_values(band, block.valid) for band in block.values))
