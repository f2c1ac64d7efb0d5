"""STAC items, versions 0.9 to 1.1: their assets as bands, and what they state of another product's files."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin

from tilestream.errors import TilestreamError, listing, redact, redacted
from tilestream.messages.guesses import guess
from tilestream.reading.bands import RADAR, Band, named, role_of
from tilestream.reading.gdal.handles import fetch
from tilestream.reading.products import landsat, sentinel2
from tilestream.reading.products.product import APART, Delivery, Member, Product, Quality
from tilestream.storage.paths import beside, is_remote, local_path, matching, short_name, system_path

SOURCE = "the STAC item"
QUALITY = {"scl": sentinel2.scene_classes, "qa_pixel": landsat.collection_2}
_PICTURES = {"thumbnail", "overview", "visual"}
Asset = Mapping[str, Any]


@dataclass(frozen=True)
class Item:
    document: Mapping[str, Any]
    path: str | None
    """Its location, against which relative addresses are resolved."""

    @property
    def name(self) -> str:
        return str(self.document.get("id", SOURCE))

    @property
    def properties(self) -> Mapping[str, Any]:
        return self.document.get("properties") or {}

    @property
    def origin(self) -> object:
        """What must be unchanged for a run to resume. Its URLs may have been signed again."""
        return self.path or redacted(self.document)

    def located(self) -> dict[str, Asset]:
        """The assets with absolute addresses. Copies that were downloaded beside the item are used instead."""
        assets = {
            key: one | {"href": _unquoted(self._address(one["href"]))} for key, one in self.document["assets"].items()
        }
        if not self.path or is_remote(self.path) or not all(map(is_remote, raster_addresses(assets))):
            return assets
        copies = {key: one | {"href": beside(self.path, short_name(one["href"]))} for key, one in assets.items()}
        copies = {key: one for key, one in copies.items() if Path(one["href"]).is_file()}
        if not _rasters(copies):
            return assets
        guess(f"The files beside {short_name(self.path)} are taken for its assets. To fetch those, move it away.")
        return copies

    def container(self) -> str | None:
        """The Zarr store or NetCDF file that holds its bands, if it has no other raster."""
        hrefs = {one["href"] for one in self.document["assets"].values()}
        found = [href for href in hrefs if short_name(href).lower().endswith((".zarr", ".nc"))]
        return _unquoted(self._address(found[0])) if len(found) == 1 and not _rasters(self.document["assets"]) else None

    def is_here(self) -> bool:
        """Whether its rasters are, like the item itself, all local or all remote."""
        return all(is_remote(href) == is_remote(self.path or "") for href in raster_addresses(self.located()))

    def _address(self, href: str) -> str:
        href = local_path(href)
        if self.path and self.path.startswith("http"):
            return beside(self.path, href.removeprefix("./")) if href.startswith("./") else urljoin(self.path, href)
        if is_remote(href) or Path(href).is_absolute() or not self.path:
            return href if is_remote(href) else system_path(href)
        parts = [part for part in href.split("/") if part not in (".", "..")]
        return beside(self.path, "/".join(parts), href.split("/").count(".."))


def _unquoted(path: str) -> str:
    return path if is_remote(path) or os.path.lexists(path) else unquote(path)


def items_of(source: Any, path: str | None = None) -> list[Item]:
    """The items in a document, a pystac object or a list of them; none if it is something else."""
    if hasattr(source, "get_self_href") and hasattr(source, "assets"):
        return items_of(source.to_dict(include_self_link=False, transform_hrefs=False), source.get_self_href())
    if isinstance(source, list | tuple) or type(source).__name__ == "ItemCollection":
        return [item for one in source for item in items_of(one, path)]
    if not isinstance(source, dict):
        return []
    if source.get("type") == "FeatureCollection":
        return items_of(source.get("features"), path)
    if source.get("type") != "Feature" or not isinstance(source.get("assets"), dict):
        return []
    assets = {
        key: one for key, one in source["assets"].items() if isinstance(one, dict) and isinstance(one.get("href"), str)
    }
    return [Item(source | {"assets": assets}, path)]


def items_in(path: str) -> list[Item]:
    return items_of(_document(path), path)


def items_given(path: str) -> list[Item]:
    """The items of a file that was named as the scene."""
    items = items_of(document := _document(path), path)
    if not items and isinstance(document, dict) and ("stac_version" in document or "features" in document):
        raise TilestreamError(f"{short_name(path)} holds no STAC item. Give an item, or the result of a search.")
    return items


def _document(path: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(fetch(path) or "null")
    return None


@contextmanager
def well_formed(item: Item) -> Iterator[None]:
    try:
        yield
    except TilestreamError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise TilestreamError(
            f"The STAC item {item.name} is malformed ({error}). Fix it, or give its rasters without it."
        ) from error


def assets_as_product(item: Item, assets: Mapping[str, Asset]) -> Product:
    """A product from an item whose file names match no known product."""
    rasters = _rasters(assets)
    if not rasters:
        raise TilestreamError(
            f"The STAC item {item.name} has no asset that is a GeoTIFF, JPEG 2000 or VRT. "
            f"Give the address of one of its assets: {listing(assets)}."
        )
    found = [
        (key if len(listed) == 1 else about.get("name") or f"{key}_{number + 1}", about, asset["href"], number)
        for key, asset in rasters.items()
        for listed in [_described(item, asset)]
        for number, about in enumerate(listed)
    ]
    bands = named([Band()] * len(found), [name for name, *_ in found], SOURCE)
    members: list[Member] = []
    for band, (name, about, href, number) in zip(bands, found, strict=True):
        role = role_of(about.get("common_name") or "") or band.role or role_of(name.partition("_")[2])
        role = None if role in {member.band.role for member in members} else role
        spectral = role not in APART and bool(role or about.keys() & {"common_name", "center_wavelength"})
        band = replace(band, role=role, role_from=SOURCE if role else "", apart=not spectral)
        members.append(_stated(Member(href, band, position=number), item, about))
    if all(member.band.apart for member in members):
        members = [replace(one, band=replace(one.band, apart=one.band.name.lower() in QUALITY)) for one in members]
    marks = (Quality(rasters[key]["href"], key, QUALITY[key.lower()]) for key in rasters if key.lower() in QUALITY)
    quality = next(marks, None)
    members = sorted(
        (one for one in members if not quality or one.path != quality.path), key=lambda one: one.band.apart
    )
    return Product(item.name, "STAC", members, [], quality, [item.origin])


def raster_addresses(assets: Mapping[str, Asset]) -> list[str]:
    return [asset["href"] for asset in _rasters(assets).values()]


def informed(product: Product, item: Item) -> Product | None:
    """A product updated with an item's metadata, or None if the item gives its files other band roles."""
    assets = {short_name(one["href"]): one for one in item.document["assets"].values()}
    pairs = [(member, _described(item, assets.get(short_name(member.path), {}))[0]) for member in product.members]
    if any(_disagree(member.band.role, role_of(about.get("common_name", ""))) for member, about in pairs):
        return None
    members = [_stated(member, item, about) for member, about in pairs]
    return replace(product, members=members, metadata=[*product.metadata, item.origin])


