"""Superpixels for object-based image analysis (OBIA), by watershed and region merging, at one size or several."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from pydantic import Field, field_validator, model_validator

from tilestream.drawing.colours import DISTINCT, Style, cycling
from tilestream.drawing.svg import Axis, Chart
from tilestream.engine.passes import Job, Pass, TileResult, summarise
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.joining.tree import border_pixels
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.methods.segments.merging import grade_cost, highest_grade
from tilestream.methods.segments.relief import band_range
from tilestream.options.measures import Area
from tilestream.options.parameters import OneOrSeveral
from tilestream.reading.scene import Scene
from tilestream.steps.segments.hierarchy import Hierarchy, Level, Merger, merging_pass
from tilestream.steps.segments.table import MEASURING, level_tables
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.regions.ids import RegionIds, TileRegions, number_regions
from tilestream.steps.shared.statistics import HISTOGRAM, no_valid_pixel
from tilestream.steps.shared.zones.statistics import ZoneStatistics
from tilestream.steps.shared.zones.table import MaxVertices, Outlining, table_bytes
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window

RANGE_BINS = 4096
MAX_LEVELS = 8
NUMBERING, PAINTING = Pass("numbering", reads_input=False), Pass("segments", reads_input=False)
SEAM_BYTES = 1200
"""For each pixel along a seam: the regions that are frozen behind it, while they are merged."""
OCTAVES = 64
_NO_VALUES = Histogram(np.empty(0), np.empty(0), np.empty(0, np.int64))


class Segments(Step):
    """Divide a scene into superpixels for OBIA, such as fields, stands and roofs, with polygons and statistics."""

    compared_as: ClassVar = "objects"

    size: OneOrSeveral[Area] = Field(
        default=(1000,),
        description="The mean area of a segment. Several sizes give nested levels.",
    )
    min_area: Area | None = Field(
        serialization_alias="min_size",
        default=None,
        description="The minimum mapping unit. By default 10 pixels, or a tenth of a smaller size.",
    )
    table: bool = Field(default=True, description="Write each segment's size, shape and the statistics of its bands.")
    polygons: bool = Field(default=True, description="Give the table each segment's outline.")
    max_vertices: MaxVertices = 500_000

    @field_validator("size", mode="before")
    @classmethod
    def _is_rounded(cls, size: Any) -> Any:
        """A mean size is often the result of a division, so a fraction is accepted."""
        return round(float(size)) if isinstance(size, Real) and math.isfinite(size) else size

    @field_validator("size")
    @classmethod
    def _is_not_nothing(cls, sizes: Sequence[int | str]) -> Sequence[int | str]:
        if not 1 <= len(sizes) <= MAX_LEVELS:
            raise ValueError(f"should be one size, or up to {MAX_LEVELS}")
        if not all(float(str(size).removesuffix("m2")) for size in sizes):
            raise ValueError("should be above 0. A comma separates two sizes, so write 1000, and not 1,000")
        return sizes

    @property
    def _sizes(self) -> Sequence[int]:
        return cast(Sequence[int], self.size)

    def array_names(self) -> tuple[str, ...]:
        return ("segments", *(f"segments_{level}" for level in range(2, len(self._sizes) + 1)))

    def table_names(self) -> tuple[str, ...]:
        return self.array_names() if self.table else ()

    def renamed(self, own: str) -> str:
        return own.replace("segments", self.name or "segments")

    def select(self, scene: Scene) -> Scene:
        return scene.subset(self.bands) if self.band is None else scene.single(self.band)

    def demand(self, scene: Scene) -> Demand:
        self._pixel_sizes(scene)
        passes = [_histogram_pass(scene), merging_pass(scene.raster, len(self._sizes)), *[NUMBERING] * len(self._sizes)]
        return Demand(
            [*passes, PAINTING] + [MEASURING] * self.table,
            joining_bytes=SEAM_BYTES * border_pixels(scene.grid.shape),
            closing_bytes=self.table * table_bytes(self.polygons * self.max_vertices),
            side=1024,
            advice="lower --max-vertices" if self.table and self.polygons else "",
        )

    def learn(self, scene: Scene) -> Job[SegmentsModel]:
        return (yield from self._fit(scene))[0]

    def perform(self, scene: Scene) -> Job[StepResult]:
        model, hierarchy = yield from self._fit(scene)
        findings = yield from model.predict(scene, hierarchy)
        size, count, pixels = self._pixel_sizes(scene)[0][0], findings.summary["segments"], hierarchy.totals.pixels
        if pixels > 2 * size * count:
            warn(
                f"The mean segment has {pixels / count:,.0f} pixels, and not {size:,}: {scene.name} has too few edges "
                "for more, or --min-area is too great."
            )
        return findings

    def _fit(self, scene: Scene) -> Job[tuple[SegmentsModel, Hierarchy]]:
        sizes, min_area = self._pixel_sizes(scene)
        histograms = yield from summarise(_histogram_pass(scene), scene.raster, _band_histograms, _merge_bands)
        if not histograms[0].total:
            raise no_valid_pixel(scene)
        ranges = list(map(band_range, histograms))
        hierarchy = yield from Merger(scene.raster, ranges, sizes, min_area).run()
        costs = list(map(grade_cost, hierarchy.totals.grades(sizes)))
        return SegmentsModel(step=self, ranges=ranges, costs=costs), hierarchy

    def _pixel_sizes(self, scene: Scene) -> tuple[list[int], int]:
        """The sizes from the finest, and the minimum area."""
        sizes = sorted(min(size, 2**40) for size in self._sizes)
        min_area = min(10, sizes[0] // 10) if self.min_area is None else self.min_area
        if min_area > sizes[0]:
            raise TilestreamError(
                f"The smallest segment would have {min_area:,} pixels, and the mean one {sizes[0]:,}. "
                "Lower --min-area, or raise --size."
            )
        return sizes, min_area


class SegmentsModel(Model):
    """On another scene, it merges up to the same boundary strength as in its own, whatever size that gives."""

    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {"table", "polygons", "max_vertices"}

    step: Segments
    ranges: list[tuple[float, float]]
    """The values over which each band is stretched."""
    costs: list[Annotated[float, Field(gt=0, allow_inf_nan=False)]]
    """For each level, the cost under which merges are made."""
    by_size: list[list[int]] = Field(default=[])
    """For the report: how many segments each level had in each doubling of size."""

    @model_validator(mode="after")
    def _has_a_cost_for_each_level(self) -> Self:
        if len(self.costs) != len(self.step._sizes) or self.costs != sorted(self.costs):
            raise ValueError("there should be a cost for each size, in rising order")
        return self

    def select(self, scene: Scene) -> Scene:
        scene = self.step.select(scene)
        if len(scene.bands) != len(self.ranges):
            raise TilestreamError(
                f"The model was fitted on {len(self.ranges)} bands, and {scene.name} has {len(scene.bands)}. "
                "Choose them with --bands."
            )
        return scene

    def style(self, array: str) -> Style:
        return Style(cycling(*DISTINCT), ("in no segment", "segments"), opacity=80, outlined=True)

    def predict(self, scene: Scene, hierarchy: Hierarchy | None = None) -> Job[StepResult]:
        step, names = self.step, self.step.array_names()
        hierarchy = hierarchy or (yield from Merger(scene.raster, self.ranges, *step._pixel_sizes(scene)).run())
        if not (pixels := hierarchy.totals.pixels):
            raise no_valid_pixel(scene)
        levels, layers = {}, {}
        for name, level in zip(names, (yield from hierarchy.cut(list(map(highest_grade, self.costs)))), strict=True):
            ids = yield from number_regions((yield NUMBERING.doing(partial(_survey, level))).records, 4)
            levels[name] = level, ids
            layers[name] = Layer(
                label_dtype(ids.total), "segment id, from 1 in the raster order of first pixels", "ids"
            )
        painted = yield PAINTING.doing(partial(_paint, levels, layers), np.add, layers, publish=True)
        summary: dict[str, Any] = {name: ids.total for name, (_, ids) in levels.items()}
        summary |= {"mean_pixels": round(pixels / summary["segments"], 1), "valid_pixels": pixels}
        model = self.model_copy(update={"by_size": [np.trim_zeros(counts, "b").tolist() for counts in painted.summary]})
        if not step.table:
            return StepResult(model, summary)
        outlining = Outlining(scene.grid, step.max_vertices, connected=True) if step.polygons else None
        arrays = [painted.arrays[name] for name in names]
        tables = yield from level_tables(ZoneStatistics.of(scene, ("mean", "std")), arrays, painted.records, outlining)
        return StepResult(model, summary, dict(zip(names, tables, strict=True)))

    def figures(self, summary: Mapping[str, Any]) -> Iterable[Chart]:
        for name, counts in zip(self.step.array_names(), self.by_size, strict=False):
            ticks = {math.log2(10**power): f"{10**power:,}" for power in range(int(len(counts) * math.log10(2)) + 1)}
            sizes, heights = Axis("pixels", 0, len(counts), labels=ticks), Axis("segments", 0, max(counts), whole=True)
            chart = Chart(f"Sizes of {self.step.renamed(name)}", sizes, heights)
            yield chart.bars(np.arange(len(counts) + 1), counts, gap=1)


def _histogram_pass(scene: Scene) -> Pass:
    return replace(HISTOGRAM, summary_bytes=24 * RANGE_BINS * scene.raster.count)


def _band_histograms(block: Block) -> list[Histogram]:
    return [merge_histograms(count_values(band, block.valid), _NO_VALUES, RANGE_BINS) for band in block.values]


def _merge_bands(these: list[Histogram], those: list[Histogram]) -> list[Histogram]:
    return [merge_histograms(this, that, RANGE_BINS) for this, that in zip(these, those, strict=True)]


def _survey(level: Level, tile: Window) -> TileResult:
    return TileResult(record=TileRegions.of(level.at(tile)))


def _paint(levels: Mapping[str, tuple[Level, RegionIds]], layers: Mapping[str, Layer], tile: Window) -> TileResult:
    """The summary counts each level's segments in each doubling of size."""
    arrays, counts = {}, []
    for name, (level, known) in levels.items():
        found, layer = level.at(tile), layers[name]
        ids, owned = known.ids(found)
        arrays[name] = found.paint(ids, np.full(tile.shape, layer.nodata, layer.dtype))
        counts.append(np.bincount(np.frexp(found.measures["area"][owned])[1] - 1, minlength=OCTAVES))
    return TileResult(arrays, np.array(counts))
