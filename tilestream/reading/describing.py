"""Describing located files, and STAC items, as parts."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tilestream.errors import TilestreamError, listing
from tilestream.messages.guesses import guess
from tilestream.reading.arrays.cubes import as_rgb_if_plain
from tilestream.reading.bands import named
from tilestream.reading.files.netcdf import in_crs_units, is_netcdf
from tilestream.reading.files.rasters import open_file, subdatasets
from tilestream.reading.locating.companions import PICTURE_FORMATS, companions, is_companion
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
from tilestream.reading.parts import Part, same_footprint, stack
from tilestream.reading.products import catalogue, loose_bands, stac, stac_search
from tilestream.reading.products.opening import open_product
from tilestream.reading.products.product import Product
from tilestream.reading.scene import Scene
from tilestream.storage.paths import short_name


def describe_files(found: Located, reading: Reading) -> tuple[str, list[Part]]:
    """The name of the whole, and its parts."""
    files, folders = found.files, found.folders
    catalogues = files if not folders and all(map(stac_search.may_be_stac, files)) else []
    if items := [item for path in catalogues for item in stac_search.items_given(path, reading)]:
        return describe_items(items, reading)
    files = [path for path in files if suffix_of(path) not in SIDECARS] or files
    name, parts = _described(files, folders, reading, found.name)
    for archive in found.archives:
        parts = [replace(part, scene=archive.holding(part.scene)) for part in parts]
    return name, parts


def describe_items(items: Sequence[stac.Item], reading: Reading) -> tuple[str, list[Part]]:
    parts = [_item(item, reading) for item in items]
    return parts[0].scene.name if len(parts) == 1 else name_of([item.name for item in items]), parts


def _item(item: stac.Item, reading: Reading) -> Part:
    with stac.well_formed(item):
        container = item.container()
    if container:
        return Part(_open_one(resolve(container)[0], reading), overpass=catalogue.overpass_of(item))
    return _product(catalogue.of_item(item), reading)


def _described(files: list[str], folders: list[Listing], reading: Reading, name: str) -> tuple[str, list[Part]]:
    products = catalogue.among(files + [file for folder in folders for file in folder.files])
    others = set(files) - {file for product in products for file in product.files}
    if products and all(_comes_with(file, products) for file in others):
        if not _shell_order(files):  # Shell-sorted files get the sensor's order. A user's own order is kept.
            place = {file: number for number, file in enumerate(files)}
            products = [replace(p, members=sorted(p.members, key=lambda one: place.get(one.path, 0))) for p in products]
        products = products if len(products) > 1 else [replace(products[0], name=name)]
        return name, [_product(product, reading) for product in products]
    if not files and len(folders) == 1 and (item := _own_item(folders[0])):
        return describe_items([item], reading)
    known = loose_bands.single_bands(products)
    main = dict.fromkeys(one.path for product in products for one in product.members if not one.band.apart)
    quality, pictures = companions(files, by_format=False) if _shell_order(files) else ([], [])
    for folder in folders:
        own = [path for path in main if path in folder.files] or rasters_in(folder)
        more = companions(own, by_format=True)
        files, quality, pictures = files + own, quality + more[0], pictures + more[1]
    scenes = {
        path: open_product(known[path], reading) if path in known else _open_one(path, reading)
        for path in files
        if path not in {*quality, *pictures}
    }
    scenes |= _quality_layers(quality, list(scenes.values()))
    if quality or pictures:
        guess(
            f"Taken for masks, quality layers or pictures, and set apart from {name}: "
            f"{listing(map(short_name, quality + pictures), 6)}. Choose the bands with --bands, or give only the files "
            "that are wanted."
        )
    return name, [Part(scenes[path], whole=False) for path in files if path in scenes]


def _comes_with(file: str, products: Sequence[Product]) -> bool:
    """Whether a file that no product knows is a preview, or a layer with a product's name."""
    own = short_name(file).startswith(tuple(product.name for product in products))
    return suffix_of(file) in PICTURE_FORMATS or (own and (is_companion(file) or suffix_of(file) not in RASTERS))


def _quality_layers(paths: Sequence[str], scenes: Sequence[Scene]) -> dict[str, Scene]:
    """Those that can be further bands of a scene, to be read only when they are named."""
    layers = {}
    for path in paths:
        with suppress(TilestreamError):
            layer = _open_one(path, Reading())
            if all(same_footprint(scene.grid, layer.grid) for scene in scenes):
                stem = Path(layer.name).stem
                bands = (replace(band, name=band.name or stem, role=None, apart=True) for band in layer.bands)
                layers[path] = replace(layer, bands=tuple(bands))
    return layers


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
