"""The supported products. To add one, write a module with a function `find`, and list it here."""

from collections.abc import Sequence
from dataclasses import replace

from tilestream.reading.products import hls, landsat, sentinel1, sentinel2, stac
from tilestream.reading.products.product import Delivery, Product
from tilestream.storage.paths import short_name

KNOWN = (landsat, sentinel2, hls, sentinel1)


def among(paths: Sequence[str]) -> list[Product]:
    """The products among some files, each with what a STAC item beside it states."""
    delivery = Delivery(paths)
    return [_with_its_item(product, delivery) for product in _found(delivery)]


def of_item(item: stac.Item) -> Product:
    with stac.well_formed(item):
        assets = item.located()
        listed = stac.assets_as_product(item, assets)
    documents = [one["href"] for one in assets.values() if "xml" in str(one.get("type")) or "MTL" in one["href"]]
    found = _found(Delivery(stac.raster_addresses(assets) + documents))
    known = len(found) == 1 and stac.informed(found[0], item)
    product = stac.completed(known, listed) if known else listed
    day = str(item.properties.get("datetime") or "")[:10]
    return replace(product, name=item.name, overpass=day and f"{day} {item.document.get('collection')}")


def _with_its_item(product: Product, delivery: Delivery) -> Product:
    files = {short_name(path): path for path in product.files}
    for item in stac.items_beside(product, delivery):
        named = {key: (one, files.get(short_name(one["href"]))) for key, one in item.document["assets"].items()}
        if assets := {key: one | {"href": path} for key, (one, path) in named.items() if path}:
            with stac.well_formed(item):
                return stac.informed(product, item) or replace(
                    stac.assets_as_product(item, assets), files=product.files
                )
    return product


def _found(delivery: Delivery) -> list[Product]:
    return [product for kind in KNOWN for product in kind.find(delivery) if product.members]
