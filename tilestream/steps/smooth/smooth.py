"""Cleaning any map of classes: a majority filter, and then a minimum mapping unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Job, Pass, TileResult, summarise
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.methods.majority import MAX_RADIUS, majority
from tilestream.options.measures import Area, Length
from tilestream.options.parameters import Connectivity
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import HIGHEST_CLASS, class_counts, plain_legend, require_whole, style_of
from tilestream.steps.shared.statistics import HISTOGRAM, no_valid_pixel
from tilestream.steps.smooth.sieve import PatchSieve, joining_bytes, patches_pass
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


class Smooth(Step):
    """Clean a map of classes with a majority filter, and merge patches below the minimum mapping unit."""

    categorical: ClassVar[bool] = True

    radius: Length[int] = Field(
        default=2, ge=0, le=MAX_RADIUS, description="The radius of the majority filter: 2 is 5 by 5, and 0 is none."
    )
    min_area: Area = Field(
        default=1, description="The minimum mapping unit: after the filter, smaller patches join a neighbour."
    )
    connectivity: Connectivity = Field(
        default=8, description="8 makes one patch of pixels that meet at a corner; 4 only of those that share a side."
    )

    def array_names(self) -> tuple[str, ...]:
        return ("smoothed",)

    def select(self, scene: Scene) -> Scene:
        if self.band is None and (count := len((scene.subset(self.bands) if self.bands else scene.main()).bands)) > 1:
            raise TilestreamError(
                f"{scene.name} has {count} bands, and a map of classes has one. Choose it with --band."
            )
        return super().select(scene)

    def clipped_min_area(self, scene: Scene) -> int:
        return min(self.min_area, scene.raster.frame.pixels + 1)

    def demand(self, scene: Scene) -> Demand:
        sieves = self.clipped_min_area(scene) > 1
        passes = [HIGHEST_CLASS, *[patches_pass(self.radius)] * sieves, self.smoothing(sieves)]
        return Demand(passes, joining_bytes=sieves * joining_bytes(scene.grid.shape))

    def smoothing(self, sieved: bool) -> Pass:
        return replace(HISTOGRAM, title="smooth", halo=0 if sieved else self.radius, pixel_bytes=32)

    def learn(self, scene: Scene) -> Job[SmoothModel]:
        yield from ()
        return SmoothModel(step=self)


class SmoothModel(Model):
    adjustable: ClassVar[frozenset[str]] = frozenset(Smooth.model_fields)

    step: Smooth
    legend: Legend | None = None

    def style(self, array: str) -> Style:
        return style_of(self.legend)

    def predict(self, scene: Scene) -> Job[StepResult]:
        step, min_area = self.step, self.step.clipped_min_area(scene)
        highest = yield from summarise(HIGHEST_CLASS, scene.raster, partial(_highest, scene.name), max)
        if highest < 0:
            raise no_valid_pixel(scene)
        legend = scene.legend or plain_legend(scene.palette, highest)
        layer = Layer(label_dtype(highest), "class, smoothed", legend.kind)
        voted = scene.raster.map(partial(_voted, layer, step.radius), layer.dtype, halo=step.radius)
        classes: Callable[[Window], np.ndarray] = partial(_values, voted)
        if min_area > 1:
            classes = (yield from PatchSieve(min_area, step.connectivity).applied(voted, step.radius)).values
        paint = partial(_paint, scene.raster, classes)
        outcome = yield step.smoothing(min_area > 1).doing(
            paint, _SmoothedCounts.merged, {"smoothed": layer}, publish=True
        )
        summary = class_counts(outcome.summary.classes, legend) | {"changed": outcome.summary.changed}
        return StepResult(SmoothModel(step=step, legend=legend), summary)


class _SmoothedCounts(NamedTuple):
    classes: Histogram
    changed: int

    def merged(self, other: _SmoothedCounts) -> _SmoothedCounts:
        return _SmoothedCounts(merge_histograms(self.classes, other.classes), self.changed + other.changed)


def _highest(name: str, block: Block) -> int:
    """The highest class, or -1 if no pixel is valid."""
    values = block.values[0] if block.valid.all() else block.values[0][block.valid]
    require_whole(values, name)
    if values.dtype.kind != "u" and (lowest := values.min(initial=0)) < 0:
        raise TilestreamError(f"{name} holds {lowest:.6g}, and classes start at 0. Give it as --nodata, or relabel it.")
    return int(values.max()) if values.size else -1


def _voted(layer: Layer, radius: int, block: Block) -> Block:
    classes = np.full(block.valid.shape, layer.nodata, layer.dtype)
    np.copyto(classes, block.values[0], casting="unsafe", where=block.valid)
    return block._replace(values=majority(classes, block.valid, radius)[None])


def _values(raster: Raster, tile: Window) -> np.ndarray:
    return raster.read(tile).values[0]


def _paint(source: Raster, classes: Callable[[Window], np.ndarray], tile: Window) -> TileResult:
    new, (old, valid, _) = classes(tile), source.read(tile)
    return TileResult(
        {"smoothed": new}, _SmoothedCounts(count_values(new, valid), int(np.count_nonzero((new != old[0]) & valid)))
    )
