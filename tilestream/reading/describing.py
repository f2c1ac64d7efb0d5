"""Describing located files, and STAC items, as parts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from tilestream.reading.arrays.cubes import as_rgb_if_plain
from tilestream.reading.bands import named
from tilestream.reading.files.netcdf import in_crs_units, is_netcdf
from tilestream.reading.files.rasters import open_file, subdatasets
from tilestream.reading.locating.listings import (
    RASTERS,
    SIDECARS,
    Listing,
    is_zarr,
    rasters_in,
    resolve,
    suffix_of,
)
from tilestream.reading.locating.locate import Located, name_of
from tilestream.reading.options import Reading
from tilestream.reading.parts import Part, stack
from tilestream.reading.products import catalogue, loose_bands, stac
from tilestream.reading.products.opening import open_product
from tilestream.reading.products.product import Product
from tilestream.reading.scene import Scene
from tilestream.storage.paths import short_name


def describe_files(found: Located, reading: Reading) -> tuple[str, list[Part]]:
    """The name of the whole, and its parts."""
    files, folders = found.files, found.folders
    if not folders and all(map(_may_be_stac, files)) and (items := [*chain(*map(stac.items_given, files))]):
        return describe_items(items, reading)
    files = [path for path in files if suffix_of(path) not in SIDECARS] or files
    name, parts = _described(files, folders, reading, found.name)
    for archive in found.archives:
        parts = [replace(part, scene=archive.holding(part.scene)) for part in parts]
    return name, parts


def describe_items(items: Sequence[stac.Item], reading: Reading) -> tuple[str, list[Part]]:
    if len(items) == 1 and (container := items[0].container()):
        return short_name(container), [Part(_open_one(resolve(container)[0], reading))]
    return name_of([item.name for item in items]), [_product(catalogue.of_item(item), reading) for item in items]


def _may_be_stac(path: str) -> bool:
    return suffix_of(path) in (".json", ".geojson") or (
        path.startswith("http") and "/items/" in path and suffix_of(path) not in RASTERS
    )


def _described(files: list[str], folders: list[Listing], reading: Reading, name: str) -> tuple[str, list[Part]]:
    products = catalogue.among(files + [file for folder in folders for file in folder.files])
    others = set(files) - {file for product in products for file in product.files}
    if products and all(suffix_of(file) in (".jpg", ".jpeg", ".png") for file in others):  # Those are previews.
        if not _shell_order(files):  # Shell-sorted files get the sensor's order. A user's own order is kept.
            place = {file: number for number, file in enumerate(files)}
            products = [replace(p, members=sorted(p.members, key=lambda one: place.get(one.path, 0))) for p in products]
        products = products if len(products) > 1 else [replace(products[0], name=name)]
        return name, [_product(product, reading) for product in products]
    if not files and len(folders) == 1 and (item := _own_item(folders[0])):
        return describe_items([item], reading)
    known = loose_bands.single_bands(products)
    main = [one.path for product in products for one in product.members if not one.band.apart]
    for folder in folders:
        files = files + ([path for path in main if path in folder.files] or rasters_in(folder))
    scenes = [open_product(known[path], reading) if path in known else _open_one(path, reading) for path in files]
    return name, [Part(scene, whole=False) for scene in scenes]


def _product(product: Product, reading: Reading) -> Part:
    return Part(open_product(product, reading), overpass=product.overpass)


def _own_item(folder: Listing) -> stac.Item | None:
    """The one STAC item of a folder, if the rasters there are its assets."""
    items = [item for file in folder.top if suffix_of(file) == ".json" for item in stac.items_in(file)]
    if len(items) != 1:
        return None
    assets = {short_name(href) for href in stac.raster_addresses(items[0].document["assets"])}
    return items[0] if assets & set(map(short_name, folder.files)) and items[0].is_here() else None


def _shell_order(files: list[str]) -> bool:
    return files in (sorted(files), sorted(files, key=lambda file: re.sub(r"[\W_]", "", file).lower()))


def _open_one(path: str, reading: Reading) -> Scene:
    zarr, part = is_zarr(path), re.fullmatch(r'NETCDF:"?(.+?)"?:([^:"]+)', path)
    if part and is_netcdf(part[1]):
        return _open_one(str(Path(part[1]).absolute()), reading.model_copy(update={"variable": (part[2],)}))
    if zarr or is_netcdf(path):
        from tilestream.reading.arrays import containers

        return (containers.open_zarr if zarr else containers.open_netcdf)(path, reading)
    inner = subdatasets(path)
    if not inner:
        return in_crs_units(open_file(path, reading), path)
    chosen = reading.variables(list(inner), short_name(path))
    parts = [in_crs_units(open_file(inner[key], reading), inner[key]) for key in chosen]
    scene = stack(parts, short_name(path))
    scene = replace(scene, name=short_name(path), origins=(path, *scene.origins))
    return (
        replace(scene, bands=named(scene.bands, chosen)) if len(scene.bands) == len(chosen) else as_rgb_if_plain(scene)
    )
