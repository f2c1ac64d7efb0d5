"""The distortion of a map projection over one grid, measured with geodesics at a lattice of points."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from tilestream.geo.grid import Grid

NODE_METRES = 20_000
"""Between nodes this far apart, a pixel's area is interpolated to about one part in 100,000."""
MAX_CELLS = 256
PROBE_METRES = 50


class Distortion:
    """Points are (row, col), with pixel centres at .5. The lattice depends only on the grid, and is interpolated by
    sums and products, so a measure is bit-identical whichever tile asks for it."""

    def __init__(self, grid: Grid) -> None:
        import pyproj

        crs = pyproj.CRS(grid.wkt)
        ellipsoid = crs.get_geod()
        assert crs.geodetic_crs
        assert ellipsoid
        self.grid, self.ellipsoid = grid, ellipsoid
        self._inverse = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        self._degrees = math.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
        metres = crs.axis_info[0].unit_conversion_factor * (ellipsoid.a if crs.is_geographic else 1)
        sides = np.array(grid.resolution[::-1]) * metres
        self._cells = np.ceil(sides * grid.shape / NODE_METRES).clip(2, MAX_CELLS).astype(int)
        self.spacing = grid.shape / self._cells
        nodes = np.meshgrid(*map(np.linspace, (0, 0), grid.shape, self._cells + 1), indexing="ij")
        across, down = self._step(nodes, 0, PROBE_METRES / sides[1]), self._step(nodes, PROBE_METRES / sides[0], 0)
        steps = np.stack([across, down], axis=-1)
        on_earth = np.isfinite(steps).all(axis=(2, 3))
        self.steps = steps[on_earth]
        """For each node on the Earth, the matrix from a step of (col, row) to metres (east, north)."""
        self._areas = _filled(abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]), on_earth)
        strips = (self._areas[:, :-1] + self._areas[:, 1:]) / 2 * self.spacing[1]
        self._swept = np.pad(strips.cumsum(axis=1), ((0, 0), (1, 0)))

    @property
    def largest_pixel(self) -> float:
        return float(self._areas.max())

    def distances(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Between two arrays of (col, row) points; NaN where one is off the Earth."""
        return self.ellipsoid.inv(*self._place(*starts.T[::-1]), *self._place(*ends.T[::-1]))[2]

    def pixel_areas(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        (row, down), (col, across) = self._cell(rows, 0), self._cell(cols, 1)
        left, right = (_between(self._areas, row, down, one) for one in (col, col + 1))
        return left + (right - left) * across

    def swept(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """The area of a row of pixels, from the scene's left edge up to a point."""
        (row, down), (col, across) = self._cell(rows, 0), self._cell(cols, 1)
        left, right = (_between(self._areas, row, down, one) for one in (col, col + 1))
        return _between(self._swept, row, down, col) + (left + (right - left) * across / 2) * across * self.spacing[1]

    def _cell(self, places: ArrayLike, axis: int) -> tuple[np.ndarray, np.ndarray]:
        position = np.asarray(places) / self.spacing[axis]
        cell = position.astype(np.intp).clip(0, self._cells[axis] - 1)
        return cell, position - cell

    def _place(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longitudes, latitudes = self._inverse.transform(*self.grid.to_map(rows, cols))
        return np.multiply(longitudes, self._degrees), np.multiply(latitudes, self._degrees)

    def _step(self, nodes: tuple[np.ndarray, ...], down: float, across: float) -> np.ndarray:
        """The metres east and north for a step of one pixel in one direction, by a central difference."""
        here, total = self._place(*nodes), np.zeros((*nodes[0].shape, 2))
        for sign in (1, -1):
            there = self._place(nodes[0] + sign * down, nodes[1] + sign * across)
            azimuths, _, metres = self.ellipsoid.inv(*here, *there)
            # A step may jump across a cut in the map, as in an interrupted projection.
            metres = np.where(metres < 100 * PROBE_METRES, metres, np.nan)
            total += (
                sign * metres[..., None] * np.stack([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))], -1)
            )
        return total / (2 * (down + across))


@lru_cache(maxsize=8)
def distortion_of(grid: Grid) -> Distortion | None:
    """None where the grid is not on the Earth: it has no CRS, a local one, or one that cannot be inverted there."""
    if not grid.crs or not (grid.crs.is_projected or grid.crs.is_geographic):
        return None
    from pyproj.exceptions import ProjError

    try:
        distortion = Distortion(grid)
    except ProjError:
        return None
    return distortion if len(distortion.steps) and distortion.largest_pixel else None


def _between(table: np.ndarray, row: np.ndarray, down: np.ndarray, col: np.ndarray) -> np.ndarray:
    above = table[row, col]
    return above + (table[row + 1, col] - above) * down


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Nodes off the Earth, as in the corners of a full disc, take the nearest values along their row."""
    filled, rows = np.zeros(values.shape), np.flatnonzero(known.any(axis=1))
    for row in range(len(values) if rows.size else 0):
        near = rows[abs(rows - row).argmin()]
        filled[row] = np.interp(np.arange(values.shape[1]), np.flatnonzero(known[near]), values[near, known[near]])
    return filled
