"""The eigen-space of a covariance, cut into cubes.

Detail n means n cells across the `SPAN` standard deviations of the first axis. Cells are cubes, so axis i has
n · s_i / s_1 levels, and an axis with fewer than two is dropped.
"""

import numpy as np

from tilestream.methods.cluster.counting import Projection, axis_bits

SPAN = 6
FINEST_DETAIL = 255
REACH = 32
"""Cells reach at least this many standard deviations from the mean. Pixels beyond go to the outermost."""


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations along the axes, falling, and the axes as rows, each with its largest entry positive."""
    variances, vectors = np.linalg.eigh(covariance)
    axes = vectors.T[::-1]
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
    return np.sqrt(variances[::-1].clip(0)), axes * signs[:, None]


def dimension(spreads: np.ndarray, side: float, most: int) -> int:
    """How many axes, of these falling standard deviations, have two levels or more in cells of this side."""
    return int(np.clip(np.count_nonzero(SPAN * spreads >= 2 * side), 1, most))


def projection_of(
    mean: np.ndarray, covariance: np.ndarray, units: np.ndarray, spacings: np.ndarray, most: int
) -> Projection:
    """Cubes on at most so many axes. In each band, a level is `units` long, and values lie `spacings` levels apart."""
    spreads, axes = principal_axes(covariance * np.outer(units, units))
    first = spreads[0] or 1.0
    axes = axes[: dimension(spreads, SPAN * first / FINEST_DETAIL, most)]
    middle = 2 ** (axis_bits(len(axes)) - 1)
    grain = _grain(axes, spreads, spacings * units * (covariance.diagonal() > 0))
    # Pixels are counted as finely as a key allows, since a tight cluster is climbed at a detail of its own.
    weights = axes * units / max(REACH * first / middle, grain)
    return Projection(weights, middle + 0.5 - (weights * mean).sum(axis=1))


def _grain(axes: np.ndarray, spreads: np.ndarray, spacings: np.ndarray) -> float:
    """The side of a cell below which the steps between a sensor's values would pass for valleys."""
    alone = float(np.sqrt(axes**2 @ spacings**2).max())
    together = float((np.abs(axes) @ spacings).max())
    # Noise keeps more than a few bands from stepping together, unless some are copies of others.
    copies = spreads[np.count_nonzero(spacings) - 1] < 0.1 * alone
    return together if copies else min(together, 2 * alone)
