"""The supported products. To add one, write a module with a function `find`, and list it here."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from tilestream.reading.products import hls, landsat, modis, planetscope, rtc, sentinel1, sentinel2, stac, stac_bands
from tilestream.reading.products.product import Delivery, Product
from tilestream.storage.paths import short_name

KNOWN = (landsat, sentinel2, hls, modis, planetscope, sentinel1, rtc)


def among(paths: Sequence[str]) -> list[Product]:
    """The products among some files, each with what a STAC item beside it states."""
    delivery = Delivery(paths)
    items: dict[str, list[stac.Item]] = {}
    return [_with_its_item(product, stac.items_beside(product, delivery, items)) for product in _found(delivery)]


def of_item(item: stac.Item) -> Product:
    with stac.well_formed(item):
        item = item.with_collection()
        assets = item.located()
        listed = stac_bands.assets_as_product(item, assets)
    documents = [one["href"] for one in assets.values() if "xml" in str(one.get("type")) or "MTL" in one["href"]]
    found = _found(Delivery(stac.raster_addresses(assets) + documents))
    with stac.well_formed(item):
        known = len(found) == 1 and stac_bands.informed(found[0], item)
    product = stac_bands.completed(known, listed) if known else listed
    return replace(product, name=item.name, overpass=overpass_of(item))


def overpass_of(item: stac.Item) -> str:
    return item.time and f"{item.time[:10]} {item.document.get('collection')}"


def _with_its_item(product: Product, items: Iterable[stac.Item]) -> Product:
    files = {short_name(path): path for path in product.files}
    for item in items:
        named = {key: (one, files.get(short_name(one["href"]))) for key, one in item.document["assets"].items()}
        if assets := {key: one | {"href": path} for key, (one, path) in named.items() if path}:
            with stac.well_formed(item):
                return stac_bands.informed(product, item) or replace(
                    stac_bands.assets_as_product(item, assets), files=product.files
                )
    return product


def _found(delivery: Delivery) -> list[Product]:
    return [product for kind in KNOWN for product in kind.find(delivery) if product.members]
