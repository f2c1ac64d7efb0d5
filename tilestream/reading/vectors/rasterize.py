"""Rasterizing vector features, one window at a time."""

from functools import partial
from typing import Literal

import numpy as np
from affine import Affine
from rasterio.features import rasterize
from rasterio.warp import transform, transform_bounds

from tilestream.errors import FILTERS, TilestreamError, listing
from tilestream.geo.crs import transformer
from tilestream.geo.grid import Bounds, Grid, turned
from tilestream.geo.reprojection import edge_step, is_local, reprojected
from tilestream.messages.guesses import guess
from tilestream.reading.vectors.features import Features, VectorLayer
from tilestream.tiling.raster import Block, Layout, Raster
from tilestream.tiling.window import Window

VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml")
RasterizeMode = Literal["areas", "outlines", "ids"]
GRID_SNAP = 2.0**-17
"""A vertex this close to a pixel's side, in pixels, lies on it but for rounding."""


class NoOverlapError(TilestreamError):
    """The features do not overlap the scene."""


class Rasterized(Raster):
    """Features as 1 on 0, or as their ids on 0."""

    def __init__(self, features: Features, grid: Grid, mode: RasterizeMode = "areas") -> None:
        super().__init__(grid.shape, 1, np.int64, Layout(20))
        self.features, self.grid, self.mode = features, grid, mode
        self.bounds, self.crs = features.bounds, features.crs if features.crs and grid.crs else grid.crs
        # The GeoJSON standard requires degrees, but files are often written in projected units without saying so.
        if self.bounds and self.crs and self.crs.is_geographic and max(map(abs, self.bounds)) > 720:
            self.crs = grid.crs
        if self.crs and grid.crs and self.crs != grid.crs:
            if is_local(self.crs) and is_local(grid.crs):  # Formats spell one site's grid in different ways.
                self.crs = grid.crs
            else:
                transformer(self.crs, grid.crs)
        self.reach = self._reach()
        if self.bounds and not self.reach:
            span = f"{listing(f'{edge:.8g}' for edge in self.bounds)} in {features.crs or 'no CRS'!s:.40}"
            raise NoOverlapError(f"{features.name} does not meet the scene: it spans {span}; the scene is {grid}.")
        if isinstance(features, VectorLayer) and grid.crs and self.crs != features.crs:
            guess(f"{features.name} has no CRS that fits it, and is taken to be in {grid.crs_name}. Give it one.")

    def _reach(self) -> list[Window]:
        """The parts of the frame that the features may touch."""
        if self.bounds is None:
            return []
        west, south, east, north = self.bounds
        margin = 1e-9 * max(map(abs, self.bounds)) + 0.02 * min(self.grid.resolution) * (self.crs == self.grid.crs)
        windows = self.grid.covers((west - margin, south - margin, east + margin, north + margin), self.crs)
        # A box is reprojected from only a few points of its outline.
        return [one.grown(2 + max(one.shape) // 100).overlap(self.frame) for one in windows]

    def read(self, window: Window) -> Block:
        return Block(burn(*self.placed(window), window)[None], np.ones(window.shape, bool), window)

    def placed(self, window: Window, rounded: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The geometries near a window in (col, row) space, and their values. The file's order decides overlaps."""
        import shapely

        parts = [part for one in self.reach if (part := one.overlap(window)).pixels]
        found = [self.features.meeting(box) for part in parts for box in self._boxes(part.grown(2), 0.02)]
        if not found:
            return np.empty(0), np.empty(0)
        numbers, order = np.unique(np.concatenate([one.numbers for one in found]), return_index=True)
        geometries = np.concatenate([one.geometries for one in found])[order]
        values = numbers + 1 if self.mode == "ids" else np.ones(len(numbers))
        if self.mode == "outlines":
            geometries = np.where(shapely.get_dimensions(geometries) == 2, shapely.boundary(geometries), geometries)
        copies = np.column_stack(self._placed(geometries, rounded))
        geometries, values = copies.ravel(), values.repeat(copies.shape[1])
        keep = np.isfinite(shapely.bounds(geometries)).all(axis=1)
        return geometries[keep], values[keep]

    def on_map(self, geometries: np.ndarray) -> np.ndarray:
        """Some of the features' geometries in the scene's CRS, as the ground that they cover.

        One that reaches further than that CRS can show is cut to the scene's surroundings.
        """
        import shapely

        if not self.crs or not self.grid.crs or self.crs == self.grid.crs:
            return geometries
        long = shapely.length(geometries) > edge_step(self.crs)
        carried = reprojected(geometries, self.crs, self.grid.crs)
        if self.grid.geographic and not self.crs.is_geographic:  # As in `_to_map`.
            middle = np.mean(self.grid.bounds[::2])
            torn = np.ptp(shapely.bounds(carried)[:, ::2], axis=1) > 180
            carried[torn] = shapely.transform(carried[torn], lambda at: at + np.rint((middle - at) / 360) * (360, 0))
        lost = np.isinf(shapely.bounds(carried)).any(axis=1)
        carried[lost] = None
        if self.crs.is_geographic and not self.grid.geographic:
            for n in np.flatnonzero(lost | self._misplaced(geometries, carried, long)):
                parts = [_clipped(geometries[[n]], box)[0] for box in self._boxes(self.frame.grown(2), 0.1)]
                near = reprojected(np.array([shapely.union_all(parts)]), self.crs, self.grid.crs)[0]
                carried[n] = near if np.isfinite(near.bounds).all() else None
        # A polygon round a pole has a slit along the antimeridian, whose two sides now coincide.
        broken = np.flatnonzero(long)[~shapely.is_valid(carried[long])]
        carried[broken] = shapely.make_valid(carried[broken], method="structure", keep_collapsed=False)
        return carried

    def _misplaced(self, geometries: np.ndarray, carried: np.ndarray, long: np.ndarray) -> np.ndarray:
        """Which polygons in degrees are so vast that the projection turns them inside out, or folds them over."""
        import shapely

        assert self.crs
        assert self.grid.crs
        vast = long & (np.diff(shapely.bounds(geometries)[:, ::2])[:, 0] > 90) & (shapely.area(carried) >= 0)
        vast &= shapely.get_dimensions(geometries) == 2
        if vast.any():
            rows, cols = (np.linspace(0.01, 0.99, 8) * side for side in self.shape)
            x, y = (one.ravel() for one in self.grid.to_map(*np.meshgrid(rows, cols)))
            lon, lat = transformer(self.grid.crs, self.crs).transform(x, y)
            seen = np.isfinite(lon)
            before = [shapely.contains_xy(geometries[vast, None], lon + turn, lat) for turn in (0, 360)]
            vast[vast] = (((before[0] | before[1]) != shapely.contains_xy(carried[vast, None], x, y)) & seen).any(
                axis=1
            )
        return vast

    def _boxes(self, window: Window, margin: float) -> list[Bounds]:
        """A window's box in the features' CRS, at each shift of 360 degrees where there are features."""
        assert self.bounds
        box = self.grid.crop(window).bounds
        if self.crs == self.grid.crs:
            return turned(box, self.bounds) if self.crs and self.crs.is_geographic else [box]
        west, south, east, north = transform_bounds(self.grid.crs, self.crs, *box)
        east += 360 * (east < west)
        more = margin * max(east - west, north - south)
        box = west - more, south - more, east + more, north + more
        if not np.isfinite(box).all():
            return [self.bounds]
        return turned(box, self.bounds) if self.crs and self.crs.is_geographic else [box]

    def _placed(self, geometries: np.ndarray, rounded: bool) -> list[np.ndarray]:
        """The geometries in pixel space: a copy for each shift of 360 degrees at which they overlap the scene."""
        import shapely

        assert self.bounds
        copies, degrees = [geometries], bool(self.crs and self.crs.is_geographic)
        if self.crs != self.grid.crs:
            if degrees and not self.grid.geographic:  # A projection is valid for only part of the globe.
                copies = [_clipped(geometries, box) for box in self._boxes(self.frame.grown(2), 0.1)]
            copies = [shapely.transform(_with_short_edges(one, edge_step(self.crs)), self._to_map) for one in copies]
        to_pixels = partial(self._to_pixels, rounded)
        if not self.grid.geographic:
            return [shapely.transform(one, to_pixels) for one in copies]
        span = self.bounds if degrees else (-360, -90, 360, 90)
        shifts = [box[0] - span[0] for box in turned(span, self.grid.bounds)]
        return [shapely.transform(copies[0], lambda xy, by=shift: to_pixels(np.add(xy, (by, 0)))) for shift in shifts]

    def _to_map(self, points: np.ndarray) -> np.ndarray:
        assert self.bounds
        assert self.crs
        x, y = np.array(transform(self.crs, self.grid.crs, *points.T)).reshape(2, -1)
        if self.grid.geographic:  # PROJ wraps longitudes, which would tear a shape at the antimeridian.
            middle = np.reshape(self.bounds, (2, 2)).mean(axis=0)[:, None]
            near = points[:, 0] if self.crs.is_geographic else transform(self.crs, self.grid.crs, *middle)[0]
            x += 360 * np.rint((near - x) / 360)
        return np.column_stack([x, y])

    def _to_pixels(self, rounded: bool, points: np.ndarray) -> np.ndarray:
        (x, y), (a, b, c, d, e, f) = points.T, (~self.grid.transform)[:6]
        points = np.column_stack([a * x + b * y + c, d * x + e * y + f])
        # Rounded to a binary fraction, a point moves to any window's origin exactly.
        if rounded:
            return np.rint(points * 2**16) / 2**16
        return np.where(abs(points - np.rint(points)) < GRID_SNAP, np.rint(points), points)


def burn(geometries: np.ndarray, values: np.ndarray, window: Window) -> np.ndarray:
    """The values of geometries in (col, row) space, on 0. Later ones lie on top."""
    if not len(geometries):
        return np.zeros(window.shape, np.int64)
    shapes = zip(geometries, range(1, len(geometries) + 1), strict=True)
    with FILTERS:
        numbers = rasterize(shapes, window.shape, transform=Affine.translation(window.left, window.top), dtype="int32")
    return np.append(0, values).astype(np.int64)[numbers]


def _with_short_edges(geometries: np.ndarray, step: float) -> np.ndarray:
    """Densify long edges. A self-intersecting polygon is repaired first, or GEOS would drop one of its loops."""
    import shapely

    long, fine = shapely.length(geometries) > step, geometries.copy()
    fine[long] = shapely.segmentize(shapely.make_valid(geometries[long], method="structure"), step)
    return fine


def _clipped(geometries: np.ndarray, box: Bounds) -> np.ndarray:
    import shapely

    edges, cut = shapely.bounds(geometries), geometries.copy()
    beyond = (edges[:, :2] < box[:2]).any(axis=1) | (edges[:, 2:] > box[2:]).any(axis=1)
    cut[beyond] = shapely.intersection(shapely.make_valid(geometries[beyond]), shapely.box(*box))
    return cut
