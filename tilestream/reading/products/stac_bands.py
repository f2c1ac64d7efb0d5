"""A STAC item's assets as bands, and its metadata applied to a product that is recognised by its file names."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from tilestream.errors import TilestreamError, listing
from tilestream.reading.bands import RADAR, Band, is_quality, named, radar_quantity, role_of
from tilestream.reading.products import hls, landsat, modis, planetscope, sentinel2, sunlight
from tilestream.reading.products.product import APART, Member, Product, Quality
from tilestream.reading.products.stac import SOURCE, Asset, Item, is_auxiliary, rasters
from tilestream.storage.paths import short_name

QUALITY = {
    "scl": sentinel2.scene_classes,
    "qa_pixel": landsat.collection_2,
    "fmask": hls.fmask,
    "udm2": planetscope.udm2,
    **dict.fromkeys(("sur_refl_state_500m", "state_1km"), modis.state),
}
_RADIANCE = re.compile(r"radiance|watt|\bW\b.*\bsr", re.I)
_PER_MICROMETRE = re.compile(r"(watt|\bW\b).*(micromet|[uµμ]m)")


def assets_as_product(item: Item, assets: Mapping[str, Asset]) -> Product:
    """A product from an item whose file names match no known product."""
    readable = rasters(assets)
    if not readable:
        raise TilestreamError(
            f"The STAC item {item.name} has no asset that is a GeoTIFF, JPEG 2000 or VRT. "
            f"Give the address of one of its assets: {listing(assets)}."
        )
    found = [
        (key if len(listed) == 1 else about.get("name") or f"{key}_{number + 1}", about, key, number)
        for key, asset in readable.items()
        for listed in [item.bands_in(asset)]
        for number, about in enumerate(listed)
    ]
    bands = named([Band()] * len(found), [name for name, *_ in found], SOURCE)
    members: list[Member] = []
    auxiliary = []
    for band, (name, about, key, number) in zip(bands, found, strict=True):
        auxiliary.append(is_auxiliary(key, readable[key]) or is_quality(name) or "bitfields" in about)
        role = role_of(about.get("common_name") or "") or band.role or role_of(name.partition("_")[2])
        role = None if auxiliary[-1] or role in {member.band.role for member in members} else role
        spectral = role not in APART and bool(role or about.keys() & {"common_name", "center_wavelength"})
        band = replace(band, role=role, role_from=SOURCE if role else "", apart=auxiliary[-1] or not spectral)
        members.append(_stated(Member(readable[key]["href"], band, position=number), item, about))
    if all(member.band.apart for member in members):
        flags = [one.band.name.lower() in QUALITY for one in members] if all(auxiliary) else auxiliary
        members = [replace(one, band=replace(one.band, apart=flag)) for one, flag in zip(members, flags, strict=True)]
    marks = (Quality(readable[key]["href"], key, QUALITY[key.lower()]) for key in readable if key.lower() in QUALITY)
    quality = next(marks, None) if len(readable) > 1 else None
    members = sorted(
        (one for one in members if not quality or one.path != quality.path), key=lambda one: one.band.apart
    )
    return Product(item.name, "STAC", members, [], quality, [item.origin])


def informed(product: Product, item: Item) -> Product | None:
    """A product updated with an item's metadata, or None if the item gives its files other band roles."""
    assets = {short_name(one["href"]): one for one in item.document["assets"].values()}
    pairs = []
    for member in product.members:
        listed = item.bands_in(assets.get(short_name(member.path), {}))
        pairs.append((member, listed[member.position] if member.position < len(listed) else {}))
    if any(_disagree(member.band.role, role_of(about.get("common_name", ""))) for member, about in pairs):
        return None
    members = [_stated(member, item, about) for member, about in pairs]
    return replace(product, members=members, metadata=[*product.metadata, item.origin])


def _disagree(first: str | None, second: str | None) -> bool:
    """Catalogues differ in the endings of names, as in nir and nir08."""
    return bool(first and second and first[:3] != second[:3]) and {first, second} != {"nir", "vapour"}


