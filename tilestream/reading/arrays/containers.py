"""NetCDF files and Zarr stores, read through xarray."""

import os
import posixpath
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from tilestream.errors import TilestreamError
from tilestream.messages.guesses import guess
from tilestream.reading.arrays.attributes import FILLS
from tilestream.reading.arrays.cubes import as_rgb_if_plain
from tilestream.reading.arrays.dataarrays import open_labelled
from tilestream.reading.arrays.datasets import open_groups
from tilestream.reading.arrays.reference import mapping_name
from tilestream.reading.arrays.served import ServedFolder
from tilestream.reading.files.netcdf import open_netcdf_file
from tilestream.reading.gdal.open_files import close_when_idle
from tilestream.reading.gdal.remote import download
from tilestream.reading.legend import Legend, recorded_legend
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.storage.completion import read_record, refuse_unfinished
from tilestream.storage.folder import Folder
from tilestream.storage.paths import is_remote, short_name, within

_AS_STORED: dict[str, Any] = {"mask_and_scale": False, "decode_timedelta": False, "cache": False}
_DEFAULT_ZERO = "Zarr's fill_value, which is 0 by default"


def open_netcdf(path: str, reading: Reading) -> Scene:
    from netCDF4 import default_fillvals

    name = short_name(path)
    try:
        close_when_idle(file := CachingFileManager(open_netcdf_file, path))
        stores = {group: NetCDF4DataStore(file, group) for group in _group_paths(file.acquire())}
        groups = {group: _with_times(partial(xr.open_dataset, one, **_AS_STORED)) for group, one in stores.items()}
    except (OSError, ValueError) as error:
        raise TilestreamError(f"Cannot open {name} as NetCDF: {error}.") from None
    variables = [one.variable for group in groups.values() for one in group.data_vars.values()]
    # The classic format stores plain arrays, whose missing end is read as zeros.
    with Path(path).open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    needed = sum(one.size * one.encoding.get("dtype", one.dtype).itemsize for one in variables)
    if classic and Path(path).stat().st_size < needed:
        raise TilestreamError(f"{name} is cut short: its variables need {needed:,} bytes.")
    for one in variables:
        # Bytes have no default fill value, and that of floats is already beyond FLOAT_LIMIT.
        if one.dtype.kind in "iu" and one.dtype.itemsize > 1 and "_FillValue" not in one.attrs:
            one.encoding["unwritten"] = [(default_fillvals[one.dtype.str[1:]], "NetCDF's default fill")]
    return replace(open_groups(groups, reading, name, form="NetCDF"), origins=(path,), form="NetCDF")


def _group_paths(group: Any) -> list[str]:
    return [group.path, *(path for inner in group.groups.values() for path in _group_paths(inner))]


def _with_times(opener: Callable[..., Any]) -> Any:
    """Times that no calendar can decode, such as months since a date, stay numbers."""
    try:
        return opener()
    except ValueError:
        return opener(decode_times=False)


def open_zarr(path: str, reading: Reading) -> Scene:
    """Open a store, or one group or array of it."""
    store = ServedFolder.of(path) if is_remote(path) and not path.startswith("s3://") else Folder.at(path)
    name, (root, inner) = short_name(path), _root_of(store)
    if isinstance(root, ServedFolder):
        root.consolidate()
        if not store.exists():
            download(within(path, ".zgroup"))  # This says what the server answers.
    for folder in {store, root}:
        refuse_unfinished(folder)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # GDAL leaves a file of its own there.
            node = zarr.open(store.location, mode="r", **store.zarr_options)
            if isinstance(node, zarr.Array) and not (inner and _dims(node)):
                scene = as_rgb_if_plain(open_labelled(_with_fill(_bare(node), node), reading, name, form="Zarr"))
            else:
                scene = open_groups(_zarr_groups(root, inner, node), reading, name, form="Zarr", under=inner)
    except TilestreamError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise TilestreamError(f"Cannot open {name} as Zarr: {error}. Give the path of one array in it.") from None
    if reading.nodata is None and any(band.nodata_from == _DEFAULT_ZERO for band in scene.bands):
        guess(f"The zeros of {name} are nodata, since 0 is its fill_value. If they are data, give --nodata none.")
    return replace(scene, origins=(path,), form="Zarr", legend=_legend(root, inner, scene))


