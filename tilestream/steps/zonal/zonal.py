"""Zonal statistics: a row for each zone of a raster or a vector file."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from tilestream.drawing.colours import YELLOW, Style, cycling
from tilestream.drawing.svg import Axis, Chart
from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.joining.ordering import Rows, save_slabs
from tilestream.messages.guesses import guess
from tilestream.methods.histogram import HISTOGRAM_BYTES, Histogram, merge_histograms
from tilestream.methods.labelling import paint
from tilestream.reading.combined import Stack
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
from tilestream.steps.shared.zones.runs import Zones, feature_zones
from tilestream.steps.shared.zones.statistics import SUMS_BYTES, ZoneStatistics
from tilestream.steps.shared.zones.table import MaxVertices, Outlining, ZoneTable, ZoneTotals, table_bytes
from tilestream.steps.zonal.classes import Shares, classes_in
from tilestream.steps.zonal.features import feature_table
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.window import Window

CHARTED_BANDS = 4
FEATURE_BYTES = 40 * 10**6
"""Memory for the features that overlap a tile."""
COUNTED = Layer(np.uint8, "1 where a pixel counts in a zone", "mask")


class Zonal(Step):
    """Measure each zone: its pixels and area, the statistics of bands or indices, and the shares of a map's classes.

    Each of the bands may also be an index or an expression, as in red,nir,ndvi.
    """

    categorical: ClassVar[bool] = True
    locations: ClassVar = frozenset({"zones", "classes"})

    zones: Mask = Field(
        kw_only=False, description="An earlier step's array, a raster of whole numbers, or a vector file (FILE:LAYER)."
    )
    classes: Mask | None = Field(
        default=None, description="A map of classes, as an earlier array or a raster, for its shares and its majority."
    )
    background: int | Literal["none"] | None = Field(
        default=None,
        description="The raster value outside all zones, or none. By default 0, but none in an earlier step's classes.",
    )
    polygons: bool = Field(default=False, description="Outline a raster's zones. Features always keep their geometry.")
    max_vertices: MaxVertices = 500_000

    def array_names(self) -> tuple[str, ...]:
        return ("zonal",)

    def table_names(self) -> tuple[str, ...]:
        return ("zonal",)

    def select(self, scene: Scene) -> Scene:
        if self.bands is None:
            return scene.subset() if self.band is None else scene.single(self.band)
        parts: list[Scene] = []
        # Stored bands that follow one another are read together.
        for stored, run in groupby(self.bands, partial(_is_stored, scene)):
            words = list(run)
            parts += [scene.subset(words)] if stored else map(scene.single, words)
        if len(parts) == 1:
            return parts[0]
        bands = tuple(band for part in parts for band in part.bands)
        return replace(scene, raster=Stack([part.raster for part in parts]), bands=bands)

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        zones = {"zones": AuxiliaryInput("zones", self.zones, _first_band, rasterize=open_zones)}
        return zones | ({"classes": AuxiliaryInput("classes", self.classes, _first_band)} if self.classes else {})

    def demand(self, scene: Scene) -> Demand:
        ZoneStatistics.of(scene, ("mean", "std", "min", "max"))
        vector = scene.others["zones"].form == "vector"
        return Demand(
            [self.measuring(vector)],
            closing_bytes=table_bytes((self.polygons or vector) * self.max_vertices),
            side=1024,
            advice="lower --max-vertices" if self.polygons else "",
        )

    def measuring(self, features: bool) -> Pass:
        return Pass(
            "zones",
            halo=1,
            pixel_bytes=(24 if features else 100 + 60 * self.polygons) + 12 * bool(self.classes),
            task_bytes=SUMS_BYTES + features * FEATURE_BYTES,
            summary_bytes=CHARTED_BANDS * HISTOGRAM_BYTES,
        )

    def learn(self, scene: Scene) -> Job[ZonalModel]:
        yield from ()
        return ZonalModel(step=self)


class ZonalModel(Model):
    """There is nothing to fit, so the model is its step."""

    adjustable: ClassVar[frozenset[str]] = frozenset(Zonal.model_fields)

    step: Zonal
    means: dict[str, Counts] = Field(default={})
    """For the report: how the zones of the last run are spread over the first few bands."""

    def style(self, array: str) -> Style:
        return Style(cycling(YELLOW), ("outside the zones", "measured"), opacity=35)

    def predict(self, scene: Scene) -> Job[StepResult]:
        check_for_collar(scene)
        step, zones, classes = self.step, scene.others["zones"], scene.others.get("classes")
        vector = zones.raster if isinstance(zones.raster, Rasterized) else None
        outlining = Outlining(scene.grid, step.max_vertices, connected=False) if step.polygons and not vector else None
        measurer = ZoneStatistics.of(scene, ("mean", "std", "min", "max"))
        # Tiles save their partial sums as they make them, so they need a place for them beforehand.
        store = (yield Pass("zones", reduces=True)).records
        tiles = _ZoneTiles(measurer, zones, classes, self._background(zones), bool(outlining), store)
        task = step.measuring(bool(vector)).doing(tiles.measure, _merge, {"zonal": COUNTED}, publish=True)
        any_valid, found = (yield task).summary
        if not any_valid:
            raise no_valid_pixel(scene)
        shares = Shares.of(found, classes) if classes else None
        legend = chosen_legend(zones)
        zone_table = ZoneTable(store, partial(_rows, measurer, shares, legend), outlining)
        charted = tuple(f"mean_{band}" for band in measurer.bands[:CHARTED_BANDS])
        parts, review = yield from zone_table.review(charted)
        columns: dict[str, Any] = {"id": np.int64, "pixels": np.int64}
        columns |= dict.fromkeys(["area", *measurer.columns], np.float64)
        columns |= (shares.columns if shares else {}) | ({"name": str} if legend else {})
        table = (
            feature_table(vector, columns, parts, zone_table.finish)
            if vector
            else zone_table.table(columns, review.large)
        )
        count = vector.features.count if vector else review.zones
        _warn_of_empty_zones(count, review, zones)
        summary = {"zones": count, "with_pixels": review.measured, "bands": list(measurer.bands)}
        means = {name: Counts.of(one, 60) for name, one in zip(charted, review.spreads, strict=False) if one.total}
        return StepResult(ZonalModel(step=step, means=means), summary, {"zonal": table})

    def figures(self, summary: Mapping[str, Any]) -> Iterable[Chart]:
        for name, means in self.means.items():
            low, high, counts = means.low, means.high, means.counts
            chart = Chart(f"Zones by {name}", Axis(name, low, high), Axis("zones", 0, max(counts), whole=True))
            yield chart.bars(np.linspace(low, high, len(counts) + 1), counts)

    def _background(self, zones: Scene) -> int | None:
        if self.step.background is None:
            return None if zones.legend and zones.legend.kind == "classes" else 0
        return None if self.step.background == "none" else self.step.background


@dataclass(frozen=True)
class _ZoneTiles:
    measurer: ZoneStatistics
    zones: Scene
    classes: Scene | None
    background: int | None
    outlined: bool
    store: Records

    def measure(self, tile: Window) -> TileResult:
        block = self.measurer.raster.read(tile)
        classes, found = classes_in(self.classes.raster.read(tile), self.classes.name) if self.classes else (None, None)
        counted = np.zeros(tile.shape, np.uint8)

        def partial_sums() -> Iterator[Rows]:
            for zones in self._zones(tile):
                paint(zones.runs, np.ones(len(zones.ids)), counted)
                yield from self.measurer.partial_sums(zones, block, classes)

        save_slabs(self.store, tile, partial_sums())
        counted[~block.valid] = COUNTED.nodata
        return TileResult({"zonal": counted}, (bool(block.valid.any()), found))

    def _zones(self, tile: Window) -> Iterator[Zones]:
        raster = self.zones.raster
        if isinstance(raster, Rasterized):
            yield from feature_zones(*raster.placed(tile), tile, raster.frame)
            return
        block = raster.padded(tile.grown(self.outlined))
        if raster.dtype.kind == "f" or raster.dtype == np.uint64:
            values = block.values[0][block.valid]
            if (odd := values[(values % 1 != 0) | (abs(values) >= 2.0**62)]).size:
                raise TilestreamError(
                    f"zones: {self.zones.name} holds {odd[0]:.6g}, and ids are whole numbers to 2^62."
                )
        yield Zones.of_labels(block, tile, self.background, self.outlined)


def _first_band(scene: Scene) -> Scene:
    if len(scene.bands) > 1:
        guess(f"{scene.name} has {len(scene.bands)} bands, and the first is taken. Save another as a file to use that.")
    return scene.subset([1])


def _is_stored(scene: Scene, word: int | str) -> bool:
    return str(word).strip().isdecimal() or scene.single(word).bands[0].name in {band.name for band in scene.bands}


def _merge(this: tuple[bool, Histogram | None], that: tuple[bool, Histogram | None]) -> tuple[bool, Histogram | None]:
    return this[0] or that[0], this[1] and that[1] and merge_histograms(this[1], that[1])


def _rows(measurer: ZoneStatistics, shares: Shares | None, legend: Legend | None, whole: Rows) -> dict[str, np.ndarray]:
    rows = measurer.rows(whole) | (shares.rows(whole["classes"]) if shares else {})
    return rows | ({"name": legend.names_of(rows["id"])} if legend else {})


def _warn_of_empty_zones(count: int, review: ZoneTotals, zones: Scene) -> None:
    if not count:
        warn(f"{zones.name} has no zone within the scene, so the table is empty. If 0 is one, give --background none.")
    elif not review.measured:
        warn(f"No zone of {zones.name} holds the centre of a valid pixel, so none has statistics.")
