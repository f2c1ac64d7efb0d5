"""The coastline: the threshold's contour where the sieve has left a shore, joined across seams into whole lines.

A tile's pieces of line are joined just as parts of regions are, which gives each segment the name of its whole line.
The segments are then sorted by that name, so each line is put together once, whatever tiles it crosses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.io.grid import Grid
from tilestream.io.measures import Ruler
from tilestream.io.vectors import Batch, Table
from tilestream.methods.contours import Segments, chain, pixels_of, points_of
from tilestream.tiling.ordering import Rows, in_order, take
from tilestream.tiling.passes import Job, Pass, Piece
from tilestream.tiling.raster import Raster
from tilestream.tiling.records import Records
from tilestream.tiling.seams import NONE, Border, join_seams, touching
from tilestream.tiling.window import Tiling, Window

SEGMENT_BYTES = 90
"""In a task. A pixel has two segments at worst."""
VERTEX_BYTES = 250
"""While a line is put together and written."""


class Shores(NamedTuple):
    """What the threshold's pass records of a tile."""

    land: Border
    segments: Segments | None


def trace_coastline(contours: Records, water: Raster, grid: Grid, min_length: float, max_vertices: int) -> Job[Table]:
    """The table of lines, from each tile's `Shores` and the sieved mask."""
    pieces = contours.beside("pieces")
    outcome = yield Pass("coastline", partial(_link, contours, water, pieces), halo=1)
    wholes = join_seams(outcome.records.beside("wholes"), outcome.records.load, {"first": np.minimum}, corners=False)
    lines = _Lines(pieces, wholes, Ruler(grid), min_length, max_vertices)
    return Table({"id": np.int64, "length": np.float64, "closed": bool}, lines.batches, "LineString")


def _link(contours: Records, water: Raster, pieces: Records, tile: Window) -> Piece:
    """Link a tile's segments into pieces of line, and record those that reach its edge."""
    segments, width = contours.load(tile).segments, water.shape[1]
    if len(segments["tail"]):
        segments = take(segments, _still_shore(segments["tail"], water, tile))
    order, starts = chain(segments["tail"], segments["head"])
    segments = take(segments, order)
    measures = {"first": np.minimum.reduceat(segments["tail"], starts[:-1]), "segments": np.diff(starts)}
    sides = _sides(segments["tail"][starts[:-1]], segments["head"][starts[1:] - 1], tile, width)
    pieces.save(tile, (segments, measures, touching(sides)))
    return Piece(record=Border.of(sides, measures))


def _still_shore(edges: np.ndarray, water: Raster, tile: Window) -> np.ndarray:
    """The sieve changes whole regions, so it removes whole lines and moves none."""
    block = water.around(tile, 1)
    rows, cols, down = pixels_of(edges, water.shape[1])
    rows -= block.window.top
    cols -= block.window.left
    return block.values[0, rows, cols] != block.values[0, rows + down, cols + 1 - down]


def _sides(tails: np.ndarray, heads: np.ndarray, tile: Window, width: int) -> list[np.ndarray]:
    """The piece that ends on each edge round the tile's squares of four pixels."""
    rows, cols, down = pixels_of(np.concatenate([tails, heads]), width)
    pieces, sides = np.tile(np.arange(len(tails)), 2), []
    for across, place, along, length, upright in (
        (rows, tile.top, cols - tile.left, tile.shape[1], 0),
        (rows, tile.bottom, cols - tile.left, tile.shape[1], 0),
        (cols, tile.left, rows - tile.top, tile.shape[0], 1),
        (cols, tile.right, rows - tile.top, tile.shape[0], 1),
    ):
        sides.append(np.full(length, NONE))
        on = (across == place) & (down == upright)
        sides[-1][along[on]] = pieces[on]
    return sides


@dataclass(frozen=True)
class _Lines:
    pieces: Records
    wholes: Records
    ruler: Ruler
    min_length: float
    max_vertices: int

    @property
    def squares(self) -> Tiling:
        return Tiling.squares(self.ruler.grid.shape, (self.max_vertices - 1) // 2)

    def batches(self) -> Iterator[Batch]:
        """Lines in the raster order of their first vertices. The parts of a line that is cut share its id."""
        count, latest = 0, -1
        for segments in in_order(map(self._keyed, self.pieces.tiling), "key", self.pieces.folder / "sorting"):
            lines = self._assembled(segments)
            names = lines.pop("key") // len(self.squares)
            if len(names):
                ids = count + np.cumsum(np.diff(names, prepend=latest) != 0)
                count, latest = ids[-1], names[-1]
                yield lines | {"id": ids}

    def _keyed(self, tile: Window) -> Rows:
        """A tile's segments, each with a key that is its line's, or its square's if the line is too long to hold."""
        segments, measures, on_border = self.pieces.load(tile)
        owners = np.repeat(np.arange(len(measures["segments"]), dtype=np.int32), measures["segments"])
        for name, column in self.wholes.load(tile).items():
            measures[name][on_border] = column
        keys, cut = measures["first"][owners] * len(self.squares), (measures["segments"] >= self.max_vertices)[owners]
        keys[cut] += self.squares.numbers_at(*pixels_of(segments["tail"][cut], self.ruler.grid.shape[1])[:2])
        return segments | {"key": keys, "cut": cut}

    def _assembled(self, segments: Rows) -> dict[str, np.ndarray]:
        import shapely

        order, starts = chain(segments["tail"], segments["head"], segments["key"])
        first, last = take(segments, order[starts[:-1]]), take(segments, order[starts[1:] - 1])
        edges = np.insert(segments["tail"][order], starts[1:], last["head"])
        parts = np.insert(segments["tail_part"][order], starts[1:], last["head_part"])
        points = points_of(edges, parts, self.ruler.grid.shape[1])
        lines = shapely.from_ragged_array(shapely.GeometryType.LINESTRING, points, (starts + np.arange(len(starts)),))
        # Water is on the right with row 0 at the top, so a map that mirrors that view needs the lines reversed.
        lines = shapely.reverse(lines) if self.ruler.grid.transform.determinant > 0 else lines
        rows = {"key": first["key"], "length": self.ruler.lengths(lines), "closed": first["tail"] == last["head"]}
        order = np.lexsort((first["tail"], first["key"]))
        kept = order[((rows["length"] >= self.min_length) | first["cut"])[order]]
        return take(rows, kept) | {"geometry": self.ruler.to_map(lines[kept])}