def _legend(root: Folder, inner: str, scene: Scene) -> Legend | None:
    """The names of the classes, if the scene is one array of a result."""
    entries = (read_record(root) or {}).get("steps", ()) if len(scene.bands) == 1 else ()
    return next(filter(None, (recorded_legend(entry, inner or scene.bands[0].name) for entry in entries)), None)


def _root_of(node: Folder) -> tuple[Folder, str]:
    """The outermost group that holds a node, and the node's path in it."""
    root = node
    while not root.name.lower().endswith(".zarr") and root.parent != root and not root.parent.url.endswith(":/"):
        if not any(root.parent.get(mark) for mark in (".zgroup", "zarr.json")):
            break
        root = root.parent
    return root, node.url[len(root.url) :].replace(os.sep, "/").strip("/")


def _zarr_groups(root: Folder, inner: str, node: zarr.Array | zarr.Group) -> dict[str, xr.Dataset]:
    """A node's ancestors and, if it is a group, itself and all the groups in it."""
    steps = inner.split("/") if inner else []
    paths = ["/".join(steps[:n]) for n in range(len(steps))]
    if isinstance(node, zarr.Group):
        members = node.members(max_depth=None)
        paths += [inner, *sorted(posixpath.join(inner, key) for key, one in members if isinstance(one, zarr.Group))]
    groups = {f"/{path}": _zarr_group(root / path if path else root) for path in paths}
    # A grid mapping may be named by a path into another branch.
    names = [posixpath.join(path, mapping_name(one) or "_") for path, group in groups.items() for one in group.values()]
    further = {posixpath.dirname(posixpath.normpath(name)) for name in names} - groups.keys()
    return groups | {path: _zarr_group(root / path[1:]) for path in further if (root / path[1:]).exists()}


def _zarr_group(folder: Folder) -> xr.Dataset:
    path, options = folder.location, folder.zarr_options
    group = zarr.open_group(path, mode="r", use_consolidated=False, **options)
    arrays = dict(sorted(group.arrays()))
    if all(_dims(one) is not None or not one.ndim for one in arrays.values()):
        dataset = _with_times(
            partial(xr.open_dataset, path, engine="zarr", consolidated=False, **_AS_STORED, **options)
        )
    else:  # xarray opens no group in which an array has not named its dimensions.
        dataset = xr.Dataset({key: _bare(one, key) for key, one in arrays.items()}, attrs=dict(group.attrs))
    dataset = dataset[[key for key in arrays if key in dataset.variables]]  # A store lists them in no fixed order.
    for variable in dataset.variables.values():
        variable.encoding["source"] = str(path)
    return dataset.assign({key: _with_fill(one, arrays[str(key)]) for key, one in dataset.items() if one.ndim > 1})


def _with_fill(array: xr.DataArray, stored: zarr.Array) -> xr.DataArray:
    """`fill_value` marks unwritten chunks. Zarr format 3 requires one, so there a 0 does not mean nodata."""
    fill = stored.metadata.fill_value
    if fill is None or stored.dtype.kind not in "iuf":
        return array
    if fill != 0 or stored.metadata.zarr_format == 2:
        # xarray gives format 2's fill_value as _FillValue, and keeps its own _FillValue there.
        meant = fill != 0 or "_FillValue" in array.attrs or any(key in stored.attrs for key in FILLS)
        array.encoding["unwritten"] = [(np.asarray(fill).item(), "Zarr's fill_value" if meant else _DEFAULT_ZERO)]
    return array


def _dims(array: zarr.Array) -> list[str] | None:
    dims: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return dims if dims and all(dims) else None


def _bare(array: zarr.Array, name: str = "dim") -> xr.DataArray:
    import dask.array

    dims = _dims(array) or [f"{name}_{axis}" for axis in range(array.ndim)]
    bare = xr.DataArray(dask.array.from_array(array, chunks=array.chunks), dims=dims, attrs=dict(array.attrs))
    bare.encoding["dtype"] = array.dtype
    return bare
