"""Sentinel-2 in the Zarr layout of ESA's Earth Observation Processing Framework: a group for each resolution."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from tilestream.reading.bands import ROLES, code

_BAND = re.compile(r"measurements/reflectance/r(\d+)m/(b\w\w)")
_CLASSES = re.compile(r"conditions/mask/l2a_classification/r(\d+)m/(scl)")


def product_bands(rasters: Mapping[str, xr.DataArray]) -> dict[str, str]:
    """The path of each band at its finest resolution, in sensor order and then SCL. Empty for any other tree."""
    matches = [match for path in rasters if (match := _BAND.fullmatch(path) or _CLASSES.fullmatch(path))]
    finest = {code(one[2]) or "SCL": one[0] for one in sorted(matches, key=lambda one: -int(one[1]))}
    return {band: finest[band] for band in (*ROLES["MSI"], "SCL") if band in finest and set(finest) != {"SCL"}}


def product_crs(root: Mapping[Any, Any]) -> dict[str, Any]:
    """The CRS that a product states at its root, as attributes for an array that states none."""
    properties = dict(root.get("stac_discovery", {})).get("properties", {})
    stated = properties.get("proj:code") or properties.get("proj:epsg")
    stated = stated or dict(root.get("other_metadata", {})).get("horizontal_CRS_code")
    return {"epsg": stated} if stated else {}
