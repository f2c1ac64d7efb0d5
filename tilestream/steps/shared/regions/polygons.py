"""Labelled pixels as shapely polygons in the scene's (col, row) space. `Ruler` takes them to the map."""

import numpy as np

from tilestream.joining.ordering import Ragged
from tilestream.methods.junctions import with_junctions
from tilestream.methods.outlines import trace_outlines
from tilestream.tiling.window import Tiling


def gather_runs(
    keys: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, cut: np.ndarray, squares: Tiling
) -> tuple[np.ndarray, np.ndarray, Ragged]:
    """The distinct keys of some runs, one run of each, and each one's (row, start, stop) runs.

    The runs marked as `cut` are divided among the squares, and have their square's number added to their key.
    """
    side = squares.tile[1]
    counts = 1 + cut * ((stops - 1) // side - starts // side)
    run = np.repeat(np.arange(len(counts)), counts)
    lefts = (starts[run] // side + np.arange(len(run)) - (counts.cumsum() - counts)[run]) * side
    rows, cut, starts = rows[run], cut[run], np.maximum(starts[run], lefts)
    stops = np.where(cut, np.minimum(stops[run], lefts + side), stops[run])
    keys = keys[run] + cut * squares.numbers_at(rows, starts)
    runs = np.stack([rows, starts, stops], axis=1).astype(np.int32)[np.argsort(keys, kind="stable")]
    keys, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    return keys, run[firsts], Ragged(runs, counts)


def outline_runs(
    ids: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids of runs of pixels, sorted, and the valid MultiPolygon of each.

    The runs may come in any order and be cut anywhere, even into single pixels: the vertices stay the same. A run of no
    length asks for a vertex at that corner, on a straight edge. A 4-connected region has one part, which
    `shapely.get_geometry(outlines, 0)` gives.
    """
    import shapely

    real = stops > starts
    outlines = trace_outlines(ids[real], rows[real], starts[real], stops[real])
    if not len(outlines.ids):
        return outlines.ids, np.empty(0, object)
    if not real.all():
        outlines = with_junctions(outlines, ids[~real], rows[~real], starts[~real])
    return outlines.ids, shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, outlines.points, outlines.offsets)
