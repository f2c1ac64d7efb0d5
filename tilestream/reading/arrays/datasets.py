"""xarray's Datasets and DataArrays as scenes, and the way back from those that `open_scene` made."""

import re
import weakref
from dataclasses import replace
from typing import Any

import xarray as xr
from dask.base import tokenize

from tilestream.errors import TilestreamError
from tilestream.reading.arrays import eopf
from tilestream.reading.arrays.cubes import as_rgb_if_plain
from tilestream.reading.arrays.dataarrays import open_labelled
from tilestream.reading.arrays.groups import Groups, rasters_in
from tilestream.reading.bands import ROLES, Band, is_quality, named
from tilestream.reading.legend import recorded_legend
from tilestream.reading.options import Reading
from tilestream.reading.parts import stack
from tilestream.reading.scene import Scene
from tilestream.storage.completion import ENTRY

_APART = {"pan", "thermal", "thermal2"}

_opened: weakref.WeakKeyDictionary[Scene, tuple[Any, ...]] = weakref.WeakKeyDictionary()


def remember(array: xr.DataArray, scene: Scene) -> None:
    _opened[scene] = _signature(array)


def _signature(array: xr.DataArray) -> tuple[Any, ...]:
    """Equal for two arrays only if nothing that affects a result was changed."""
    coords = {
        name: tokenize(one.variable) for name, one in array.coords.items() if name != "band" or one.dtype.kind != "i"
    }
    return array.data.name, array.name, array.dims, repr(array.attrs.get("_FillValue")), coords


def from_xarray(source: xr.DataArray | xr.Dataset | xr.DataTree, reading: Reading) -> Scene:
    """An unchanged array from `open_scene` is traced to its files, so each task can read its own padded window."""
    if isinstance(source, xr.DataTree):
        return open_groups({node.path: node.to_dataset() for node in source.subtree}, reading, "the tree")
    if isinstance(source, xr.Dataset):
        return open_groups({"/": source}, reading, "the dataset")
    if source.chunks and reading.nodata is None:
        for scene, signature in list(_opened.items()):
            if signature[0] == source.data.name and signature == _signature(source):
                return scene
    scene, entry = as_rgb_if_plain(_set_apart(open_labelled(source, reading))), source.encoding.get(ENTRY)
    return replace(scene, legend=recorded_legend(entry, entry["arrays"][0])) if entry else scene


def open_groups(groups: Groups, reading: Reading, name: str, *, form: str = "array", under: str = "") -> Scene:
    """Variables as the bands of a scene. `under` is the path of the one group, or the one array, to look in."""
    everything = rasters_in(groups)
    rasters = {key: array for key, array in everything.items() if f"{key}/".startswith(f"{under}/".lstrip("/"))}
    if not rasters:
        raise TilestreamError(f"{name} has no variable with rows and columns.")
    chosen = _chosen(rasters, reading, name, under, in_memory=form == "array")
    # GDAL names the grid mapping on the first band alone.
    first = rasters[next(iter(chosen.values()))]
    shared = {key: first.attrs[key] for key in {"grid_mapping"} & first.attrs.keys()} | eopf.product_crs(
        groups["/"].attrs
    )
    arrays = [rasters[path].assign_attrs(shared | rasters[path].attrs) for path in chosen.values()]
    scenes = [open_labelled(array, reading, name, form=form) for array in arrays]
    if all(len(scene.bands) == 1 for scene in scenes) and not all(re.fullmatch(r"Band\d+", key) for key in chosen):
        bands = named([scene.bands[0] for scene in scenes], list(chosen), "the variable's name")
        if not reading.variable and eopf.product_bands(rasters):
            bands = tuple(_of_sentinel(band) for band in bands)
        scenes = [replace(scene, bands=(band,)) for scene, band in zip(scenes, bands, strict=True)]
    scene = stack(scenes, name)
    scene = replace(scene, labels=next((one.labels for one in scenes if one.grid == scene.grid), None))
    return as_rgb_if_plain(scene if reading.variable else _set_apart(scene))


def _chosen(
    rasters: dict[str, xr.DataArray], reading: Reading, name: str, under: str, in_memory: bool
) -> dict[str, str]:
    """The name and the path of each variable to read."""
    lasts = {path: path.rpartition("/")[2] for path in rasters}
    if under in rasters:
        return {lasts[under]: under}
    if reading.variable:
        # A variable is named by its path, or by any unique suffix of it.
        words = [word.strip("/") for word in reading.variable]
        found = [[word] if word in rasters else [one for one in rasters if one.endswith(f"/{word}")] for word in words]
        wanted = tuple(paths[0] if len(paths) == 1 else word for word, paths in zip(words, found, strict=True))
        paths = reading.model_copy(update={"variable": wanted}).variables(list(rasters), name)
        distinct = len({lasts[path] for path in paths}) == len(paths)
        return {lasts[path] if distinct else path: path for path in paths}
    if bands := eopf.product_bands(rasters):
        return bands
    nearest = {last: path for path, last in lasts.items() if path == f"{under}/{last}".lstrip("/")}
    if nearest and all(re.fullmatch(r"Band\d+", key) for key in nearest):  # GDAL's band names.
        return dict(sorted(nearest.items(), key=lambda item: int(item[0][4:])))
    if len(nearest) == 1 or (in_memory and len({frozenset(rasters[path].dims) for path in nearest.values()}) == 1):
        return nearest
    return {lasts[path]: path for path in reading.variables(list(rasters), name)}


def _of_sentinel(band: Band) -> Band:
    role = ROLES["MSI"].get(band.name)
    return replace(band, role=role, role_from="the product", quantity="reflectance" * band.scaled) if role else band


def _set_apart(scene: Scene) -> Scene:
    """Mark quality, thermal and panchromatic bands as `apart` from the spectral ones, as in a product's folder."""
    apart = [
        band.role in _APART or is_quality(band.name) or band.name.lower().startswith("visual") for band in scene.bands
    ]
    if not any(band.role and not aside for band, aside in zip(scene.bands, apart, strict=True)):
        return scene
    return replace(scene, bands=tuple(replace(band, apart=one) for band, one in zip(scene.bands, apart, strict=True)))
