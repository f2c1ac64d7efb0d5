"""From histogram cells back to pixels: their labels, the labels' neighbours, and the finished map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.methods.cluster.counting import Lookup, Projection
from tilestream.methods.cluster.moments import LabelSums
from tilestream.methods.cluster.neighbours import APART, count_pairs
from tilestream.methods.cluster.scales import BandScales
from tilestream.methods.majority import majority
from tilestream.reading.scene import Scene
from tilestream.steps.cluster.pixels import by_pixel
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.storage.chunks import ChunkedArray, Layer, label_dtype
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

SPECTRA, NEIGHBOURS = Pass("spectra"), Pass("neighbours", halo=APART, reads_input=False)
DIVIDED = 2**16 - 2
"""The label of a cell whose pixels are to be looked up again, among finer cells."""


def labelling_pass(radius: int) -> Pass:
    return Pass("clusters", halo=radius)


@dataclass(frozen=True)
class SpectralLabeller:
    """Labels pixels by their spectra alone."""

    levels: Raster
    projection: Projection
    lookups: Sequence[Lookup]
    clusters: int

    @property
    def layer(self) -> Layer:
        return Layer(label_dtype(self.clusters), "spectral cluster, from 1 by falling size; 0 is unassigned", "classes")

    def labels(self, block: Block, tile: Window) -> tuple[np.ndarray, int]:
        """A block's labels, and how many pixels of the tile inside it fell in unknown cells."""
        window = block.window
        labels, unknown = np.full(window.pixels, self.layer.nodata, self.layer.dtype), np.zeros(window.pixels, bool)
        valid = block.valid.reshape(-1)
        for batch, keys in self.projection.batches(by_pixel(block), valid):
            found, unseen = self.lookups[0].label(keys)
            for finer in self.lookups[1:]:
                divided = np.flatnonzero(found == DIVIDED)
                found[divided] = finer.label(keys.take(divided))[0]
            chosen = slice(None) if keys.size == valid[batch].size else valid[batch]
            labels[batch][chosen] = found
            if unseen.any():
                unknown[batch][chosen] = unseen
        return labels.reshape(window.shape), int(np.count_nonzero(unknown.reshape(window.shape)[tile.inside(window)]))

    def cache_labels(self) -> Job[tuple[ChunkedArray, np.ndarray]]:
        """Keep the labels in scratch, and count the pairs of neighbours among them."""
        labels = (yield SPECTRA.doing(partial(_label_tile, self), arrays={"labels": self.layer})).arrays["labels"]
        outcome = yield NEIGHBOURS.doing(partial(_pairs, labels, self.clusters), np.add)
        return labels, outcome.summary


def _label_tile(finder: SpectralLabeller, tile: Window) -> TileResult:
    return TileResult({"labels": finder.labels(finder.levels.read(tile), tile)[0]})


def _pairs(labels: ChunkedArray, clusters: int, tile: Window) -> TileResult:
    window = tile._replace(bottom=tile.bottom + APART, right=tile.right + APART).overlap(labels.frame)
    return TileResult(summary=count_pairs(labels.values(window)[0], tile.inside(window), clusters))


class CachedLabels(NamedTuple):
    """The labels that a fit saved, so that they need not be computed again."""

    array: ChunkedArray
    joined: np.ndarray
    """The final label for each of them."""

    def labels(self, window: Window) -> np.ndarray:
        return self.joined.take(self.array.values(window)[0])


class ClusterTotals(NamedTuple):
    """What the labelling finds, for each label from 0."""

    stats: LabelSums
    ground: np.ndarray
    """The area in steps of `Ruler.area_step`, where pixels differ in area."""
    unknown: int
    """The pixels in cells that the model never saw."""

    def merged(self, other: ClusterTotals) -> ClusterTotals:
        return ClusterTotals(self.stats.merged(other.stats), self.ground + other.ground, self.unknown + other.unknown)

    def spectra(self, scales: BandScales) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations in stored values, as (cluster, band), without the unassigned."""
        _, means, deviations = self.stats.statistics()
        return scales.lows + means[1:] * scales.steps, deviations[1:] * scales.steps

    def areas(self, grid: Grid) -> np.ndarray:
        ruler = Ruler(grid)
        return self.stats.statistics()[0] * ruler.pixel_areas(0, 0) if ruler.uniform else self.ground * ruler.area_step


@dataclass(frozen=True)
class Labeller:
    finder: SpectralLabeller
    cached: CachedLabels | None
    radius: int
    grid: Grid

    def publish(self, scene: Scene) -> Job[ClusterTotals]:
        arrays = {"clusters": self.finder.layer}
        outcome = yield labelling_pass(self.radius).doing(self, ClusterTotals.merged, arrays, publish=True)
        if not outcome.summary.stats.sums.any():
            raise no_valid_pixel(scene)
        return outcome.summary

    def __call__(self, tile: Window) -> TileResult:
        levels, count = self.finder.levels, self.finder.clusters + 1
        window = tile.grown(self.radius).overlap(levels.frame)
        block = levels.read(tile if self.cached else window)
        labels, unknown = (self.cached.labels(window), 0) if self.cached else self.finder.labels(block, tile)
        if self.radius:
            # A pixel's own label gets as many votes as a row of its window, which preserves corners and thin strips.
            valid = labels != self.finder.layer.nodata
            labels = majority(labels, valid, self.radius, own_votes=2 * self.radius + 1)[tile.inside(window)]
        flat, ruler = labels.reshape(-1), Ruler(self.grid)
        ground = np.zeros(count, np.int64) if ruler.uniform else ruler.steps_by_label(flat, tile, count)
        return TileResult(
            {"clusters": labels}, ClusterTotals(LabelSums.of(by_pixel(block.crop(tile)), flat, count), ground, unknown)
        )
