"""Simplifying a batch of geometries among their neighbours, which are streamed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from tilestream.methods.simplification import REACH, Paths, simplify_paths

SIMPLIFYING_BYTES = 200 * 10**6
"""For a batch, or for one outline of half a million vertices."""
CELLS = 1024
"""A grid of this many cells a side records which ground is near a batch."""


@dataclass(frozen=True)
class Simplifier:
    tolerance: float
    """In the unit of y."""
    aspect: float
    """The length of a unit of x, in units of y."""
    precision: float
    """The rounding error of a coordinate."""

    @property
    def margins(self) -> tuple[float, float]:
        """In x and in y: how far from a geometry its neighbours bear on it."""
        return REACH * self.tolerance / self.aspect, REACH * self.tolerance

    def simplified(self, geometries: np.ndarray, neighbours: Iterable[np.ndarray]) -> np.ndarray:
        """Polygons and lines are simplified. Points and collections stay as they are."""
        import shapely

        lines, parts, owners = _paths_of(geometries)
        if not len(lines):
            return geometries
        points, line = shapely.get_coordinates(lines, return_index=True)
        is_near = _nearness(_edges(points, line), np.array(self.margins))
        found = (_edges(*shapely.get_coordinates(_paths_of(some)[0], return_index=True)) for some in neighbours)
        others = np.concatenate([np.empty((0, 2, 2)), *(edges[is_near(edges)] for edges in found)])
        closed = shapely.get_type_id(lines) == shapely.GeometryType.LINEARRING
        paths = Paths(points, np.searchsorted(line, np.arange(len(lines) + 1)))
        points, offsets = simplify_paths(paths, closed, others, self.tolerance, self.precision, self.aspect)
        line, sizes = np.repeat(np.arange(len(lines)), np.diff(offsets)), np.diff(offsets)
        # A path that had no extent to begin with is left alone.
        for make, chosen in ((shapely.linearrings, closed & (sizes > 3)), (shapely.linestrings, ~closed & (sizes > 1))):
            if chosen.any():
                make(points[chosen[line]], indices=line[chosen[line]], out=lines)
        pieces = np.empty(len(owners), object)
        pieces[parts[~closed]] = lines[~closed]
        if closed.any():
            shapely.polygons(lines[closed], indices=parts[closed], out=pieces)
        return _assembled(geometries, pieces, owners)


def _paths_of(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rings and lines, the part that each belongs to, and the geometry that each part belongs to."""
    import shapely

    plain = shapely.get_type_id(geometries) != shapely.GeometryType.GEOMETRYCOLLECTION
    parts, owners = shapely.get_parts(geometries, return_index=True)
    kept = plain[owners] & (shapely.get_dimensions(parts) > 0) & ~shapely.is_empty(parts)
    parts, owners = parts[kept], owners[kept]
    rings, polygons = shapely.get_rings(parts, return_index=True)
    lines = np.flatnonzero(shapely.get_dimensions(parts) == 1)
    return np.append(rings, parts[lines]), np.append(polygons, lines), owners


def _assembled(geometries: np.ndarray, parts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The geometries with new parts, each of the type that it had."""
    import shapely

    found, types = geometries.copy(), shapely.get_type_id(geometries)[owners]
    found[owners] = parts
    for name in ("MULTIPOLYGON", "MULTILINESTRING"):
        if (chosen := types == shapely.GeometryType[name]).any():
            getattr(shapely, f"{name.lower()}s")(parts[chosen], indices=owners[chosen], out=found)
    return found


def _edges(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """(edge, end, x or y)."""
    starts = np.flatnonzero(lines[1:] == lines[:-1])
    return np.stack([points[starts], points[starts + 1]], axis=1)


def _nearness(edges: np.ndarray, margins: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A quick test that passes every edge within the margins of these edges, and few others."""
    low, high = edges.min(axis=(0, 1)) - margins, edges.max(axis=(0, 1)) + margins

    def boxes(some: np.ndarray, grown: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        ends = np.minimum(some[:, 0], some[:, 1]) - grown, np.maximum(some[:, 0], some[:, 1]) + grown
        first, last = (np.floor((one - low) / (high - low) * CELLS).T for one in ends)
        return first.clip(0, CELLS).astype(np.int32), (last + 1).clip(0, CELLS).astype(np.int32)

    (left, top), (right, bottom) = boxes(edges, margins)
    marks = np.zeros((CELLS + 1, CELLS + 1), np.int32)
    for rows, cols, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(marks, (rows, cols), np.int32(sign))
    # A summed-area table of the cells that any box covers.
    covered = marks.cumsum(0, np.int32).cumsum(1, np.int32) > 0
    table = np.pad(covered.cumsum(0, np.int32).cumsum(1, np.int32), (1, 0))

    def is_near(others: np.ndarray) -> np.ndarray:
        (left, top), (right, bottom) = boxes(others, 0.0)
        return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left] > 0

    return is_near
