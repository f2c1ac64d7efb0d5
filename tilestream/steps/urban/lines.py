"""The second stage of `Urban`: segments from the tiles' cells, joined into lines for the raster and the table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.cells import cells_of
from tilestream.joining.ordering import Rows
from tilestream.joining.sorting import FromTiles
from tilestream.methods.urban import stitching
from tilestream.methods.urban.hough import MARGIN, SEGMENT, HoughBuffers, Voting, find_segments
from tilestream.steps.urban.joining import join_segments
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window
from tilestream.writing.vectors import Batch, Table

ENDS = ("x0", "y0", "x1", "y1")
COLUMNS = {"id": np.int64, **dict.fromkeys((*ENDS, "length", "angle"), np.float64), "support": np.int64}


@dataclass(frozen=True)
class Lines:
    """A scene's lines, kept in scratch."""

    crossing: Records
    """Those that may cross each tile."""
    voting: Voting
    count: int
    lengths: np.ndarray
    """Their total length in pixels, in equal bins of angle, the first centred on 0."""

    def table(self, grid: Grid) -> Table:
        rows = FromTiles(self.crossing.beside("table"), self._starting_in, partial(_rows, Ruler(grid)), renumber=True)
        return Table(COLUMNS, rows, "LineString")

    def _starting_in(self, tile: Window) -> Iterator[Rows]:
        lines, shape = self.crossing.load(tile), self.crossing.tiling.shape
        rows, cols = lines["start"].imag.clip(0, shape[0] - 1), lines["start"].real.clip(0, shape[1] - 1)
        lines = lines.compress(tile.meets(rows.astype(int), cols.astype(int), cols.astype(int) + 1))
        yield {"key": stitching.order_keys(lines, shape, self.voting), "line": lines}


def hough_pass(voting: Voting) -> Pass:
    return Pass("hough", halo=voting.cell + MARGIN, task_bytes=HoughBuffers.of(voting).nbytes, reads_input=False)


def find_lines(normals: Raster, voting: Voting) -> Job[tuple[Lines, Records]]:
    """The lines among the edges, and for each tile those that may cross it."""
    outcome = yield hough_pass(voting).doing(partial(_vote_tile, normals, voting))
    crossing, count, lengths = yield from join_segments(outcome.records, voting)
    return Lines(crossing, voting, count, lengths), crossing


def draw_tile(crossing: Records, tile: Window) -> np.ndarray:
    return stitching.draw_lines(crossing.load(tile), tile.top, tile.left, tile.shape)


def _vote_tile(normals: Raster, voting: Voting, tile: Window) -> TileResult:
    cells, segments = cells_of(tile, voting.cell), np.zeros(0, SEGMENT)
    if cells.pixels and (block := normals.around(cells, MARGIN)).valid.any():
        segments = find_segments(block.values[0], block.window[:2], cells[:], voting)
    return TileResult(record=segments)


def _rows(ruler: Ruler, rough: Rows) -> Batch:
    import shapely

    lines = rough["line"]
    ends = np.stack([lines["start"], lines["end"]], axis=1) + (0.5 + 0.5j)
    pixels = np.stack([ends.real, ends.imag], axis=2)
    points = np.stack(ruler.grid.to_map(ends.imag, ends.real), axis=2)
    return {
        "id": rough["key"],
        **dict(zip(ENDS, points.reshape(-1, 4).T, strict=True)),
        "length": ruler.distances(pixels[:, 0], pixels[:, 1]),
        "angle": stitching.angles(lines),
        "support": lines["support"],
        "geometry": shapely.linestrings(points),
    }
