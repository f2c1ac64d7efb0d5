"""From pixels to the ground: geometries on the map, and their lengths and areas in metres."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilestream.errors import TilestreamError
from tilestream.geo.distortion import Distortion, distortion_of
from tilestream.geo.grid import Grid
from tilestream.tiling.window import Window

AREA_STEPS = 2**22
TOLERANCE = 0.01
"""Projected lengths, or areas, are used as they are if they are this close to the ground's over the whole scene."""


@dataclass(frozen=True)
class Ruler:
    """Measures geometries in a grid's (col, row) space, with pixel centres at .5.

    Results are in metres on the ground, whatever the CRS's unit, or in pixels if there is no CRS. Geometries are
    shapely arrays.
    """

    grid: Grid

    @property
    def unit(self) -> str:
        return "m" if self.grid.crs else "px"

    @property
    def geographic(self) -> bool:
        return bool(self.grid.crs and self.grid.crs.is_geographic)

    @property
    def uniform(self) -> bool:
        """Whether all pixels have one area."""
        return not self.geographic and self._uneven is None

    @property
    def true_to_scale(self) -> bool:
        """Whether projected lengths can be used as ground lengths."""
        return not self.geographic and self._stretched is None

    def to_map(self, geometries: np.ndarray) -> np.ndarray:
        import shapely

        return shapely.transform(geometries, lambda points: np.stack(self.grid.to_map(*points.T[::-1]), axis=1))

    def distances(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Between two arrays of (col, row) points."""
        if self.geographic:
            return self._ellipsoid.inv(*self._radians(starts), *self._radians(ends), radians=True)[2]
        a, b, d, e = self._steps
        cols, rows = (ends - starts).T
        # Not hypot, whose last digit differs from one system to the next.
        on_map = np.sqrt((a * cols + b * rows) ** 2 + (d * cols + e * rows) ** 2)
        if self._stretched is None:
            return on_map
        on_ground = self._stretched.distances(starts, ends)
        return np.where(np.isfinite(on_ground), on_ground, on_map)

    def lengths(self, geometries: np.ndarray) -> np.ndarray:
        """The length of each line, or of all the rings of each polygon."""
        import shapely

        outlines = np.where(shapely.get_dimensions(geometries) == 2, shapely.boundary(geometries), geometries)
        lines, owners = shapely.get_parts(outlines, return_index=True)
        points, line = shapely.get_coordinates(lines, return_index=True)
        steps = np.flatnonzero(line[1:] == line[:-1])
        lengths = np.bincount(owners[line[steps]], self.distances(points[steps], points[steps + 1]), len(geometries))
        return lengths.astype(float)

    def areas(self, geometries: np.ndarray) -> np.ndarray:
        import shapely

        if uneven := self._uneven:
            fine = shapely.segmentize(geometries, uneven.spacing.min())
            return shapely.area(shapely.transform(fine, lambda at: np.c_[uneven.swept(*at.T[::-1]), at[:, 1]]))
        if self.geographic:
            return shapely.area(shapely.transform(geometries, self._equal_area))
        return shapely.area(geometries) * self.pixel_areas(0, 0)

    def pixel_areas(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """The area of a pixel centred on each point."""
        a, b, d, e = self._steps
        rows, cols = np.broadcast_arrays(rows, cols)
        if self._uneven:
            return self._uneven.pixel_areas(rows, cols)
        if not self.geographic:
            return np.full(rows.shape, abs(a * e - b * d))
        latitudes = self.grid.to_map(rows, cols)[1] * self._unit_size
        height = math.hypot(d, e)
        return abs(a * e - b * d) * (self._zone(latitudes + height / 2) - self._zone(latitudes - height / 2)) / height

    @cached_property
    def area_step(self) -> float:
        """The unit of area where pixels differ in size. Each pixel is a whole number of these, so sums are exact."""
        if self._uneven:
            return self._uneven.largest_pixel / AREA_STEPS
        return float(self.pixel_areas(np.linspace(0.5, self.grid.shape[0] - 0.5), 0.5).max()) / AREA_STEPS

    def pixel_steps(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """The area of each of these pixels, as a whole number of `area_step`."""
        return self.run_steps(rows, cols, np.add(cols, 1))

    def run_steps(self, rows: ArrayLike, starts: ArrayLike, stops: ArrayLike) -> np.ndarray:
        """The area of each run of pixels along a row, in `area_step`. The parts of a run add up to it exactly."""
        if uneven := self._uneven:
            # In batches, since the interpolation needs a dozen temporary arrays.
            parts: Any = np.nditer(
                [rows, starts, stops, None],  # type: ignore[list-item]
                ["external_loop", "buffered", "zerosize_ok"],
                op_dtypes=[np.int64] * 4,
                casting="same_kind",
            )
            with parts:
                for row, start, stop, steps in parts:
                    first, last = (np.rint(uneven.swept(row + 0.5, col) / self.area_step) for col in (start, stop))
                    steps[...] = last - first
                return parts.operands[-1]
        rows = np.asarray(rows, np.int64)
        top = int(rows.min()) if rows.size else 0
        sizes = self.pixel_areas(np.arange(top, rows.max(initial=0) + 1) + 0.5, 0.5) / self.area_step
        return np.rint(sizes).astype(np.int64)[rows - top] * np.subtract(stops, starts, dtype=np.int64)

    def steps_by_label(self, labels: np.ndarray, tile: Window, count: int) -> np.ndarray:
        """The area of each label below `count` in a tile, in `area_step`."""
        steps, height = np.zeros(count, np.int64), max(2**15 // tile.shape[1], 1)
        for top in range(0, tile.shape[0], height):
            slab = labels.reshape(tile.shape)[top : top + height]
            begins = np.ones(slab.shape, bool)
            begins[:, 1:] = slab[:, 1:] != slab[:, :-1]
            firsts = np.flatnonzero(begins)
            rows, starts = np.divmod(firsts, slab.shape[1])
            lengths, own = np.diff(firsts, append=slab.size), slab[rows, starts]
            runs = self.run_steps(tile.top + top + rows, tile.left + starts, tile.left + starts + lengths)
            np.add.at(steps, own[own < count], runs[own < count])
        return steps

    def pixels(self, square_metres: float) -> float:
        """How many pixels cover an area, at the scene's centre."""
        if not self.grid.crs:
            raise TilestreamError("The scene has no CRS, so a size in metres means nothing on it. Give it in pixels.")
        return square_metres / float(self.pixel_areas(self.grid.shape[0] / 2, self.grid.shape[1] / 2))

    @property
    def _uneven(self) -> Distortion | None:
        """The projection's distortion, if areas must be corrected. An unrotated geographic grid has a formula."""
        return distortion_of(self.grid) if _distorted(self.grid)[0] else None

    @property
    def _stretched(self) -> Distortion | None:
        return distortion_of(self.grid) if _distorted(self.grid)[1] else None

    @cached_property
    def _unit_size(self) -> float:
        """The CRS's unit in metres, or in radians."""
        return self.grid.crs.units_factor[1] if self.grid.crs else 1.0

    @property
    def _steps(self) -> tuple[float, ...]:
        """The linear part of the transform, in metres, radians or pixels."""
        a, b, _, d, e, _ = self.grid.transform[:6]
        return tuple(step * self._unit_size for step in (a, b, d, e)) if self.grid.crs else (1.0, 0.0, 0.0, 1.0)

    @cached_property
    def _ellipsoid(self) -> Any:
        import pyproj

        return pyproj.CRS(self.grid.crs).get_geod()

    def _radians(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.grid.to_map(points[:, 1], points[:, 0])
        return x * self._unit_size, (y * self._unit_size).clip(-math.pi / 2, math.pi / 2)

    def _equal_area(self, points: np.ndarray) -> np.ndarray:
        longitudes, latitudes = self._radians(points)
        return np.stack([longitudes, self._zone(latitudes)], axis=1)

    def _zone(self, latitudes: np.ndarray) -> np.ndarray:
        """The ellipsoid's area between the equator and a latitude, for each radian of longitude."""
        sine, eccentricity = np.sin(np.clip(latitudes, -math.pi / 2, math.pi / 2)), math.sqrt(self._ellipsoid.es)
        stretched = np.arctanh(eccentricity * sine) / eccentricity if eccentricity else sine
        return self._ellipsoid.b**2 / 2 * (sine / (1 - (eccentricity * sine) ** 2) + stretched)


@lru_cache(maxsize=8)
def _distorted(grid: Grid) -> tuple[bool, bool]:
    """Whether projected areas, and whether projected lengths in any direction, differ too much from the ground's."""
    ruler = Ruler(grid)
    if ruler.geographic:
        return grid.rotated, False
    distortion = distortion_of(grid)
    if distortion is None:
        return False, False
    scales = np.linalg.svd(distortion.steps @ np.linalg.inv(np.reshape(ruler._steps, (2, 2))), compute_uv=False)
    areas, lengths = (bool((abs(ratio - 1) > TOLERANCE * ratio).any()) for ratio in (scales.prod(axis=1), scales))
    return areas, lengths
