"""Connected regions of equal value, numbered in raster order, with their table and outlines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from tilestream.drawing.colours import DISTINCT, Style, cycling
from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.errors import warn
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import SLAB_ROWS, SORTING_BYTES
from tilestream.joining.seams import seam_bytes
from tilestream.options.parameters import Connectivity
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import chosen_legend
from tilestream.steps.shared.regions.components import LABEL_BYTES, Labelled
from tilestream.steps.shared.regions.ids import RegionIds, TileRegions, blank, number_regions
from tilestream.steps.shared.regions.table import VERTEX_BYTES, RegionTable
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window


class Regions(Step):
    """Number the connected regions of equal value in a mask or a map of classes."""

    compared_as: ClassVar = "objects"
    categorical: ClassVar[bool] = True

    connectivity: Connectivity = Field(
        default=8, description="8 joins pixels that meet at a corner; 4 only those that share a side."
    )
    background: int | float | Literal["none"] | None = Field(
        default=0, description="The value that belongs to no region, or none."
    )
    min_area: int = Field(default=1, ge=1, description="Regions of fewer pixels become background.")
    table: bool = Field(default=True, description="Write each region's value, area, box and centroid.")
    polygons: bool = Field(default=False, description="Give the table each region's outline, with its holes.")
    max_vertices: int = Field(
        default=500_000,
        ge=16,
        description="An outline that may have more is written in square parts that share its id, to bound memory.",
    )

    @model_validator(mode="after")
    def _polygons_have_a_table(self) -> Self:
        if self.polygons and not self.table:
            raise ValueError("The polygons go in the table. Keep the table, or do without them")
        return self

    def array_names(self) -> tuple[str, ...]:
        return ("regions",)

    def table_names(self) -> tuple[str, ...]:
        return ("regions",) if self.table else ()

    def demand(self, scene: Scene) -> Demand:
        measures = self.table * (5 + (not Ruler(scene.grid).uniform) + self.polygons)
        writing = self.table * SORTING_BYTES + self.polygons * self.max_vertices * VERTEX_BYTES
        return Demand(
            pixel_bytes=LABEL_BYTES + 32 + 8 * measures,
            task_bytes=self.table * 300 * SLAB_ROWS,
            halo=1,
            joining_bytes=seam_bytes(scene.grid.shape, 3 + measures),
            closing_bytes=writing,
            passes=("seams", "regions"),
            advice="lower --max-vertices" if self.polygons else "",
        )

    def learn(self, scene: Scene) -> Job[RegionsModel]:
        yield from ()
        return RegionsModel(step=self)


class RegionsModel(Model):
    """There is nothing to fit, so the model is its step."""

    adjustable: ClassVar[frozenset[str]] = frozenset(Regions.model_fields)

    step: Regions

    def style(self, array: str) -> Style:
        return Style(cycling(*DISTINCT), ("background", "regions"))

    def predict(self, scene: Scene, publish: bool = True) -> Job[StepResult]:
        """A step that wants only the table does not `publish` the ids."""
        step, legend = self.step, chosen_legend(scene)
        table = RegionTable(scene.grid, scene.raster.dtype, step.connectivity, step.polygons, step.max_vertices, legend)
        tiles = _RegionTiles(step, scene.raster, table if step.table else None)
        survey = yield Pass("seams", partial(_survey, tiles), np.logical_or, halo=int(step.polygons))
        if not survey.summary:
            raise no_valid_pixel(scene)
        ids = yield from number_regions(survey.records, step.connectivity, step.min_area)
        layer = Layer(label_dtype(ids.total), "region id, from 1 in the raster order of first pixels", "ids")
        store = survey.records.beside("table")
        paint = partial(_paint, tiles, ids, layer, store)
        painted = yield Pass("regions", paint, _Sizes.merged, {"regions": layer}, publish, halo=int(step.polygons))
        sizes = painted.summary
        if sizes.cut:
            warn(f"Outlines written in parts: {sizes.cut:,}. Raise --max-vertices to keep them whole.")
        summary = {"regions": ids.total, "pixels": sizes.pixels, "largest": sizes.largest}
        return StepResult(self, summary, {"regions": table.of(store)} if step.table else {})


@dataclass(frozen=True)
class _RegionTiles:
    step: Regions
    raster: Raster
    table: RegionTable | None

    def label(self, tile: Window) -> tuple[Labelled, np.ndarray]:
        """A tile's regions, and which of its pixels are valid."""
        around = self.raster.around(tile, int(self.step.polygons))
        values, valid, _ = around.crop(tile)
        background = None if self.step.background == "none" else self.step.background
        found = Labelled.of(values[0], valid, tile, connectivity=self.step.connectivity, background=background)
        return self.table.measured(found, around) if self.table else found, valid


class _Sizes(NamedTuple):
    pixels: int
    largest: int
    cut: int

    def merged(self, other: _Sizes) -> _Sizes:
        return _Sizes(self.pixels + other.pixels, max(self.largest, other.largest), self.cut + other.cut)


def _survey(tiles: _RegionTiles, tile: Window) -> TileResult:
    found, valid = tiles.label(tile)
    return TileResult(summary=valid.any(), record=TileRegions.of(found, tiles.step.min_area))


def _paint(tiles: _RegionTiles, known: RegionIds, layer: Layer, store: Records, tile: Window) -> TileResult:
    found, valid = tiles.label(tile)
    ids, owned = known.ids(found)
    areas, table = found.measures["area"][owned], tiles.table
    sizes = _Sizes(int(areas.sum()), int(areas.max(initial=0)), int(table.cut(found)[owned].sum()) if table else 0)
    if table:
        table.save(store, found, ids, owned)
    return TileResult({"regions": found.paint(ids, blank(layer, valid))}, sizes)
