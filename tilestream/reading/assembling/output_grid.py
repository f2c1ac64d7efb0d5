"""The grid on which parts are put together: the first one's, or the one that the user names."""

import math
from collections.abc import Sequence

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from tilestream.errors import TilestreamError
from tilestream.geo.crs import parse_crs, same_crs, transformer
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.tiling.window import Window

METRES_A_DEGREE = 111_320


def output_grid(grids: Sequence[Grid], crs: str | None = None, resolution: Sequence[str] | None = None) -> Grid:
    """A grid that covers all these. It has the pixels of one of them if it can, so that this one is not resampled.

    Otherwise it is north-up, with its edges on multiples of the pixel's size, as with gdalwarp's -tap.
    """
    if crs and not all(grid.crs for grid in grids):
        raise TilestreamError("The scene has no CRS, so it cannot be warped to another. Leave out --crs.")
    target = parse_crs(crs, "--crs") if crs else grids[0].crs
    finest = _finest(grids)
    own = [grid for grid in grids if same_crs(grid.crs, target)]
    base = _finest(own) if own else None
    if resolution:
        size = _in_units(resolution[0], target), _in_units(resolution[-1], target)
    else:
        size = base.resolution if base and _finest([base, finest]) is base else _size_in(finest, target)
    if base is None or not np.allclose(base.resolution, size, rtol=1e-9, atol=0):
        base = _new_grid(base or finest, target, size)
    windows = [base.locate(grid) or base.cover(grid.bounds, grid.crs) for grid in grids]
    if not all(window.pixels for window in windows):
        raise TilestreamError(f"A scene lies outside what {base.crs_name} can show. Choose another --crs.")
    extent = Window.around(windows)
    if resolution and target and target.is_geographic and min(size) >= 1 and max(extent.shape) <= 2:
        raise TilestreamError(
            f"In {base.crs_name} a bare --resolution is in degrees, and one such pixel is as large as the scene. "
            f"For metres, write {size[0]:g}m."
        )
    return base.crop(extent)


def _finest(grids: Sequence[Grid]) -> Grid:
    """The first whose pixels are within a tenth of the smallest."""
    if all(grid.crs == grids[0].crs for grid in grids):
        areas = [abs(grid.transform.determinant) for grid in grids]
    else:
        areas = [1 / Ruler(grid).pixels(1) for grid in grids]
    smallest = min(areas)
    return next(grid for grid, area in zip(grids, areas, strict=True) if area <= 1.21 * smallest)


def _in_units(size: str, crs: CRS | None) -> float:
    number = float(size.rstrip("km"))
    if not size.endswith("m"):
        return number
    if not crs:
        raise TilestreamError(f"The scene has no CRS, so --resolution {size} means nothing on it. Give a bare number.")
    return (
        number * (1000 if size.endswith("km") else 1) / (METRES_A_DEGREE if crs.is_geographic else crs.units_factor[1])
    )


def _moved(grid: Grid, crs: CRS | None) -> np.ndarray:
    """The grid's centre in another CRS, and the points one row and one column from it, as (x or y, point)."""
    rows, cols = np.add(np.divide(grid.shape, 2)[:, None], [[0, 1, 0], [0, 0, 1]])
    points = grid.to_map(rows, cols)
    if grid.crs and crs and not same_crs(grid.crs, crs):
        points = transformer(grid.crs, crs).transform(*points)
    if not np.isfinite(points).all():
        raise TilestreamError("The scene lies outside what the CRS can show. Choose another --crs.")
    return np.array(points)


def _size_in(grid: Grid, crs: CRS | None) -> tuple[float, float]:
    """The side of a square that is as large as the grid's pixels are in another CRS, to two digits."""
    points = _moved(grid, crs)
    steps = points[:, 1:] - points[:, :1]
    steps = (steps + 180) % 360 - 180 if crs and crs.is_geographic else steps
    side = float(f"{math.sqrt(abs(np.linalg.det(steps))):.2g}")
    return side, side


def _new_grid(near: Grid, crs: CRS | None, size: tuple[float, float]) -> Grid:
    if not crs:
        return Grid((1, 1), near.transform @ Affine.scale(size[0] / near.resolution[0], size[1] / near.resolution[1]))
    x, y = np.floor(_moved(near, crs)[:, 0] / size).tolist()
    return Grid((1, 1), Affine(size[0], 0, x * size[0], 0, -size[1], y * size[1]), crs)
