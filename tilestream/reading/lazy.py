"""Scenes and results as lazy xarray objects."""

import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running, local_resources
from tilestream.geo.georeference import coordinates
from tilestream.geo.grid import Grid
from tilestream.options.keywords import ReadingKeywords
from tilestream.options.signatures import accepts
from tilestream.reading.arrays.dataarrays import labels_of
from tilestream.reading.arrays.datasets import remember
from tilestream.reading.arrays.placement import Place
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.reading.options import BandChoice, Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene
from tilestream.storage.chunks import Layer
from tilestream.tiling.window import Tiling, Window

Painter = Callable[[Window], Mapping[str, np.ndarray]]


@accepts(Reading)
def open_scene(
    source: Any,
    *,
    band: int | str | None = None,
    bands: Any = None,
    tile: Any = None,
    **options: Unpack[ReadingKeywords],
) -> xr.DataArray:
    """Open a scene as a lazy DataArray of (band, y, x) on dask, with rioxarray's `.rio`.

    `source` is a path or URL, a product's folder, a list of band files or mosaic parts, a DataArray, or an array.
    `band` picks one band or an index, and `bands` several. `tile` sets the chunks, which otherwise follow the file.
    The other options are the input options of `Pipeline.run`.

    Pixels keep their stored type. If a single value cannot mark nodata, a boolean coordinate `valid` is added.
    """
    whole, choice = as_scene(source, Reading(**dict[str, Any](options))), BandChoice(band=band, bands=bands)
    if choice.band is not None:
        whole = whole.coloured().single(choice.band)
    elif choice.bands is not None:
        whole = whole.coloured().subset(choice.bands)
    scene = whole.main()
    plan = local_resources(Running(tile=tile)).plan(scene.grid.shape, scene.raster.layout, Demand())
    tiling = plan.staging if plan.staging and tile is None else plan.tiling  # Either way, whole blocks of the file.
    layers = {"values": Layer(scene.raster.dtype, count=scene.raster.count), "valid": Layer(bool)}
    holder: list[Scene] = []
    arrays = _tiled(partial(_read, holder, scene), layers, tiling, banded={"values"})
    extra: dict[str, Any] = {"band": np.arange(1, len(scene.bands) + 1)}
    if any(one.name for one in scene.bands):
        extra["band_name"] = ("band", [one.role or one.name for one in scene.bands])
    if any((one.scale, one.offset) != (1, 0) for one in scene.bands):
        extra["scale_factor"] = ("band", [one.scale for one in scene.bands])
        extra["add_offset"] = ("band", [one.offset for one in scene.bands])
    fills = {repr(one.nodata) for one in scene.bands}
    if scene.masks or len(fills) > 1 or band is not None:
        extra["valid"] = (("y", "x"), arrays["valid"])
    array = _placed(arrays["values"], scene.grid, scene.bands[0].nodata if len(fills) == 1 else None).assign_coords(
        extra
    )
    if labels := whole.labels and whole.labels.on(whole.grid):
        own = {name: one for name, one in labels.coords.items() if name in ("y", "x") and not labels.corners}
        array = array.assign_coords(
            {name: (name, values, array[name].attrs) for name, (_, values, _) in own.items() if name in array.coords}
        )
    # A result lines up with this array, not with what it was opened from.
    remember(array, kept := replace(whole, labels=labels_of(array, Place(whole.grid, ""), "y", "x")))
    holder.append(kept)
    return array


def _read(_keep_alive: list[Scene], scene: Scene, tile: Window) -> dict[str, np.ndarray]:
    block = scene.raster.read(tile)
    return {"values": block.values, "valid": block.valid}


def lazy_layers(paint: Any, layers: Mapping[str, Layer], tiling: Tiling, grid: Grid, later: bool = False) -> xr.Dataset:
    """A Dataset whose tiles are computed on demand, once for all its arrays.

    `paint` is a `Painter` or, if `later`, a function that makes one when the first tile is needed.
    """
    arrays = _tiled(paint, layers, tiling, [name for name, layer in layers.items() if layer.bands], later)
    return xr.Dataset(
        {
            name: _placed(arrays[name], grid, layer.nodata if layer.marks_nodata else None, layer.description)
            for name, layer in layers.items()
        }
    )


def _tiled(
    paint: Any, layers: Mapping[str, Layer], tiling: Tiling, banded: Collection[str] = (), later: bool = False
) -> dict[str, dask.array.Array]:
    token = uuid.uuid4().hex
    painter, tiles = f"painter-{token}", f"tile-{token}"
    shared: dict[Any, Any] = {painter: Task(painter, paint) if later else DataNode(painter, paint)}
    for number in range(len(tiling)):
        shared[tiles, number] = Task((tiles, number), _paint, TaskRef(painter), tiling, number)
    down, across = tiling.counts
    chunks = (
        tuple(tiling.at(r, 0).shape[0] for r in range(down)),
        tuple(tiling.at(0, c).shape[1] for c in range(across)),
    )
    arrays = {}
    for name, layer in layers.items():
        own, first = f"{name}-{token}", (0,) * (name in banded)
        keys = [(own, *first, *divmod(number, across)) for number in range(len(tiling))]
        tasks = {key: Task(key, _take, TaskRef((tiles, n)), name, layer.dtype) for n, key in enumerate(keys)}
        graph = HighLevelGraph({tiles: shared, own: tasks}, {tiles: set(), own: {tiles}})
        arrays[name] = dask.array.Array(graph, own, ((layer.count,),) * len(first) + chunks, dtype=layer.dtype)
    return arrays


def _paint(paint: Painter, tiling: Tiling, number: int) -> Mapping[str, np.ndarray]:
    with files_kept_open():
        return paint(tiling[number])


def _take(arrays: Mapping[str, np.ndarray], name: str, dtype: np.dtype) -> np.ndarray:
    return arrays[name].astype(dtype, copy=False)


def pixel_numbers(grid: Grid) -> dict[str, Any]:
    """A rotated grid has no x and y. These coordinates tell which part of it a slice is."""
    axes = zip(("row", "col"), "yx", grid.shape, strict=True) if grid.rotated else ()
    return {name: (dim, np.arange(length) + 0.5, {"units": "pixel"}) for name, dim, length in axes}


def _placed(data: dask.array.Array, grid: Grid, nodata: float | None, description: str = "") -> xr.DataArray:
    attrs = {"long_name": description} if description else {}
    array = xr.DataArray(
        data, coordinates(grid) | pixel_numbers(grid), dims=("band", "y", "x")[-data.ndim :], attrs=attrs
    )
    array.name, array.encoding["grid_mapping"] = None, "spatial_ref"
    if nodata is not None:
        array.attrs["_FillValue"] = nodata
    return array
