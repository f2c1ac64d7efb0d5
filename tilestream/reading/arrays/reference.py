"""The CRS of a labelled array, in each form that CF, GDAL, GeoZarr, STAC and xarray's libraries give it."""

import json
import re
from collections.abc import Hashable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (it adds the .rio accessor)
import xarray as xr
from pyproj.exceptions import CRSError
from rasterio.crs import CRS

from tilestream.errors import warn
from tilestream.messages.guesses import guess
from tilestream.reading.arrays.attributes import numbers

FARTHEST = 5e7
"""No map reaches this many metres from its origin."""
_WHOLE = ("spatial_ref", "crs_wkt")
_ELSEWHERE = (
    *("_CRS", "proj:wkt2", "proj:projjson", "proj:code", "proj:epsg", "crs", *_WHOLE, "esri_pe_string"),
    *("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code", "EPSG_code", "epsg"),
)
_ALIKE = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
"""Synonyms. Writers and CF versions differ on which a projection uses, and PROJ defaults one that is missing."""


def mapping_name(array: xr.DataArray) -> str | None:
    """CF's long form, as in "osgb: x y wgs84: lat lon", names a mapping for each set of coordinates."""
    stated = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or "").strip()
    words = re.split(r"(\S+?)\s*:", stated)
    choices = dict(zip(words[1::2], words[2::2], strict=True))
    own = (name for name, coordinates in choices.items() if set(coordinates.split()) <= set(array.dims))
    return next(own, next(iter(choices), stated or None))


def grid_mapping(array: xr.DataArray) -> Mapping[Hashable, Any]:
    """The attributes of the grid mapping. Arithmetic loses its name, but keeps it as a coordinate."""
    for name in (mapping_name(array), "spatial_ref"):
        if name in array.coords:
            return array.coords[name].attrs
    found = [
        one.attrs for one in array.coords.values() if not one.ndim and {*_WHOLE, "grid_mapping_name"} & {*one.attrs}
    ]
    return found[0] if len(found) == 1 else {}


def crs_of(array: xr.DataArray, metres: float) -> tuple[CRS | None, str]:
    """The CRS, and where it is stated. `metres` is the unit of the coordinates, and so of CF's false origin."""
    faults = []
    for source, stated in _statements(array):
        try:
            return _parsed(stated) if source != "grid mapping" else _from_parameters(stated, metres), f"its {source}"
        except (CRSError, ValueError, KeyError, TypeError) as error:
            faults.append(f"its {source} is not understood ({error!s:.200})")
    if not faults and (name := mapping_name(array)) and name not in array.coords:
        faults.append(f"its grid mapping '{name}' is missing. xarray keeps it if opened with decode_coords='all'")
    if faults:
        warn(f"The scene's CRS is dropped: {faults[0]}.")
        return None, ""
    return array.rio.crs, "rioxarray" * bool(array.rio.crs)


def _statements(array: xr.DataArray) -> Iterator[tuple[str, Any]]:
    """Coordinates come first, since reprojecting renews them and leaves the attributes stale."""
    mapping = grid_mapping(array)
    yield from ((f"grid mapping's {key}", mapping[key]) for key in _WHOLE if mapping.get(key))
    if "grid_mapping_name" in mapping:
        yield "grid mapping", mapping
    for owner, attrs in (("grid mapping's", mapping), ("attribute", array.attrs)):
        yield from ((f"{owner} {key}", attrs[key]) for key in _ELSEWHERE if attrs.get(key) is not None)
    if "epsg" in array.coords and not array["epsg"].ndim:
        yield "coordinate epsg", array["epsg"].item()


def _parsed(stated: Any) -> CRS:
    """Parse with PROJ, since GDAL would fetch a text that looks like a URL."""
    if isinstance(stated, Mapping) and (
        form := next((key for key in ("wkt", "projjson", "url") if key in stated), None)
    ):
        stated = stated[form]
    if isinstance(stated, str) and re.match(r"\s*\w+\[", stated):
        return CRS.from_wkt(stated)
    if isinstance(stated, str):
        stated = re.sub(r"^\+init=(epsg:\d+).*|^https?://www.opengis.net/def/crs/(\w+)/[^/]+/(\w+)$", _as_code, stated)
    return CRS.from_wkt(pyproj.CRS(stated).to_wkt())


def _as_code(match: re.Match[str]) -> str:
    return match[1] or f"{match[2]}:{match[3]}"


def _from_parameters(mapping: Mapping[Hashable, Any], metres: float) -> CRS:
    """CF gives the false origin in the unit of the coordinates. GDAL takes it in metres, and some files follow GDAL."""
    parameters = {str(key): _plain(value) for key, value in mapping.items() if key not in _WHOLE}
    if parameters["grid_mapping_name"] == "universal_transverse_mercator":  # Not CF's, but netCDF-Java writes it.
        zone = int(parameters["utm_zone_number"])
        return CRS.from_epsg((32600 if zone > 0 else 32700) + abs(zone))
    for alike in _ALIKE:
        if stated := [parameters[key] for key in alike if key in parameters]:
            parameters = dict.fromkeys(alike, stated[0]) | parameters
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6300 < parameters.get(key, 0) < 6400:
            guess("The grid mapping gives the Earth's size as some 6,400 metres, so it is read as kilometres.")
            parameters[key] *= 1000
    origin = {key: float(parameters[key]) * metres for key in ("false_easting", "false_northing") if key in mapping}
    parameters |= origin if max(map(abs, origin.values()), default=0) < FARTHEST else {}
    return _from_cf(json.dumps(parameters, default=str))


def _plain(value: Any) -> Any:
    """Some writers give numbers as text."""
    if isinstance(value, str) and re.fullmatch(r"[-+.,\s\deE]+", value) and (found := numbers(value)):
        return found if len(found) > 1 else found[0]
    return np.asarray(value).tolist()


@lru_cache(maxsize=16)
def _from_cf(parameters: str) -> CRS:
    """PROJ takes up to a second to look for a datum by its name."""
    return CRS.from_wkt(pyproj.CRS.from_cf(json.loads(parameters)).to_wkt())
