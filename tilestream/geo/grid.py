"""The pixel grid: a scene's shape, affine transform and CRS."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike
from rasterio.crs import CRS
from rasterio.warp import transform_bounds

from tilestream.geo.crs import same_crs, transformer
from tilestream.tiling.window import Shape, Window

try:
    from rasterio._err import CPLE_BaseError as GdalError
except ImportError:  # rasterio raises it, but gives it no public name.
    GdalError = Exception

Bounds = tuple[float, float, float, float]
ALIGNED = 0.01
"""The fraction of a pixel by which two grids may differ and still count as the same."""


@dataclass(frozen=True)
class Grid:
    shape: Shape
    transform: Affine
    """From (col, row) to (x, y). Pixel corners are at whole numbers, and centres at .5."""
    crs: CRS | None = None

    @classmethod
    def plain(cls, shape: Shape) -> Grid:
        return cls(shape, Affine.identity())

    @property
    def placed(self) -> bool:
        return self.crs is not None or not self.transform.is_identity

    @property
    def geographic(self) -> bool:
        return bool(self.crs and self.crs.is_geographic)

    @property
    def rotated(self) -> bool:
        return self.transform.b != 0 or self.transform.d != 0

    @property
    def resolution(self) -> tuple[float, float]:
        """A pixel's width and height in map units."""
        a, b, _, d, e, _ = self.transform[:6]
        return math.hypot(a, d), math.hypot(b, e)

    @property
    def bounds(self) -> Bounds:
        rows, cols = self.shape
        x, y = self.to_map([0, 0, rows, rows], [0, cols, 0, cols])
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def wkt(self) -> str | None:
        return self.crs.to_wkt(version="WKT2_2019") if self.crs else None

    @property
    def crs_name(self) -> str:
        if self.crs is None:
            return "no CRS"
        authority = self.crs.to_authority(confidence_threshold=90)
        return ":".join(authority) if authority else self.crs.to_wkt().split('"')[1]

    def to_map(self, rows: ArrayLike, cols: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return _apply(self.transform, cols, rows)

    def to_pixels(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns. A longitude is taken at the turn of the globe that is nearest to the grid."""
        if self.geographic:
            x = x + 360 * np.rint(((self.bounds[0] + self.bounds[2]) / 2 - np.asarray(x)) / 360)
        return _apply(~self.transform, x, y)[::-1]

    def crop(self, window: Window) -> Grid:
        """The grid of a window, which may extend beyond this grid."""
        a, b, _, d, e, _ = self.transform[:6]
        x, y = self.to_map(window.top, window.left)
        return replace(self, shape=window.shape, transform=Affine(a, b, float(x), d, e, float(y)))

    def subdivided(self, factor: int) -> Grid:
        """The same ground, with each side of a pixel divided into this many."""
        shape = self.shape[0] * factor, self.shape[1] * factor
        return self if factor == 1 else Grid(shape, self.transform @ Affine.scale(1 / factor), self.crs)

    def cover(self, bounds: Bounds, crs: CRS | None = None) -> Window:
        """The smallest window that covers a box, not clipped to the grid. Empty if the CRS cannot hold the box."""
        west, south, east, north = self._own(bounds, crs)
        if self.geographic and math.isfinite(west + east):
            # The scene may count its longitudes from 0 to 360, or run on across the antimeridian.
            turns = round((self.bounds[0] + self.bounds[2] - west - east) / 720)
            west, east = west + 360 * turns, east + 360 * turns
        return self._window((west, south, east, north))

    def covers(self, bounds: Bounds, crs: CRS | None = None) -> list[Window]:
        """Like `cover`, but only windows that overlap the grid. A box in degrees may overlap both ends, giving two."""
        box = self._own(bounds, crs)
        windows = map(self._window, turned(box, self.bounds) if self.geographic else [box])
        return [window for window in windows if window.overlap(Window.whole(self.shape)).pixels]

    def _own(self, bounds: Bounds, crs: CRS | None) -> Bounds:
        if crs and self.crs and not same_crs(crs, self.crs):
            transformer(crs, self.crs)  # It says so if there is no way from the one to the other.
            if crs.is_geographic and not self.geographic and max(abs(np.subtract(bounds[2:], bounds[:2]))) > 20:
                bounds = self._nearby(bounds, crs)
            bounds = transform_bounds(crs, self.crs, *bounds) if np.isfinite(bounds).all() else bounds
        return _eastward(bounds) if self.geographic else bounds

    def _nearby(self, bounds: Bounds, crs: CRS) -> Bounds:
        """Clip a very large box in degrees to near the scene, since a projection may be invalid further away."""
        around = np.add(_eastward(transform_bounds(self.crs, crs, *self.bounds)), (-5, -5, 5, 5))
        if not np.isfinite(around).all():
            return bounds
        boxes = np.array(turned(_eastward(bounds), tuple(around)) or [(np.nan, np.nan, np.nan, np.nan)])
        west, south = np.maximum(boxes[:, :2].min(axis=0), around[:2])
        east, north = np.minimum(boxes[:, 2:].max(axis=0), around[2:])
        return west, south, east, north

    def _window(self, bounds: Bounds) -> Window:
        if not np.isfinite(bounds).all():
            return Window(0, 0, 0, 0)
        west, south, east, north = bounds
        cols, rows = _apply(~self.transform, [west, west, east, east], [south, north, south, north])
        top, left = math.floor(rows.min() + ALIGNED), math.floor(cols.min() + ALIGNED)
        return Window(top, left, math.ceil(rows.max() - ALIGNED), math.ceil(cols.max() - ALIGNED))

    def locate(self, other: Grid) -> Window | None:
        """The window that another grid fills, if its pixels coincide with this grid's."""
        if not same_crs(self.crs, other.crs):
            return None
        height, width = other.shape
        own_rows, own_cols = np.array([0, 0, height]), np.array([0, width, 0])
        cols, rows = _apply(~self.transform, *other.to_map(own_rows, own_cols))
        top, left = round(rows[0]), round(cols[0])
        error = max(abs(rows - top - own_rows).max(), abs(cols - left - own_cols).max())
        return Window(top, left, top + height, left + width) if error <= ALIGNED else None

    def __str__(self) -> str:
        size = f"{self.shape[1]} x {self.shape[0]} pixels"
        if not self.placed:
            return f"{size} with no georeferencing"
        corner = f"({self.transform.c:.10g}, {self.transform.f:.10g})"
        return f"{size} of {self.resolution[0]:.6g} x {self.resolution[1]:.6g} from {corner} in {self.crs_name}"


def turned(box: Bounds, other: Bounds) -> list[Bounds]:
    """A box in degrees, shifted by each multiple of 360 at which it overlaps another."""
    west, south, east, north = box
    if not math.isfinite(west + east) or south > other[3] or north < other[1]:
        return []
    turns = range(math.ceil((other[0] - east) / 360), math.floor((other[2] - west) / 360) + 1)
    return [(west + 360 * turn, south, east + 360 * turn, north) for turn in turns[:3]]


def _eastward(box: Bounds) -> Bounds:
    west, south, east, north = box
    return west, south, east + 360 * (east < west), north


def _apply(transform: Affine, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d, e, f = transform[:6]
    first, second = np.asarray(u, float), np.asarray(v, float)
    return a * first + b * second + c, d * first + e * second + f
