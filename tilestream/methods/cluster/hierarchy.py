"""Growing the tree of clusters: first split at histogram valleys, and then between shoulders, by two Gaussians."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from tilestream.methods.cluster.coarsening import covariance_of
from tilestream.methods.cluster.counting import MAX_CELLS, Cells, masks
from tilestream.methods.cluster.gaussian_split import Pair, log_density
from tilestream.methods.cluster.mixture import refined
from tilestream.methods.cluster.pca import principal_axes
from tilestream.methods.cluster.tree import MAX_CLUSTERS, ClusterNode, Origin
from tilestream.methods.cluster.valleys import DETAILS, Division, ProjectedCells, attach_loose_cells

Form = Literal["full", "valleys", "flat"]

MAX_STAGES = 24
GROWTH_BYTES = (400 + 16 * MAX_STAGES) * 2 * MAX_CELLS
"""A grid with its neighbours, and the cells again at every stage, for both histograms."""
MIN_PIXELS = 12
SURE_PIXELS = 50
"""The smallest cluster counts as no more pixels than this, so that a larger scene does not give more clusters."""
UNRESOLVED = 0.02
"""A cluster with this share of its pixels in one cell may be several that the cells are too large to separate."""
CHANCE_GAIN = 40
"""In nats: more than a second Gaussian gains from noise."""
SLICING_GAIN = 0.02
"""In nats per pixel and axis: about what a second Gaussian gains on any piece that was cut from a slope."""
APART = 5
"""Gaussians this many deviations apart are two clusters. The halves of one uniform shape lie 3 or 4 apart."""
EVEN = 0.3
"""Parts whose log densities deviate by less than this are slices of one cluster."""
LARGEST = 1 / 6
"""The share of the pixels above which `ClusterTree.halve` divides a cluster."""


@dataclass(frozen=True)
class SplitRules:
    form: Form
    separability: float
    gain: float
    min_share: float
    detail: int | None
    rotate: bool


@dataclass
class _Branch:
    histogram: Cells
    """Its own cells, sorted. After `ClusterTree.mix`, this is true only of the root and the leaves."""
    origin: Origin
    separability: float
    detail: int
    dimension: int
    children: list[_Branch] = field(default_factory=list)
    finer: Cells | None = None
    """The same pixels in smaller cells, if they were counted again."""

    @property
    def cells(self) -> Cells:
        return self.finer or self.histogram

    def leaves(self) -> Iterator[_Branch]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()

    def pruned(self) -> list[_Branch]:
        """Its children without the leaves that have no cells. An only child takes its parent's place."""
        kept = []
        for child in self.children:
            if child.children:
                child.children = child.pruned()
                kept += [child] if len(child.children) > 1 else child.children
            elif child.histogram.keys.size:
                kept.append(child)
        return kept


class CellMap(NamedTuple):
    """The node to which each cell of one size belongs."""

    doublings: int
    keys: np.ndarray
    nodes: np.ndarray


