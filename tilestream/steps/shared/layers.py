"""A step's arrays as an xarray user gets them: lined up with the scene, ready to save, and with their tables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.geo.labels import Labels
from tilestream.reading.sources import as_scene
from tilestream.steps.shared import corners
from tilestream.storage.chunks import Layer
from tilestream.storage.completion import ENTRY
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Block
from tilestream.writing.frames import located
from tilestream.writing.readback import Stored, chosen_table

TABLES = "tilestream_tables"


class Tables(Protocol):
    @property
    def names(self) -> Mapping[str, Sequence[str]]:
        """Each table, with the arrays of its step."""

    @property
    def url(self) -> str | None:
        """The store that they are read from, if there is one."""

    def read(self, name: str, layers: Any) -> Any: ...

    def package(self, name: str, layers: Any, folder: Path) -> Path:
        """A GeoPackage that holds the table. It may be made in the folder."""


class Layers(xr.Dataset):
    """Lazy arrays with the scene's own coordinates: an xarray Dataset with one extra method."""

    __slots__ = ("_rio",)

    rio = corners.DATASET_RIO

    def table(self, name: str | None = None) -> Any:
        """A table of the whole scene as a GeoDataFrame. Rows that have no outline get a point at their centre.

        `name` is that of the table or of its step's array, and may be left out where there is only one table.
        """
        tables, name = tables_of(self, name)
        return located(tables.read(name, self), self.rio.crs)

    def __getitem__(self, key: Any) -> Any:
        return corners.placed(super().__getitem__(key))

    def to_dataarray(self, *args: Any, **options: Any) -> xr.DataArray:
        """rioxarray calls this to write a Dataset."""
        return corners.placed(super().to_dataarray(*args, **options))

    def with_labels(self, grid: Grid, labels: Labels | None, masked: bool) -> Self:
        """With the scene's original coordinates and, if `masked`, with NaN for nodata."""
        labels = labels and labels.on(grid)
        layers = self.assign({name: _masked(self[name]) for name in self} if masked else {})
        if labels is None:
            return layers
        layers = layers.rename({own: theirs for own, theirs in zip("yx", labels.dims, strict=True) if own != theirs})
        coords: dict[Hashable, Any] = {}
        for name, (dims, values, attrs) in labels.coords.items():
            ours = layers.coords[name].attrs if name in layers.coords else {}
            if name == "spatial_ref":
                attrs = ours
            elif name in labels.dims and "units" not in attrs and "axis" in ours:
                attrs = ours | attrs  # So that rioxarray knows the axes, whatever their names.
            if name not in layers.data_vars:
                coords[name] = (dims, values, attrs)
        layers = layers.assign_coords(coords)
        return corners.marked(layers) if labels.corners else layers


def tables_of(layers: Any, name: str | None = None) -> tuple[Tables, str]:
    """The tables of a result or of one of its arrays, and the name of the one that is meant."""
    encoding = getattr(layers, "encoding", {})
    tables = encoding.get(TABLES)
    if tables is None:
        raise TilestreamError("These arrays have no tables, or lost them in arithmetic. Give the result itself.")
    own = encoding[ENTRY]["arrays"][0] if ENTRY in encoding else None
    return tables, chosen_table(tables.names, name or own)


def as_stored(array: Any) -> Stored:
    """One array as if it had been stored: in its step's type and colours if it has them, and with our own nodata."""
    if isinstance(array, xr.Dataset) and len(array) == 1:
        (array,) = array.values()
    if not isinstance(array, xr.DataArray):
        advice = f", as in result['{next(iter(array))}']" if isinstance(array, xr.Dataset) and len(array) else ""
        raise TilestreamError(f"Give the path of a result, or one of its arrays{advice}.")
    banded = array.ndim == 3 and "bands" in array.encoding.get(ENTRY, {"layers": [{}]})["layers"][0]
    if not banded and array.ndim > 2 and math.prod(sorted(array.shape)[:-2]) > 1:
        raise TilestreamError(f"A file holds one array, and this has ({listing(array.dims)}). Select one with isel.")
    scene, entry = as_scene(array), array.encoding.get(ENTRY)
    dtype, fill = scene.raster.dtype, scene.bands[0].nodata
    if entry is None:
        layer = {"own_name": "", "description": "", "kind": "mask" if array.dtype == bool else "values"}
        entry = {"kind": "", "model": None, "arrays": [str(array.name or "array")], "layers": [layer]}
        if array.dtype.kind in "iu" and fill != Layer(dtype).nodata and dtype.itemsize < 8:
            dtype = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")  # Its largest value may be data.
    elif "_FillValue" in array.encoding:
        dtype = np.dtype(array.encoding["dtype"])
    own = entry["layers"][0]
    if "bands" in own and len(own["bands"]) != scene.raster.count:  # Some were selected.
        entry = entry | {"layers": [own | {"bands": [band.name for band in scene.bands], "scales": []}]}
    filled = Layer(dtype, fill=math.nan if own.get("fill") == "none" else own.get("fill"))
    name, raster = entry["arrays"][0], scene.raster.map(partial(with_fill, filled), dtype, count=scene.raster.count)
    place = {"shape": scene.grid.shape, "transform": scene.grid.transform[:6], "crs": scene.grid.wkt}
    store = Folder(getattr(array.encoding.get(TABLES), "url", None) or "")
    return Stored.of(store, {"scene": place, "steps": [{"tables": {}} | entry]}, {name: raster})


def with_fill(layer: Layer, block: Block) -> Block:
    values = np.full(block.values.shape, layer.padding, layer.dtype)
    np.copyto(values, block.values, "unsafe", where=block.valid)
    return block._replace(values=values)


def _masked(array: xr.DataArray) -> xr.Variable:
    """As xarray decodes it, so that it is saved as the integers that it was."""
    variable, attrs = array.variable, dict(array.attrs)
    fill = attrs.pop("_FillValue", np.nan)
    data = variable.data if array.dtype.kind == "f" else variable.where(variable != fill).data
    return xr.Variable(array.dims, data, attrs, array.encoding | {"dtype": array.dtype, "_FillValue": fill})
