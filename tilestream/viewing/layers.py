"""The map's layers. Each draws any window of its grid at a scale of 1 to a power of 2."""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from affine import Affine
from PIL import Image

from tilestream.drawing.colours import brightness, css, stretch
from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.messages.wording import brief
from tilestream.reading.gdal.handles import open_dataset
from tilestream.reading.gdal.settings import settings
from tilestream.reading.gdal.vsi import gdal_name
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, on_grid
from tilestream.report.previews import DENSEST_OUTLINES, outlines, style_of, tones
from tilestream.storage.paths import short_name
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling, Window
from tilestream.viewing.gis import class_names
from tilestream.writing import overviews
from tilestream.writing.downsampling import PART, Downsampled
from tilestream.writing.readback import Stored

TILE = 512
KEPT_PARTS = 48
MAX_NAMES = 256
MAX_THINNING = 8
"""A scene is drawn from at most so many pixels each way for one on the screen."""


def scales(grid: Grid) -> list[int]:
    """Down to the one at which all is in one tile."""
    return [2**power for power in range(((max(grid.shape) - 1) // TILE).bit_length() + 1)]


class _RecentChunks(Raster):
    """Several tiles of the map fall in one chunk, which is decoded once."""

    def __init__(self, raster: Raster) -> None:
        super().__init__(raster.shape, raster.count, raster.dtype, raster.layout)
        self.raster = raster

    def read(self, window: Window) -> Block:
        values, valid = np.empty((self.count, *window.shape), self.dtype), np.empty(window.shape, bool)
        for part in Tiling(self.shape, (PART, PART)).touching(window):
            place = part.overlap(window).inside(window)
            values[:, *place], valid[place], _ = _part(self.raster, part).crop(part.overlap(window))
        return Block(values, valid, window)


@lru_cache(KEPT_PARTS)
def _part(raster: Raster, window: Window) -> Block:
    return raster.read(window)


class ArrayLayer:
    """An array of the result. Overviews that its store lacks are computed on demand."""

    def __init__(self, result: Stored, name: str) -> None:
        self.name, self.layer, self.style = name, result.arrays[name].layer, style_of(result, name)
        found = overviews.stored(result.store / name, self.layer, result.grid.shape)
        self.has_overviews = list(found) == overviews.factors(result.grid.shape)
        self.levels: dict[int, Raster] = {1: _RecentChunks(result.arrays[name].raster.pick(self.layer.shown))}
        for factor in scales(result.grid)[1:]:
            made = Downsampled(self.levels, factor, self.layer, self.style.thin)
            self.levels[factor] = _RecentChunks(found[factor].pick(self.layer.shown) if factor in found else made)
        self._lock = threading.Lock()

    def draw(self, factor: int, window: Window) -> np.ndarray:
        with self._lock:
            if self.style.outlined and factor <= self._widest_outlined:
                values, _, around = self.levels[factor].around(window, 1)
                return outlines(values[0])[window.inside(around)]
            values, valid, _ = self.levels[factor].read(window)
            if self.layer.kind != "values":
                return self.style.colours(values[0], self.layer)
            return np.dstack([*list(brightness(values, self._limits)) * (3 // len(values)), valid * np.uint8(255)])

    def facts(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "description": self.layer.description,
            "opacity": self.style.opacity,
            "legend": self._legend(),
        }

    def _legend(self) -> list[tuple[str | None, str]]:
        if self.layer.kind == "values":
            return [("#000000", f"{brief(self._limits[0])} or less"), ("#ffffff", f"{brief(self._limits[1])} or more")]
        if self.layer.kind == "ids":
            return []
        labels = sorted(class_names(self.style, self.layer)) or np.unique(self._sample).tolist()
        colours = self.style.colours(np.array(labels[:MAX_NAMES], np.int64), self.layer)
        return [(css(one) if one[3] else None, self.style.name(n)) for n, one in zip(labels, colours, strict=False)]

    @cached_property
    def _widest_outlined(self) -> float:
        """The scale up to which borders leave the imagery in view, as with_validity at the middle."""
        return DENSEST_OUTLINES / max((outlines(self._middle.values[0])[..., 3] > 0).mean(), 1 / TILE)

    @cached_property
    def _middle(self) -> Block:
        finest = self.levels[1]
        return finest.read(Tiling(finest.shape, (TILE, TILE)).at(*(length // 2 // TILE for length in finest.shape)))

    @cached_property
    def _sample(self) -> np.ndarray:
        """Valid values of the coarsest scale, and of the finest at the middle, where no mean has narrowed them."""
        coarsest = self.levels[max(self.levels)]
        return np.concatenate(
            [one.values[:, one.valid].ravel() for one in (self._middle, coarsest.read(coarsest.frame))]
        )

    @cached_property
    def _limits(self) -> tuple[float, float]:
        return stretch(self._sample, np.ones(self._sample.shape, bool)) if self._sample.size else (0, 1)


class SceneLayer:
    """The imagery under a result: one band, or three as red, green and blue."""

    def __init__(self, scene: Scene, choose: Callable[[Scene], Scene], grid: Grid) -> None:
        self.whole, self.shown = on_grid(scene, grid), on_grid(choose(scene), grid)
        self.levels = {1: self.shown.raster}
        with suppress(TilestreamError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for number, factor in enumerate(_own_overviews(scene)):
                coarse = replace(grid, shape=self.shown.raster.frame.coarser(factor).shape)
                coarse = replace(coarse, transform=grid.transform @ Affine.scale(factor)) if grid.placed else coarse
                if factor in scales(grid):
                    level = as_scene(f"vrt://{gdal_name(scene.origins[0])}?ovr={number}", Reading(**scene.stated))
                    self.levels[factor] = on_grid(choose(replace(level, bands=scene.bands)), coarse).raster
        self._lock = threading.Lock()

    def facts(self) -> dict[str, Any]:
        bands = ", ".join(band.label or "band 1" for band in self.shown.bands)
        return {"bands": bands, "reach": MAX_THINNING * max(self.levels)}

    def draw(self, factor: int, window: Window) -> np.ndarray:
        nearest = max(one for one in self.levels if one <= factor)
        raster, step = self.levels[nearest], factor // nearest
        # Averaging two pixels each way is less noisy than taking one.
        spare = min(step, 2)
        wanted, step = window.finer(step).overlap(raster.frame), step // spare
        place = wanted.coarser(step)
        rgba = np.zeros((*place.shape, 4), np.uint8)
        with self._lock:
            limits, gamma = self._tones
            for part in Tiling(raster.shape, (PART, PART)).touching(wanted):
                values, valid, part = raster.read(part.overlap(wanted))
                own = rgba[part.coarser(step).inside(place)]
                own[..., :3] = np.moveaxis(brightness(values[:, ::step, ::step], limits, gamma), 0, -1)
                own[..., 3] = valid[::step, ::step] * np.uint8(255)
        return np.asarray(Image.fromarray(rgba).reduce(spare))

    @cached_property
    def _tones(self) -> tuple[tuple[float, float], float]:
        """One stretch for all tiles, from patches all over the scene."""
        raster = self.levels[1]
        patches = Tiling(raster.shape, (128, 128))
        rows, cols = (sorted({count * (2 * n + 1) // 10 for n in range(5)}) for count in patches.counts)
        blocks = [raster.read(patches.at(row, col)) for row in rows for col in cols]
        values = np.concatenate([block.values[:, block.valid] for block in blocks], axis=1)[:, None]
        return tones(values, np.ones(values.shape[1:], bool)) if values.size else ((0, 1), 1)


def _own_overviews(scene: Scene) -> list[int]:
    """The overview factors, if the scene is one GeoTIFF."""
    if scene.form != "GTiff" or short_name(path := scene.origins[0]) != scene.name:
        return []
    with settings(path), open_dataset(path) as file:
        return list(file.overviews(1))
