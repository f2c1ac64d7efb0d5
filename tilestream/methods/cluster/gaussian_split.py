"""Splitting a cluster that has no valley: two Gaussians fitted to its histogram by expectation-maximisation (EM)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.methods.cluster.coarsening import centres, covariance_of, pool
from tilestream.methods.cluster.pca import principal_axes

MAX_POINTS = 3000
MAX_ROUNDS = 30
SETTLED = 2e-4
"""The gain of an iteration, in nats per pixel, below which a fit has converged."""
CELL_BLUR = 1 / 3
"""The variance given to each cell: enough that a Gaussian gains nothing by settling on one row of them."""


class Gaussians(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray, counts: np.ndarray, blur: np.ndarray) -> Gaussians:
        """The best fit to (Gaussian, point) counts, where each point stands for a cloud of covariance `blur`."""
        axes, sums = len(blur), counts @ terms.T
        sizes = sums[:, 0] + 1e-9
        means, products = np.split(sums[:, 1:] / sizes[:, None], [axes], axis=1)
        covariances = products.reshape(-1, axes, axes) - means[:, :, None] * means[:, None] + blur
        return cls(sizes / sizes.sum(), means, covariances)

    def coefficients(self, blur: np.ndarray) -> np.ndarray:
        """The coefficients of a point's terms that give each Gaussian's log density there, up to a constant."""
        precisions = np.linalg.inv(self.covariances)
        linear = np.einsum("gij,gj->gi", precisions, self.means)
        spread = np.linalg.slogdet(self.covariances)[1] + (precisions * blur).sum(axis=(1, 2))
        constant = np.log(self.shares) - (spread + (linear * self.means).sum(axis=1)) / 2
        return np.column_stack([constant, linear, precisions.reshape(len(linear), -1) / -2])

    def explain(self, terms: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The E step: each Gaussian's share of each point, and the total log density there."""
        logs = self.coefficients(blur) @ terms
        highest = logs.max(axis=0)
        heights = np.exp(logs - highest)
        total = heights.sum(axis=0)
        return heights / total, highest + np.log(total)

    def distance(self) -> float:
        """The Mahalanobis distance between the means of two Gaussians, under their pooled covariance."""
        between = self.means[0] - self.means[1]
        return float(np.sqrt(between @ np.linalg.solve(np.tensordot(self.shares, self.covariances, 1), between)))


class Pair(NamedTuple):
    """A cluster as two Gaussians."""

    gaussians: Gaussians
    origin: np.ndarray
    blur: np.ndarray
    gain: float
    """The gain in log-likelihood over one Gaussian, in nats per pixel."""
    side: int
    """The side of the cells on which they were fitted."""

    @classmethod
    def of(cls, places: np.ndarray, counts: np.ndarray) -> Pair:
        whole = covariance_of(places, counts)
        cells, side = pool(places, MAX_POINTS, max(1, int(np.sqrt(whole.diagonal().max()) / 8)))
        points, counts = centres(places, counts, cells), np.bincount(cells, counts) / counts.sum()
        origin = counts @ points
        terms = terms_of(points - origin)
        blur = whole - covariance_of(points, counts) + CELL_BLUR * np.eye(len(whole))
        single, _ = _fit(terms, counts, np.ones((1, len(points)), bool), blur)
        # Starting from the halves on either side of a principal axis needs no random seed.
        halves = principal_axes(whole)[1][:2] @ (points - origin).T > 0
        fits = [_fit(terms, counts, np.array([half, ~half]), blur) for half in halves]
        likelihood, gaussians = max(fits, key=lambda one: one[0])
        return cls(gaussians, origin, blur, likelihood - single, side)

    def labels(self, places: np.ndarray) -> np.ndarray:
        """0 or 1, for the Gaussian that is higher at each place."""
        first, second = self.gaussians.coefficients(self.blur)
        (constant,), linear, square = np.split(second - first, [1, 1 + len(self.origin)])
        centred = places - self.origin
        return (constant + ((centred @ square.reshape(self.blur.shape) + linear) * centred).sum(axis=1) > 0).astype(int)


def log_density(places: np.ndarray, counts: np.ndarray) -> float:
    """The log of the peak density of one Gaussian fitted to these cells, up to a constant."""
    covariance = covariance_of(places, counts) + CELL_BLUR * np.eye(places.shape[1])
    return float(np.log(counts.sum()) - np.linalg.slogdet(covariance)[1] / 2)


def terms_of(points: np.ndarray) -> np.ndarray:
    """1, the coordinates and their products, as (term, point). The logarithm of a Gaussian is linear in these."""
    return np.vstack([np.ones(len(points)), points.T, (points.T[:, None] * points.T).reshape(-1, len(points))])


def _fit(terms: np.ndarray, counts: np.ndarray, belonging: np.ndarray, blur: np.ndarray) -> tuple[float, Gaussians]:
    likelihood = -np.inf
    for _ in range(MAX_ROUNDS):
        gaussians = Gaussians.of(terms, belonging * counts, blur)
        belonging, logs = gaussians.explain(terms, blur)
        former, likelihood = likelihood, float(counts @ logs)
        if likelihood - former < SETTLED:
            break
    return likelihood, gaussians
