"""The zones that meet a tile, as runs of pixels: from a raster of labels, or from vector features."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tilestream.methods.junctions import find_junctions
from tilestream.methods.labelling import Runs, find_regions
from tilestream.methods.zonal.runs import fill_rings, united
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window

VERTEX_WEIGHT = 1024
"""Seams cut a wide zone into many runs, however simple its outline, so this many pixels count as one vertex."""
MAX_CROSSINGS = 2**17
"""Polygons are rasterized in batches of this many scanline crossings."""
LINE_STEP = 0.1


class Zones(NamedTuple):
    ids: np.ndarray
    """Sorted, as int64."""
    runs: Runs
    """In the tile's own rows and columns, by zone. One of no length asks for a vertex at that corner."""
    weights: np.ndarray | None = None
    """If the zones are to be outlined, the cost of each outline. It adds up over tiles."""

    @classmethod
    def of_labels(cls, around: Block, tile: Window, background: float | None, outlined: bool) -> Zones:
        """If they are to be `outlined`, the block has a halo of one pixel, beyond the frame too."""
        values, valid, _ = around.crop(tile)
        rows, starts, stops, _ = find_regions(values[0], valid, 4, background)[0]
        owners, weights = values[0, rows, starts], None
        if outlined:
            labels = around.values[0]
            inside = around.valid if background is None else around.valid & (labels != background)
            goes_on = inside[rows + 1, starts] & (labels[rows + 1, starts] == owners)
            whose, row, col = find_junctions(labels[:-1, :-1], inside[:-1, :-1])
            weights = np.append(4 * VERTEX_WEIGHT * ~goes_on + stops - starts, np.zeros(len(whose), int))
            owners, rows = np.append(owners, whose), np.append(rows, row)
            starts, stops = np.append(starts, col), np.append(stops, col)
        order = np.argsort(owners, kind="stable")
        ids, zones = np.unique(owners[order].astype(np.int64), return_inverse=True)
        runs = Runs(*(one.astype(np.int32) for one in (rows[order], starts[order], stops[order], zones)))
        return cls(ids, runs, None if weights is None else np.bincount(zones, weights[order]).astype(np.int64))

    def slabs(self, row_weight: int, limit: int) -> Iterator[Zones]:
        """The zones in batches. Each zone weighs `row_weight` plus its number of runs."""
        firsts = np.searchsorted(self.runs.regions, np.arange(len(self.ids) + 1))
        for part in _even_slices(np.diff(firsts) + row_weight, limit):
            rows, starts, stops, zones = (one[firsts[part.start] : firsts[part.stop]] for one in self.runs)
            weights = None if self.weights is None else self.weights[part]
            yield Zones(self.ids[part], Runs(rows, starts, stops, zones - np.int32(part.start)), weights)


def feature_zones(geometries: np.ndarray, ids: np.ndarray, tile: Window, frame: Window) -> Iterator[Zones]:
    """From geometries in the scene's (col, row) space, sorted by id.

    A polygon has the pixels whose centres it holds, and a point or a line those that it lies on.
    """
    import shapely

    vertices = shapely.get_num_coordinates(geometries)
    crossings = vertices + np.minimum(shapely.length(geometries), vertices * tile.shape[0])
    for part in _even_slices(crossings, MAX_CROSSINGS):
        own, owners = np.unique(ids[part].astype(np.int64), return_inverse=True)
        parts = geometries[part]
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts, whose = shapely.get_parts(parts, return_index=True)
            owners = owners[whose]
        solid = shapely.get_dimensions(parts) == 2
        rings, polygons = shapely.get_rings(parts[solid], return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        filled = fill_rings(points - (tile.left, tile.top), ring, polygons, tile.shape)
        filled = filled._replace(regions=owners[solid][filled.regions])
        touched = _touched(parts[~solid], owners[~solid], tile, frame)
        runs = Runs(*(np.concatenate(pair).astype(np.int32) for pair in zip(filled, touched, strict=True)))
        yield Zones(own, united(runs, tile.shape))


def _touched(geometries: np.ndarray, owners: np.ndarray, tile: Window, frame: Window) -> Runs:
    """Lines are cut by the frame and never by the tile, so that each is sampled at the same points in all tiles."""
    import shapely

    lines = shapely.segmentize(shapely.clip_by_rect(geometries, -1, -1, frame.right + 1, frame.bottom + 1), LINE_STEP)
    points, whose = shapely.get_coordinates(lines, return_index=True)
    cols, rows = np.floor(points).astype(np.int64).T
    kept = tile.meets(rows, cols, cols + 1)
    return Runs(rows[kept] - tile.top, cols[kept] - tile.left, cols[kept] + 1 - tile.left, owners[whose[kept]])


def _even_slices(weights: np.ndarray, limit: int) -> Iterator[slice]:
    """Slices that each weigh no more than `limit`, not counting their last entry."""
    starts = np.unique((weights.cumsum() - weights) // limit, return_index=True)[1]
    return (slice(*ends) for ends in pairwise([*starts.tolist(), len(weights)]))
