"""Telling from its pixels that a Sentinel-2 product is not raised by 1,000, where nothing reliable says so."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.products.product import Member
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

MIN_RAISED, SHARE = 700, 0.05
"""A raised product has next to no value below this, which would be a reflectance of −0.03."""
SIDE = 128
_DARKEST = ("cirrus", "red", "nir", "green")


def checked(members: Sequence[Member], rasters: Sequence[Raster | None]) -> Sequence[Member]:
    """The members, with no offset on those that were unsure of it if the product's values are too low for one."""
    unsure = {one.band.role: raster for one, raster in zip(members, rasters, strict=True) if one.unsure and raster}
    return [_lowered(one) if one.unsure else one for one in members] if is_too_low(unsure) else members


def is_too_low(bands: Mapping[str | None, Raster]) -> bool:
    """Whether some bands, given by their roles, cannot have been raised."""
    dark = [bands[role] for role in _DARKEST if role in bands and bands[role].dtype.kind != "f"]
    return any(map(_has_low_values, dark[:2]))


def _lowered(member: Member) -> Member:
    doubt = "has values too low to be raised by 1,000, so its offset is taken to be 0" if member.band.offset else ""
    return replace(member, band=replace(member.band, offset=0.0, scale_from="its low values"), doubt=doubt)


def _has_low_values(raster: Raster) -> bool:
    with cache_limit(8 * 10**6), suppress(TilestreamError):
        for share in (0.5, 0.2, 0.8):
            top, left = (int(length * share) // SIDE * SIDE for length in raster.shape)
            values, valid, _ = raster.read(Window(top, left, top + SIDE, left + SIDE).overlap(raster.frame))
            low = np.count_nonzero(valid & (values[0] < MIN_RAISED))
            if low > max(SHARE * np.count_nonzero(valid), valid.size // 1000):
                return True
    return False
