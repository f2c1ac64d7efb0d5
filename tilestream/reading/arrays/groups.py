"""The rasters in a tree of groups, each with the coordinates and the georeferencing that it inherits."""

import posixpath
from collections.abc import Mapping

import xarray as xr

from tilestream.reading.arrays.dimensions import spatial_dims
from tilestream.reading.arrays.reference import mapping_name

Groups = Mapping[str, xr.Dataset]
"""Datasets keyed by their paths, from "/"."""

_INHERITED = ("spatial:", "proj:", "proj4", "crs", "spatial_ref", "transform", "spec")


def rasters_in(groups: Groups) -> dict[str, xr.DataArray]:
    """The rasters, by path without a leading slash. Those with unknown axes count only if there are no others."""
    planes = {
        posixpath.join(path, str(key)).lstrip("/"): _in_context(array, path, groups)
        for path, group in groups.items()
        for key, array in group.data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "biufc"
    }
    return {key: array for key, array in planes.items() if spatial_dims(array)} or planes


def _in_context(array: xr.DataArray, path: str, groups: Groups) -> xr.DataArray:
    """CF looks for a variable in the group itself, and then in each of its ancestors."""
    line = [one for one in sorted(groups, key=len, reverse=True) if f"{path}/".startswith(f"{one.rstrip('/')}/")]
    array = array.copy(deep=False)
    for group in (groups[one] for one in line):
        shared = {key: value for key, value in group.attrs.items() if str(key).startswith(_INHERITED)}
        # An array with its own proj: attributes inherits none of the group's.
        stated = {str(key).partition(":")[0] for key in array.attrs if str(key).startswith("proj:")}
        array.attrs = {key: value for key, value in shared.items() if key.partition(":")[0] not in stated} | array.attrs
        small = {
            name: one
            for name, one in group.variables.items()
            if one.ndim < 2 and name not in array.coords and (name not in array.dims or one.dims == (name,))
        }
        array = array.assign_coords(
            {name: one for name, one in small.items() if one.sizes.items() <= array.sizes.items()}
        )
    if (name := mapping_name(array)) and name not in array.coords:
        for home, key in (posixpath.split(posixpath.normpath(posixpath.join(one, name))) for one in line):
            if home in groups and key in groups[home].variables:
                return array.assign_coords({name: ((), 0, groups[home].variables[key].attrs)})
    return array
