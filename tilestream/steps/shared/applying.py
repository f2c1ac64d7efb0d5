"""Applying a fitted model to a scene, or to each date of a time series, as lazy arrays."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.resources import local_resources
from tilestream.errors import TilestreamError, TilestreamWarning, import_extra
from tilestream.messages.guesses import noting_guesses
from tilestream.reading.arrays.cubes import ArrayRaster, Cube
from tilestream.reading.dates import SeveralTimes
from tilestream.reading.lazy import Painter, lazy_layers
from tilestream.reading.sources import as_scene
from tilestream.steps.shared.inputs import Input
from tilestream.steps.shared.layers import TABLES, Layers
from tilestream.steps.shared.standalone import FitOptions, demand_of, prepared
from tilestream.steps.shared.statistics import NoValidPixel
from tilestream.storage.chunks import Layer
from tilestream.storage.completion import ENTRY
from tilestream.tiling.raster import Layout
from tilestream.tiling.window import Window
from tilestream.writing.frames import as_frame
from tilestream.writing.readback import described


def apply(model: Any, source: Any, options: dict[str, Any], masked: bool) -> Layers:
    with noting_guesses():
        try:
            scene = as_scene(source, FitOptions(**options))
        except SeveralTimes as cube:
            dates = [FitOptions(**date.options) for date in cube.dates(options)]
            model = model.in_pixels(as_scene(source, dates[0]).grid)
            return _on_cube(_Application(model, source, dates, cube.times), masked)
        application = _Application(model := model.in_pixels(scene.grid), source, [FitOptions(**options)])
        with prepared(model.input(scene), model, application.dates[0]) as (engine, fed):
            final = engine.run(_until_published(model.predict(fed)))
    arrays = lazy_layers(partial(_arrays, final.work, final.arrays), final.arrays, engine.tiling, fed.grid)
    return application.named(arrays, final.arrays).with_labels(fed.grid, scene.labels, masked)


def _on_cube(application: _Application, masked: bool) -> Layers:
    """Each date's passes across seams are one task, on which its tiles wait. So nothing is read until it is needed."""
    model, options, times = application.model, application.dates[0], application.times
    scene = as_scene(application.source, options)
    feed = model.input(scene)
    layout = Layout.of_all([raster.layout for raster in feed.rasters])
    tiling = local_resources(options).plan(scene.grid.shape, layout, demand_of(feed, model)).tiling
    alone = {"tile": tiling.tile, "workers": 1, "scheduler": "threads", "progress": False}
    layers = _declared(model, feed, options.model_copy(update=alone))
    painters = [
        partial(_painter, model, application.source, one.model_copy(update=alone), layers) for one in application.dates
    ]
    dates = [lazy_layers(painter, layers, tiling, scene.grid, later=True) for painter in painters]
    cube = xr.concat(dates, times.dims[0], data_vars="all", coords="minimal", compat="override", join="override")
    along = {name: one.variable for name, one in times.coords.items() if one.dims == times.dims}
    labels = scene.labels and replace(
        scene.labels, coords={k: v for k, v in scene.labels.coords.items() if k not in along}
    )
    return application.named(cube.assign_coords(along), layers).with_labels(scene.grid, labels, masked)


def _declared(model: Any, real: Input, options: FitOptions) -> dict[str, Layer]:
    """The arrays that the model predicts, found on a blank patch. Ids get a type wide enough for any date."""
    scene = real.resolve({})
    patch = scene.crop(Window(0, 0, 16, 16).overlap(scene.raster.frame))
    blank = ArrayRaster(Cube(np.ones((patch.raster.count, *patch.grid.shape), patch.raster.dtype), (0, 1, 2)))
    final, feed = None, replace(real, scene=replace(patch, raster=blank, clear=None), confined=True)
    with suppress(TilestreamError), warnings.catch_warnings():
        warnings.simplefilter("ignore", TilestreamWarning)
        final = None if scene.others else _published(model, feed, options)
    final = final or _published(model, real, options)
    wide = np.dtype(np.uint32 if scene.raster.frame.pixels < 2**32 - 1 else np.uint64)
    return {name: replace(one, dtype=wide) if one.kind == "ids" else one for name, one in final.arrays.items()}


