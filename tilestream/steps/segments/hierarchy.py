"""Region merging across tiles. Each merge is made in the smallest part of the scene that can decide it.

A tile merges its watershed basins, and passes up the regions that it had to freeze because they depend on pixels
outside it. A node of the tree joins its children's regions along the seams and does the same, until nothing is frozen
at the root. Each keeps its merges, so that the segments at any grade (quantised cost) can be passed back down.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.seams import NONE, connect, meeting
from tilestream.joining.tree import JoinNode, JoinTree, climb, descend
from tilestream.methods.segments import relief, watershed
from tilestream.methods.segments.merging import (
    GRADES,
    STRENGTH,
    URGENT_GRADES,
    RegionGraph,
    RegionMerges,
    contract,
    merge,
    roots,
)
from tilestream.steps.shared.regions.components import Labelled
from tilestream.storage.chunks import ChunkedArray, Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

HALO = watershed.HALO + relief.REACH
_REGION = 3


class MergeCounts(NamedTuple):
    """Totals for a part of the scene."""

    pixels: int
    basins: int
    merges: np.ndarray
    """How many there are of each grade."""
    shortfalls: np.ndarray
    """For each size, the pixels by which islands in nodata fall short of it. They still count as segments."""

    def merged(self, other: MergeCounts) -> MergeCounts:
        return MergeCounts(*(this + that for this, that in zip(self, other, strict=True)))  # type: ignore[operator]

    def grades(self, sizes: Sequence[int]) -> list[int]:
        """For each size, the lowest grade at which the number of segments is nearest to what it asks for."""
        counts = (self.basins - self.merges.cumsum())[URGENT_GRADES - 1 :]
        wanted = (self.pixels + self.shortfalls) / sizes
        return [URGENT_GRADES - 1 + int(np.abs(counts - one).argmin()) for one in wanted]


class _Frozen(NamedTuple):
    """What a part passes up."""

    graph: RegionGraph
    names: np.ndarray
    """A number for each region that no other in the scene has."""
    sides: list[np.ndarray]
    """For each pixel along the top, bottom, left and right: the boundary beyond the last two, and then the _REGION."""
    totals: MergeCounts


class _NodeMerges(NamedTuple):
    merges: RegionMerges
    names: np.ndarray
    frozen: np.ndarray

    def segments(self, grades: Sequence[int], told: np.ndarray | None) -> np.ndarray:
        """(grade, region): the name of the segment that each region is in, given those of the frozen ones."""
        names = np.tile(self.names, (len(grades), 1))
        if told is not None:
            names[:, self.frozen] = told
        return np.stack([own[roots(self.merges, grade)] for own, grade in zip(names, grades, strict=True)])


def merging_pass(raster: Raster, levels: int) -> Pass:
    return Pass("merging", halo=HALO, pixel_bytes=130 + 2 * raster.pixel_bytes + 4 * levels)


@dataclass(frozen=True)
class Merger:
    raster: Raster
    ranges: Sequence[relief.Range]
    sizes: Sequence[int]
    min_area: int

    def run(self) -> Job[Hierarchy]:
        tiles = yield merging_pass(self.raster, len(self.sizes)).doing(
            self._in_tile, arrays={"basins": Layer(np.int32)}
        )
        tree = yield from climb("merging", tiles.records.beside("tree"), partial(_frozen, tiles.records), self._in_node)
        return Hierarchy(tiles.arrays["basins"], tiles.records, tree)

    def _in_tile(self, tile: Window) -> TileResult:
        values, valid, _ = self.raster.padded(tile.grown(HALO))
        core = slice(relief.REACH - 1, 1 - relief.REACH)
        heights = relief.relief(values, valid, self.ranges)[core, core].copy()
        labels, graph, below, beside = watershed.find_basins(heights, tile.top, tile.left)
        edges = (below, labels[0]), (below, labels[-1]), (beside, labels[:, 0]), (beside, labels[:, -1])
        seams = JoinNode.of(tile, self.raster.shape).seams
        sides = [np.column_stack(edge)[: None if seam else 0] for edge, seam in zip(edges, seams, strict=True)]
        names = tile.top * self.raster.shape[1] + tile.left * tile.shape[0] + np.arange(len(graph.sizes))
        totals = MergeCounts(int(graph.sizes.sum()), len(names), np.zeros(GRADES, int), np.zeros(len(self.sizes), int))
        return TileResult({"basins": labels}, record=self._merged(_Frozen(graph, names, sides, totals)))

    def _in_node(self, node: JoinNode, children: dict[Window, _Frozen]) -> tuple[_Frozen, tuple]:
        starts = np.cumsum([0, *(len(child.names) for child in children.values())])
        joined, regions = _joined(node, children, starts)
        rising, kept = self._merged(joined)
        return rising, (kept, regions, starts)

    def _merged(self, part: _Frozen) -> tuple[_Frozen, _NodeMerges]:
        frozen = np.zeros(len(part.names) + 1, bool)
        frozen[np.concatenate(part.sides)[:, _REGION]] = True
        frozen = frozen[:NONE]
        merges = merge(part.graph, frozen, self.min_area)
        wholes = roots(merges)
        rising = np.where(frozen, frozen.cumsum() - 1, NONE)[wholes]
        islands = np.bincount(wholes, part.graph.sizes * (rising == NONE)).astype(np.int64)
        shortfalls = np.subtract.outer(self.sizes, islands[islands > 0]).clip(0).sum(axis=1)
        totals = MergeCounts(0, 0, np.bincount(merges.grades, minlength=GRADES)[:GRADES], shortfalls).merged(
            part.totals
        )
        graph = contract(part.graph, rising, int(frozen.sum()))
        sides = _renumbered(part.sides, rising)
        return _Frozen(graph, part.names[frozen], sides, totals), _NodeMerges(merges, part.names, frozen)


@dataclass(frozen=True)
class Hierarchy:
    basins: ChunkedArray
    tiles: Records
    tree: JoinTree

    @property
    def totals(self) -> MergeCounts:
        return self.tree.top.totals

    def cut(self, grades: Sequence[int]) -> Job[list[Level]]:
        told = yield from descend(self.tree, partial(_share, grades))
        return [Level(self.basins, self.tiles, told, grade, number) for number, grade in enumerate(grades)]


@dataclass(frozen=True)
class Level:
    """The segments at one grade."""

    basins: ChunkedArray
    tiles: Records
    told: Records
    grade: int
    number: int

    def at(self, tile: Window) -> Labelled:
        """A tile's parts of segments, with their names as values."""
        names = self.tiles.load(tile)[1].segments([self.grade], self.told.load(tile)[[self.number]])
        labels = self.basins.values(tile)[0]
        return Labelled.of(np.append(names, NONE)[labels], labels != NONE, tile, connectivity=4, background=None)


