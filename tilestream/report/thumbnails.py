"""Thumbnails of a raster of any size, gathered from tiles during a pass."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult, summarise
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Shape, Window

CROP_SIDE = 256
CROP_GRID = 4
MAX_PATCHES = 64
OVERVIEW = Pass("overview", pixel_bytes=12)

Patch = tuple[Window, np.ndarray]


@dataclass(frozen=True)
class PreviewGrid:
    """An overview with a pixel for each square of `stride` in the scene, and windows to choose crops from."""

    shape: Shape
    side: int

    @property
    def stride(self) -> int:
        return -(-max(self.shape) // self.side)

    @property
    def frame(self) -> Window:
        return self.covering(Window.whole(self.shape))

    @property
    def crops(self) -> list[Window]:
        if max(self.shape) < 2 * CROP_SIDE:
            return []
        tops, lefts = (
            sorted({min(max(length * (2 * n + 1) // (2 * count) - CROP_SIDE // 2, 0), length) for n in range(count)})
            for length in self.shape
            for count in [max(1, min(CROP_GRID, length // CROP_SIDE))]
        )
        whole = Window.whole(self.shape)
        return [Window(top, left, top + CROP_SIDE, left + CROP_SIDE).overlap(whole) for top in tops for left in lefts]

    def covering(self, window: Window) -> Window:
        """The overview's pixels whose squares meet a window."""
        top, left, bottom, right = window
        return Window(top // self.stride, left // self.stride, -(-bottom // self.stride), -(-right // self.stride))

    def sampled(self, values: np.ndarray, tile: Window) -> Patch:
        """The first pixel of each square."""
        part = values[..., -tile.top % self.stride :: self.stride, -tile.left % self.stride :: self.stride]
        return Window(*(-(-edge // self.stride) for edge in tile)), part.copy()

    def pooled(self, values: np.ndarray, tile: Window, pool: np.ufunc, dtype: Any) -> Patch:
        """The sum or maximum over each square, as far as it lies in the tile."""
        place = self.covering(tile)
        tops = (np.arange(place.top, place.bottom) * self.stride - tile.top).clip(0)
        lefts = (np.arange(place.left, place.right) * self.stride - tile.left).clip(0)
        narrow = values.dtype == bool and self.stride < 256  # Counts that fit in bytes need no conversion.
        strips = np.split(values.view(np.uint8) if narrow else values, tops[1:])
        rows = np.stack([pool.reduce(strip, axis=0, dtype=np.uint8 if narrow else dtype) for strip in strips])
        return place, pool.reduceat(rows, lefts, axis=1, dtype=dtype)


def assemble(patches: list[Patch], frame: Window, pool: np.ufunc = np.add) -> np.ndarray:
    canvas = np.zeros((*patches[0][1].shape[:-2], *frame.shape), patches[0][1].dtype)
    for place, part in patches:
        pool(canvas[..., *place.inside(frame)], part, out=canvas[..., *place.inside(frame)])
    return canvas


def _gathered(patches: list[Patch], pool: np.ufunc = np.add) -> list[Patch]:
    """Many patches as one, so that a summary does not grow with the number of its tiles."""
    if len(patches) <= MAX_PATCHES:
        return patches
    tops, lefts, bottoms, rights = zip(*(place for place, _ in patches), strict=True)
    frame = Window(min(tops), min(lefts), max(bottoms), max(rights))
    return [(frame, assemble(patches, frame, pool))]


class Thumbnail(NamedTuple):
    """The thumbnail of a result's array, from some of its tiles."""

    patches: list[Patch]
    counts: Histogram | None
    """The pixels of each class. All ids count as 1."""
    ids: bool = False

    @classmethod
    def of(cls, finder: PreviewGrid, layer: Layer, values: np.ndarray, tile: Window) -> Thumbnail:
        if layer.kind == "values":
            place, sample = finder.sampled(np.asarray(values, layer.dtype).reshape(-1, *tile.shape), tile)
            return cls([(place, sample[layer.shown])], None)
        values = np.ascontiguousarray(values, layer.dtype).reshape(tile.shape)
        if layer.kind == "classes":
            gaps = values.max() == layer.nodata
            return cls([finder.sampled(values, tile)], count_values(values, values != layer.nodata if gaps else None))
        known = values.size
        if values.max() == layer.nodata:
            valid = values != layer.nodata
            values, known = values * valid, int(np.count_nonzero(valid))
        # Sampling would miss most thin lines and small objects.
        marked = values != 0
        pooled = (marked, tile, np.add, np.uint32) if layer.kind == "mask" else (values, tile, np.maximum, values.dtype)
        ones, both = np.count_nonzero(marked), np.array([0.0, 1.0])
        counts = Histogram(both, both, np.array([known - ones, ones]))
        return cls([finder.pooled(*pooled)], counts, layer.kind == "ids")

    def merged(self, other: Thumbnail) -> Thumbnail:
        patches = _gathered(self.patches + other.patches, np.maximum if self.ids else np.add)
        return Thumbnail(
            patches, self.counts and other.counts and merge_histograms(self.counts, other.counts), self.ids
        )

    def overview(self, finder: PreviewGrid, layer: Layer) -> np.ndarray:
        """The labels or, for a mask, the number of marked pixels in each square."""
        return assemble(self.patches, finder.frame, np.maximum if layer.kind == "ids" else np.add)

    def pixels(self) -> dict[int, int]:
        return (
            dict(zip(self.counts.values.astype(int).tolist(), self.counts.counts.tolist(), strict=True))
            if self.counts
            else {}
        )


def with_thumbnails(task: Pass, finder: PreviewGrid) -> Pass:
    """The same pass, with its summary paired with a thumbnail of each of its arrays."""
    return replace(
        task, work=partial(_add_thumbnails, task.work, task.arrays, finder), merge=partial(_merge_pairs, task.merge)
    )


def _add_thumbnails(
    work: Callable[[Window], TileResult], layers: Mapping[str, Layer], finder: PreviewGrid, tile: Window
) -> TileResult:
    piece = work(tile)
    thumbnails = {name: Thumbnail.of(finder, layer, piece.arrays[name], tile) for name, layer in layers.items()}
    return replace(piece, summary=(piece.summary, thumbnails))


def _merge_pairs(merge: Callable[[Any, Any], Any] | None, first: tuple[Any, Any], second: tuple[Any, Any]) -> Any:
    return merge and merge(first[0], second[0]), {name: one.merged(second[1][name]) for name, one in first[1].items()}


def thumbnail(raster: Raster, layer: Layer, finder: PreviewGrid) -> Job[Thumbnail]:
    """A pass of its own, for an array that is already stored."""
    return summarise(OVERVIEW, raster, partial(_block_thumbnail, finder, layer), Thumbnail.merged)


def _block_thumbnail(finder: PreviewGrid, layer: Layer, block: Block) -> Thumbnail:
    return Thumbnail.of(finder, layer, block.values, block.window)


def scene_thumbnails(raster: Raster, finder: PreviewGrid) -> Job[list[Block]]:
    """The overview of a scene's first three bands, or of its first, and then each of the finder's crops."""
    outcome = yield Pass("", partial(_tile_thumbnails, raster, finder, finder.crops), _merge_views)
    return [
        Block(
            assemble(outcome.summary[number, "values"], frame), assemble(outcome.summary[number, "valid"], frame), frame
        )
        for number, frame in enumerate([finder.frame, *finder.crops])
    ]


def _merge_views(first: Mapping[Any, list[Patch]], second: Mapping[Any, list[Patch]]) -> dict[Any, list[Patch]]:
    return {key: _gathered(first.get(key, []) + second.get(key, [])) for key in {*first, *second}}


def _tile_thumbnails(raster: Raster, finder: PreviewGrid, crops: list[Window], tile: Window) -> TileResult:
    values, valid, window = raster.covering(tile)
    rows, cols = tile.inside(window)
    arrays = {"values": values[: 3 if len(values) >= 3 else 1, rows, cols], "valid": valid[rows, cols]}
    parts = {(0, name): [finder.sampled(array, tile)] for name, array in arrays.items()}
    for number, crop in enumerate(crops, 1):
        if (shared := crop.overlap(tile)).pixels:
            parts |= {(number, name): [(shared, one[..., *shared.inside(tile)].copy())] for name, one in arrays.items()}
    return TileResult(summary=parts)
