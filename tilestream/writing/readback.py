"""A result as rasters, for the report, export and evaluation."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from affine import Affine
from rasterio.crs import CRS

from tilestream.errors import TilestreamError, listing, suggestion
from tilestream.geo.grid import Grid
from tilestream.reading.arrays.cubes import ArrayRaster, Cube
from tilestream.storage.chunks import Layer
from tilestream.storage.completion import Record, finished_record, read_record
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Raster
from tilestream.writing.destination import locate, sidecar
from tilestream.writing.tables import PARTITIONED, read_partitioned
from tilestream.writing.vectors import Table, write_layer

PREVIEWS = ".previews"
"""It lies among the first array's chunks, where Zarr and GDAL ignore it."""
LABELS = ".labels"
"""In the same place: the dimensions and coordinates of the array that a result was made from."""
INPUTS = ".inputs"
"""In the same place: the fingerprints of the inputs."""


def described(layer: Layer) -> dict[str, Any]:
    """What a record says of an array."""
    banded = {"bands": list(layer.bands), "scales": list(map(list, layer.scales))} if layer.bands else {}
    fill = {} if layer.fill is None else {"fill": layer.fill if layer.marks_nodata else "none"}
    return {"kind": layer.kind, "description": layer.description, **banded, **fill}


def recorded_grid(record: Record) -> Grid:
    scene = record["scene"]
    return Grid(
        tuple(scene["shape"]), Affine(*scene["transform"]), CRS.from_wkt(scene["crs"]) if scene["crs"] else None
    )


def table_arrays(record: Record) -> dict[str, Sequence[str]]:
    """Each table, with the arrays of its step."""
    return {table: entry["arrays"] for entry in record["steps"] for table in entry["tables"]}


def chosen_table(tables: Mapping[str, Sequence[str]], name: str | None, owner: str | None = None) -> str:
    """A table by its own name or by that of its step's array or, given none, the only one. `owner` is the store."""
    matches = [name] if name in tables else [table for table, arrays in tables.items() if name in (None, *arrays)]
    if len(matches) == 1:
        return str(matches[0])
    if not tables:
        raise TilestreamError(f"{owner or 'This result'} has no table. Export its array as .tif or .png.")
    example = f"{owner}/{next(iter(tables))}" if owner else f"table('{next(iter(tables))}')"
    raise TilestreamError(f"Choose a table of {owner or 'the result'}, as in {example}: {listing(tables)}.")


def local_package(store: Folder, name: str, folder: Path) -> Path:
    """A GeoPackage with a result's table: its own, or a copy in `folder` if it is in a bucket or is GeoParquet."""
    parts = read_partitioned(store / f"{name}{PARTITIONED}")
    if (first := next(parts, None)) is not None:
        batches = (batch for part in chain([first], parts) for batch in part.to_batches())
        write_layer(
            folder / "tables.gpkg", name, Table.like(first.schema), recorded_grid(finished_record(store)), batches
        )
        return folder / "tables.gpkg"
    package = sidecar(store, ".gpkg")
    if not package.exists():
        raise TilestreamError(f"{package.url} holds the result's tables, and is missing. Keep it beside the store.")
    return package.fetch(folder / "tables.gpkg") if package.remote else package.path


@dataclass(frozen=True)
class StoredArray:
    raster: Raster
    layer: Layer
    step: str
    position: int
    """Its step's place in the pipeline."""
    own_name: str


@dataclass(frozen=True)
class Stored:
    store: Folder
    record: Record
    grid: Grid
    arrays: Mapping[str, StoredArray]

    @classmethod
    def of(cls, store: Folder, record: Record, rasters: Mapping[str, Raster]) -> Stored:
        arrays = {}
        for position, entry in enumerate(record["steps"]):
            for name, layer in zip(entry["arrays"], entry["layers"], strict=True):
                declared = Layer(rasters[name].dtype, layer["description"], layer["kind"], rasters[name].count)
                fill = math.nan if layer.get("fill") == "none" else layer.get("fill")
                declared = replace(declared, bands=layer.get("bands", ()), scales=layer.get("scales", ()), fill=fill)
                arrays[name] = StoredArray(rasters[name], declared, entry["kind"], position, layer["own_name"])
        return cls(store, record, recorded_grid(record), arrays)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Stored:
        import zarr

        store = locate(path)
        record = finished_record(store)
        group: Any = zarr.open_group(store.location, mode="r", **store.zarr_options)
        arrays = {name: group[name] for entry in record["steps"] for name in entry["arrays"]}
        layers = [layer for entry in record["steps"] for layer in entry["layers"]]
        cubes = {
            name: Cube(one, tuple(range(one.ndim)), (one.fill_value,) * (layer.get("fill") != "none"), one.chunks, name)
            for (name, one), layer in zip(arrays.items(), layers, strict=True)
        }
        return cls.of(store, record, {name: ArrayRaster(cube) for name, cube in cubes.items()})

    @classmethod
    def open_part(cls, path: str | os.PathLike[str]) -> tuple[Stored, str | None]:
        """Open OUT.zarr or OUT.zarr/NAME, and give the name."""
        store = locate(path)
        inside = not read_record(store) and (read_record(store.parent) or store.parent.name.lower().endswith(".zarr"))
        return (cls.open(store.parent.url), store.name) if inside else (cls.open(path), None)

    def choose(self, name: str | None) -> str:
        """The array of this name or, given none, the only one."""
        if name is None and len(self.arrays) > 1:
            example = f"{self.store.name}/{next(iter(self.arrays))}"
            raise TilestreamError(f"{self.store.name} holds {listing(self.arrays)}. Choose one, as in {example}.")
        if name is not None and name not in self.arrays:
            raise TilestreamError(f"{self.store.name} has no array '{name}'. {suggestion(name, self.arrays)}")
        return name or next(iter(self.arrays))

    def beside(self, suffix: str) -> Folder:
        return sidecar(self.store, suffix)

    def kept_previews(self) -> bytes | None:
        return (self.store / next(iter(self.arrays))).get(PREVIEWS)
