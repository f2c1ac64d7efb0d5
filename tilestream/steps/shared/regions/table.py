"""The table of regions: what tiles measure and record for it, and how its rows and outlines are put together."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Rows, load_slabs, save_slabs, slabs, take
from tilestream.joining.sorting import FromTiles
from tilestream.reading.legend import Legend
from tilestream.steps.shared.regions.components import Labelled, row_and_col
from tilestream.steps.shared.regions.polygons import gather_runs, outline_runs
from tilestream.storage.records import Records
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Tiling
from tilestream.writing.vectors import Batch, Table

VERTEX_BYTES = 400
"""Memory per vertex while an outline is assembled and written."""

_WHOLE_NUMBERS = ("pixels", "top", "left", "bottom", "right")


@dataclass(frozen=True)
class RegionTable:
    grid: Grid
    dtype: np.dtype
    connectivity: int
    polygons: bool
    max_vertices: int
    legend: Legend | None
    """For a column of the values' names."""

    def measured(self, found: Labelled, around: Block) -> Labelled:
        """A tile's regions with the measures that the table needs. For polygons `around` has a halo of a pixel."""
        found, (rows, starts, stops) = found.with_extents(), _in_scene(found, slice(None))
        if not (ruler := Ruler(self.grid)).uniform:
            found = found.measuring("ground", ruler.run_steps(rows, starts, stops))
        if self.polygons:
            # A run that a seam has cut must count once.
            here, col = rows - around.window.top, starts - around.window.left
            goes_on = around.valid[here, col - 1] & (around.values[0, here, col - 1] == around.values[0, here, col])
            found = found.measuring("runs", (col == 0) | ~goes_on)
        return found

    def cut(self, found: Labelled) -> np.ndarray:
        """Which whole regions may have too many vertices to hold. A run has four corners at most."""
        return 4 * found.measures.get("runs", np.zeros(len(found.measures["area"]))) > self.max_vertices

    def save(self, store: Records, found: Labelled, ids: np.ndarray, owned: np.ndarray) -> None:
        """Keep the rows of the whole regions that a tile owns or, for polygons, of all that it has runs of."""
        if self.polygons:
            cut = self.cut(found)
            parts = (self._with_runs(found, part, ids, cut) for part in slabs(len(found.runs.rows)))
        else:
            parts = (take(take({**found.measures, "key": ids}, part), owned[part]) for part in slabs(len(ids)))
        save_slabs(store, found.tile, parts)

    def of(self, records: Records) -> Table:
        columns = {"id": np.int64, "value": np.float64 if self.dtype.kind == "f" else np.int64, "area": np.float64}
        columns |= dict.fromkeys(_WHOLE_NUMBERS, np.int64) | {"x": np.float64, "y": np.float64}
        named = {"name": str} if self.legend else {}
        rows = FromTiles(records, partial(load_slabs, records), self._outlined if self.polygons else self._rows)
        return Table(
            columns | named, rows, ("Polygon" if self.connectivity == 4 else "MultiPolygon") if self.polygons else None
        )

    @property
    def _squares(self) -> Tiling:
        return Tiling.squares(self.grid.shape, self.max_vertices // 2)

    def _with_runs(self, found: Labelled, part: slice, ids: np.ndarray, cut: np.ndarray) -> Rows:
        """Some of the runs, in a row for each region with its measures, or for each square of a region that is cut."""
        kept = part.start + np.flatnonzero(ids[found.runs.regions[part]])
        regions, squares = found.runs.regions[kept], self._squares
        keys, firsts, runs = gather_runs(ids[regions] * len(squares), *_in_scene(found, kept), cut[regions], squares)
        return take(found.measures, regions[firsts]) | {"key": keys, "runs": runs}

    def _rows(self, found: Rows) -> dict[str, np.ndarray]:
        ruler, pixels = Ruler(self.grid), found["area"]
        row, col = found["row_sum"] / pixels + 0.5, found["col_sum"] / pixels + 0.5
        x, y = self.grid.to_map(row, col)
        return {
            **{name: found[name] for name in ("left", "bottom", "right")},
            "id": found["key"],
            "value": found["value"] + 0.0 if self.dtype.kind == "f" else found["value"].astype(np.int64),
            "area": found["ground"] * ruler.area_step if "ground" in found else pixels * ruler.pixel_areas(row, col),
            "pixels": pixels,
            "top": row_and_col(found["first"])[0],
            "x": x,
            "y": y,
            **({"name": self.legend.names_of(found["value"].astype(np.int64))} if self.legend else {}),
        }

    def _outlined(self, found: Rows) -> Batch:
        import shapely

        keys, outlines = outline_runs(np.repeat(found["key"], found["runs"].counts), *found["runs"].entries.T)
        if self.connectivity == 4:
            outlines, owners = shapely.get_parts(outlines, return_index=True)
            keys = keys[owners]
        rows = take(self._rows(found), np.searchsorted(found["key"], keys))
        return rows | {"id": keys // len(self._squares), "geometry": Ruler(self.grid).to_map(outlines)}


def _in_scene(found: Labelled, which: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The runs' rows, starts and stops."""
    (rows, starts, stops, _), (top, left, _, _) = found.runs, found.tile
    return rows[which] + top, starts[which] + left, stops[which] + left
