"""Detecting from its pixels that a Sentinel-2 product has no BOA offset of 1,000, if no reliable metadata says."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.products.product import Member
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

MIN_WITH_OFFSET, SHARE = 700, 0.05
"""A product with the offset has almost no value below this, which would be a reflectance of −0.03."""
SIDE = 128
_DARKEST = ("cirrus", "red", "nir", "green")


def checked(members: Sequence[Member], rasters: Sequence[Raster | None]) -> Sequence[Member]:
    """Remove the offset from members where it is uncertain, if the product's values are too low to have one."""
    unsure = {one.band.role: raster for one, raster in zip(members, rasters, strict=True) if one.unsure and raster}
    return [_without_offset(one) if one.unsure else one for one in members] if is_too_low(unsure) else members


def is_too_low(bands: Mapping[str | None, Raster]) -> bool:
    """Whether some bands, keyed by role, have values too low to include the BOA offset."""
    dark = [bands[role] for role in _DARKEST if role in bands and bands[role].dtype.kind != "f"]
    return any(map(_has_low_values, dark[:2]))


def _without_offset(member: Member) -> Member:
    caveat = "has values too low to be raised by 1,000, so its offset is taken to be 0" if member.band.offset else ""
    return replace(member, band=replace(member.band, offset=0.0, scale_from="its low values"), caveat=caveat)


def _has_low_values(raster: Raster) -> bool:
    with cache_limit(8 * 10**6), suppress(TilestreamError):
        for share in (0.5, 0.2, 0.8):
            top, left = (int(length * share) // SIDE * SIDE for length in raster.shape)
            values, valid, _ = raster.read(Window(top, left, top + SIDE, left + SIDE).overlap(raster.frame))
            low = np.count_nonzero(valid & (values[0] < MIN_WITH_OFFSET))
            if low > max(SHARE * np.count_nonzero(valid), valid.size // 1000):
                return True
    return False
