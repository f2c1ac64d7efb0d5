"""Geometries whose edges are great circles, drawn with short straight ones in longitude and latitude."""

from typing import Any

import numpy as np

STEP = 0.02
"""In degrees of arc. At 60° of latitude, an edge this long is within 0.2 m of its great circle."""


def straightened(geometry: Any) -> Any:
    import shapely

    if geometry is None or geometry.is_empty or geometry.geom_type.endswith("Point"):
        return geometry
    if hasattr(geometry, "geoms"):
        return type(geometry)([straightened(part) for part in geometry.geoms])
    if geometry.geom_type != "Polygon":
        return shapely.LineString(_along(geometry))
    shell, *holes = (_closed(_along(ring)) for ring in (geometry.exterior, *geometry.interiors))
    turns = [np.ceil((shell[:, 0].min() - hole[0, 0]) / 360) for hole in holes]
    return shapely.Polygon(shell, [hole + np.array([360 * turn, 0]) for hole, turn in zip(holes, turns, strict=True)])


def _along(line: Any) -> np.ndarray:
    """Points along a line's arcs. Their longitudes run on across the antimeridian."""
    points = np.array(line.coords)[:, :2]
    longitude, latitude = np.radians(points).T
    ends = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    arcs = np.arccos((ends[:-1] * ends[1:]).sum(axis=1).clip(-1, 1))
    counts = np.ceil(np.degrees(arcs) / STEP).clip(1).astype(int)
    edge, starts = np.repeat(np.arange(len(arcs)), counts), counts.cumsum() - counts
    share = (np.arange(len(edge)) - starts[edge]) / counts[edge]
    x, y, z = np.sin((1 - share) * arcs[edge]) * ends[edge].T + np.sin(share * arcs[edge]) * ends[edge + 1].T
    dense = np.vstack([np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T, points[-1]])
    dense[starts] = points[:-1]
    dense[:, 0] += 360 * np.rint((np.unwrap(dense[:, 0], period=360) - dense[:, 0]) / 360)
    return dense


def _closed(ring: np.ndarray) -> np.ndarray:
    """A ring that goes round the globe encloses the nearer pole."""
    if abs(ring[-1, 0] - ring[0, 0]) < 180:
        return ring
    pole = np.copysign(90, ring[:, 1].mean())
    return np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole)])
