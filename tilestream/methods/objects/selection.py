"""Which components of a max-tree are objects (Volkov, Markelov and Bogachev).

A component and those nested around it or in it are versions of one object. Some versions pass the limits on size and
shape, and of those the criterion takes the best.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.objects.component_tree import HEIGHTS

MIN_SURROUNDED = 0.4
"""The share of the ring around an object's box that must be data. In a corner of the scene it is a half."""


@dataclass(frozen=True)
class SelectionRules:
    """Sizes are in pixels, and persistence in grey levels."""

    criterion: str
    min_area: int
    max_area: int
    max_extent: int
    min_elongation: float = 0
    max_elongation: float = math.inf
    min_persistence: int = 0
    min_volume: float = 0
    min_snr: float = -math.inf
    ground: bool = False
    """Whether the ground may pass, as it does when it reaches a threshold that was asked for."""

    def admits(self, shapes: np.ndarray, relief: np.ndarray) -> np.ndarray:
        """Which components pass. One with no step around it is a whole island of data, not an object on it."""
        elongation = (perimeter_elongation if self.criterion == "perimeter" else axis_elongation)(shapes)
        fits = (shapes["rows"] <= self.max_extent) & (shapes["cols"] <= self.max_extent) & (shapes["step"] > 0)
        fits &= self.ground or ~_is_ground(shapes, relief)
        return fits & (elongation >= self.min_elongation) & (elongation <= self.max_elongation)

    def choose(
        self, nodes: np.ndarray, shapes: np.ndarray, passing: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes are objects, and the persistence of every node. `steps` is the height of a grey level at each."""
        parents = nodes["parent"].copy()
        slices = (nodes["height"] - nodes["foot"]) * passing / steps
        persistence = _heaviest_lineage(parents, slices)
        passing = passing & (persistence >= self.min_persistence)
        if self.min_volume:
            passing &= _heaviest_lineage(parents, slices * nodes["area"]) >= self.min_volume
        return _best_apart(parents, np.where(passing, _SCORES[self.criterion](shapes), -np.inf)), persistence


def perimeter_elongation(shapes: np.ndarray) -> np.ndarray:
    """P² / 4πS: 1 for a disc, and 1.273 for a square."""
    return shapes["perimeter"] ** 2 / (4 * np.pi * shapes["area"])


def axis_elongation(shapes: np.ndarray) -> np.ndarray:
    """πA² / 4S, where A is the longest chord: 1 for a disc, and 1.571 for a square."""
    return np.pi * shapes["chord"] ** 2 / (4 * shapes["area"])


def salience(shapes: np.ndarray) -> np.ndarray:
    """The step across the outline, weighted by size and by smoothness.

    The step alone would take the brightest speck on every object, and with size alone a sprawl of noise around it.
    """
    return shapes["step"] * np.sqrt(shapes["area"]) * shapes["hull"] / shapes["perimeter"]


_SCORES = {
    "perimeter": lambda shapes: -perimeter_elongation(shapes),
    "axis": lambda shapes: -axis_elongation(shapes),
    "largest": lambda shapes: shapes["area"],
    "contrast": salience,
}


def count_slices(nodes: np.ndarray) -> np.ndarray:
    """The number of these components, and of their pixels, in the slice at each level: an array of (2, 256)."""
    changes = [
        np.bincount(nodes["foot"], weights, HEIGHTS) - np.bincount(nodes["height"], weights, HEIGHTS)
        for weights in (None, nodes["area"])
    ]
    return np.cumsum(changes, axis=1).astype(np.int64)[:, :-1]


def peak(curve: np.ndarray) -> int:
    """The level at which a curve is highest. Of several, the middle one is the farthest from losing an object."""
    levels = np.flatnonzero(curve == curve.max())
    return int(levels[len(levels) // 2])


@kernel
def _is_ground(shapes: np.ndarray, relief: np.ndarray) -> np.ndarray:
    """Which components are the background itself: the data mostly ends where they do, so nothing surrounds them."""
    hemmed = np.zeros(len(shapes), np.bool_)
    for index in range(len(shapes)):
        shape = shapes[index]
        if shape["cut"]:
            top, left, rows, cols, known = shape["top"], shape["left"], shape["rows"], shape["cols"], 0
            for col in range(left, left + cols):
                known += int(relief[top - 1, col] > 0) + int(relief[top + rows, col] > 0)
            for row in range(top, top + rows):
                known += int(relief[row, left - 1] > 0) + int(relief[row, left + cols] > 0)
            hemmed[index] = known < MIN_SURROUNDED * 2 * (rows + cols)
    return hemmed


@kernel
def _heaviest_lineage(parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each node, the maximum sum of weights along a path from a leaf, through it, to its root."""
    within, around = np.zeros_like(weights), np.zeros_like(weights)
    for index in range(len(parents)):
        within[index] += weights[index]
        parent = parents[index]
        if parent >= 0:
            within[parent] = max(within[parent], within[index])
    for index in range(len(parents) - 1, -1, -1):
        parent = parents[index]
        if parent >= 0:
            around[index] = around[parent] + weights[parent]
    for index in range(len(parents)):
        within[index] += around[index]
    return within


@kernel
def _best_apart(parents: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Take the best node, discard those that overlap it, and repeat; the larger wins a tie.

    That leaves the outermost of the nodes that beat all their descendants, which two sweeps find with no sorting.
    """
    rivals = np.full(len(parents), -np.inf)
    for index in range(len(parents)):
        parent = parents[index]
        if parent >= 0:
            rivals[parent] = max(rivals[parent], rivals[index], scores[index])
    chosen, taken = np.zeros(len(parents), np.bool_), np.zeros(len(parents), np.bool_)
    for index in range(len(parents) - 1, -1, -1):
        covered = parents[index] >= 0 and taken[parents[index]]
        chosen[index] = not covered and scores[index] > -np.inf and scores[index] >= rivals[index]
        taken[index] = covered or chosen[index]
    return chosen
