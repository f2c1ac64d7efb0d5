"""Multi-level thresholding: classes of brightness from the scene's whole histogram."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from tilestream.drawing.colours import Style, ramp
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.messages.wording import brief
from tilestream.methods.histogram import MAX_BINS, Histogram
from tilestream.methods.optimal import Optima, best_partitions
from tilestream.methods.threshold.arifin import LevelMerges, merge_levels
from tilestream.methods.threshold.classes import KNEE_CLASSES, classify, knee
from tilestream.options.parameters import Several
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.statistics import HISTOGRAM, Counts, scene_histogram
from tilestream.steps.threshold.charts import threshold_charts
from tilestream.steps.threshold.partition import Partition, as_pixels, class_sizes, cut_at
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

MAX_CLASSES = 1024
Count = Annotated[int, Field(ge=1, le=MAX_CLASSES)]


class Threshold(Step):
    """Split one band into classes of brightness, numbered from 0 for the darkest."""

    classes: Count | Literal["auto"] = Field(
        default=4, description="The number of classes, or auto for the knee of the sigma curve."
    )
    criterion: Literal["optimal", "ward", "arifin", "entropy"] = Field(
        default="optimal",
        description="optimal finds the least squared error exactly; the others merge grey levels as in the paper.",
    )
    sigma: float | None = Field(
        default=None, ge=0, description="In place of a number of classes: the fewest whose RMS error is at most this."
    )
    thresholds: Several[float] | None = Field(
        default=None,
        description="Your own thresholds, lowest first, such as 0,0.3. A value equal to one is in the class below it.",
    )
    pictures: Several[Count] = Field(
        default=(),
        description="Numbers of classes, such as 2,4,20, for which to write picture_N: each pixel at its class's mean.",
    )

    @model_validator(mode="after")
    def _one_way_to_count(self) -> Self:
        unset = type(self).model_fields["classes"].default
        if self.sigma is not None and self.classes not in ("auto", unset):
            raise ValueError("Give classes or sigma, not both")
        if (cuts := self.thresholds) is not None:
            if self.sigma is not None or self.classes not in (len(cuts) + 1, unset):
                raise ValueError("Give thresholds, or else classes or sigma")
            if not 0 < len(cuts) < MAX_CLASSES or any(low >= high for low, high in pairwise(cuts)):
                raise ValueError(f"Give 1 to {MAX_CLASSES - 1} thresholds, each greater than the one before")
        return self

    def array_names(self) -> tuple[str, ...]:
        return "classes", *(f"picture_{count}" for count in dict.fromkeys(self.pictures))

    def demand(self, scene: Scene) -> Demand:
        return Demand([HISTOGRAM, self.classifying(scene)], solve_bytes=(2 * self._max_classes() + 200) * MAX_BINS)

    def classifying(self, scene: Scene) -> Pass:
        return Pass("classes", pixel_bytes=max(scene.raster.pixel_bytes, 2 + 4 * len(self.pictures)))

    def learn(self, scene: Scene) -> Job[ThresholdModel]:
        own = None
        if self.thresholds is None:
            histogram = yield from scene_histogram(scene)
        else:
            histogram, own = yield from cut_at(scene, self.thresholds)
        solution = self._solve(histogram)
        sigmas = np.sqrt(solution.errors / histogram.total)
        levels = len(histogram.counts)

        def partition(classes: int) -> Partition:
            return Partition.of(histogram, solution.starts(min(classes, levels)))

        classes = self._count(sigmas)
        if own is None and (classes > levels or levels == 1):
            values = "a single value, so there is one class" if levels == 1 else f"{levels} values, so as many classes"
            warn(f"{scene.name} has only {values}.")
        return ThresholdModel(
            step=self,
            partition=own or partition(classes),
            pictures={count: partition(count) for count in self.pictures},
            sigmas=sigmas.tolist(),
            histogram=Counts.of(histogram),
        )

    def _max_classes(self) -> int:
        wanted = MAX_CLASSES if self.sigma is not None else 0 if self.classes == "auto" else self.classes
        return max(KNEE_CLASSES, wanted, *self.pictures)

    def _solve(self, histogram: Histogram) -> LevelMerges | Optima:
        if self.criterion != "optimal":
            return merge_levels(histogram.values, histogram.counts, self.criterion)
        # Each class costs a sweep of the levels, so the whole curve is given only where they are few.
        limit = len(histogram.counts) if len(histogram.counts) <= 256 else max(KNEE_CLASSES, *self.pictures, 0)
        if self.sigma is None:
            return best_partitions(histogram.values, histogram.counts, max(limit, self._max_classes()))
        while True:
            optima = best_partitions(histogram.values, histogram.counts, limit)
            if limit >= MAX_CLASSES or np.sqrt(optima.errors[-1] / histogram.total) <= self.sigma:
                return optima
            limit = min(4 * limit, MAX_CLASSES)

    def _count(self, sigmas: np.ndarray) -> int:
        if self.sigma is None:
            return knee(sigmas) if self.classes == "auto" else self.classes
        reached = np.flatnonzero(sigmas[:MAX_CLASSES] <= self.sigma)
        if not reached.size:
            lowest = sigmas[MAX_CLASSES - 1]
            raise TilestreamError(f"Even {MAX_CLASSES} classes leave a sigma of {lowest:.4g}. Raise --sigma.")
        return int(reached[0]) + 1


class ThresholdModel(Model):
    later: ClassVar = frozenset({"thresholds"})

    step: Threshold
    partition: Partition
    pictures: dict[int, Partition]
    sigmas: list[float]
    """The RMS error with 1, 2, ... classes."""
    histogram: Counts

    @property
    def thresholds(self) -> list[float]:
        return self.partition.thresholds

    def style(self, array: str) -> Style:
        cuts = [brief(threshold) for threshold in self.thresholds]
        spans = [f"up to {cuts[0]}", *map(" to ".join, pairwise(cuts)), f"above {cuts[-1]}"] if cuts else ["all"]
        return Style(lambda labels: ramp(labels / max(len(cuts), 1)), [f"{n}: {span}" for n, span in enumerate(spans)])

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        sigmas = self.sigmas if self.step.thresholds is None else []
        return threshold_charts(self.histogram, summary["band"], self.thresholds, sigmas)

    def perform(self, scene: Scene) -> Job[StepResult]:
        """The pixels in each class are counted again, since the scene may not be the fitted one."""
        return self.predict(scene, recount=True)

    def predict(self, scene: Scene, recount: bool = False) -> Job[StepResult]:
        classes = len(self.partition.means)
        layers = {"classes": Layer(label_dtype(classes - 1), "class of brightness, from 0 for the darkest", "classes")}
        cuts = self.thresholds if self.step.thresholds is None else as_pixels(self.thresholds, scene.raster.dtype)
        palettes = {"classes": _palette(cuts, np.arange(classes), layers["classes"])}
        for count, partition in self.pictures.items():
            name = f"picture_{count}"
            layers[name] = Layer(np.float32, f"the mean of each pixel's class, of {count}")
            palettes[name] = _palette(partition.thresholds, np.array(partition.means), layers[name])
        paint = partial(_paint, scene.raster, palettes, classes * recount)
        outcome = yield self.step.classifying(scene).doing(paint, np.add if recount else None, layers, publish=True)
        summary: dict[str, Any] = {"band": scene.bands[0].label or "1", "classes": classes}
        sigma = self.sigmas[classes - 1] if self.step.thresholds is None else self.partition.sigma(self.sigmas[0])
        summary |= {"sigma": sigma} | self.partition.model_dump()
        return StepResult(self, summary | ({"counts": outcome.summary.tolist()} if recount else {}))


def _palette(thresholds: ArrayLike, labels: np.ndarray, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    return np.array(thresholds), np.append(labels, layer.nodata).astype(layer.dtype)


def _paint(
    raster: Raster, palettes: Mapping[str, tuple[np.ndarray, np.ndarray]], counted: int, tile: Window
) -> TileResult:
    block = raster.read(tile)
    arrays = {name: classify(block.values[0], block.valid, *palette) for name, palette in palettes.items()}
    return TileResult(arrays, summary=class_sizes(arrays["classes"], counted) if counted else None)
