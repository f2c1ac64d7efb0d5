"""A sieve filter that removes small patches of land, and then of water, each measured as a whole across seams.

The two are removed in turn, so that an islet in a pond leaves no ring. Water is 8-connected and land 4-connected, as
for the contour. Only regions that border the other class change, so land that nodata cuts off is not flooded. All of it
works on runs of pixels (run-length encoding), of which a real mask has few.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, PassResult, TileResult
from tilestream.geo.ruler import Ruler
from tilestream.joining.seams import Border
from tilestream.methods.labelling import Runs, connect_runs, paint
from tilestream.methods.water.runs import BESIDE, LAND, SURE, UNKNOWN, WATER, coded_runs
from tilestream.steps.shared.regions.components import Labelled, join_regions, position
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.window import Tiling, Window

SIEVING, PAINTING = Pass("sieve", reads_input=False), Pass("water", reads_input=False)
MASK = Layer(np.uint8, "1 for water, 0 for land", "mask")
ENOUGH_SURE = 5000
"""This many certain pixels confirm a body of water of any size, as they would in a small crop of the scene."""


class Split(NamedTuple):
    """A tile before the sieve, as runs of land, water or nodata. They fill it in raster order, row by row."""

    bounds: np.ndarray
    """The pixel at which each starts, counted through the tile, and then the end of the last."""
    codes: np.ndarray
    sure: np.ndarray | None
    """How many of each run's pixels are certainly water."""

    @classmethod
    def of(cls, water: np.ndarray, valid: np.ndarray, sure: np.ndarray | None, window: Window, tile: Window) -> Split:
        """From the mask of a window that reaches a pixel beyond the tile wherever the scene does."""
        bounds, codes = coded_runs(water, valid, sure, *tile.inside(window))
        counts = None if sure is None else np.diff(bounds) * (codes >= SURE)
        return cls(bounds, codes, counts).joined(codes & (BESIDE - 1), tile)

    def joined(self, states: np.ndarray, tile: Window) -> Split:
        """With new states for its runs, merging neighbours that now have the same state."""
        fresh = self.bounds[:-1] % tile.shape[1] == 0
        fresh[1:] |= states[1:] != states[:-1]
        firsts = np.flatnonzero(fresh)
        codes = np.bitwise_or.reduceat(self.codes, firsts) // BESIDE * BESIDE | states[firsts]
        sure = None if self.sure is None else np.add.reduceat(self.sure, firsts, dtype=np.int32)
        return Split(np.append(self.bounds[firsts], self.bounds[-1]), codes, sure)

    def having(self, state: int) -> np.ndarray:
        return self.codes & state != 0

    def spans(self, chosen: np.ndarray, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, starts and stops of some of the runs."""
        rows, starts = np.divmod(self.bounds[:-1][chosen], np.int32(tile.shape[1]))
        return rows, starts, starts + np.diff(self.bounds)[chosen]

    def label(self, state: int, tile: Window, **amounts: np.ndarray) -> Labelled:
        """The regions of land or of water, with their area, and the sum of each amount that is given for every run."""
        chosen = self.having(state)
        rows, starts, stops = self.spans(chosen, tile)
        regions, leaders = connect_runs(rows, starts, stops, np.ones(len(rows), np.uint8), corners=state == WATER)
        first = position(rows[leaders] + tile.top, starts[leaders] + tile.left)
        measures = {"value": np.ones(len(leaders), bool), "first": first}
        found = Labelled(tile, Runs(rows, starts, stops, regions), measures).measuring("area", stops - starts)
        for name, amount in amounts.items():
            found = found.measuring(name, amount[chosen])
        return found

    def land(self, tile: Window) -> Labelled:
        return self.label(LAND, tile, shore=self.having(WATER * BESIDE))


@dataclass(frozen=True)
class WaterSieve:
    min_land: int
    min_water: int
    lakes: bool
    """Whether to keep water that reaches neither the frame nor nodata."""
    min_sure: float = 0
    """The share of a body of water that must be certain, if the rule marks certain pixels."""

    def publish(self, records: Records, ruler: Ruler) -> Job[PassResult]:
        """Publish the mask, from each tile's record of its `split` and the border of its `land`.

        The summary counts the pixels of water, the valid pixels, and the water's area in the ruler's steps.
        """
        land = yield from join_regions(records, 4, partial(_land_border, records))
        label = partial(self._label_water, records, land)
        outcome = yield SIEVING.doing(partial(_survey_water, label), tiling=records.tiling)
        water = yield from join_regions(outcome.records, 8)
        work = partial(_pieced, partial(self._paint, label, water, ruler), records.tiling)
        return (yield PAINTING.doing(work, np.add, {"water": MASK}, publish=True))

    def _label_water(self, records: Records, land: Records, tile: Window) -> tuple[Split, Labelled]:
        """The split once the specks of land have joined the water, and that water's regions."""
        split: Split = records.load(tile).split
        if self.min_land > 1:
            found, states = split.land(tile).made_whole(land), split.codes & (BESIDE - 1)
            specks = (found.measures["area"] < self.min_land) & (found.measures["shore"] > 0)
            states[split.having(LAND)] = np.where(specks, WATER, LAND)[found.runs.regions]
            split = split.joined(states, tile)
        amounts = {"shore": split.having(LAND * BESIDE)}
        if not self.lakes:
            amounts["outlet"] = split.having(UNKNOWN * BESIDE)
        if split.sure is not None:
            amounts["sure"] = split.sure
        return split, split.label(WATER, tile, **amounts)

    def _paint(self, label: _Labeller, water: Records, ruler: Ruler, tile: Window) -> TileResult:
        split, found = label(tile)
        measures = found.made_whole(water).measures
        kept = (measures["area"] >= self.min_water) | (measures["shore"] == 0)
        if not self.lakes:
            kept &= measures["outlet"] > 0
        if split.sure is not None:
            kept &= measures["sure"] >= np.minimum(self.min_sure * measures["area"], ENOUGH_SURE)
        rows, starts, stops = split.spans(split.having(UNKNOWN), tile)
        gaps = Runs(rows, starts, stops, np.zeros(len(rows), np.int32))
        mask = found.paint(kept, paint(gaps, np.array([MASK.nodata]), np.zeros(tile.shape, np.uint8)))
        rows, starts, stops = (part[kept[found.runs.regions]] for part in found.runs[:3])
        area = ruler.run_steps(rows + tile.top, starts + tile.left, stops + tile.left).sum()
        counts = np.array([(stops - starts).sum(), tile.pixels - (gaps.stops - gaps.starts).sum(), area])
        return TileResult({"water": mask}, counts)


_Labeller = Callable[[Window], tuple[Split, Labelled]]


def _pieced(work: Callable[[Window], TileResult], tiling: Tiling, tile: Window) -> TileResult:
    """A tile from the parts that were sieved, which may be smaller. A part counts where its first pixel lies."""
    if (parts := tiling.touching(tile)) == [tile]:
        return work(tile)
    mask, counts = np.empty(tile.shape, np.uint8), np.zeros(3, np.int64)
    for part in parts:
        piece, shared = work(part), part.overlap(tile)
        mask[shared.inside(tile)] = piece.arrays["water"][shared.inside(part)]
        counts = counts + piece.summary * (shared[:2] == part[:2])
    return TileResult({"water": mask}, counts)


def _land_border(records: Records, tile: Window) -> Border:
    return records.load(tile).land


def _survey_water(label: _Labeller, tile: Window) -> TileResult:
    return TileResult(record=label(tile)[1].border())
