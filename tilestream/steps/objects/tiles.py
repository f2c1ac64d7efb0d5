"""What `Objects` does with one tile: count its components, find its objects, and paint their ids.

Every tile that an object touches reads all of it and reaches the same decision, so no object is joined from parts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import TileResult
from tilestream.joining.numbering import Numbering, count_rows
from tilestream.methods.levels import LEVELS, TOP
from tilestream.methods.objects.detection import Image, ObjectDetector
from tilestream.steps.objects.detections import Detections, overlap_losers
from tilestream.steps.shared.neighbourhood import GreyLevels
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

OCTAVES = 32


@dataclass(frozen=True)
class Search:
    raster: Raster
    inside: Raster | None
    """Valid where objects may lie."""
    greys: GreyLevels
    detector: ObjectDetector

    def read(self, tile: Window) -> tuple[Block, Image]:
        block = self.raster.around(tile, self.detector.reach)
        inside = self.inside.read(block.window).valid if self.inside else None
        _, fine, steps = self.greys
        if steps is None:
            return block, Image(fine.levels(block.values[0]), block.valid, inside)
        return block, Image(fine.places(block.values[0]), block.valid, inside, steps.at(block.window))


class ObjectCounts(NamedTuple):
    pixels: int
    cut: int
    by_level: np.ndarray
    """Bright and then dark objects at each level."""
    by_size: np.ndarray
    """Objects of 1 pixel, of 2 or 3, of 4 to 7, ..."""

    @classmethod
    def of(cls, objects: np.ndarray, greys: GreyLevels) -> ObjectCounts:
        areas, dark, levels = objects["shape"]["area"], objects["dark"], objects["level"]
        if greys.steps:
            upright = greys.scale.levels(greys.fine.values(np.where(dark, TOP - levels, levels)))
            levels = np.where(dark, TOP - upright, upright)
        by_level = np.bincount(dark * LEVELS + levels, minlength=2 * LEVELS).reshape(2, LEVELS)
        by_size = np.bincount(np.frexp(areas)[1] - 1, minlength=OCTAVES)
        return cls(int(areas.sum()), int(objects["shape"]["cut"].sum()), by_level, by_size)


def add_counts(first: tuple, second: tuple) -> tuple:
    return tuple(one + other for one, other in zip(first, second, strict=True))


def count_tile(search: Search, tile: Window) -> TileResult:
    block, image = search.read(tile)
    core = tile.inside(block.window)
    return TileResult(summary=(search.detector.curves(image, core), np.count_nonzero(block.valid[core])))


def find_tile(search: Search, tile: Window) -> TileResult:
    """Record the tile's `Detections`, or one for each polarity with the objects that lose an overlap in this tile."""
    block, image = search.read(tile)
    core = tile.inside(block.window)
    seen = [Detections.of(*found, block, tile, search.raster.shape[1]) for found in search.detector.detect(image, core)]
    searched = image.searched[core]
    if not searched.all():
        seen[0] = seen[0]._replace(gaps=np.packbits(~searched))
    record = seen[0] if len(seen) == 1 else (seen, overlap_losers(seen[0], seen[1], tile))
    return TileResult(summary=np.count_nonzero(block.valid[core]), record=record)


def settle_tile(records: Records, tile: Window) -> TileResult:
    """Record one `Detections` of both polarities, without the objects that have lost an overlap in any tile."""
    seen, own_losers = records.load(tile)
    near = {other for one in seen for other in records.tiling.touching(one.bounds)} - {tile}
    losers = zip(own_losers, *(records.load(other)[1] for other in near), strict=True)
    seen = [one.only(~np.isin(one.firsts, np.concatenate(lost))) for one, lost in zip(seen, losers, strict=True)]
    return TileResult(record=seen[0].joined(seen[1]))


def own_counts(records: Records, firsts: Records, tile: Window) -> np.ndarray:
    """Count a tile's own objects by row, and save their first pixels, which are all that its neighbours read."""
    found: Detections = records.load(tile)
    firsts.save(tile, own := found.firsts[found.own])
    return count_rows(tile, own // records.tiling.shape[1])


def paint_tile(
    records: Records, firsts: Records, numbering: Numbering, layer: Layer, greys: GreyLevels, tile: Window
) -> TileResult:
    found: Detections = records.load(tile)
    ids = numbering.ids_at(found.firsts, firsts.load)
    canvas = np.zeros(tile.shape, layer.dtype)
    if found.gaps is not None:
        np.multiply(
            np.unpackbits(found.gaps, count=tile.pixels).reshape(tile.shape), layer.nodata, canvas, dtype=layer.dtype
        )
    totals = ObjectCounts.of(found.objects[found.own], greys)
    return TileResult({"objects": found.paint(ids, canvas, tile)}, tuple(totals))
