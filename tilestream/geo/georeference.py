"""A grid as the coordinates and attributes from which both GDAL and xarray georeference an array."""

from typing import Any

import numpy as np

from tilestream.geo.grid import Grid

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]


def coordinates(grid: Grid) -> dict[str, Variable]:
    """The dimensions, values and attributes of `spatial_ref`, and of `x` and `y` unless the grid is rotated."""
    reference: dict[str, Any] = {}
    axes: dict[str, dict[str, Any]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if grid.crs:
        import pyproj

        crs = pyproj.CRS(grid.wkt)
        reference = crs.to_cf() | {"spatial_ref": grid.crs.to_wkt()}
        axes |= {axis["axis"]: axis for axis in crs.cs_to_cf() if axis.get("axis") in axes}
    reference["GeoTransform"] = " ".join(repr(float(term)) for term in grid.transform.to_gdal())
    variables: dict[str, Variable] = {"spatial_ref": ((), np.array(0), reference)}
    if not grid.rotated:
        # From the first pixel's centre, as rioxarray counts, so that the two agree to the last bit.
        (rows, cols), (x, y) = map(np.arange, grid.shape), grid.to_map(0.5, 0.5)
        variables["y"] = ("y",), rows * float(grid.transform.e) + y, axes["Y"]
        variables["x"] = ("x",), cols * float(grid.transform.a) + x, axes["X"]
    return variables
