"""The coastline: the threshold's contour where the sieve has left a shore, joined across seams into whole lines.

A tile's pieces of line are joined just as parts of regions are, which gives each segment the id of its whole line.
The segments are then sorted by that id, so each line is put together once, whatever tiles it crosses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Rows, slabs, take
from tilestream.joining.seams import NONE, Border, join_seams, touching
from tilestream.joining.sorting import FromTiles
from tilestream.methods.contours import Segments, chain, pixels_of, placed, points_of
from tilestream.steps.shared.water.sieve import Split
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Tiling, Window
from tilestream.writing.vectors import Batch, Table

TRACING = Pass("coastline", halo=1, reads_input=False)
SEGMENT_BYTES = 55
"""Memory per segment in a task. A pixel has at most two segments."""
VERTEX_BYTES = 250
"""Memory per vertex while a line is assembled and written."""


class Shores(NamedTuple):
    """What the threshold's pass records of a tile."""

    split: Split
    land: Border
    segments: Segments | None


def trace_coastline(contours: Records, water: Raster, grid: Grid, min_length: float, max_vertices: int) -> Job[Table]:
    """The table of lines, from each tile's `Shores` and the sieved mask."""
    pieces = contours.beside("pieces")
    outcome = yield TRACING.doing(partial(_link, contours, water, pieces), tiling=contours.tiling)
    borders = outcome.records
    wholes = yield from join_seams(borders.beside("wholes"), borders.load, {"first": np.minimum}, corners=False)
    lines = _Lines(pieces, wholes, Ruler(grid), min_length, max_vertices)
    rows = FromTiles(pieces.beside("table"), lines.keyed, lines.assembled, renumber=True)
    return Table({"id": np.int64, "length": np.float64, "closed": bool}, rows, "LineString")


def squares_of(tile: Window, frame: Window) -> Window:
    """The pixels of the squares that a tile traces: those whose top left pixel it holds."""
    return tile._replace(bottom=tile.bottom + 1, right=tile.right + 1).overlap(frame)


def _link(contours: Records, water: Raster, pieces: Records, tile: Window) -> TileResult:
    """Link a tile's segments into pieces of line, and record those that reach its edge."""
    segments, window = contours.load(tile).segments, squares_of(tile, water.frame)
    if len(segments["tail"]):
        segments = take(segments, _still_shore(segments["tail"], water.read(window).values[0]))
    order, starts = chain(segments["tail"], segments["head"])
    segments = take(segments, order)
    firsts = _in_scene(np.minimum.reduceat(segments["tail"], starts[:-1]), window, water.shape[1])
    measures = {"first": firsts, "segments": np.diff(starts).astype(np.int64)}
    sides = _sides(segments["tail"][starts[:-1]], segments["head"][starts[1:] - 1], tile, window.shape[1])
    if len(firsts):
        pieces.save(tile, (segments, measures, touching(sides)))
    return TileResult(record=Border.of(sides, measures))


def _still_shore(edges: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The sieve changes whole regions, so it removes whole lines and moves none."""
    rows, cols, down = pixels_of(edges, mask.shape[1])
    return mask[rows, cols] != mask[rows + down, cols + 1 - down]


def _in_scene(edges: np.ndarray, window: Window, scene_width: int) -> np.ndarray:
    return placed(edges, window.shape[1], window.top, window.left, scene_width)


def _sides(tails: np.ndarray, heads: np.ndarray, tile: Window, width: int) -> list[np.ndarray]:
    """The piece that ends on each edge around the tile's squares."""
    rows, cols, down = pixels_of(np.concatenate([tails, heads]), width)
    pieces, sides = np.tile(np.arange(len(tails), dtype=np.int32), 2), []
    for upright, (across, along) in enumerate([(rows, cols), (cols, rows)]):
        for place in (0, tile.shape[upright]):
            on = (across == place) & (down == upright)
            sides.append(np.full(tile.shape[1 - upright], NONE))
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

    def keyed(self, tile: Window) -> Iterator[Rows]:
        """A tile's segments, each with a key that is its line's, or its square's if the line is too long to hold."""
        if not (saved := self.pieces.load(tile)):
            return
        (segments, measures, on_border), shape = saved, self.ruler.grid.shape
        owners = np.repeat(np.arange(len(measures["segments"]), dtype=np.int32), measures["segments"])
        for name, column in self.wholes.load(tile).items():
            measures[name][on_border] = column
        for part in slabs(len(owners)):
            rows, window = take(segments, part), squares_of(tile, Window.whole(shape))
            rows |= {end: _in_scene(rows[end], window, shape[1]) for end in ("tail", "head")}
            keys = measures["first"][owners[part]] * len(self.squares)
            cut = measures["segments"][owners[part]] >= self.max_vertices
            keys[cut] += self.squares.numbers_at(*pixels_of(rows["tail"][cut], shape[1])[:2])
            yield rows | {"key": keys, "cut": cut}

    def assembled(self, segments: Rows) -> Batch:
        """Lines in the raster order of their first vertices. The parts of a line that is cut share its id."""
        import shapely

        order, starts = chain(segments["tail"], segments["head"], segments["key"])
        first, last = take(segments, order[starts[:-1]]), take(segments, order[starts[1:] - 1])
        edges = np.insert(segments["tail"][order], starts[1:], last["head"])
        parts = np.insert(segments["tail_part"][order], starts[1:], last["head_part"])
        points = points_of(edges, parts, self.ruler.grid.shape[1])
        lines = shapely.from_ragged_array(shapely.GeometryType.LINESTRING, points, (starts + np.arange(len(starts)),))
        # Water is on the right with row 0 at the top, so a map that mirrors that view needs the lines reversed.
        lines = shapely.reverse(lines) if self.ruler.grid.transform.determinant > 0 else lines
        names = first["key"] // len(self.squares)
        rows = {"id": names, "length": self.ruler.lengths(lines), "closed": first["tail"] == last["head"]}
        order = np.lexsort((first["tail"], first["key"]))
        kept = order[((rows["length"] >= self.min_length) | first["cut"])[order]]
        return take(rows, kept) | {"geometry": self.ruler.to_map(lines[kept])}
