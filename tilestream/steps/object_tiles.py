"""What `Objects` does with one tile: count its components, find its objects, and paint their ids.

Every tile that an object touches reads all of it and reaches the same decision, so nothing is joined afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.methods.detection import OBJECT, Detector, Image, run_totals
from tilestream.methods.labelling import Runs, paint
from tilestream.methods.levels import LEVELS, Scale
from tilestream.tiling.chunks import Layer
from tilestream.tiling.numbering import Numbering
from tilestream.tiling.owners import ids_at
from tilestream.tiling.passes import Piece
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.records import Records
from tilestream.tiling.window import Window

OCTAVES = 32


class Sighting(NamedTuple):
    """The objects that touch a tile, in the raster order of their first pixels. Rows and columns are the scene's."""

    firsts: np.ndarray
    """Flat indices into the scene."""
    own: np.ndarray
    """Which have their first pixel in the tile."""
    runs: Runs
    objects: np.ndarray
    """The `OBJECT` of each of its own."""
    means: np.ndarray

    @property
    def own_firsts(self) -> np.ndarray:
        return self.firsts[self.own]


class Census(NamedTuple):
    valid: int
    """The scene's valid pixels, in `within` or not."""
    pixels: int
    cut: int
    by_level: np.ndarray
    """Bright and then dark objects at each level."""
    by_size: np.ndarray
    """Objects of 1 pixel, of 2 or 3, of 4 to 7, ..."""

    @classmethod
    def of(cls, valid: int, objects: np.ndarray) -> Census:
        areas = objects["shape"]["area"]
        by_level = np.bincount(objects["dark"] * LEVELS + objects["level"], minlength=2 * LEVELS).reshape(2, LEVELS)
        by_size = np.bincount(np.frexp(areas)[1] - 1, minlength=OCTAVES)
        return cls(valid, int(areas.sum()), int(objects["shape"]["cut"].sum()), by_level, by_size)


def merge_censuses(first: Census, second: Census) -> Census:
    return Census(*(one + other for one, other in zip(first, second, strict=True)))  # type: ignore[operator]


@dataclass(frozen=True)
class Search:
    raster: Raster
    inside: Raster | None
    """Valid where objects may lie."""
    scale: Scale
    detector: Detector

    def read(self, tile: Window) -> tuple[Block, Image]:
        block = self.raster.around(tile, self.detector.reach)
        inside = self.inside.read(block.window).valid if self.inside else None
        return block, Image(self.scale.levels(block.values[0]), block.valid, inside)


def count_tile(search: Search, tile: Window) -> Piece:
    block, image = search.read(tile)
    core = tile.inside(block.window)
    return Piece(summary=(search.detector.curves(image, core), np.count_nonzero(block.valid[core])))


def merge_counts(first: tuple[np.ndarray, int], second: tuple[np.ndarray, int]) -> tuple[np.ndarray, int]:
    return first[0] + second[0], first[1] + second[1]


def find_tile(search: Search, tile: Window) -> Piece:
    block, image = search.read(tile)
    core = tile.inside(block.window)
    searched = (image.valid if image.inside is None else image.inside)[core]
    if searched.any():
        sighting = _sight(*search.detector.detect(image, core), block, tile, search.raster.shape[1])
    else:
        sighting = _sight(np.empty(0, OBJECT), Runs(*np.empty((4, 0), np.int32)), block, tile, 1)
    census = Census.of(int(np.count_nonzero(block.valid[core])), sighting.objects)
    return Piece({"searched": searched.view(np.uint8)}, census, sighting)


def _sight(objects: np.ndarray, runs: Runs, block: Block, tile: Window, width: int) -> Sighting:
    top, left = block.window[:2]
    sums = np.bincount(runs.regions, run_totals(runs, block.values[0]), len(objects))
    runs = Runs(runs.rows + top, runs.starts + left, runs.stops + left, runs.regions)
    touching = np.zeros(len(objects), bool)
    touching[runs.regions[_meet(runs, tile)]] = True
    kept = touching[runs.regions]
    places = np.cumsum(touching, dtype=np.int32) - 1
    runs = Runs(runs.rows[kept], runs.starts[kept], runs.stops[kept], places[runs.regions[kept]])
    # Objects are numbered as their first runs come, so the highest number so far rises at each one's first.
    leaders = Runs(*(part[np.diff(np.maximum.accumulate(runs.regions), prepend=-1) > 0] for part in runs))
    own = _meet(leaders._replace(stops=leaders.starts + 1), tile)
    which = np.flatnonzero(touching)[own]
    objects = objects[which]
    # The relief has a border of one pixel.
    objects["shape"]["top"] += top - 1
    objects["shape"]["left"] += left - 1
    firsts = leaders.rows.astype(np.int64) * width + leaders.starts
    return Sighting(firsts, own, runs, objects, sums[which] / objects["shape"]["area"])


def _meet(runs: Runs, tile: Window) -> np.ndarray:
    return (runs.rows >= tile.top) & (runs.rows < tile.bottom) & (runs.starts < tile.right) & (runs.stops > tile.left)


def own_firsts(records: Records, tile: Window) -> np.ndarray:
    return records.load(tile).own_firsts


def paint_tile(searched: Raster, records: Records, numbering: Numbering, layer: Layer, tile: Window) -> Piece:
    sighting: Sighting = records.load(tile)
    ids = ids_at(numbering, sighting.firsts, partial(own_firsts, records))
    rows, starts, stops, regions = (part[_meet(sighting.runs, tile)] for part in sighting.runs)
    runs = Runs(rows - tile.top, (starts - tile.left).clip(0), stops - tile.left, regions)
    canvas = np.multiply(searched.read(tile).values[0] == 0, layer.nodata, dtype=layer.dtype)
    return Piece({"objects": paint(runs, ids, canvas)})
