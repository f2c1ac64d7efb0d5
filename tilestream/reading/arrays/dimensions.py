"""Which dimensions of a labelled array are rows, columns, bands and times."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tilestream.errors import TilestreamError, listing
from tilestream.reading.arrays.cubes import band_axes
from tilestream.reading.dates import SeveralTimes, is_range
from tilestream.reading.options import Reading

_NAMES = {
    "Y": {"y", "yc", "lat", "latitude", "row", "rows", "northing", "rlat", "line"},
    "X": {"x", "xc", "lon", "long", "longitude", "col", "cols", "column", "easting", "rlon", "sample"},
}
_STANDARD = {"Y": r"(grid_)?latitude|projection_y_.*", "X": r"(grid_)?longitude|projection_x_.*"}
_DEGREES = {"Y": r"degrees?_?(n|north|s|south)", "X": r"degrees?_?(e|east|w|west)"}
_PERIODS = {"year", "season", "month", "week", "day", "dayofyear", "date"}
"""Dimensions that `groupby` makes from time. If it is the only extra axis, such a one holds the bands."""


def runs_along(name: Hashable, attrs: Mapping[Hashable, Any]) -> str | None:
    """The axis, Y or X, of a coordinate: from its CF attributes, or else from its name."""
    for axis in _NAMES:
        stated = ("axis", axis), ("standard_name", _STANDARD[axis]), ("units", _DEGREES[axis])
        if any(re.fullmatch(pattern, str(attrs.get(key)), re.I) for key, pattern in stated):
            return axis
    return next((axis for axis, names in _NAMES.items() if str(name).lower() in names), None)


def is_latitude(coordinate: xr.DataArray) -> bool:
    if coordinate.attrs.get("standard_name") in ("latitude", "grid_latitude"):
        return coordinate.attrs["standard_name"] == "latitude"
    in_degrees = re.fullmatch(_DEGREES["Y"], str(coordinate.attrs.get("units")), re.I)
    return str(coordinate.name).lower().startswith("lat") or (bool(in_degrees) and coordinate.name != "rlat")


def coordinate_of(array: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """A dimension's coordinate: its own, or else another one along it, such as lat(row)."""
    along = [one for one in array.coords.values() if one.dims == (dim,) and one.dtype.kind in "iuf"]
    own = [one for one in along if one.name == dim]
    others = [one for one in along if one.name != dim and runs_along(one.name, one.attrs)]
    counts = own and not own[0].attrs and np.array_equal(own[0], np.arange(own[0].size))
    return next(iter(others + own if counts else own + others), None)


def spatial_dims(array: xr.DataArray) -> tuple[Any, Any] | None:
    """The dimensions of rows and columns, where their names or attributes tell."""
    stated = array.attrs.get("spatial:dimensions")
    if isinstance(stated, list | tuple) and len(stated) == 2 and set(stated) <= set(array.dims):
        return stated[0], stated[1]
    found: dict[str | None, Hashable] = {}
    for dim in array.dims:
        coordinate = coordinate_of(array, dim)
        axis = None if coordinate is None else runs_along(coordinate.name, coordinate.attrs)
        found.setdefault(axis or runs_along(dim, {}), dim)
    return (found["Y"], found["X"]) if "Y" in found and "X" in found else None


def guessed_dims(array: xr.DataArray) -> tuple[Any, Any]:
    dims = [
        dim for dim in array.dims if not str(dim).lower().startswith(("band", "channel")) and not _is_time(array, dim)
    ]
    if len(dims) == array.ndim == 3:
        dims = [dims[axis] for axis in band_axes(array.shape)]
    if len(dims) < 2:
        raise TilestreamError(f"Cannot tell rows and columns among ({listing(array.dims)}). Rename them to y and x.")
    return dims[-2], dims[-1]


def one_band_axis(array: xr.DataArray, spatial: tuple[Any, Any], reading: Reading, name: str) -> xr.DataArray:
    for dim in [dim for dim in array.dims if dim not in spatial]:
        grouped = dim in _PERIODS and sum(size > 1 for one, size in array.sizes.items() if one not in spatial) > 1
        if (
            (grouped or _is_time(array, dim))
            and reading.time != "all"
            and (array.sizes[dim] > 1 or (reading.time and not is_range(reading.time)))
        ):
            array = array.isel({dim: _time_step(array[dim], None if is_range(reading.time) else reading.time, name)})
        elif array.sizes[dim] == 1:
            array = array.isel({dim: 0})
    if array.ndim > 3:
        raise TilestreamError(f"{name} has dimensions ({listing(array.dims)}). Select in xarray until three are left.")
    return array


def _is_time(array: xr.DataArray, dim: Hashable) -> bool:
    coordinate = array[dim]
    stated = coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"
    dated = coordinate.dtype.kind == "M" or isinstance(array.indexes.get(dim), xr.CFTimeIndex)
    return stated or dated or "time" in str(dim).lower()


def words_of(coordinate: xr.DataArray) -> list[str]:
    values = np.atleast_1d(coordinate.values)
    words = np.datetime_as_string(values, unit="s") if values.dtype.kind == "M" else values.astype(str)
    return [str(word) for word in words]


def _time_step(times: xr.DataArray, wanted: str | None, name: str) -> int:
    labels = words_of(times)
    if wanted and wanted.isdecimal() and 1 <= int(wanted) <= len(labels):
        return int(wanted) - 1
    start = (wanted or "").replace("T", " ")
    start = start[:19] if times.dtype.kind == "M" else start
    matches = [n for n, label in enumerate(labels) if wanted and label.replace("T", " ").startswith(start)]
    if len(matches) == 1:
        return matches[0]
    problem = f"has {len(matches) or 'no'} times that match '{wanted}'" if wanted else f"has {len(labels)} times"
    choices = listing(f"{number} ({label.removesuffix('T00:00:00')})" for number, label in enumerate(labels, 1))
    message = f"{name} {problem}. Choose one with --time, by number or date, or give all: {choices}."
    if wanted:
        raise TilestreamError(message)
    raise SeveralTimes(f"{message} A batch goes through them one by one.", times, labels)
