"""Principal component analysis (PCA), with the space of the components cut into cubic cells.

Detail n means n cells across the `SPAN` standard deviations of the first axis. Cells are cubes, so axis i has n · s_i /
s_1 levels, and an axis with fewer than two is dropped.
"""

import numpy as np

from tilestream.methods.cluster.counting import Projection, axis_bits

SPAN = 6
FINEST_DETAIL = 255
REACH = 32
"""Cells reach at least this many standard deviations from the mean. Pixels beyond go to the outermost."""


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations along the axes, largest first, and the axes as rows, each with its largest entry > 0."""
    variances, vectors = np.linalg.eigh(covariance)
    axes = vectors.T[::-1]
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
    return np.sqrt(variances[::-1].clip(0)), axes * signs[:, None]


def dimension(spreads: np.ndarray, side: float, limit: int) -> int:
    """How many axes, with these decreasing standard deviations, have two levels or more in cells of this side."""
    return int(np.clip(np.count_nonzero(SPAN * spreads >= 2 * side), 1, limit))


def projection_of(
    mean: np.ndarray, covariance: np.ndarray, units: np.ndarray, spacings: np.ndarray, limit: int
) -> Projection:
    """The PCA projection on up to `limit` axes. In each band a level is `units` long, and values `spacings` apart."""
    spreads, axes = principal_axes(covariance * np.outer(units, units))
    first = spreads[0] or 1.0
    axes = axes[: dimension(spreads, SPAN * first / FINEST_DETAIL, limit)]
    middle = 2 ** (axis_bits(len(axes)) - 1)
    min_side = _min_cell_side(axes, spreads, spacings * units * (covariance.diagonal() > 0))
    # Pixels are counted as finely as a key allows, since a tight cluster is climbed at a detail of its own.
    weights = axes * units / max(REACH * first / middle, min_side)
    return Projection(weights, middle + 0.5 - (weights * mean).sum(axis=1))


def _min_cell_side(axes: np.ndarray, spreads: np.ndarray, spacings: np.ndarray) -> float:
    """The cell side below which the sensor's quantisation steps would look like valleys."""
    alone = float(np.sqrt(axes**2 @ spacings**2).max())
    together = float((np.abs(axes) @ spacings).max())
    # Noise keeps more than a few bands from stepping together, unless some are copies of others.
    copies = spreads[np.count_nonzero(spacings) - 1] < 0.1 * alone
    return together if copies else min(together, 2 * alone)