class ClusterTree:
    """The cluster tree of a sorted histogram. A cluster whose cells are too large waits for finer ones."""

    def __init__(self, cells: Cells, rules: SplitRules) -> None:
        self.rules, self.room = rules, MAX_CLUSTERS - 1
        self.unit = _pixels_to_a_count(cells.counts, rules.min_share)
        total = cells.counts.sum() / self.unit
        self.min_count, self.min_gain = max(MIN_PIXELS, rules.min_share * total), max(CHANCE_GAIN, rules.gain * total)
        self.root = _Branch(cells, "scene", 0.0, 1, cells.axes)
        self.waiting: list[tuple[_Branch, int]] = []
        self._along_valleys(self.root, 0, may_wait=cells.doublings > 0)

    def unresolved(self) -> Cells | None:
        """The cells whose pixels should be counted again, if there are any."""
        parts = [branch.histogram for branch, _ in self.waiting]
        return reduce(Cells.merged, parts) if parts else None

    def refine(self, finer: Cells) -> None:
        """Continue with the finer histogram of the pixels in the unresolved cells."""
        finer = finer.in_order()
        # Fewer pixels may fit in smaller cells, and never need larger ones.
        homes = finer.keys & masks(finer.axes)[self.root.histogram.doublings]
        for branch, stage in self.waiting:
            branch.finer = finer.part(np.isin(homes, branch.histogram.keys))
            self._along_valleys(branch, stage, may_wait=False)

    def halve(self) -> None:
        """Halve each large leaf across its first axis, for the neighbour test: several classes can make one peak."""
        queue = list(self.root.leaves())
        for leaf in queue:
            places, counts = leaf.cells.places(), leaf.cells.counts
            if self.room > 0 and counts.sum() > LARGEST * self.root.histogram.counts.sum():
                along = places @ principal_axes(covariance_of(places, counts))[1][0]
                labels, view = (along > np.average(along, weights=counts)).astype(int), self._view(leaf)
                if np.bincount(labels, view.counts, 2).min() >= self.min_count:
                    self._divide(leaf, view.judged(labels, view.side(DETAILS[2])), ["half"] * 2)
                    queue += leaf.children

    def mix(self) -> None:
        """Reassign the cells among the leaves, with a Gaussian mixture for each size of cell."""
        for leaves in self._leaves_by_cell_size().values():
            parts = [leaf.histogram for leaf in leaves]
            keys, counts = np.concatenate([one.keys for one in parts]), np.concatenate([one.counts for one in parts])
            cells = parts[0]._replace(keys=keys, counts=counts)
            labels = np.repeat(np.arange(len(parts)), [one.keys.size for one in parts])
            labels = refined(cells.places(), self._counts(cells), labels, self.min_count)
            for number, leaf in enumerate(leaves):
                leaf.histogram = cells.part(labels == number).in_order()
        self.root.children = self.root.pruned()

    def tree(self) -> tuple[list[ClusterNode], list[CellMap]]:
        """The nodes, stage by stage, and their cells. A second map divides the cells that the first leaves at 0."""
        queue: list[tuple[_Branch, int | None]] = [(self.root, None)]
        for number, (branch, _) in enumerate(queue):
            queue += [(child, number) for child in branch.children]
        numbers, coarse = {id(branch): number for number, (branch, _) in enumerate(queue)}, self.root.histogram
        charts: list[CellMap] = []
        for doublings, leaves in {coarse.doublings: [], **self._leaves_by_cell_size()}.items():
            keys = coarse.keys if not charts else np.sort(np.concatenate([leaf.histogram.keys for leaf in leaves]))
            charts.append(CellMap(doublings, keys, np.zeros(keys.size, np.uint16)))
            for leaf in leaves:
                charts[-1].nodes[np.searchsorted(keys, leaf.histogram.keys)] = numbers[id(leaf)]
        return [_node(branch, parent) for branch, parent in queue], charts

    def _leaves_by_cell_size(self) -> dict[int, list[_Branch]]:
        groups: dict[int, list[_Branch]] = {}
        for leaf in self.root.leaves():
            groups.setdefault(leaf.histogram.doublings, []).append(leaf)
        return groups

    def _along_valleys(self, branch: _Branch, stage: int, may_wait: bool) -> None:
        if not self._has_room(branch, stage):
            return
        flat, counts = self.rules.form == "flat", self._counts(branch.cells)
        bound = np.inf if flat else self.rules.separability
        if division := self._view(branch).divided(self.min_count, bound, self.rules.detail):
            self._divide(branch, *_pool_poorly_separated(self._whole(branch, division), bound))
            for child in [] if flat else branch.children:
                self._along_valleys(child, stage + 1, may_wait)
        elif may_wait and counts.max() >= max(self.min_count, UNRESOLVED * counts.sum()):
            self.waiting.append((branch, stage))
        elif self.rules.form == "full":
            self._between_shoulders(branch, stage)

    def _whole(self, branch: _Branch, division: Division) -> Division:
        """The largest parts for which there is room, with every other cell given to the nearest of them."""
        sizes = np.bincount(division.labels + 1, branch.cells.counts)[1:]
        kept = np.argsort(-sizes, kind="stable")[: self.room + 1]
        parts = np.full(sizes.size + 1, -1)
        parts[kept] = np.arange(kept.size)
        labels = attach_loose_cells(branch.cells.places(), parts[division.labels])
        return division._replace(labels=labels, separabilities=division.separabilities[kept])

    def _between_shoulders(self, branch: _Branch, stage: int) -> None:
        if not self._has_room(branch, stage) or (pair := self._pair(branch.cells)) is None:
            return
        room, labels = self.room, pair.labels(branch.cells.places())
        self._divide(branch, self._view(branch).judged(labels, pair.side), ["shoulder"] * 2)
        for child in branch.children:
            self._between_shoulders(child, stage + 1)
        # Two Gaussians also fit a ribbon or a plateau better than one, but then all the pieces are equally dense.
        if pair.gaussians.distance() < APART and _unevenness([leaf.cells for leaf in branch.leaves()]) < EVEN:
            branch.children, self.room = [], room

    def _pair(self, cells: Cells) -> Pair | None:
        """Two Gaussians for these cells, if they gain enough."""
        places, counts = cells.places(), self._counts(cells)
        for _ in range(4):
            pair = Pair.of(places, counts)
            if pair.gain < max(self.min_gain / counts.sum(), SLICING_GAIN * cells.axes):
                break
            labels = pair.labels(places)
            sizes = np.bincount(labels, counts, 2)
            if sizes.min() >= self.min_count:
                return pair
            # One Gaussian went to a few outliers, which must not hide what the others hold.
            places, counts = places[labels == sizes.argmax()], counts[labels == sizes.argmax()]
        return None

    def _counts(self, cells: Cells) -> np.ndarray:
        return cells.counts / self.unit

    def _has_room(self, branch: _Branch, stage: int) -> bool:
        return self.room > 0 and stage < MAX_STAGES and self._counts(branch.cells).sum() >= 2 * self.min_count

    def _view(self, branch: _Branch) -> ProjectedCells:
        return ProjectedCells.of(branch.cells.places(), self._counts(branch.cells), self.rules.rotate)

    def _divide(self, branch: _Branch, division: Division, origins: list[Origin]) -> None:
        self.room -= len(origins) - 1
        branch.children = [
            _Branch(branch.cells.part(division.labels == part), origin, float(separability), *division[2:])
            for part, (origin, separability) in enumerate(zip(origins, division.separabilities, strict=True))
        ]


