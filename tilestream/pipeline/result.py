"""Finished results."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import rioxarray  # noqa: F401  (it adds the .rio accessor)
import xarray as xr

from tilestream.engine.resources import Running
from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.geo.labels import Labels
from tilestream.pipeline.finishing import geotiff_suffixes
from tilestream.reading.lazy import open_scene, pixel_numbers
from tilestream.reading.sources import as_scene
from tilestream.report import views
from tilestream.steps.shared.base import Model, parse_model
from tilestream.steps.shared.layers import TABLES, Layers
from tilestream.storage.completion import ENTRY, finished_record
from tilestream.storage.folder import Folder
from tilestream.writing.cog import RECORD_TAG, read_tag
from tilestream.writing.destination import locate, sidecar
from tilestream.writing.frames import stored_frame
from tilestream.writing.installing import GEOTIFFS
from tilestream.writing.readback import LABELS, Stored, local_package, recorded_grid, table_arrays

_KEPT = ("grid_mapping", "dtype")


class Result(Layers):
    """A stored result's arrays as a lazy Dataset, with its tables and with what the run recorded."""

    __slots__ = ()

    @property
    def summary(self) -> dict[str, dict[str, Any]]:
        """Each step's summary, by the name of its main array."""
        return {entry["arrays"][0]: entry["summary"] for entry in self.attrs["tilestream"]["steps"]}

    @property
    def models(self) -> dict[str, Model]:
        """Each step's fitted model, by the name of its main array."""
        return {entry["arrays"][0]: parse_model(entry["model"]) for entry in self.attrs["tilestream"]["steps"]}

    def plot(self, name: str | None = None, ax: Any = None) -> Any:  # type: ignore[override]
        """Draw an array of the whole stored result, by default the first, with matplotlib, and return the axes."""
        return views.plot(self._stored(), name, ax)

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        return self._saveable().to_netcdf(*args, **options)

    def to_zarr(self, *args: Any, **options: Any) -> Any:
        return self._saveable().to_zarr(*args, **options)

    def _saveable(self) -> xr.Dataset:
        """With the record as text, which NetCDF can hold, and which stops a copy from being taken for the result."""
        attrs = {key: json.dumps(value) if isinstance(value, dict) else value for key, value in self.attrs.items()}
        return xr.Dataset(self.data_vars, self.coords, attrs)

    def _repr_html_(self) -> str:
        if not self._is_as_stored():
            return super()._repr_html_()
        page = escape(views.page(self._stored(), Running()))
        return f'<div><iframe sandbox="allow-scripts" width="100%" height="900" srcdoc="{page}"></iframe></div>'

    def _is_as_stored(self) -> bool:
        """Slicing and arithmetic keep this class, but not the arrays that the report shows."""
        return self.encoding.get("arrays") == _keys(self)

    def _stored(self) -> Stored:
        if not self._is_as_stored():
            raise TilestreamError(
                "This is no longer the whole stored result. Plot one array, as in result[NAME].plot()."
            )
        source = self.encoding["source"]
        return stored_geotiffs(source) if source.lower().endswith(GEOTIFFS) else Stored.open(source)


def stored_geotiffs(path: str) -> Stored:
    arrays = _open_geotiffs(locate(path))
    return Stored.of(locate(path), arrays.attrs["tilestream"], {str(n): as_scene(arrays[n]).raster for n in arrays})


def _keys(dataset: xr.Dataset) -> list[str | None]:
    return [getattr(array.data, "name", None) for array in dataset.values()]


@dataclass(frozen=True)
class _StoredTables:
    url: str
    grid: Grid
    names: Mapping[str, Sequence[str]]

    def read(self, name: str, layers: Any) -> Any:
        return stored_frame(Folder(self.url), name, self.grid)

    def package(self, name: str, layers: Any, folder: Path) -> Path:
        return local_package(Folder(self.url), name, folder)


def open_result(path: str | os.PathLike[str], *, masked: bool = False) -> Result:
    """Open a finished result. Labels stay integers, with nodata at their type's largest value, or NaN if `masked`."""
    return opened(path, masked)


def opened(path: str | os.PathLike[str], masked: bool, labels: Labels | None = None) -> Result:
    store = locate(path)
    geotiff = store.name.lower().endswith(GEOTIFFS)
    dataset = _open_geotiffs(store) if geotiff else _open_store(store)
    steps = dataset.attrs["tilestream"]["steps"]
    if not steps:
        return Result(dataset.data_vars, dataset.coords, dataset.attrs)
    grid = recorded_grid(dataset.attrs["tilestream"])
    result = Result(dataset.data_vars, dataset.coords, dataset.attrs).assign_coords(pixel_numbers(grid))
    for variable in result.variables.values():
        # This store's encoding should not apply to a copy, and GDAL's _CRS would go stale.
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _KEPT}
        variable.attrs.pop("_CRS", None)
    tables = _StoredTables(store.url, grid, table_arrays(dataset.attrs["tilestream"]))
    for entry in steps:
        for name, layer in zip(entry["arrays"], entry["layers"], strict=True):
            own = entry | {"arrays": [name], "layers": [layer]}
            result.variables[name].encoding |= {"tilestream_step": entry["kind"], ENTRY: own, TABLES: tables}
    if labels is None and not geotiff and (saved := (store / steps[0]["arrays"][0]).get(LABELS)):
        labels = Labels.decoded(saved, grid)
    result = result.with_labels(grid, labels, masked)
    result.encoding = {"source": store.url, "arrays": _keys(result), TABLES: tables}
    return result


def _open_geotiffs(first: Folder) -> xr.Dataset:
    record = json.loads(read_tag(first.url, RECORD_TAG) or "null")
    if record is None:
        raise TilestreamError(f"{first.url} is no tilestream result. Open it with open_scene.")
    suffixes = geotiff_suffixes(
        [name for entry in record["steps"] for name in entry["arrays"]], Path(first.name).suffix
    )
    layers = [layer for entry in record["steps"] for layer in entry["layers"]]
    scenes = {name: open_scene(sidecar(first, suffix).url) for name, suffix in suffixes.items()}
    arrays = {
        name: scene if "bands" in layer else scene.isel(band=0, drop=True)
        for (name, scene), layer in zip(scenes.items(), layers, strict=True)
    }
    return xr.Dataset(arrays, attrs={"tilestream": record})


def _open_store(store: Folder) -> xr.Dataset:
    finished_record(store)
    return xr.open_zarr(
        store.location, mask_and_scale=False, decode_coords="all", consolidated=True, **store.zarr_options
    )
