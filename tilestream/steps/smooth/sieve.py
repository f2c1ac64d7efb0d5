"""The minimum mapping unit (a sieve filter) across seams.

Each tile resolves what it can, and passes the undecided patches up a tree. Each node joins its children's patches along
the seams and does the same, until the root resolves the last. Their classes are then passed back down.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.seams import NONE, Sides, connect, facing, meeting, numbered_sides, touching
from tilestream.joining.tree import JoinNode, border_pixels, climb, descend
from tilestream.methods import labelling
from tilestream.methods.labelling import Runs
from tilestream.methods.smooth.patches import Patches, absorb, contacts
from tilestream.steps.shared.regions.components import LABEL_BYTES, Labelled
from tilestream.storage.chunks import ChunkedArray, Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Shape, Window


def patches_pass(halo: int) -> Pass:
    """At worst each pixel is a patch of its own."""
    return Pass("patches", halo=max(halo, 1), pixel_bytes=LABEL_BYTES + 182)


def joining_bytes(shape: Shape) -> int:
    """The peak memory of a node on noise, where undecided patches lie several deep along its children's borders."""
    return 1700 * border_pixels(shape)


class _Waiting(NamedTuple):
    """What a part of the scene passes up: its undecided patches, their neighbours, and those along its sides."""

    patches: Patches
    sides: Sides


class _NodePatches(NamedTuple):
    owners: np.ndarray
    """The patch that each of the children's has become part of."""
    starts: np.ndarray
    classes: np.ndarray
    carried: np.ndarray


@dataclass(frozen=True)
class Sieved:
    """A map with its small patches gone. It is small and picklable."""

    draft: ChunkedArray
    records: Records
    verdicts: Records

    def values(self, tile: Window) -> np.ndarray:
        _, pending = self.records.load(tile)
        return labelling.paint(pending, self.verdicts.load(tile), self.draft.values(tile)[0].copy())


@dataclass(frozen=True)
class PatchSieve:
    min_area: int
    connectivity: int

    def applied(self, classes: Raster, halo: int) -> Job[Sieved]:
        """`classes` is unsigned, and has its dtype's maximum where it is not valid."""
        layer = Layer(classes.dtype)
        outcome = yield patches_pass(halo).doing(partial(self._draft, classes), arrays={"draft": layer})
        records = outcome.records
        tree = yield from climb("joining", records.beside("verdicts"), partial(_passed_up, records), self._join)
        return Sieved(outcome.arrays["draft"], records, (yield from descend(tree, _share)))

    def _draft(self, classes: Raster, tile: Window) -> TileResult:
        values, valid, _ = classes.read(tile)
        found = Labelled.of(values[0], valid, tile, connectivity=self.connectivity, background=None)
        runs, (value, area, first) = found.runs, (found.measures[key] for key in ("value", "area", "first"))
        patches = Patches(
            value.astype(np.int64), area, first, *contacts(runs, area < self.min_area, self.connectivity == 8)
        )
        owners, waits, carried, rising = self._settle(patches, labelling.sides(runs, tile.shape))
        late = waits[owners][runs.regions]
        places = np.searchsorted(carried, owners[runs.regions[late]]).astype(np.int32)
        pending = Runs(runs.rows[late], runs.starts[late], runs.stops[late], places)
        return TileResult({"draft": found.paint(value[owners], values[0].copy())}, record=(rising, pending))

    def _join(self, node: JoinNode, children: dict[Window, _Waiting]) -> tuple[_Waiting, _NodePatches]:
        graphs = [child.patches for child in children.values()]
        starts = np.cumsum([0, *(len(graph.areas) for graph in graphs)])
        graphs = [
            graph._replace(pairs=graph.pairs + np.int32(start)) for graph, start in zip(graphs, starts, strict=False)
        ]
        parts = Patches(*map(np.concatenate, zip(*graphs, strict=True)))
        seams, sides = meeting(node, numbered_sides({window: one.sides for window, one in children.items()}, starts))
        things, patches = _united(parts, facing(seams, self.connectivity == 8))
        owners, _, carried, rising = self._settle(patches, [np.append(things, NONE)[side] for side in sides])
        return rising, _NodePatches(owners[things], starts, patches.classes, carried)

    def _settle(self, patches: Patches, sides: Sides) -> tuple[np.ndarray, np.ndarray, np.ndarray, _Waiting]:
        """The owner of each patch, whether it is undecided, the indices that are passed up, and their data."""
        owners, waits, left = absorb(patches, touching(sides), self.min_area)
        sides = [np.append(owners, NONE)[side] for side in sides]
        carried = touching([*sides, left.pairs.reshape(-1)])
        sides = [np.where(side == NONE, NONE, np.searchsorted(carried, side)).astype(np.int32) for side in sides]
        return owners, waits, carried, _Waiting(left.part(carried), sides)


def _united(parts: Patches, links: np.ndarray) -> tuple[np.ndarray, Patches]:
    """Join the parts of one class that face each other. Gives the patch of each part, and those patches."""
    alike = parts.classes[links[0]] == parts.classes[links[1]]
    things, leaders = connect(len(parts.areas), links[:, alike])
    areas, firsts = np.zeros(len(leaders), np.int64), parts.firsts[leaders]
    np.add.at(areas, things, parts.areas)
    np.minimum.at(firsts, things, parts.firsts)
    pairs = things.astype(np.int32)[np.concatenate([parts.pairs, links[:, ~alike].T])]
    lengths = np.pad(parts.lengths, (0, len(pairs) - len(parts.pairs)), constant_values=1)
    return things, Patches(parts.classes[leaders], areas, firsts, np.ascontiguousarray(pairs), lengths)


def _passed_up(records: Records, tile: Window) -> _Waiting:
    return records.load(tile)[0]


def _share(node: JoinNode, kept: _NodePatches, verdicts: np.ndarray | None) -> Iterator[np.ndarray]:
    if verdicts is not None:
        kept.classes[kept.carried] = verdicts
    return (kept.classes[kept.owners[start:stop]] for start, stop in pairwise(kept.starts))
