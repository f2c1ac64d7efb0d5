"""The pass that draws example pixels and measures them. It reads the scene only around the examples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.methods.classify.features import CONTEXTS, Calibration, ExampleMeasures, reach
from tilestream.methods.classify.sampling import UNCLAIMED, Draw
from tilestream.steps.classify.examples import ExampleCounts, Examples
from tilestream.steps.shared.regions.components import position
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

MAX_SAMPLES = 10_000
MAX_SAMPLE_BYTES = 12 * 10**6
FEATURE_BYTES = 40 * 10**6
"""For the features that meet a tile."""


class Sample(NamedTuple):
    draw: Draw
    measures: ExampleMeasures

    def merged(self, other: Sample, most: int) -> Sample:
        draw = Draw(*map(np.concatenate, zip(self.draw, other.draw, strict=True)))
        measures, kept = map(np.concatenate, zip(self.measures, other.measures, strict=True)), draw.chosen(most)
        return Sample(Draw(*(one[kept] for one in draw)), ExampleMeasures(*(one[kept] for one in measures)))


class Gathered(NamedTuple):
    sample: Sample | None
    counted: ExampleCounts
    codes: np.ndarray
    """Those of all the examples on the scene, whether they could be used or not."""


def _pixel_bytes(bands: int) -> int:
    return 4 * (bands + 1) * (len(CONTEXTS["wide"]) + 1) + 24


def _most(bands: int) -> int:
    return min(MAX_SAMPLES, MAX_SAMPLE_BYTES // _pixel_bytes(bands))


def gathering_pass(bands: int, sigmas: Sequence[float]) -> Pass:
    """At worst every pixel is an example, and they are all sorted."""
    held = _most(bands) * _pixel_bytes(bands)
    return Pass(
        "examples", halo=reach(sigmas), pixel_bytes=170, task_bytes=FEATURE_BYTES + 3 * held, summary_bytes=held
    )


@dataclass(frozen=True)
class Gatherer:
    raster: Raster
    calibration: Calibration
    examples: Examples
    sigmas: Sequence[float]

    def run(self) -> Job[Gathered]:
        task = gathering_pass(self.raster.count, self.sigmas)
        return (yield task.doing(self._visit, partial(_merge, _most(self.raster.count)))).summary

    def _visit(self, tile: Window) -> TileResult:
        found = self.examples.at(tile)
        marked, sample = found.codes != UNCLAIMED, None
        valid = np.zeros_like(marked)
        if marked.any():
            rows, cols = (np.flatnonzero(marked.any(axis=axis)).tolist() for axis in (1, 0))
            box = Window(rows[0], cols[0], rows[-1] + 1, cols[-1] + 1).shifted(tile.top, tile.left)
            block = self.raster.around(box, reach(self.sigmas))
            valid[box.inside(tile)] = block.valid[box.inside(block.window)]
        if (usable := valid & (found.codes >= 0)).any():
            down, across = np.nonzero(usable)
            draw = Draw(found.codes[usable], found.owners[usable], position(down + tile.top, across + tile.left))
            kept = draw.chosen(_most(self.raster.count))
            at = down[kept] + tile.top - block.window.top, across[kept] + tile.left - block.window.left
            measures = ExampleMeasures.of(self.calibration.roots(block.values), block.valid, self.sigmas, at)
            sample = Sample(Draw(*(one[kept] for one in draw)), measures)
        codes = np.unique(found.codes[found.codes >= 0])
        return TileResult(summary=Gathered(sample, self.examples.count(found, valid), codes))


def _merge(most: int, this: Gathered, that: Gathered) -> Gathered:
    sample = this.sample.merged(that.sample, most) if this.sample and that.sample else this.sample or that.sample
    return Gathered(sample, this.counted.merged(that.counted), np.union1d(this.codes, that.codes))
