"""Zonal statistics: a row for each zone of a raster or a vector file."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from tilestream.drawing.colours import YELLOW, Style, cycling
from tilestream.drawing.svg import Axis, Chart
from tilestream.engine.passes import Job, Pass
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Rows
from tilestream.messages.guesses import guess
from tilestream.methods.histogram import HISTOGRAM_BYTES
from tilestream.methods.zonal.histograms import ENTRY_BYTES, max_values
from tilestream.options.parameters import Several
from tilestream.reading.legend import Legend
from tilestream.reading.options import Mask
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.masks import open_zones
from tilestream.reading.vectors.rasterize import Rasterized
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import chosen_legend
from tilestream.steps.shared.computed_values import check_for_collar
from tilestream.steps.shared.statistics import Counts, no_valid_pixel
from tilestream.steps.shared.zones.runs import Coverage
from tilestream.steps.shared.zones.statistics import MAX_COLUMNS, SUMS_BYTES, ZoneStatistics
from tilestream.steps.shared.zones.table import MaxVertices, Outlining, ZoneTable, table_bytes
from tilestream.steps.zonal.bands import MeasuredBands, measured_scene
from tilestream.steps.zonal.classes import Shares
from tilestream.steps.zonal.features import feature_table
from tilestream.steps.zonal.tiles import COUNTED, FINE_SIDE, ZoneTiles, factor_of, merge_summaries

CHARTED_BANDS = 4
FEATURE_BYTES = 40 * 10**6
"""For the features that meet a tile."""
HISTOGRAM_COPIES = 8
"""Of one zone's histograms, while two parts of them are merged."""
DEFAULT_STATISTICS = ("count", "mean", "std", "min", "max")
STATISTICS = (*DEFAULT_STATISTICS, "median", "sum", "area")


