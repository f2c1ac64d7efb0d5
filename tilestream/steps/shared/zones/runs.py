"""The zones that meet a tile, as runs of pixels: from a raster of labels, or from vector features."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from tilestream.methods.junctions import find_junctions
from tilestream.methods.labelling import Runs, find_regions
from tilestream.methods.zonal.coverage import cover_rings
from tilestream.methods.zonal.runs import fill_rings, united, weigh_runs
from tilestream.methods.zonal.sums import WHOLE
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window

VERTEX_WEIGHT = 1024
"""Seams cut a wide zone into many runs, however simple its outline, so this many pixels count as one vertex."""
MAX_CROSSINGS = 2**17
"""Polygons are rasterized in batches of this many scanline crossings."""
LINE_STEP = 0.1
Coverage = Literal["centre", "touched", "exact"]


class Zones(NamedTuple):
    ids: np.ndarray
    """Sorted, as int64."""
    runs: Runs
    """In the tile's own rows and columns, by zone. One of no length asks for a vertex at that corner."""
    weights: np.ndarray | None = None
    """If the zones are to be outlined, the cost of each outline. It adds up over tiles."""
    shares: np.ndarray | None = None
    """For exact coverage, the share of each run's pixels that its zone covers, where all is `WHOLE`."""
    whole: np.ndarray | None = None
    """Which zones are known to have no pixel outside the tile."""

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

    def slabs(self, row_weight: int, limit: int, pixel_weight: float = 0) -> Iterator[Zones]:
        """A few at a time. A run weighs 1, and each zone and each of its pixels weigh so much more."""
        firsts = np.searchsorted(self.runs.regions, np.arange(len(self.ids) + 1, dtype=np.int32))
        loads = np.diff(firsts) + row_weight
        if pixel_weight:
            loads += (weigh_runs(self.runs, None, len(self.ids)) * pixel_weight).astype(np.int64)
        for part in _even_slices(loads, limit):
            own = slice(firsts[part.start], firsts[part.stop])
            rows, starts, stops, zones = (one[own] for one in self.runs)
            extra = ((self.weights, part), (self.shares, own), (self.whole, part))
            runs = Runs(rows, starts, stops, zones - np.int32(part.start))
            yield Zones(self.ids[part], runs, *(None if one is None else one[which] for one, which in extra))

    def emptied(self) -> Zones:
        """The same zones with no pixel."""
        shares = None if self.shares is None else self.shares[:0]
        return Zones(self.ids, Runs(*(one[:0] for one in self.runs)), shares=shares)


def feature_zones(
    geometries: np.ndarray, ids: np.ndarray, tile: Window, frame: Window, coverage: Coverage, factor: int = 1
) -> Iterator[Zones]:
    """From geometries in the scene's (col, row) space, by rising id. The tile's grid is finer by `factor`.

    A polygon has the pixels that `coverage` gives it, and a point or a line those that it lies on.
    """
    import shapely

    if not len(ids):
        return
    frame, bounds = frame.finer(factor), shapely.bounds(geometries)[:, [1, 0, 3, 2]] * factor
    shown = (bounds[:, :2] <= frame[2:]).all(axis=1) & (bounds[:, 2:] >= 0).all(axis=1)
    inside = (bounds[:, :2] > tile[:2]).all(axis=1) & (bounds[:, 2:] < tile[2:]).all(axis=1)
    near = shown & (bounds[:, :2] <= tile[2:]).all(axis=1) & (bounds[:, 2:] >= tile[:2]).all(axis=1)
    partly, kept = ids[shown & ~inside], shown & np.isin(ids, ids[near])
    geometries, ids = geometries[kept], ids[kept].astype(np.int64)
    if factor > 1:
        geometries = shapely.transform(geometries, lambda points: points * factor)
    if coverage != "centre":
        geometries, ids = _without_overlaps(geometries, ids)
    vertices, (own, owners) = shapely.get_num_coordinates(geometries), np.unique(ids, return_inverse=True)
    crossings = vertices + np.minimum(shapely.length(geometries), vertices * max(tile.shape))
    for part in _even_slices(np.bincount(owners, crossings), MAX_CROSSINGS):
        members = slice(*np.searchsorted(owners, [part.start, part.stop]))
        runs, shares = _runs_of(geometries[members], owners[members] - part.start, tile, frame, coverage)
        yield Zones(own[part], runs, shares=shares, whole=~np.isin(own[part], partly))


def _runs_of(
    parts: np.ndarray, owners: np.ndarray, tile: Window, frame: Window, coverage: Coverage
) -> tuple[Runs, np.ndarray | None]:
    import shapely

    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, whose = shapely.get_parts(parts, return_index=True)
        owners = owners[whose]
    solid = shapely.get_dimensions(parts) == 2
    rings, polygons = shapely.get_rings(parts[solid], return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if coverage == "centre":
        filled = fill_rings(points - (tile.left, tile.top), ring, polygons, tile.shape)
        filled = filled._replace(regions=owners[solid][filled.regions])
    else:
        shells = np.diff(polygons, prepend=-1) > 0
        signs = np.where(shapely.is_ccw(rings) == shells, 1, -1)
        filled, shares = cover_rings(points, ring, signs, owners[solid][polygons], tile)
    if coverage != "exact":
        return united(_joined(filled, _touched(parts[~solid], owners[~solid], tile, frame)), tile.shape), None
    thin = ~np.isin(owners, owners[solid])  # Beside a polygon, a point or a line covers nothing.
    if not thin.any():
        return filled, shares
    runs = _joined(filled, united(_joined(_touched(parts[thin], owners[thin], tile, frame)), tile.shape))
    order = np.argsort(runs.regions, kind="stable")
    shares = np.append(shares, np.full(len(order) - len(shares), WHOLE, np.int32))
    return Runs(*(one[order] for one in runs)), shares[order]


def _joined(*parts: Runs) -> Runs:
    return Runs(*(np.concatenate(columns).astype(np.int32) for columns in zip(*parts, strict=True)))


def _without_overlaps(geometries: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One valid geometry for each id, so that no ground is counted twice."""
    import shapely

    broken = ~shapely.is_valid(geometries)
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure")
    ids, firsts, counts = np.unique(ids, return_index=True, return_counts=True)
    single = geometries[firsts]
    for n in np.flatnonzero((counts > 1) | (shapely.get_type_id(single) == shapely.GeometryType.GEOMETRYCOLLECTION)):
        single[n] = shapely.union_all(geometries[firsts[n] : firsts[n] + counts[n]])
    return single, ids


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
