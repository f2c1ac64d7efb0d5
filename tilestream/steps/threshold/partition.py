"""The classes of a scene, at thresholds that were found or that the user gives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np
from pydantic import BaseModel, model_validator

from tilestream.engine.passes import Job, summarise
from tilestream.errors import warn
from tilestream.messages.guesses import guess
from tilestream.messages.wording import brief
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.methods.threshold.classes import classify, entropy
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import HISTOGRAM, block_histogram, no_valid_pixel
from tilestream.storage.chunks import label_dtype
from tilestream.tiling.raster import Block

ClassCounts = tuple[Histogram, np.ndarray]


class Partition(BaseModel, frozen=True, allow_inf_nan=False):
    """Classes of the scene that a model was fitted on."""

    thresholds: list[float]
    """The maximum value of each class except the last."""
    means: list[float | None]
    """None for a class that a threshold of the user's own leaves empty."""
    counts: list[int]
    information_lost: float
    """The entropy of the levels minus that of the classes, in bits."""

    @classmethod
    def of(cls, histogram: Histogram, starts: np.ndarray) -> Partition:
        counts = np.add.reduceat(histogram.counts, starts)
        return cls(
            thresholds=histogram.highs[starts[1:] - 1].tolist(),
            means=(np.add.reduceat(histogram.values * histogram.counts, starts) / counts).tolist(),
            counts=counts.tolist(),
            information_lost=entropy(histogram.counts) - entropy(counts),
        )

    def sigma(self, spread: float) -> float:
        """The RMS error with each pixel at its class's mean, given that with all in one class."""
        means = np.array([mean or 0 for mean in self.means])
        between = np.average((means - np.average(means, weights=self.counts)) ** 2, weights=self.counts)
        return float(np.sqrt(max(spread**2 - between, 0)))

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.means) != len(self.thresholds) + 1 or self.thresholds != sorted(self.thresholds):
            raise ValueError("thresholds must rise, and be one fewer than the means")
        return self


def cut_at(scene: Scene, given: Sequence[float]) -> Job[tuple[Histogram, Partition]]:
    """The classes are counted separately from the histogram, since one of its bins may span a threshold."""
    thresholds = _as_stored(given, scene)
    cuts = as_pixels(thresholds, scene.raster.dtype)
    histogram, counts = yield from summarise(HISTOGRAM, scene.raster, partial(_count_classes, cuts), _merged)
    if not histogram.total:
        raise no_valid_pixel(scene)
    if np.count_nonzero(counts) == 1:
        span = f"{brief(histogram.lows[0])} to {brief(histogram.highs[-1])}"
        warn(f"--thresholds leave all of {scene.name} in one class: its stored values run from {span}.")
    # The pixels of a class are a run of the sorted pixels, whose running sum the histogram gives.
    ranks, sums = (np.append(0, np.cumsum(one)) for one in (histogram.counts, histogram.counts * histogram.values))
    totals = np.diff(np.interp(np.append(0, np.cumsum(counts)), ranks, sums))
    return histogram, Partition(
        thresholds=thresholds,
        means=[total / count if count else None for total, count in zip(totals, counts, strict=True)],
        counts=counts.tolist(),
        information_lost=entropy(histogram.counts) - entropy(counts[counts > 0]),
    )


def as_pixels(thresholds: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """Round thresholds to the pixels' dtype, so that a float32 pixel of 0.3 is not above a threshold of 0.3."""
    with np.errstate(over="ignore"):
        return np.array(thresholds, dtype if dtype.kind == "f" else float).astype(float)


def _as_stored(thresholds: Sequence[float], scene: Scene) -> list[float]:
    band, small = scene.bands[0], max(map(abs, thresholds)) < 2
    if scene.raster.dtype.kind == "f" or band.scale == 1 or not (small and any(one % 1 for one in thresholds)):
        return list(thresholds)
    stored = [round((one - band.offset) / band.scale, 6) for one in thresholds]
    guess(
        f"The thresholds are small fractions and {scene.name} stores scaled integers, so they are taken in its "
        f"physical units. To settle it, give the stored values: --thresholds {','.join(f'{one:g}' for one in stored)}."
    )
    return stored


def class_sizes(labels: np.ndarray, classes: int) -> np.ndarray:
    """The pixels in each class. Any higher label is nodata."""
    found, sizes = count_values(labels), np.zeros(classes + 1, np.int64)
    sizes[found.lows.clip(max=classes).astype(int)] = found.counts
    return sizes[:-1]


def _count_classes(cuts: np.ndarray, block: Block) -> ClassCounts:
    labels = np.arange(len(cuts) + 2, dtype=label_dtype(len(cuts)))
    return block_histogram(block), class_sizes(classify(block.values[0], block.valid, cuts, labels), len(cuts) + 1)


def _merged(first: ClassCounts, second: ClassCounts) -> ClassCounts:
    return merge_histograms(first[0], second[0]), first[1] + second[1]
