"""The passes that give each pixel, or each segment, its class."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult, reduce_tasks
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Rows, load_slabs, save_slabs, slabs, stack, take
from tilestream.joining.sorting import FromTiles, Parts, partition
from tilestream.methods.agreement import Pairs
from tilestream.methods.classify.features import Calibration, SpectralAxes, reach
from tilestream.methods.classify.forest import Forest, winners
from tilestream.reading.scene import Scene
from tilestream.steps.shared.classes import require_whole
from tilestream.storage.chunks import ChunkedArray, Layer, label_dtype
from tilestream.storage.folder import Folder
from tilestream.storage.records import Records, pack, unpack
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling, Window

NO_CLASS = 255
"""Among the indices of classes."""
PART = (384, 512)
"""A tile's features are computed for so many rows and columns at a time."""
PROBE_SPACING = 8
"""One pixel in so many, down and across, is compared with the examples."""
SEGMENT_CLASSES = Pass("segments' classes", pixel_bytes=90, reads_input=False)


def classifying_pass(raster: Raster, features: int, classes: int, sigmas: Sequence[float], by_segment: bool) -> Pass:
    halo = reach(sigmas)
    part = (PART[0] + 2 * halo) * (PART[1] + 2 * halo) * (8 * features + classes + raster.pixel_bytes + 60)
    return Pass("classify", halo=halo, pixel_bytes=110 if by_segment else 32, task_bytes=part)


class ClassTotals(NamedTuple):
    pixels: np.ndarray
    ground: np.ndarray
    """The area in steps of `Ruler.area_step`, where pixels differ in area."""
    probes: np.ndarray
    """How many pixels were compared with the examples, and how many lay far outside their range."""

    def merged(self, other: ClassTotals) -> ClassTotals:
        return ClassTotals(*map(np.add, self, other))

    def areas(self, grid: Grid) -> np.ndarray:
        ruler = Ruler(grid)
        return self.pixels * ruler.pixel_areas(0, 0) if ruler.uniform else self.ground * ruler.area_step


