"""The table of one level of segments: their size, shape, spectrum and parent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Rows, save_slabs
from tilestream.methods.labelling import Runs
from tilestream.methods.segments import shapes
from tilestream.steps.shared.zones.runs import Zones
from tilestream.steps.shared.zones.statistics import SUMS_BYTES, ZoneStatistics
from tilestream.steps.shared.zones.table import Outlining, ZoneTable
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window
from tilestream.writing.vectors import Table

MEASURING = Pass("measuring", halo=1, task_bytes=SUMS_BYTES)


def level_tables(
    measurer: ZoneStatistics, levels: Sequence[Raster], store: Records, outlining: Outlining | None
) -> Job[list[Table]]:
    """A table for each array of ids, from the finest."""
    parents = [*levels[1:], None]
    tables = [
        _LevelTable(measurer, ids, parent, store.beside(f"level-{number}"), outlining)
        for number, (ids, parent) in enumerate(zip(levels, parents, strict=True))
    ]
    yield MEASURING.doing(partial(_measure, measurer.raster, tables))
    found = []
    for table in tables:
        zone_table = ZoneTable(table.store, table.rows, outlining)
        large = (yield from zone_table.review())[1].large if outlining else None
        found.append(zone_table.table(table.columns, large))
    return found


@dataclass(frozen=True)
class _LevelTable:
    measurer: ZoneStatistics
    ids: Raster
    parents: Raster | None
    store: Records
    outlining: Outlining | None

    @property
    def columns(self) -> dict[str, type]:
        columns: dict[str, type] = dict.fromkeys(["id", *["parent"] * bool(self.parents), "pixels"], np.int64)
        measures = "area", "perimeter", "compactness", "elongation", "x", "y", *self.measurer.columns
        return columns | dict.fromkeys(measures, np.float64)

    def rows(self, whole: Rows) -> dict[str, np.ndarray]:
        rows, sums, pixels = self.measurer.rows(whole), whole["shape"], whole["pixels"]
        ruler, (row, col) = Ruler(self.measurer.grid), shapes.centroids(sums, pixels)
        centres, halves = np.column_stack([col, row]), np.eye(2) / 2
        widths, heights = (ruler.distances(centres - half, centres + half) for half in halves)
        rows["perimeter"] = shapes.perimeters(sums, widths, heights)
        rows["compactness"] = 4 * np.pi * rows["area"] / rows["perimeter"] ** 2
        rows["elongation"] = shapes.elongations(sums, pixels, widths, heights)
        rows["x"], rows["y"] = self.measurer.grid.to_map(row, col)
        return rows | ({"parent": whole["parent"]} if self.parents else {})


def _measure(raster: Raster, tables: Sequence[_LevelTable], tile: Window) -> TileResult:
    block = raster.read(tile)
    for table in tables:
        ids = table.ids.padded(tile.grown(1))
        parents = table.parents.read(tile).values[0] if table.parents else None
        extra = partial(_extra_sums, tile, shapes.border_sides(ids.values[0]), parents)
        zones = Zones.of_labels(ids, tile, None, bool(table.outlining))
        save_slabs(table.store, tile, table.measurer.partial_sums(zones, block, extra=extra))
    return TileResult()


def _extra_sums(
    tile: Window, sides: tuple[np.ndarray, np.ndarray], parents: np.ndarray | None, runs: Runs
) -> dict[str, np.ndarray]:
    sums = {"shape": shapes.shape_sums(runs, sides, tile.top, tile.left)}
    if parents is not None:
        sums["parent"] = parents[runs.rows, runs.starts].astype(np.int64)
    return sums