def _published(model: Any, feed: Input, options: FitOptions) -> Pass:
    with prepared(feed, model, options) as (engine, scene):
        return engine.run(_until_published(model.predict(scene)))


def _painter(model: Any, source: Any, options: FitOptions, layers: Mapping[str, Layer]) -> Painter:
    try:
        final = _published(model, model.input(as_scene(source, options)), options)
    except NoValidPixel:
        return partial(_blank, layers)
    return partial(_arrays, final.work, layers, predicted=final.arrays)


def _shape(layer: Layer, tile: Window) -> tuple[int, ...]:
    return (layer.count, *tile.shape) if layer.bands else tile.shape


def _blank(layers: Mapping[str, Layer], tile: Window) -> Mapping[str, np.ndarray]:
    return {name: np.full(_shape(layer, tile), layer.padding, layer.dtype) for name, layer in layers.items()}


def _until_published(job: Job) -> Job[Pass]:
    task = next(job)
    while not task.publish:
        task = job.send((yield task))
    return task


def _arrays(
    work: Callable[[Window], TileResult],
    layers: Mapping[str, Layer],
    tile: Window,
    predicted: Mapping[str, Layer] | None = None,
) -> Mapping[str, np.ndarray]:
    arrays = {name: values.reshape(_shape(layers[name], tile)) for name, values in work(tile).arrays.items()}
    for name, own in (predicted or {}).items():
        if np.dtype(own.dtype) != layers[name].dtype:
            missing, arrays[name] = arrays[name] == own.nodata, arrays[name].astype(layers[name].dtype)
            arrays[name][missing] = layers[name].nodata
    return arrays


@dataclass(frozen=True, eq=False, repr=False)
class _Application:
    """A model with what it was applied to, from which its tables are made when they are asked for."""

    model: Any
    source: Any
    dates: list[FitOptions]
    times: Any = None
    url: None = None

    def __deepcopy__(self, _: Any) -> _Application:
        return self

    def named(self, arrays: xr.Dataset, layers: Mapping[str, Layer]) -> Layers:
        step, document = self.model.step, self.model.document()
        for own, layer in layers.items():
            about = {"own_name": own, **described(layer)}
            entry = {"kind": step.kind, "arrays": [step.renamed(own)], "layers": [about], "model": document}
            entry["legends"] = self.model.legends({own: layer})
            arrays[own].encoding |= {"grid_mapping": "spatial_ref", ENTRY: entry, TABLES: self}
        named = Layers({step.renamed(own): arrays[own] for own in layers})
        named.encoding = {TABLES: self}
        return named

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        step = self.model.step
        return {step.renamed(own): tuple(map(step.renamed, step.array_names())) for own in step.table_names()}

    def read(self, name: str, layers: Any) -> Any:
        """For a time series, the rows of all the dates that are still selected, with their time."""
        import_extra("geopandas", "geopandas")
        if self.times is None:
            return self._table(name, self.dates[0])
        import pandas as pd

        dim, times = self.times.dims[0], self.times.values
        kept = np.flatnonzero(np.isin(times, layers[dim].values)) if dim in layers.coords else range(len(times))
        frames = []
        for number in kept:
            with suppress(NoValidPixel):
                frames.append(self._table(name, self.dates[number]).assign(**{dim: times[number]}))
        if not frames:
            raise TilestreamError("None of these dates has a valid pixel, so there is no table.")
        return pd.concat([one for one in frames if len(one)] or frames, ignore_index=True)

    def package(self, name: str, layers: Any, folder: Path) -> Path:
        import pyogrio

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_dataframe(self.read(name, layers), folder / "tables.gpkg", name)
        return folder / "tables.gpkg"

    def _table(self, name: str, options: FitOptions) -> Any:
        model = self.model
        with prepared(model.input(as_scene(self.source, options)), model, options) as (engine, scene):
            tables = engine.run(model.predict(scene)).tables
            (table,) = (one for own, one in tables.items() if model.step.renamed(own) == name)
            return as_frame(name, table, scene.grid, engine)
