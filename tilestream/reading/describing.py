"""From paths and URLs to a scene: files, folders, archives, products and STAC items."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tilestream.reading.arrays.cubes import as_rgb_if_plain
from tilestream.reading.assembling import assembler
from tilestream.reading.assembling.radiometry import as_stated
from tilestream.reading.bands import named
from tilestream.reading.files.netcdf import in_crs_units, is_netcdf
from tilestream.reading.files.rasters import open_file, subdatasets
from tilestream.reading.locating.archives import is_archive, open_archive
from tilestream.reading.locating.listings import (
    RASTERS,
    SIDECARS,
    Listing,
    archives_in,
    inside,
    is_zarr,
    listing_of,
    rasters_in,
    resolve,
    suffix_of,
)
from tilestream.reading.options import Reading
from tilestream.reading.products import catalogue, loose_bands, stac
from tilestream.reading.products.opening import open_product
from tilestream.reading.products.product import Product
from tilestream.reading.scene import Scene
from tilestream.storage.paths import short_name


def open_paths(texts: Sequence[str], reading: Reading) -> Scene:
    paths = [one for text in texts for path in resolve(text) for one in archives_in(path) or [path]]
    name = short_name(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    if all(map(_may_be_stac, paths)) and (items := [item for path in paths for item in stac.items_given(path)]):
        return open_items(items, reading)
    archives = [open_archive(path, getattr(reading, "scratch", None)) for path in paths if is_archive(path)]
    folders = [inside(short_name(one.path), one.files) for one in archives]
    listed = {
        path: listing_of(path, len(paths) == 1 and not reading.variable) for path in paths if not is_archive(path)
    }
    files = [path for path, found in listed.items() if not found]
    if len(paths) > 1:
        files = [path for path in files if suffix_of(path) not in SIDECARS] or files
    scene = _open_files(files, folders + [found for found in listed.values() if found], reading, name)
    for archive in archives:
        scene = archive.holding(scene)
    return scene


def open_items(items: Sequence[stac.Item], reading: Reading) -> Scene:
    if len(items) == 1 and (container := items[0].container()):
        return open_paths([container], reading)
    name = items[0].name + (f" and {len(items) - 1} more" if len(items) > 1 else "")
    return _open_products([catalogue.of_item(item) for item in items], reading, name)


def _may_be_stac(path: str) -> bool:
    return suffix_of(path) in (".json", ".geojson") or (
        path.startswith("http") and "/items/" in path and suffix_of(path) not in RASTERS
    )


def _open_files(files: list[str], folders: list[Listing], reading: Reading, name: str) -> Scene:
    products = catalogue.among(files + [file for folder in folders for file in folder.files])
    strangers = set(files) - {file for product in products for file in product.files}
    if products and all(suffix_of(file) in (".jpg", ".jpeg", ".png") for file in strangers):  # Those are its previews.
        if not _shell_order(files):  # Files that a shell has sorted get the sensor's order; the user's own is kept.
            place = {file: number for number, file in enumerate(files)}
            products = [replace(p, members=sorted(p.members, key=lambda one: place.get(one.path, 0))) for p in products]
        return _open_products(products if len(products) > 1 else [replace(products[0], name=name)], reading, name)
    if not files and len(folders) == 1 and (item := _own_item(folders[0])):
        return open_items([item], reading)
    known = loose_bands.single_bands(products)
    main = [one.path for product in products for one in product.members if not one.band.apart]
    for folder in folders:
        files = files + ([path for path in main if path in folder.files] or rasters_in(folder))
    scenes = [open_product(known[path], reading) if path in known else _open_one(path, reading) for path in files]
    groups = assembler.by_ground(scenes)
    parts = [_stack_files(group, name if len(groups) == 1 else group[0].name) for group in groups]
    loose_bands.warn_of_lost_offset(parts[0], reading)
    return assembler.mosaic([as_stated(part, reading) for part in parts], name)


def _open_products(products: Sequence[Product], reading: Reading, name: str) -> Scene:
    parts = [as_stated(open_product(product, reading), reading) for product in products]
    return assembler.mosaic(parts, name, passes=[product.overpass for product in products])


def _own_item(folder: Listing) -> stac.Item | None:
    """The one STAC item of a folder, if the rasters there are its assets."""
    items = [item for file in folder.top if suffix_of(file) == ".json" for item in stac.items_in(file)]
    if len(items) != 1:
        return None
    assets = {short_name(href) for href in stac.raster_addresses(items[0].document["assets"])}
    return items[0] if assets & set(map(short_name, folder.files)) and items[0].is_here() else None


def _shell_order(files: list[str]) -> bool:
    return files in (sorted(files), sorted(files, key=lambda file: re.sub(r"[\W_]", "", file).lower()))


def _stack_files(scenes: Sequence[Scene], name: str) -> Scene:
    """Bands of one file each take their names from the part in which the file names differ."""
    scene = assembler.stack(scenes, name)
    if len(scenes) == 1 or len(scene.bands) > len(scenes) or all(band.role for band in scene.bands):
        return scene
    words = [re.split(r"[_\-. ]", Path(one.name).stem) for one in scenes]
    common = set.intersection(*map(set, words))
    names = ["_".join(word for word in own if word not in common) for own in words]
    # A bare number would be taken for a band's position.
    names = [Path(one.name).stem if own.isdecimal() else own for own, one in zip(names, scenes, strict=True)]
    return replace(scene, bands=named(scene.bands, names, "its file's name"))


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
    scene = assembler.stack(parts, short_name(path))
    scene = replace(scene, name=short_name(path), origins=(path, *scene.origins))
    return (
        replace(scene, bands=named(scene.bands, chosen)) if len(scene.bands) == len(chosen) else as_rgb_if_plain(scene)
    )