def _pixels_to_a_count(counts: np.ndarray, min_share: float) -> float:
    """How many pixels make one independent observation, by which counting noise is judged."""
    # Real data has cells with a single pixel at its fringe. If there are none, the pixels are duplicates.
    copies = counts.min() if counts.size >= 64 and counts.max() >= 8 * counts.min() else 1
    return float(max(copies, counts.sum() * min_share / SURE_PIXELS))


def _pool_poorly_separated(division: Division, bound: float) -> tuple[Division, list[Origin]]:
    """The well separated parts, and after them all the others as one."""
    good = division.separabilities < bound
    origins: list[Origin] = ["valley"] * int(good.sum())
    if good.all():
        return division, origins
    separabilities = np.append(division.separabilities[good], division.separabilities[~good].mean())
    parts = np.where(good, np.cumsum(good) - 1, len(origins))
    return division._replace(labels=parts[division.labels], separabilities=separabilities), [*origins, "rest"]


def _unevenness(parts: list[Cells]) -> float:
    densities = [log_density(part.places(), part.counts) for part in parts]
    return float(np.sqrt(np.cov(densities, aweights=[part.counts.sum() for part in parts], bias=True)))


def _node(branch: _Branch, parent: int | None) -> ClusterNode:
    parts = [leaf.histogram for leaf in branch.leaves()]
    pixels = sum(int(cells.counts.sum()) for cells in parts)
    centre = np.sum([cells.counts @ (cells.places() + 0.5) * 2**cells.doublings for cells in parts], axis=0) / pixels
    return ClusterNode(
        parent=parent,
        origin=branch.origin,
        pixels=pixels,
        separability=round(branch.separability, 4),
        detail=branch.detail,
        dimension=branch.dimension,
        centre=tuple(centre.round(2).tolist()),
    )
