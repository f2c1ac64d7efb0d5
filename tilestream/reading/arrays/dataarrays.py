"""An xarray DataArray as a scene."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import ALIGNED
from tilestream.geo.labels import Coordinate, Labels
from tilestream.reading.arrays.attributes import Attributes
from tilestream.reading.arrays.cubes import ArrayRaster, Cube, cube_scene, stored_chunks
from tilestream.reading.arrays.dimensions import coordinate_of, guessed_dims, one_band_axis, spatial_dims
from tilestream.reading.arrays.placement import Place, in_pixels, place_of
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene


def open_labelled(array: xr.DataArray, reading: Reading, name: str = "the array", *, form: str = "array") -> Scene:
    """`form` is NetCDF or Zarr for the variable of a file that tilestream has opened itself."""
    if array.ndim < 2:
        raise TilestreamError(f"A scene needs rows and columns, and {name} has dimensions ({listing(array.dims)}).")
    if not array.size:
        raise TilestreamError(f"The scene is empty: {name} has shape {array.shape}.")
    y, x = spatial_dims(array) or guessed_dims(array)
    array = one_band_axis(array, (y, x), reading, name)
    place = place_of(array, y, x)
    if form == "NetCDF" and _is_bottom_up(place, coordinate_of(array, y)):
        array = array.isel({y: slice(None, None, -1)})
        place = place_of(array, y, x)
    others = [dim for dim in array.dims if dim not in (y, x)]
    stated = Attributes(array, next(iter(others), None), _cube(array, [*others, y, x], name))
    cube = stated.cube(reading)
    scene = cube_scene(cube)
    scene = replace(
        scene,
        grid=place.grid,
        bands=stated.bands(scene.bands, reading),
        masks=("valid range",) * bool(cube.valid_range),
        crs_from=place.crs_from,
        labels=labels_of(array, place, y, x) if form == "array" else _labels_in_file(array, place, y, x),
    )
    if "valid" in array.coords and set(array["valid"].dims) == {y, x}:
        scene = scene.where(ArrayRaster(_cube(array["valid"], [y, x], name)), "mask")
        scene = replace(scene, origins=(*scene.origins, array["valid"].variable))
    return scene


def _is_bottom_up(place: Place, rows: xr.DataArray | None) -> bool:
    """NetCDF rows often run from south to north, and GDAL and every GIS flip them."""
    if rows is None or not place.grid.crs:
        return False
    if place.grid.rotated:  # GDAL writes rows bottom-up, but keeps the original image's transform.
        return not in_pixels(rows) and rows.values[0] < rows.values[-1]
    return place.grid.transform.e > 0 and rows.size > 1


def _cube(array: xr.DataArray, dims: list[Any], name: str) -> Cube:
    axes, variable = array.get_axis_num(dims), array.variable
    # xarray has no public word on that. An array that is taken to be lazy is only read in smaller parts.
    if variable.chunks or getattr(variable, "_in_memory", False):
        return Cube(variable.data, axes, (), stored_chunks(variable.data), name)
    preferred = array.encoding.get("preferred_chunks", {})
    chunks = tuple(int(np.max(preferred.get(dim, 1))) for dim in array.dims)
    return Cube(variable, axes, (), chunks, name, remote="://" in str(array.encoding.get("source")))


def labels_of(array: xr.DataArray, place: Place, y: Any, x: Any) -> Labels:
    """The coordinates along the rows and columns, the date, and the value by which xarray compares `spatial_ref`."""
    coords: dict[Any, Coordinate] = {
        name: (one.dims, one.values, dict(one.attrs))
        for name, one in array.coords.items()
        if one.dims in ((y,), (x,)) or (not one.ndim and (name == "spatial_ref" or one.dtype.kind == "M"))
    }
    return Labels(place.grid, (y, x), coords, place.corners)


def _labels_in_file(array: xr.DataArray, place: Place, y: Any, x: Any) -> Labels | None:
    """A file's results have the dimensions y and x, with the file's own values where those are the pixels' centres."""
    if place.grid.rotated or y not in array.coords or x not in array.coords:
        return None
    rows, cols = (np.arange(length) + 0.5 for length in place.grid.shape)
    centres = {"y": place.grid.to_map(rows, 0)[1], "x": place.grid.to_map(0, cols)[0]}
    coords: dict[Any, Coordinate] = {
        name: ((name,), array[dim].values, {})
        for name, dim, size in zip("yx", (y, x), place.grid.resolution[::-1], strict=True)
        if array[dim].dtype.kind in "iuf" and np.allclose(array[dim], centres[name], rtol=0, atol=ALIGNED * size)
    }
    return Labels(place.grid, ("y", "x"), coords)
