"""Georeferencing a swath from its ground control points (GCPs), with GDAL's thin-plate spline."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import GCPTransformer
from rasterio.warp import transform

from tilestream.geo.grid import Grid
from tilestream.tiling.window import Shape, Window

Points = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Swath:
    points: Points
    """Each control point's row and column in the swath, then in the target."""
    target: Grid

    @classmethod
    def of(cls, shape: Shape, points: np.ndarray) -> "Swath":
        """From rows of (row, col, longitude, latitude), onto square pixels in the UTM or polar zone of their middle."""
        longitude = np.angle(np.exp(1j * np.radians(points[:, 2])).mean(), deg=True)
        latitude, north = points[:, 3].mean(), points[:, 3].mean() >= 0
        zone = 61 if abs(latitude) > 84 else int((longitude + 180) // 6) % 60 + 1
        crs = CRS.from_epsg((32600 if north else 32700) + zone)
        x, y = np.array(transform(CRS.from_epsg(4326), crs, points[:, 2], points[:, 3]))
        fit = np.linalg.lstsq(np.column_stack([points[:, :2], np.ones(len(x))]), np.column_stack([x, y]))[0]
        size = float(f"{math.sqrt(abs(np.linalg.det(fit[:2]))):.2g}")
        # The points may not reach the corners, so those are estimated from the affine fit.
        corners = np.array([[row, col, 1] for row in (0, shape[0]) for col in (0, shape[1])]) @ fit
        reach = np.vstack([np.column_stack([x, y]), corners]) / size
        (west, south), (east, top) = np.floor(reach.min(axis=0) + 0.01), np.ceil(reach.max(axis=0) - 0.01)
        grid = Grid((int(top - south), int(east - west)), Affine(size, 0, west * size, 0, -size, top * size), crs)
        return cls(tuple(map(tuple, np.column_stack([points[:, :2], top - y / size, x / size - west]).tolist())), grid)

    def exact(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across, down = _spline(self.points).xy(rows.ravel(), cols.ravel(), offset="ul")
        return np.reshape(down, rows.shape), np.reshape(across, rows.shape)

    def sources(self, window: Window) -> list[Window]:
        rows, cols = self.exact(*np.meshgrid(np.linspace(*window[::2], 5), np.linspace(*window[1::2], 5)))
        return [Window(*np.floor([rows.min(), cols.min(), rows.max(), cols.max()]).astype(int).tolist()).grown(16)]


@lru_cache(16)
def _spline(points: Points) -> GCPTransformer:
    """From the target to the swath."""
    ties = [GroundControlPoint(row, col, swath_col, swath_row) for swath_row, swath_col, row, col in points]
    return GCPTransformer(ties, tps=True)


def spread(table: np.ndarray, rows: np.ndarray, cols: np.ndarray, window: Window) -> np.ndarray:
    """Bilinear interpolation of a table over a window. Values are constant beyond the table's ends."""
    for axis, knots, wanted in ((1, cols, window[1::2]), (0, rows, window[::2])):
        places = np.interp(np.arange(*wanted), knots, np.arange(len(knots)))
        before = places.astype(int)
        low, high = table.take(before, axis), table.take(before + 1, axis, mode="clip")
        table = low + (high - low) * np.expand_dims((places - before).astype(table.dtype), 1 - axis)
    return table