def _frozen(tiles: Records, tile: Window) -> _Frozen:
    return tiles.load(tile)[0]


def _joined(node: JoinNode, children: dict[Window, _Frozen], starts: np.ndarray) -> tuple[_Frozen, np.ndarray]:
    """Join the children into one part, uniting the basins that seams cut. Also returns where each region went."""
    parts = list(children.values())
    numbers = [np.arange(start, stop, dtype=np.int32) for start, stop in pairwise(starts)]
    sides = {child: _renumbered(one.sides, own) for child, one, own in zip(children, parts, numbers, strict=True)}
    seams, outermost = meeting(node, sides)
    facing = np.concatenate([np.empty((0, 5), int), *(np.c_[near, far[:, _REGION]] for near, far in seams)])
    facing = facing[(facing[:, _REGION:] != NONE).all(axis=1)]
    regions, leaders = connect(starts[-1], facing[facing[:, STRENGTH] == watershed.SAME_BASIN, _REGION:].T)
    graph = RegionGraph(
        np.concatenate([one.graph.sizes for one in parts]),
        np.concatenate([*(own[one.graph.ends] for one, own in zip(parts, numbers, strict=True)), facing[:, _REGION:]]),
        np.concatenate([*(one.graph.boundaries for one in parts), facing[:, :_REGION]]),
    )
    names = np.concatenate([one.names for one in parts])[leaders]
    totals = reduce(MergeCounts.merged, (one.totals for one in parts))
    totals = totals._replace(basins=totals.basins - len(regions) + len(leaders))
    return _Frozen(contract(graph, regions, len(leaders)), names, _renumbered(outermost, regions), totals), regions


def _renumbered(sides: Sequence[np.ndarray], numbers: np.ndarray) -> list[np.ndarray]:
    numbers = np.append(numbers, NONE)
    return [np.column_stack([side[:, :_REGION], numbers[side[:, _REGION]]]) for side in sides]


def _share(grades: Sequence[int], node: JoinNode, own: tuple, told: np.ndarray | None) -> Iterator[np.ndarray]:
    kept, regions, starts = own
    names = kept.segments(grades, told)
    return (names[:, regions[start:stop]] for start, stop in pairwise(starts))
