"""STAC items, versions 0.9 to 1.1: the addresses of their assets, which of them are the scene, and their metadata."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from tilestream.errors import TilestreamError, redact, redacted
from tilestream.messages.guesses import guess
from tilestream.reading.bands import is_quality
from tilestream.reading.gdal.remote import fetch
from tilestream.reading.products.product import Delivery, Product
from tilestream.storage.paths import beside, is_remote, local_path, matching, short_name, system_path

SOURCE = "the STAC item"
_PICTURES = {"thumbnail", "overview", "visual", "browse", "preview", "graphic"}
_NOT_DATA = re.compile(r"metadata|.*mask|cloud.*|snow-ice|saturation|land-water|qa|quality|terrain-.*|.*angle|sun-.*")
"""The roles that the specification and its extensions give to what only describes the data."""
_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_INHERITED = ("nodata", "unit", "raster:scale", "raster:offset")
Asset = Mapping[str, Any]


@dataclass(frozen=True)
class Item:
    document: Mapping[str, Any]
    path: str | None
    """The file that it was read from."""
    base: str | None = None
    """The location against which its relative addresses are resolved."""

    @property
    def name(self) -> str:
        return str(self.document.get("id", SOURCE))

    @property
    def properties(self) -> Mapping[str, Any]:
        return self.document.get("properties") or {}

    @property
    def time(self) -> str:
        return str(self.properties.get("datetime") or self.properties.get("start_datetime") or "")

    @property
    def origin(self) -> object:
        """What must be unchanged for a run to resume. Its URLs may have been signed again."""
        return self.path or redacted(self.document)

    def located(self) -> dict[str, Asset]:
        """The assets with absolute addresses. Copies that were downloaded beside the item are used instead."""
        assets = {key: one | {"href": address(one["href"], self.base)} for key, one in self.document["assets"].items()}
        if not self.path or is_remote(self.path) or not all(map(is_remote, raster_addresses(assets))):
            return assets
        copies = {key: one | {"href": beside(self.path, short_name(one["href"]))} for key, one in assets.items()}
        copies = {key: one for key, one in copies.items() if Path(one["href"]).is_file()}
        if not rasters(copies):
            return assets
        guess(f"The files beside {short_name(self.path)} are taken for its assets. To fetch those, move it away.")
        return copies

    def container(self) -> str | None:
        """The Zarr store or NetCDF file that holds its bands, if it has no other raster."""
        assets = self.document["assets"]
        named = {one["href"] for one in assets.values() if short_name(one["href"]).lower().endswith((".zarr", ".nc"))}
        found = named or {one["href"] for one in assets.values() if re.search("zarr|netcdf", str(one.get("type")))}
        own = any(not _is_picture(key, one) and not is_auxiliary(key, one) for key, one in rasters(assets).items())
        return address(found.pop(), self.base) if len(found) == 1 and not own else None

    def is_here(self) -> bool:
        """Whether its rasters are, like the item itself, all local or all remote."""
        return all(is_remote(href) == is_remote(self.path or "") for href in raster_addresses(self.located()))

    def with_collection(self) -> "Item":
        """With its collection's `item_assets`, if it describes no band itself. No other host is asked for them."""
        assets, place = self.document["assets"], link(self.document, "collection", self.base)
        if not place or any(key in one for one in assets.values() for key in _BAND_LISTS):
            return self
        if _host(place) != _host(self.path or self.base or ""):
            return self
        shared = (_document(place) or {}).get("item_assets") or {}
        assets = {key: shared.get(key, {}) | one for key, one in assets.items()}
        return replace(self, document={**self.document, "assets": assets})

    def bands_in(self, asset: Asset) -> list[dict[str, Any]]:
        """The metadata of each band of an asset, with extension prefixes removed from the keys.

        A band inherits from its asset, and that from the item's properties.
        """
        shared = self.properties.get("eo:bands") or self.properties.get("bands") or []
        lists = [asset.get(key) or [] for key in _BAND_LISTS]
        plain = bool(asset) and not is_auxiliary("", asset)
        inherited = {key: self.properties.get(key) for key in _INHERITED if plain}
        if plain and not any(lists) and self._is_only_data(asset):
            lists = [self.properties.get(key) or [] for key in _BAND_LISTS]
        by_name = {one["name"]: one for one in shared if isinstance(one, dict) and "name" in one}
        bands = []
        for number in range(max(1, *map(len, lists))):
            parts = [one[number] for one in lists if number < len(one)]
            parts = [shared[part] if isinstance(part, int) and part < len(shared) else part for part in parts]
            parts = [part for part in parts if isinstance(part, dict)]
            sources = (inherited, asset, *(by_name.get(part.get("name"), {}) for part in parts), *parts)
            facts = (pair for source in sources for pair in source.items())
            bands.append({key.rpartition(":")[2]: value for key, value in facts if value is not None})
        return bands

    def _is_only_data(self, asset: Asset) -> bool:
        data = [one for key, one in rasters(self.document["assets"]).items() if not is_auxiliary(key, one)]
        return len(data) == 1 and unquote(short_name(data[0]["href"])) == unquote(short_name(asset["href"]))


