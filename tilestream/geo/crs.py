"""Comparing coordinate reference systems, and transforming between them."""

import re
from functools import lru_cache
from typing import Any

from rasterio.crs import CRS
from rasterio.errors import CRSError

from tilestream.errors import TilestreamError


def parse_crs(text: str, flag: str) -> CRS:
    try:
        return CRS.from_user_input(re.sub(r"^(?=\d+$)", "EPSG:", text))
    except (CRSError, ValueError):
        raise TilestreamError(f"{flag} {text:.60} is no known CRS. Write it like EPSG:4326.") from None


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Whether they place pixels alike, however they are spelled and whatever their vertical parts."""
    if not first or not second:
        return not first and not second
    return first == second or _are_alike(first.to_wkt(), second.to_wkt())


@lru_cache(256)
def _are_alike(first: str, second: str) -> bool:
    one, other = _horizontal(first), _horizontal(second)
    if one.equals(other, ignore_axis_order=True):
        return True
    # At this confidence the definitions agree, and only the names differ.
    return (code := one.to_authority(min_confidence=70)) is not None and code == other.to_authority(min_confidence=70)


def _horizontal(wkt: str) -> Any:
    import pyproj

    crs = pyproj.CRS(wkt).to_2d()
    return crs.source_crs if crs.is_bound else crs


def transformer(source: CRS, target: CRS) -> Any:
    """pyproj's, for (x, y). It may be used on any thread, and holds no lock."""
    return _transformer(source.to_wkt(), target.to_wkt())


@lru_cache(256)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    systems = [pyproj.CRS(wkt).to_2d() for wkt in (source, target)]
    try:
        if not any(one.is_engineering for one in systems):
            return pyproj.Transformer.from_crs(systems[0], systems[1], always_xy=True)
    except pyproj.exceptions.ProjError:
        pass
    raise TilestreamError(
        f"The CRS '{systems[0].name}' cannot be transformed to '{systems[1].name}': a local grid, or another planet's, "
        "has no known place in the other. Give all the inputs one CRS."
    )