def _disagree(first: str | None, second: str | None) -> bool:
    """Catalogues differ in the endings of names, as in nir and nir08."""
    return bool(first and second and first[:3] != second[:3])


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
    return replace(product, members=sorted([*product.members, *more], key=lambda one: one.band.apart))


def items_beside(product: Product, delivery: Delivery) -> Iterator[Item]:
    near = product.members[0].path
    folder = redact(beside(near, ""))
    paths = [path for path in delivery.paths if path.lower().endswith(".json") and beside(path, "") == folder]
    if not paths:
        paths = [beside(near, f"{short_name(folder)}.json")] if is_remote(near) else matching(f"{folder}*.json")
    return (item for path in sorted(paths) for item in items_in(path))


def _rasters(assets: Mapping[str, Asset]) -> dict[str, Asset]:
    """The assets to read: GeoTIFFs in preference to JPEG 2000, and a preview only if there is nothing else."""
    kinds = {key: f"{one.get('type')} {short_name(one['href'])}".lower() for key, one in assets.items()}
    tiffs, others = ([key for key in kinds if re.search(word, kinds[key])] for word in ("tif", r"jp2|\.vrt$|\.img$"))
    pictures = {key for key, one in assets.items() if _PICTURES & {key, *(one.get("roles") or ())}}
    choices = [key for key in tiffs if key not in pictures], [key for key in others if key not in pictures], tiffs[:1]
    return {key: assets[key] for key in next(filter(None, choices), [])}


def _described(item: Item, asset: Asset) -> list[dict[str, Any]]:
    """The metadata of each band of an asset, with extension prefixes removed from the keys."""
    shared = item.properties.get("eo:bands") or []
    lists = [asset.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    bands = []
    for number in range(max(1, *map(len, lists))):
        parts = [one[number] for one in lists if number < len(one)]
        parts = [shared[part] if isinstance(part, int) and part < len(shared) else part for part in parts]
        facts = [pair for part in (asset, *parts) if isinstance(part, dict) for pair in part.items()]
        bands.append({key.rpartition(":")[2]: value for key, value in facts if value is not None})
    return bands


def _stated(member: Member, item: Item, about: Mapping[str, Any]) -> Member:
    band, properties = member.band, item.properties
    if "nodata" in about:
        band = replace(band, nodata=float(about["nodata"]), nodata_from=SOURCE)
    baseline = properties.get("s2:processing_baseline") or properties.get("sentinel:processing_baseline")
    lowered = properties.get("earthsearch:boa_offset_applied", properties.get("sentinel:boa_offset_applied"))
    spectral, caveat = band.role and not band.apart, ""
    if about.keys() & {"scale", "offset"}:
        scale, offset = float(about.get("scale", 1)), float(about.get("offset", 0))
        if not scale or not math.isfinite(scale + offset):
            raise ValueError(f"a scale of {scale:g} and an offset of {offset:g}")
        if spectral and baseline and "offset" not in about:
            offset = sentinel2.offset_of(baseline)
    elif spectral and baseline:
        scale, offset = 1e-4, sentinel2.offset_of(baseline)
    elif spectral and not band.scaled and str(properties.get("landsat:correction")).startswith("L2"):
        scale, offset = landsat.LEVEL_2
    else:
        return replace(member, band=band)
    if spectral and lowered and offset:
        offset = 0.0
        if "offset" in about:
            caveat = "has an item that gives an offset and also says that it is applied, so it is taken to be 0"
    quantity = band.quantity or ("reflectance" if spectral and scale < 1 and band.role not in RADAR else "")
    band = replace(band, scale=scale, offset=offset, scale_from=SOURCE, quantity=quantity)
    # Many Earth Search items say that the offset is not applied when it is.
    unsure = bool(spectral and lowered is not None and (offset or caveat))
    return replace(member, band=band, caveat=caveat, binding="scale" in about, unsure=unsure)
