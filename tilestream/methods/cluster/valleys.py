"""Finding the detail (cell size) at which the valleys of a region's histogram separate it best."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilestream.methods.cluster.coarsening import Landmarks, covariance_of
from tilestream.methods.cluster.hill_climbing import CellGrid
from tilestream.methods.cluster.pca import FINEST_DETAIL, SPAN, dimension, principal_axes

DETAILS = FINEST_DETAIL / np.sqrt(2) ** np.arange(11)[::-1]
"""From 8 to 255."""
MAX_AXES = 4
"""A cell has 3^d - 1 neighbours, and ever fewer pixels."""
MAX_UNASSIGNED = 0.05
"""A detail that leaves more than this share of the pixels on tiny islands is too fine."""
THIN = 4
"""A cloud of cells is thin if it is this many times longer than it is wide."""
ISOLATED = 1e-4
"""A separability so good that no finer detail is tried."""


class Division(NamedTuple):
    labels: np.ndarray
    """The part to which each of the region's cells goes."""
    separabilities: np.ndarray
    detail: int
    dimension: int


class ProjectedCells(NamedTuple):
    """A region's cells along the axes on which it is widest."""

    places: np.ndarray
    counts: np.ndarray
    spreads: np.ndarray
    finest: int
    """The minimum side of a cell, in the histogram's own cells."""

    @classmethod
    def of(cls, places: np.ndarray, counts: np.ndarray, rotate: bool) -> ProjectedCells:
        covariance = covariance_of(places, counts)
        if rotate and len(covariance) > 1:
            spreads, axes = principal_axes(covariance)
            # A rotated grid catches uneven numbers of the histogram's cells, unless its own are larger.
            return cls(np.rint(places @ axes[:MAX_AXES].T).astype(np.int64), counts, spreads, 2)
        order = np.argsort(-covariance.diagonal(), kind="stable")
        return cls(places[:, order[:MAX_AXES]], counts, np.sqrt(covariance.diagonal()[order]), 1)

    def side(self, detail: float) -> int:
        """Sides are whole, so that each cell pools equally many of the histogram's."""
        return max(self.finest, round(SPAN * self.spreads[0] / detail))

    def divided(self, min_count: float, bound: float, detail: int | None = None) -> Division | None:
        """The division with the lowest mean separability, among those with a part whose own is below `bound`."""
        best = None
        for division in self._divisions(min_count, detail):
            found = division.separabilities
            if found.size > 1 and found.min() < bound and (best is None or found.mean() < best.separabilities.mean()):
                best = division
                if found.mean() < ISOLATED:
                    break
        return best

    def judged(self, labels: np.ndarray, side: int) -> Division:
        """A division in two that was made by other means, with its separabilities."""
        side = max(side, self.finest)
        grid, cells = self._grid(side)
        votes = [np.bincount(cells, self.counts * (labels == part), grid.counts.size) for part in (0, 1)]
        # If one part is outnumbered in every cell, there is no valley at all.
        separabilities = np.ones(len(votes))
        winners = np.where(grid.counts > 0, np.argmax(votes, axis=0), -1)
        if (winners == 0).any() and (winners == 1).any():
            separabilities = grid.separabilities(winners, grid.smoothed()[0])
        return self._division(labels, separabilities, side)

    def _divisions(self, min_count: float, detail: int | None) -> Iterator[Division]:
        for side in dict.fromkeys(self.side(one) for one in ([detail] if detail else DETAILS)):
            grid, cells = self._grid(side)
            labels, separabilities = grid.clusters(min_count)
            if not detail and grid.counts[labels < 0].sum() > MAX_UNASSIGNED * grid.counts.sum():
                return
            yield self._division(labels[cells], separabilities, side)

    def _grid(self, side: int) -> tuple[CellGrid, np.ndarray]:
        places = self.places[:, : dimension(self.spreads, side, MAX_AXES)] // side
        if places.shape[1] > 2 and self.spreads[0] < THIN * self.spreads[1]:
            return CellGrid.of(places, self.counts)
        # A flat or thin cloud has no path around a cell that is empty by chance, so empty neighbours are included.
        step = np.eye(1, places.shape[1], dtype=np.int64)
        counts = np.pad(self.counts, (0, 2 * len(places)))
        grid, cells = CellGrid.of(np.vstack([places, places - step, places + step]), counts)
        return grid, cells[: len(places)]

    def _division(self, labels: np.ndarray, separabilities: np.ndarray, side: int) -> Division:
        detail = max(1, round(SPAN * self.spreads[0] / side))
        return Division(labels, separabilities, detail, dimension(self.spreads, side, MAX_AXES))


def attach_loose_cells(places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The labels with each -1 replaced by that of the nearest cluster."""
    unassigned, labels = labels < 0, labels.copy()
    if unassigned.any():
        labels[unassigned] = Landmarks.of(places[~unassigned], labels[~unassigned]).nearest(places[unassigned])
    return labels
