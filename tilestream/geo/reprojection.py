"""Reprojecting geometries."""

from functools import partial
from typing import Any

import numpy as np
from rasterio.crs import CRS

from tilestream.geo.crs import transformer

STEP_METRES = 2000
"""A straight edge bends in another CRS, so a longer one is given more points."""


def is_local(crs: CRS) -> bool:
    """Whether it is a site's own grid, which is not tied to the Earth."""
    return crs.to_wkt().startswith(("LOCAL_CS", "ENGCRS"))


def edge_step(crs: CRS) -> float:
    """`STEP_METRES` in a CRS's own unit."""
    return STEP_METRES / 111_000 if crs.is_geographic else STEP_METRES


def reprojected(geometries: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Shapely's geometries in another CRS, with more points on long edges. A point beyond that CRS becomes infinite."""
    import shapely

    move = partial(_moved, transformer(source, target))
    long = np.flatnonzero(shapely.length(geometries) > edge_step(source))
    fine = geometries.copy()
    fine[long] = [_densified(one, edge_step(source)) for one in geometries[long]]
    return shapely.transform(fine, move)


def _moved(carrier: Any, points: np.ndarray) -> np.ndarray:
    return np.column_stack(carrier.transform(*points.T.tolist() if len(points) == 1 else points.T))


def _densified(geometry: Any, step: float) -> Any:
    """Unlike with GEOS, an edge gets the very same points in either direction, so that neighbours still share it."""
    import shapely

    if isinstance(geometry, shapely.Polygon):
        shell, *holes = (_densified(ring, step) for ring in shapely.get_rings(geometry))
        return shapely.Polygon(shell, holes)
    if hasattr(geometry, "geoms"):
        return type(geometry)([_densified(part, step) for part in geometry.geoms if not part.is_empty])
    points = shapely.get_coordinates(geometry)
    counts = np.ceil(np.hypot(*np.diff(points, axis=0).T) / step).clip(1).astype(np.int64)
    if counts.max(initial=1) == 1:
        return geometry
    edge = np.repeat(np.arange(len(counts)), counts)
    done, parts = (np.arange(len(edge)) - (counts.cumsum() - counts)[edge])[:, None], counts[edge, None]
    starts, ends = points[edge], points[edge + 1]
    between = np.where((done == 0) | (starts == ends), starts, (starts * (parts - done) + ends * done) / parts)
    return type(geometry)(np.vstack([between, points[-1:]]))
