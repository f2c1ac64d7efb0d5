"""Finding a raster's connected regions, with their ids and their table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.errors import warn
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import SLAB_ROWS, SORTING_BYTES
from tilestream.joining.seams import seam_bytes
from tilestream.reading.scene import Scene
from tilestream.steps.shared.classes import chosen_legend
from tilestream.steps.shared.regions.components import LABEL_BYTES, Labelled
from tilestream.steps.shared.regions.ids import RegionIds, TileRegions, blank, number_regions
from tilestream.steps.shared.regions.table import VERTEX_BYTES, RegionTable
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window
from tilestream.writing.vectors import Table


@dataclass(frozen=True)
class RegionFinder:
    max_vertices: int
    connectivity: int = 8
    background: float | None = 0
    min_area: int = 1
    table: bool = True
    polygons: bool = True

    def demand(self, scene: Scene) -> Demand:
        measures = self.table * (5 + (not Ruler(scene.grid).uniform) + self.polygons)
        needs = {"pixel_bytes": LABEL_BYTES + 32 + 8 * measures, "task_bytes": self.table * 300 * SLAB_ROWS}
        return Demand(
            [Pass("seams", halo=1), Pass("regions", halo=1)],
            joining_bytes=seam_bytes(scene.grid.shape, 3 + measures),
            closing_bytes=self.table * SORTING_BYTES + self.polygons * self.max_vertices * VERTEX_BYTES,
            advice="lower --max-vertices" if self.polygons else "",
        ).plus(**needs)

    def find(self, scene: Scene, publish: bool) -> Job[tuple[dict[str, Any], Table]]:
        """The summary and the table. With `publish`, the ids become the array `regions`."""
        (seams, numbering), legend = self.demand(scene).passes, chosen_legend(scene)
        table = RegionTable(scene.grid, scene.raster.dtype, self.connectivity, self.polygons, self.max_vertices, legend)
        tiles = _RegionTiles(self, scene.raster, table if self.table else None)
        survey = yield seams.doing(partial(_survey, tiles), np.logical_or)
        if not survey.summary:
            raise no_valid_pixel(scene)
        ids = yield from number_regions(survey.records, self.connectivity, self.min_area)
        layer = Layer(label_dtype(ids.total), "region id, from 1 in the raster order of first pixels", "ids")
        store = survey.records.beside("table")
        paint = partial(_paint, tiles, ids, layer, store)
        sizes = (yield numbering.doing(paint, _Sizes.merged, {"regions": layer}, publish)).summary
        if sizes.cut:
            warn(f"Outlines written in parts: {sizes.cut:,}. Raise --max-vertices to keep them whole.")
        return {"regions": ids.total, "pixels": sizes.pixels, "largest": sizes.largest}, table.of(store)


@dataclass(frozen=True)
class _RegionTiles:
    finder: RegionFinder
    raster: Raster
    table: RegionTable | None

    def label(self, tile: Window) -> tuple[Labelled, np.ndarray]:
        """A tile's regions, and which of its pixels are valid."""
        around = self.raster.around(tile, int(self.finder.polygons))
        values, valid, _ = around.crop(tile)
        found = Labelled.of(
            values[0], valid, tile, connectivity=self.finder.connectivity, background=self.finder.background
        )
        return self.table.measured(found, around) if self.table else found, valid


class _Sizes(NamedTuple):
    pixels: int
    largest: int
    cut: int

    def merged(self, other: _Sizes) -> _Sizes:
        return _Sizes(self.pixels + other.pixels, max(self.largest, other.largest), self.cut + other.cut)


def _survey(tiles: _RegionTiles, tile: Window) -> TileResult:
    found, valid = tiles.label(tile)
    return TileResult(summary=valid.any(), record=TileRegions.of(found, tiles.finder.min_area))


def _paint(tiles: _RegionTiles, known: RegionIds, layer: Layer, store: Records, tile: Window) -> TileResult:
    found, valid = tiles.label(tile)
    ids, owned = known.ids(found)
    areas, table = found.measures["area"][owned], tiles.table
    sizes = _Sizes(int(areas.sum()), int(areas.max(initial=0)), int(table.cut(found)[owned].sum()) if table else 0)
    if table:
        table.save(store, found, ids, owned)
    return TileResult({"regions": found.paint(ids, blank(layer, valid))}, sizes)
