"""The scene as it is read, with all its bands, as an array of the result."""

from __future__ import annotations

import math
import operator
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Job, Pass, TileResult, summarise
from tilestream.engine.plan import Demand
from tilestream.errors import warn
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import plain_legend
from tilestream.steps.shared.computed_values import check_for_collar
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

FREE_VALUE = Pass("nodata", pixel_bytes=3)


class Mosaic(Step):
    """Write the scene as it is read: all its parts and dates as one image, on one grid, with all its bands."""

    categorical: ClassVar[bool] = True
    shows_scene: ClassVar[bool] = True

    def array_names(self) -> tuple[str, ...]:
        return ("mosaic",)

    def select(self, scene: Scene) -> Scene:
        if self.band is not None:
            return scene.single(self.band)
        return scene.main() if self.bands is None else scene.subset(self.bands)

    def demand(self, scene: Scene) -> Demand:
        # The chunks of a coarser overview are made from finer ones, with all their bands.
        overview_bytes = 4 * 2**20 * scene.raster.pixel_bytes
        return Demand([FREE_VALUE] * (_own_nodata(scene) is None) + [_writing(scene)], joining_bytes=overview_bytes)

    def learn(self, scene: Scene) -> Job[MosaicModel]:
        yield from ()
        return MosaicModel(step=self)


class MosaicModel(Model):
    """There is nothing to fit, so the model is its step."""

    in_stored_values: ClassVar = False

    step: Mosaic
    legend: Legend | None = None

    def style(self, array: str) -> Style:
        return Style.of(self.legend) if self.legend else Style(opacity=100)

    def predict(self, scene: Scene) -> Job[StepResult]:
        check_for_collar(scene)
        dtype, fill = scene.raster.dtype, _own_nodata(scene)
        if fill is None:
            dtype, fill = yield from _free_value(scene)
        legend = scene.legend or (
            None if scene.palette is None else plain_legend(scene.palette, len(scene.palette) - 1)
        )
        legend = legend if legend and legend.kind == "classes" and dtype.kind == "u" and not math.isnan(fill) else None
        layer = Layer(
            dtype,
            "the scene as it is read",
            "classes" if legend else "values",
            len(scene.bands),
            bands=[band.role or band.name for band in scene.bands],
            scales=[(band.scale, band.offset) for band in scene.bands] * any(band.scaled for band in scene.bands),
            fill=None if dtype.kind == "f" else fill,
        )
        work = partial(_copy, scene.raster, layer)
        counts = (yield _writing(scene).doing(work, _Counts.merged, {"mosaic": layer}, publish=True)).summary
        if not counts.valid:
            raise no_valid_pixel(scene)
        if counts.moved:
            warn(f"{counts.moved:,} values came out as {fill}, which marks nodata, and so were moved by 1.")
        dates = sorted({part.date for part in scene.parts or [scene]} - {""})
        summary = {"bands": [band.label or str(number) for number, band in enumerate(scene.bands, 1)]}
        facts = {
            "parts": len(scene.parts) or 1,
            "dates": len(dates),
            "period": "/".join(dict.fromkeys(dates[:1] + dates[-1:])),
        }
        facts |= {"valid_pixels": counts.valid, "valid_share": counts.valid / scene.raster.frame.pixels}
        return StepResult(MosaicModel(step=self.step, legend=legend), summary | facts)


class _Counts(NamedTuple):
    valid: int
    moved: int

    def merged(self, other: _Counts) -> _Counts:
        return _Counts(self.valid + other.valid, self.moved + other.moved)


def _writing(scene: Scene) -> Pass:
    return Pass("mosaic", pixel_bytes=2 * scene.raster.pixel_bytes + 3)


def _own_nodata(scene: Scene) -> float | None:
    """The value that marks nodata, where no pixel need be read to choose it. NaN for integers says that none does."""
    dtype, tags = scene.raster.dtype, {band.nodata for part in scene.parts or [scene] for band in part.main().bands}
    if dtype.kind == "f" or (tags == {None} and not scene.masks):
        return math.nan
    tag = tags.pop()
    usable = (
        not tags and tag is not None and np.iinfo(dtype.name).min <= tag <= np.iinfo(dtype.name).max and tag == int(tag)
    )
    return int(tag) if tag is not None and usable else None


def _free_value(scene: Scene) -> Job[tuple[np.dtype, float]]:
    """A type, and a value of it that no pixel has: one of its ends, or else the largest of a wider type."""
    dtype, limits = scene.raster.dtype, np.iinfo(scene.raster.dtype.name)
    choices = [int(limits.min), int(limits.max)]
    gaps, *used = yield from summarise(FREE_VALUE, scene.raster, partial(_uses, choices), operator.or_)
    if not gaps:
        return dtype, math.nan
    wider = np.dtype(f"{dtype.kind}{min(2 * dtype.itemsize, 8)}")
    free = ((dtype, value) for value, taken in zip(choices, used, strict=True) if not taken)
    return next(free, (wider, int(np.iinfo(wider).max)))


def _uses(choices: list[int], block: Block) -> np.ndarray:
    """Whether any pixel is not valid, and whether a valid one has each of the values."""
    found = [any(((band == value) & block.valid).any() for band in block.values) for value in choices]
    return np.array([not block.valid.all(), *found])


def _copy(raster: Raster, layer: Layer, tile: Window) -> TileResult:
    stored, valid, _ = raster.read(tile)
    values, count = stored.astype(layer.dtype, copy=False), int(np.count_nonzero(valid))
    if count < valid.size:
        values = np.where(valid, values, values.dtype.type(layer.nodata))
    moved = 0
    if values.dtype.kind != "f" and layer.marks_nodata:
        moved = sum(int(np.count_nonzero(band == layer.nodata)) - (valid.size - count) for band in values)
    if moved:
        beside = layer.nodata + (-1 if layer.nodata == np.iinfo(values.dtype).max else 1)
        values = np.where((values == layer.nodata) & valid, values.dtype.type(beside), values)
    return TileResult({"mosaic": values}, _Counts(count, moved))