def completed(product: Product, listed: Product) -> Product:
    """A product with the item's other bands added: those whose file names it does not recognise."""
    roles, first = {one.band.role for one in product.members}, product.members[0].band
    paths = {short_name(one.path) for one in product.members}
    more = [one for one in listed.members if short_name(one.path) not in paths and one.band.role not in {None, *roles}]
    like = partial(replace, scale=first.scale, offset=first.offset, scale_from="the rest", quantity=first.quantity)
    caveat = "has a file of another name with no scale, which is taken to be that of the rest"
    more = [
        one if one.band.scaled or one.band.apart else replace(one, band=like(one.band), caveat=caveat) for one in more
    ]
    members = sorted([*product.members, *more], key=lambda one: one.band.apart)
    return replace(product, members=members, quality=product.quality or listed.quality)


def _stated(member: Member, item: Item, about: Mapping[str, Any]) -> Member:
    band, unit = member.band, str(about.get("unit", ""))
    if "nodata" in about:
        band = replace(band, nodata=float(about["nodata"]), nodata_from=SOURCE)
    if band.role in RADAR:
        band = replace(band, quantity=radar_quantity(unit) or band.quantity)
    member = replace(member, band=band)
    if member.calibrated:
        return member
    member = _scaled(member, item, about)
    if not band.role or band.role in RADAR or "thermal" in band.role:
        return member
    elevation = item.properties.get("view:sun_elevation", item.properties.get("eo:sun_elevation"))
    if _RADIANCE.search(unit):
        irradiance = about.get("solar_illumination") or member.irradiance
        if irradiance and elevation and elevation > 0 and item.time and _PER_MICROMETRE.search(unit):
            gain = sunlight.to_reflectance(irradiance, elevation, sunlight.distance(item.time))
            return _times(member, gain)
        caveat = "holds radiance, which stands in for reflectance since its item does not give the sunlight"
        return replace(member, band=replace(member.band, quantity=""), caveat=caveat)
    if unit in ("%", "percent"):
        return _times(member, 0.01)
    if member.level_1:
        return (
            _times(member, sunlight.for_elevation(elevation))
            if elevation
            else replace(member, caveat=landsat.NO_ELEVATION)
        )
    return member


def _times(member: Member, gain: float) -> Member:
    band = member.band
    band = replace(band, scale=band.scale * gain, offset=band.offset * gain, scale_from=SOURCE, quantity="reflectance")
    return replace(member, band=band, caveat="", binding=True)


def _scaled(member: Member, item: Item, about: Mapping[str, Any]) -> Member:
    band, properties = member.band, item.properties
    baseline = properties.get("s2:processing_baseline") or properties.get("sentinel:processing_baseline")
    lowered = properties.get("earthsearch:boa_offset_applied", properties.get("sentinel:boa_offset_applied"))
    spectral, caveat = band.role and not band.apart, ""
    usual = band.offset if member.listed else sentinel2.offset_of(baseline or "0")
    if about.keys() & {"scale", "offset"}:
        scale, offset = float(about.get("scale", 1)), float(about.get("offset", 0))
        if not scale or not math.isfinite(scale + offset):
            raise ValueError(f"a scale of {scale:g} and an offset of {offset:g}")
        if spectral and (baseline or member.listed) and "offset" not in about:
            offset = usual
    elif spectral and baseline:
        scale, offset = 1e-4, usual
    elif spectral and not band.scaled and str(properties.get("landsat:correction")).startswith("L2"):
        scale, offset = landsat.LEVEL_2
    else:
        return member
    if spectral and lowered and offset:
        offset = 0.0
        if "offset" in about:
            caveat = "has an item that gives an offset and also says that it is applied, so it is taken to be 0"
    quantity = band.quantity or ("reflectance" if spectral and scale < 1 and band.role not in RADAR else "")
    band = replace(band, scale=scale, offset=offset, scale_from=SOURCE, quantity=quantity)
    # Many Earth Search items say that the offset is not applied when it is.
    unsure = bool(spectral and lowered is not None and (offset or caveat))
    return replace(member, band=band, caveat=caveat, binding="scale" in about, unsure=unsure)