@dataclass(frozen=True)
class Classifier:
    raster: Raster
    grid: Grid
    calibration: Calibration
    axes: SpectralAxes
    ranges: np.ndarray
    """The least and greatest place of the examples on each axis."""
    sigmas: Sequence[float]
    forest: Forest
    codes: np.ndarray

    @property
    def layers(self) -> dict[str, Layer]:
        return {
            "classified": Layer(label_dtype(self.codes.max()), "class, as in the examples", "classes"),
            "confidence": Layer(np.float32, "the share of the votes that went to the class"),
        }

    def by_pixel(self, task: Pass) -> Job[ClassTotals]:
        return (yield task.doing(self._paint_pixels, ClassTotals.merged, self.layers, publish=True)).summary

    def by_segment(self, task: Pass, segments: Scene) -> Job[ClassTotals]:
        """Tiles count each segment's pixels by class. The workers sort those by segment, and tell each tile."""
        store = (yield Pass("classify", reduces=True)).records
        counted = yield task.doing(partial(self._count, segments, store), np.add, {"indices": Layer(np.uint8)})
        parts = yield from partition("votes", FromTiles(store.beside("votes"), partial(load_slabs, store), _majorities))
        outcomes = store.folder / "majorities"
        yield reduce_tasks("votes", partial(_send_to_tiles, parts, outcomes), parts.count)
        paint = partial(self._paint_segments, segments, counted.arrays["indices"], store.tiling, outcomes)
        totals = (yield SEGMENT_CLASSES.doing(paint, ClassTotals.merged, self.layers, publish=True)).summary
        return totals._replace(probes=counted.summary)

    def _classify(self, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pixel's index among the classes and its number of votes, and the tile's probes."""
        halo, probes = reach(self.sigmas), np.zeros(2, np.int64)
        block = self.raster.around(tile, halo)
        indices, votes = np.full(tile.shape, NO_CLASS, np.uint8), np.zeros(tile.shape, np.uint8)
        for part in Tiling(tile.shape, PART):
            core = part.shifted(tile.top, tile.left)
            if (valid := block.valid[core.inside(block.window)]).any():
                near = block.crop(core.grown(halo).overlap(block.window))
                roots = self.calibration.roots(near.values)
                features = self.axes.of_pixels(roots, near.valid, self.sigmas, core.inside(near.window))
                best, most = winners(self.forest.votes(features, valid))
                np.copyto(indices[part.slices], best.reshape(part.shape), where=valid)
                votes[part.slices] = most.reshape(part.shape)
                probes += self._probe(Block(features.reshape(-1, *part.shape), valid, core))
        return indices, votes, probes

    def _probe(self, features: Block) -> tuple[int, int]:
        """A pixel is far outside the examples' range on an axis if it is more than that range away."""
        lattice = tuple(slice(-start % PROBE_SPACING, None, PROBE_SPACING) for start in features.window[:2])
        places, (lows, highs) = features.values[: len(self.ranges), *lattice][:, features.valid[lattice]], self.ranges.T
        far = (2 * lows - highs > places.T) | (2 * highs - lows < places.T)
        return len(far), int(far.any(axis=1).sum())

    def _paint_pixels(self, tile: Window) -> TileResult:
        indices, votes, probes = self._classify(tile)
        return self._painted(tile, indices, votes / np.float32(len(self.forest.roots)), probes)

    def _painted(self, tile: Window, indices: np.ndarray, confidence: np.ndarray, probes: np.ndarray) -> TileResult:
        layer, count, ruler = self.layers["classified"], len(self.codes), Ruler(self.grid)
        codes = np.full(NO_CLASS + 1, layer.nodata, layer.dtype)
        codes[:count], confidence[indices == NO_CLASS] = self.codes, np.nan
        ground = np.zeros(count, np.int64) if ruler.uniform else ruler.steps_by_label(indices, tile, count)
        totals = ClassTotals(np.bincount(indices.reshape(-1), minlength=count)[:count], ground, probes)
        return TileResult({"classified": codes.take(indices), "confidence": confidence}, totals)

    def _count(self, segments: Scene, store: Records, tile: Window) -> TileResult:
        indices, _, probes = self._classify(tile)
        inside, ids = _members(segments, indices, tile)
        pairs = Pairs.of(ids, indices[inside])
        rows = {"key": pairs.true, "index": pairs.found, "pixels": pairs.counts}
        rows["tile"] = np.full(len(pairs.true), store.tiling.number(tile))
        save_slabs(store, tile, (take(rows, slab) for slab in slabs(len(pairs.true))))
        return TileResult({"indices": indices}, probes)

    def _paint_segments(
        self, segments: Scene, by_pixel: ChunkedArray, tiling: Tiling, outcomes: Folder, tile: Window
    ) -> TileResult:
        inside, ids = _members(segments, by_pixel.values(tile)[0], tile)
        indices, confidence = np.full(tile.shape, NO_CLASS, np.uint8), np.zeros(tile.shape, np.float32)
        if len(ids):
            rows = stack(list(_outcomes_in(outcomes / str(tiling.number(tile)))))
            order = np.argsort(rows["key"])
            places = order[np.searchsorted(rows["key"][order], ids)]
            indices[inside], confidence[inside] = rows["index"][places], rows["share"][places]
        return self._painted(tile, indices, confidence, np.zeros(2, np.int64))


def _members(segments: Scene, indices: np.ndarray, tile: Window) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that have both a class and a segment, and the ids of their segments."""
    block = segments.raster.read(tile)
    inside = block.valid & (block.values[0] != 0) & (indices != NO_CLASS)
    require_whole(ids := block.values[0][inside], segments.name)
    return inside, ids.astype(np.int64)


def _majorities(rows: Rows) -> Rows:
    """For each row of some whole segments, the class that has most of the segment's pixels. A tie goes to the first."""
    segments = np.cumsum(np.diff(rows["key"], prepend=rows["key"][0]) != 0)
    pixels = np.zeros((segments[-1] + 1, rows["index"].max() + 1), np.int64)
    np.add.at(pixels, (segments, rows["index"]), rows["pixels"])
    best, share = pixels.argmax(axis=1).astype(np.uint8), (pixels.max(axis=1) / pixels.sum(axis=1)).astype(np.float32)
    return {"key": rows["key"], "tile": rows["tile"], "index": best[segments], "share": share[segments]}


def _send_to_tiles(parts: Parts, outcomes: Folder, number: int) -> None:
    for serial, rows in enumerate(parts.built(number)):
        for tile in np.unique(rows["tile"]).tolist():
            (outcomes / str(tile)).put(f"{number}-{serial}", pack(take(rows, rows["tile"] == tile)))


def _outcomes_in(folder: Folder) -> Iterator[Rows]:
    return (unpack(folder.get(name) or b"") for name in folder.names() if name[0] != ".")
