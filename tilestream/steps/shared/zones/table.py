"""The zonal table and its outlines, which the workers build from the partial sums of all the tiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from tilestream.engine.passes import Job, reduce_tasks
from tilestream.errors import warn
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import SORTING_BYTES, Rows, load_slabs, stack, take
from tilestream.joining.sorting import FromTiles, Parts, partition
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.steps.shared.regions.polygons import gather_runs, outline_runs
from tilestream.steps.shared.regions.table import VERTEX_BYTES
from tilestream.steps.shared.zones.runs import VERTEX_WEIGHT
from tilestream.steps.shared.zones.statistics import added_up
from tilestream.storage.records import Records
from tilestream.tiling.window import Tiling, Window
from tilestream.writing.vectors import Batch, Table

MaxVertices = Annotated[
    int,
    Field(
        ge=16,
        description="An outline that may have more is written in square parts that share its id, to bound memory.",
    ),
]


def table_bytes(vertices: int) -> int:
    """The peak memory of a task that builds a part of the table."""
    return SORTING_BYTES + vertices * VERTEX_BYTES


class ZoneTotals(NamedTuple):
    """What is found of whole zones before their table is written."""

    zones: int
    measured: int
    """Those that have a valid pixel."""
    spreads: list[Histogram]
    """Histograms of some columns, over those zones."""
    large: Rows | None
    """The sums of the zones whose outlines must be split."""

    def merged(self, other: ZoneTotals) -> ZoneTotals:
        spreads = list(map(merge_histograms, self.spreads, other.spreads)) or self.spreads or other.spreads
        large = stack([self.large, other.large]) if self.large and other.large else self.large or other.large
        return ZoneTotals(self.zones + other.zones, self.measured + other.measured, spreads, large)


@dataclass(frozen=True)
class ZoneTable:
    store: Records
    """Where the tiles saved their partial sums."""
    finish: Callable[[Rows], dict[str, np.ndarray]]
    """Makes table rows from the sums of whole zones."""
    outlining: Outlining | None = None
    bulky: bool = False
    """Whether partial sums hold histograms, so that those of one zone must be added up a few at a time."""

    def review(self, charted: tuple[str, ...] = ()) -> Job[tuple[Parts, ZoneTotals]]:
        """The sums of the whole zones, in order and without their runs, and their totals."""
        parts = yield from partition(
            "totals", self._from_tiles(self.store.beside("totals"), self._without_runs, added_up)
        )
        task = reduce_tasks("totals", partial(self._review, parts, charted), parts.count)
        review = (yield replace(task, merge=ZoneTotals.merged)).summary
        if review.large:
            warn(f"Outlines written in parts: {len(review.large['id']):,}. Raise --max-vertices to keep them whole.")
        return parts, review

    def table(self, columns: Mapping[str, Any], large: Rows | None) -> Table:
        if not self.outlining:
            return Table(columns, self._from_tiles(self.store, self._without_runs, self._rows))
        rows = self._from_tiles(self.store, partial(self._cut, large), partial(self._outlined, large))
        return Table(columns, rows, "Polygon" if self.outlining.connected else "MultiPolygon")

    def _from_tiles(
        self, store: Records, rough: Callable[[Window], Iterator[Rows]], build: Callable[[Rows], Rows]
    ) -> FromTiles:
        return FromTiles(store, rough, build, combine=added_up if self.bulky else None)

    def _without_runs(self, tile: Window) -> Iterator[Rows]:
        return map(_without_runs, load_slabs(self.store, tile))

    def _review(self, parts: Parts, charted: tuple[str, ...], number: int) -> ZoneTotals:
        def reviewed(whole: Rows) -> ZoneTotals:
            rows, measured = self.finish(whole) if charted else {}, np.isfinite(whole["lows"]).any(axis=1)
            spreads = [count_values(rows[name], measured & np.isfinite(rows[name])) for name in charted]
            large = self.outlining.too_large(whole) if self.outlining else None
            return ZoneTotals(len(measured), int(measured.sum()), spreads, large)

        return reduce(ZoneTotals.merged, map(reviewed, parts.built(number)), ZoneTotals(0, 0, [], None))

    def _rows(self, partial_sums: Rows) -> Batch:
        return self.finish(added_up(partial_sums))

    def _cut(self, large: Rows | None, tile: Window) -> Iterator[Rows]:
        assert self.outlining
        slabs = load_slabs(self.store, tile)
        return map(partial(self.outlining.cut, large["id"]), slabs) if large else slabs

    def _outlined(self, large: Rows | None, partial_sums: Rows) -> Batch:
        assert self.outlining
        whole = added_up(partial_sums)
        owners, outlines = self.outlining.outlines(whole)
        whole = _without_runs(whole)
        if large:  # Each part has the row of the whole.
            ids, whole = whole["id"][owners], stack([large, whole])
            owners = np.where(np.isin(ids, large["id"]), np.searchsorted(large["id"], ids), owners + len(large["id"]))
        return {**self.finish(take(whole, owners)), "geometry": outlines}


@dataclass(frozen=True)
class Outlining:
    grid: Grid
    max_vertices: int
    connected: bool
    """Whether each zone is in one piece."""

    def too_large(self, whole: Rows) -> Rows | None:
        large = whole["weight"] > VERTEX_WEIGHT * self.max_vertices
        return take(whole, large) if large.any() else None

    def cut(self, large: np.ndarray, partial_sums: Rows) -> Rows:
        """With a key for each square of the zones that have these ids. Other keys move up to make room."""
        squares, ids = Tiling.squares(self.grid.shape, self.max_vertices // 2), partial_sums["id"]
        keys, owners = ids + np.searchsorted(large, ids) * len(squares), np.arange(len(ids))
        owners, (rows, starts, stops) = owners.repeat(partial_sums["runs"].counts), partial_sums["runs"].entries.T
        cut = np.isin(ids, large)[owners]
        keys, firsts, runs = gather_runs(keys[owners], rows, starts, stops, cut, squares)
        return take(_without_runs(partial_sums), owners[firsts]) | {"key": keys, "runs": runs}

    def outlines(self, whole: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The row that each outline belongs to, and the outlines on the map."""
        import shapely

        runs = whole["runs"]
        owners, outlines = outline_runs(np.arange(len(runs)).repeat(runs.counts), *runs.entries.T)
        if self.connected:
            outlines, whose = shapely.get_parts(outlines, return_index=True)
            owners = owners[whose]
        return owners, Ruler(self.grid).to_map(outlines)


def _without_runs(partial_sums: Rows) -> dict[str, Any]:
    return {name: column for name, column in partial_sums.items() if name != "runs"}