def _host(path: str) -> str:
    return urlsplit(path).netloc if is_remote(path) else ""


def address(href: str, base: str | None) -> str:
    """An absolute address. A relative one keeps the query of its base, which may sign the whole folder."""
    href = local_path(href)
    if is_remote(href):
        return href
    if base and base.startswith("http"):
        whole, query = urljoin(base, href), urlsplit(base).query
        return f"{whole}?{query}" if query and "?" not in href and not href.startswith("//") else whole
    if base and not Path(href).is_absolute():
        parts = os.path.normpath(href).replace(os.sep, "/").split("/")
        href = beside(base, "/".join(part for part in parts if part != ".."), parts.count(".."))
    else:
        href = system_path(href)
    return href if is_remote(href) or os.path.lexists(href) else unquote(href)


def links(document: Mapping[str, Any], rel: str) -> list[Mapping[str, Any]]:
    listed = [one for one in document.get("links") or () if isinstance(one, dict) and isinstance(one.get("href"), str)]
    return [one for one in listed if one.get("rel") == rel]


def link(document: Mapping[str, Any], rel: str, base: str | None) -> str | None:
    found = [one["href"] for one in links(document, rel) if "html" not in str(one.get("type"))]
    return address(found[0], base) if found else None


def items_of(source: Any, path: str | None = None, listed: bool = False) -> list[Item]:
    """The items in a document, a pystac object or a list of them; none if it is something else."""
    if hasattr(source, "get_self_href") and hasattr(source, "assets"):
        return items_of(source.to_dict(include_self_link=False, transform_hrefs=False), source.get_self_href())
    if isinstance(source, list | tuple) or type(source).__name__ == "ItemCollection":
        return [item for one in source for item in items_of(one, path, listed)]
    if not isinstance(source, dict):
        return []
    if source.get("type") == "FeatureCollection":
        return items_of(source.get("features"), path, listed=True)
    if source.get("type") != "Feature" or not isinstance(source.get("assets"), dict):
        return []
    assets = {
        key: one for key, one in source["assets"].items() if isinstance(one, dict) and isinstance(one.get("href"), str)
    }
    # An item among others has a place of its own. One that is a file has moved with its assets, if they are relative.
    own = link(source, "self", path) if listed or not path else None
    return [Item(source | {"assets": assets}, path, own or path)]


def items_in(path: str) -> list[Item]:
    return items_of(_document(path), path)


def _document(path: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(fetch(path) or "null")
    return None


def items_beside(product: Product, delivery: Delivery, known: dict[str, list[Item]]) -> Iterator[Item]:
    """`known` holds the files that were read for earlier products of the delivery."""
    near = product.members[0].path
    folder = redact(beside(near, ""))
    paths = [path for path in delivery.paths if path.lower().endswith(".json") and beside(path, "") == folder]
    if not paths:
        paths = [beside(near, f"{short_name(folder)}.json")] if is_remote(near) else matching(f"{folder}*.json")
    for path in sorted(paths):
        if path not in known:
            known[path] = items_in(path)
        yield from known[path]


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


def raster_addresses(assets: Mapping[str, Asset]) -> list[str]:
    return [asset["href"] for asset in rasters(assets).values()]


def rasters(assets: Mapping[str, Asset]) -> dict[str, Asset]:
    """The assets to read: GeoTIFFs in preference to JPEG 2000, and a preview only if there is no other data."""
    kinds = {key: f"{one.get('type')} {short_name(one['href'])}".lower() for key, one in assets.items()}
    tiffs, others = ([key for key in kinds if re.search(word, kinds[key])] for word in ("tif", r"jp2|\.vrt$|\.img$"))
    pictures = [key for key in (*tiffs, *others) if _is_picture(key, assets[key])]
    formats = [[key for key in keys if key not in pictures] for keys in (tiffs, others)]
    keys = next((keys for keys in formats if not all(is_auxiliary(key, assets[key]) for key in keys)), None)
    if keys is None:
        pictures.sort(key=lambda key: ("data" not in _roles(assets[key]), "visual" not in {key, *_roles(assets[key])}))
        keys = pictures[:1] + (formats[0] or formats[1])
    return {key: assets[key] for key in keys}


def is_auxiliary(key: str, asset: Asset) -> bool:
    """Whether an asset is a mask, a quality layer or an angle."""
    roles = _roles(asset)
    return is_quality(key) or any(map(_NOT_DATA.fullmatch, roles - {"metadata"} if "data" in roles else roles))


def _is_picture(key: str, asset: Asset) -> bool:
    roles = _roles(asset)
    return key.lower() in _PICTURES or bool(roles & _PICTURES)


def _roles(asset: Asset) -> set[str]:
    roles = asset.get("roles") or ()
    return {roles} if isinstance(roles, str) else set(map(str, roles))