class Zonal(Step):
    """Measure each zone: its pixels and area, the statistics of bands or indices, and the shares of a map's classes.

    Each of the bands may also be an index or an expression, as in red,nir,ndvi.
    """

    categorical: ClassVar[bool] = True
    takes_dates: ClassVar[bool] = True
    locations: ClassVar = frozenset({"zones", "classes"})

    zones: Mask = Field(
        kw_only=False,
        description="An earlier step's array, a raster of ids, a vector file (FILE:LAYER) or a CSV of points.",
    )
    classes: Mask | None = Field(
        default=None, description="A map of classes, as an earlier array or a raster, for its shares and its majority."
    )
    stats: Several[str] | None = Field(
        default=None,
        description="The statistics: count, mean, std, min, max, median, sum, a percentile such as p90, or area for "
        "that of each class. By default the first five.",
    )
    coverage: Coverage = Field(
        default="centre",
        description="The pixels of a polygon: those whose centre it holds, all that it touches, or its exact share of "
        "each.",
    )
    band_values: Literal["stored", "physical"] | None = Field(
        default=None,
        description="Whether to apply each band's scale and offset. By default only for an index or a series of dates.",
    )
    by_date: bool = Field(
        default=False, description="A row for each zone and date, even for dated files that could be one scene's bands."
    )
    zones_crs: str | None = Field(
        default=None, coerce_numbers_to_str=True, description="The CRS of vector zones, in place of the file's own."
    )
    background: int | Literal["none"] | None = Field(
        default=None,
        description="The raster value outside all zones, or none. By default 0, but none in an earlier step's classes.",
    )
    polygons: bool = Field(default=False, description="Outline a raster's zones. Features always keep their geometry.")
    max_vertices: MaxVertices = 500_000

    @field_validator("stats")
    @classmethod
    def _are_known(cls, stats: Iterable[str] | None) -> tuple[str, ...] | None:
        words = None if stats is None else tuple(dict.fromkeys(word.strip().lower() for word in stats))
        for word in [""] if words == () else words or ():
            if word not in STATISTICS and not (re.fullmatch(r"p\d+(\.\d+)?", word) and float(word[1:]) <= 100):
                raise ValueError(f"{word!r:.40} is no statistic. Give {', '.join(STATISTICS)}, or p0 to p100")
        return words

    @field_validator("coverage", mode="before")
    @classmethod
    def _in_either_spelling(cls, coverage: Any) -> Any:
        return "centre" if str(coverage).lower() == "center" else coverage

    def array_names(self) -> tuple[str, ...]:
        return ("zonal",)

    def table_names(self) -> tuple[str, ...]:
        return ("zonal",)

    def select(self, scene: Scene) -> Scene:
        if self.by_date and not scene.series:
            raise TilestreamError("--by-date needs a run of dated scenes, with zonal as its only kind of step.")
        return measured_scene(scene, self.band, self.bands)

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        rasterize = partial(open_zones, crs=self.zones_crs)
        found = {"zones": AuxiliaryInput("zones", self.zones, _first_band, rasterize=rasterize, finer=True)}
        if self.classes:
            found["classes"] = AuxiliaryInput("classes", self.classes, _first_band, finer=True)
        return found

    def demand(self, scene: Scene) -> Demand:
        measurer, vector = self._measurer(scene), scene.others["zones"].form == "vector"
        factor = max(factor_of(other, scene.grid) for other in scene.others.values())
        advice = ["lower --max-vertices"] * self.polygons + ["choose fewer --bands"] * bool(measurer.percents)
        histograms = HISTOGRAM_COPIES * _histogram_bytes(measurer)
        return Demand(
            [self._measuring(scene)],
            closing_bytes=table_bytes((self.polygons or vector) * self.max_vertices) + histograms,
            side=max(1024 // factor, 128),
            advice=", or ".join(advice),
        )

    def _measuring(self, scene: Scene) -> Pass:
        measurer, features = self._measurer(scene), scene.others["zones"].form == "vector"
        pixel_bytes = (24 if features else 100 + 60 * self.polygons) + 12 * bool(self.classes)
        pixel_bytes += 64 * bool(measurer.percents) + 3 * len(measurer.bands) * measurer.bands_apart
        pixel_bytes += 100 * (not Ruler(scene.grid).uniform and not scene.grid.geographic)
        task_bytes = SUMS_BYTES + features * FEATURE_BYTES + 3 * _histogram_bytes(measurer)
        if finer := [one.raster.layout for one in scene.others.values() if factor_of(one, scene.grid) > 1]:
            fine_bytes = pixel_bytes + scene.raster.pixel_bytes + sum(one.pixel_bytes for one in finer)
            task_bytes += int(FINE_SIDE**2 * fine_bytes)
        summary_bytes = CHARTED_BANDS * HISTOGRAM_BYTES
        return Pass("zones", halo=1, pixel_bytes=pixel_bytes, task_bytes=task_bytes, summary_bytes=summary_bytes)

    def _measurer(self, scene: Scene) -> ZoneStatistics:
        bands, vector = MeasuredBands.of(scene), scene.others["zones"].form == "vector"
        if self.stats and "area" in self.stats and not self.classes and len(self.stats) == 1:
            raise TilestreamError("stats: area gives that of each class, and so needs --classes.")
        roomy = bands.count * len(DEFAULT_STATISTICS) <= MAX_COLUMNS
        statistics = [one for one in self.stats or DEFAULT_STATISTICS[not roomy :] if one != "area"]
        factor = 1 if vector else max(factor_of(other, scene.grid) for other in scene.others.values())
        return replace(
            ZoneStatistics.of(replace(scene, bands=bands.bands[: bands.count]), statistics),
            grid=scene.grid.subdivided(factor),
            by_area=True,
            fractional=vector and self.coverage == "exact",
            bands_apart=bands.apart,
            factor=factor,
            scales=bands.scales(self.band_values),
        )

    def learn(self, scene: Scene) -> Job[ZonalModel]:
        yield from ()
        return ZonalModel(step=self)


class ZonalModel(Model):
    """There is nothing to fit, so the model is its step."""

    adjustable: ClassVar[frozenset[str]] = frozenset(Zonal.model_fields)
    later: ClassVar = frozenset({"stats", "coverage", "band_values", "by_date", "zones_crs"})

    step: Zonal
    means: dict[str, Counts] = Field(default={})
    """For the report: how the zones of the last run are spread over the first few bands."""

    def style(self, array: str) -> Style:
        return Style(cycling(YELLOW), ("outside the zones", "measured"), opacity=35)

    def predict(self, scene: Scene) -> Job[StepResult]:
        check_for_collar(scene.main())
        step, zones, classes = self.step, scene.others["zones"], scene.others.get("classes")
        vector = zones.raster if isinstance(zones.raster, Rasterized) else None
        measurer, bands = step._measurer(scene), MeasuredBands.of(scene)
        values = bands.described(step.band_values, measurer.bands)
        outlined = step.polygons and not vector
        # Tiles save their partial sums as they make them, so they need a place for them beforehand.
        store = (yield Pass("zones", reduces=True)).records
        background = self._background(zones)
        tiles = ZoneTiles(scene.grid, measurer, bands, zones, classes, background, step.coverage, outlined, store)
        task = step._measuring(scene).doing(tiles.measure, merge_summaries, {"zonal": COUNTED}, publish=True)
        any_valid, found = (yield task).summary
        if not any_valid:
            raise no_valid_pixel(scene)
        finest = scene.grid.subdivided(max(measurer.factor, factor_of(classes, scene.grid)))
        shares = Shares.of(found, classes, finest, "area" in (step.stats or ())) if classes else None
        layout = _Columns(measurer, shares, chosen_legend(zones), values, tuple(one.date for one in scene.series))
        outlining = Outlining(measurer.grid, step.max_vertices, connected=False) if outlined else None
        zone_table = ZoneTable(store, layout.rows, outlining, bulky=bool(measurer.percents or classes))
        shown = next((one for one in ("mean", *measurer.statistics) if one in measurer.statistics), None)
        charted = tuple(f"{shown.replace('.', '_')}_{band}" for band in measurer.bands[:CHARTED_BANDS] if shown)
        parts, review = yield from zone_table.review(charted)
        if vector:
            table = feature_table(vector, layout.types, parts, layout.measured, layout.empty)
        else:
            table = zone_table.table(layout.types, review.large)
        count = vector.features.count if vector else review.zones // bands.dates
        self._warn_of_empty_zones(count * bands.dates, review.measured, zones, bands.dates)
        summary = {"zones": count, "with_pixels": review.measured, "bands": list(measurer.bands)}
        summary |= ({"band_values": values} if values else {}) | ({"dates": bands.dates} if scene.series else {})
        means = {name: Counts.of(one, 60) for name, one in zip(charted, review.spreads, strict=False) if one.total}
        return StepResult(ZonalModel(step=step, means=means), summary, {"zonal": table})

    def figures(self, summary: Mapping[str, Any]) -> Iterable[Chart]:
        for name, means in self.means.items():
            low, high, counts = means.low, means.high, means.counts
            chart = Chart(f"Zones by {name}", Axis(name, low, high), Axis("zones", 0, max(counts), whole=True))
            yield chart.bars(np.linspace(low, high, len(counts) + 1), counts)

    def _background(self, zones: Scene) -> int | None:
        if self.step.background is not None:
            return None if self.step.background == "none" else self.step.background
        # The classes of a file have always lost their 0. They keep it only if the user has named it.
        legend = zones.legend
        return None if legend and legend.kind == "classes" and (not zones.origins or _names_zero(legend)) else 0

    def _warn_of_empty_zones(self, rows: int, measured: int, zones: Scene, dates: int) -> None:
        name = zones.name
        if not rows:
            warn(f"{name} has no zone within the scene, so the table is empty. If 0 is one, give --background none.")
        elif measured < rows:
            which = f"zones of {name}" if dates == 1 else f"rows for the zones of {name} on each date"
            by_centres = zones.form == "vector" and self.step.coverage == "centre"
            advice = " To measure polygons that hold no pixel's centre, give --coverage exact." * by_centres
            guess(f"{rows - measured:,} of the {rows:,} {which} have no valid pixel, and so no statistics.{advice}")


@dataclass(frozen=True)
class _Columns:
    """The table's own columns."""

    measurer: ZoneStatistics
    shares: Shares | None
    legend: Legend | None
    """Of the zones."""
    band_values: str | None
    dates: tuple[str, ...] = ()

    @property
    def types(self) -> dict[str, Any]:
        types: dict[str, Any] = {"id": np.int64} | ({"date": str} if self.dates else {})
        types |= dict.fromkeys(["pixels", "area", *self.measurer.columns], np.float64)
        types |= dict.fromkeys(self._counts, self.measurer.count_type)
        types |= (self.shares.columns if self.shares else {}) | ({"name": str} if self.legend else {})
        return types | ({"band_values": str} if self.band_values else {})

    @property
    def _counts(self) -> list[str]:
        return ["pixels", *(name for name in self.measurer.columns if name.startswith("count_"))]

    @property
    def empty(self) -> Rows:
        """What is known of a zone that has no pixel, on each date."""
        count, types = len(self.dates) or 1, self.types
        zeros = [*self._counts, "area", *(self.shares.areas if self.shares else ())]
        return {name: np.zeros(count, types[name]) for name in zeros} | self._labels(np.arange(count))

    def measured(self, whole: Rows) -> dict[str, np.ndarray]:
        """Finished rows, whose ids are still those of a zone on a date."""
        rows = self.measurer.rows(whole) | (self.shares.rows(whole) if self.shares else {})
        return rows | self._labels(rows["id"] % (len(self.dates) or 1))

    def rows(self, whole: Rows) -> dict[str, np.ndarray]:
        rows = self.measured(whole) | {"id": whole["id"] // (len(self.dates) or 1)}
        return rows | ({"name": self.legend.names_of(rows["id"])} if self.legend else {})

    def _labels(self, dates: np.ndarray) -> dict[str, np.ndarray]:
        labels = {"date": np.array(self.dates, object)[dates]} if self.dates else {}
        return labels | ({"band_values": np.full(len(dates), self.band_values, object)} if self.band_values else {})


def _first_band(scene: Scene) -> Scene:
    if len(scene.bands) > 1:
        guess(f"{scene.name} has {len(scene.bands)} bands, and the first is taken. Save another as a file to use that.")
    return scene.subset([1])


def _names_zero(legend: Legend) -> bool:
    return legend.chosen and legend.names.get(0, "0") != "0"


def _histogram_bytes(measurer: ZoneStatistics) -> int:
    """The most that one zone's histograms take."""
    values = min(max_values(measurer.raster.dtype), measurer.raster.frame.pixels)
    return bool(measurer.percents) * len(measurer.bands) * values * ENTRY_BYTES
