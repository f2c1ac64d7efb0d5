"""The histograms of a blurred scene's horizontal strips, gathered from tiles so that no strip is ever held whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from pydantic import BaseModel

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.coast.ifpa import dark_zone, fuse
from tilestream.methods.coast.waterline import count_calm
from tilestream.methods.histogram import EMPTY, Histogram, count_values, merge_histograms
from tilestream.steps.shared.statistics import HISTOGRAM
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

STRIP_BINS = 4096
STRIP_BYTES = 24 * STRIP_BINS

_add = partial(merge_histograms, max_bins=STRIP_BINS)


@dataclass(frozen=True)
class Strips:
    histograms: dict[int, Histogram]
    """By number from the top, for the strips that have a valid pixel."""
    calm: int
    """The number of pixels that hardly differ from the next, before the blur."""

    @cached_property
    def whole(self) -> Histogram:
        return reduce(_add, self.histograms.values(), EMPTY)

    def negated(self) -> Strips:
        turned = {
            number: Histogram(0 - one.highs[::-1], 0 - one.lows[::-1], one.counts[::-1], one.dropped)
            for number, one in self.histograms.items()
        }
        return Strips(turned, self.calm)


class Vote(BaseModel, frozen=True, allow_inf_nan=False):
    """How the strips voted, in the band's own values."""

    intervals: list[tuple[float, float] | None]
    """From the top strip down; None for a strip with no valid pixel."""
    candidates: list[float]
    votes: list[int]
    threshold: float

    @classmethod
    def of(cls, strips: Strips, count: int, candidates: int, trim: float, sign: int) -> Vote:
        zones = {number: dark_zone(one, trim) for number, one in strips.histograms.items()}
        fusion = fuse(np.array(list(zones.values())), candidates)
        shown = {number: (sign * low, sign * high)[::sign] for number, (low, high) in zones.items()}
        return cls(
            intervals=[shown.get(number) for number in range(count)],  # type: ignore[misc]
            candidates=(sign * fusion.candidates)[::sign].tolist(),
            votes=fusion.votes[::sign].tolist(),
            threshold=sign * fusion.threshold,
        )


def strips_pass(sigma: float, count: int) -> Pass:
    return replace(HISTOGRAM, halo=max(blur_radius(sigma), 1), summary_bytes=count * STRIP_BYTES)


def strip_histograms(raster: Raster, sigma: float, count: int) -> Job[Strips]:
    task = strips_pass(sigma, count)
    outcome = yield task.doing(partial(_count, raster, sigma, count, task.halo), _merge)
    return Strips(dict(sorted(outcome.summary.histograms.items())), outcome.summary.calm)


def _count(raster: Raster, sigma: float, count: int, halo: int, tile: Window) -> TileResult:
    block = raster.around(tile, halo)
    rows, cols = tile.inside(block.window)
    levels, valid = blur(block.values[0], block.valid, sigma, cols)[rows], block.valid[rows, cols].copy()
    if raster.dtype.kind != "f" and raster.dtype.itemsize <= 2:
        # Whole levels, as in the paper, can be counted without sorting.
        levels = np.rint(levels, out=levels).astype(raster.dtype)
    histograms = {}
    for number, strip in enumerate(raster.frame.strips(count)):
        part = strip.overlap(tile)
        if part.pixels and valid[own := part.inside(tile)[0]].any():
            histograms[number] = count_values(levels[own], valid[own], STRIP_BINS)
    return TileResult(summary=Strips(histograms, count_calm(block.values[0], block.valid, rows, cols)))


def _merge(first: Strips, second: Strips) -> Strips:
    shared = first.histograms.keys() & second.histograms.keys()
    added = {number: _add(first.histograms[number], second.histograms[number]) for number in shared}
    return Strips(first.histograms | second.histograms | added, first.calm + second.calm)
