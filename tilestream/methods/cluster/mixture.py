"""A Gaussian mixture model with one Gaussian per cluster, fitted to the histogram.

Splitting in two puts a border where two Gaussians had to stand for many classes. The mixture moves it to where they
meet. Cells are pooled for speed, but each pool keeps the sums of its cells' terms, so no pixel's position is lost.
"""

import numpy as np

from tilestream.methods.cluster.coarsening import centres, covariance_of, pool
from tilestream.methods.cluster.gaussian_split import CELL_BLUR, Gaussians, terms_of

ROUNDS = 20
MAX_POOLS = 12_000
MAX_ENTRIES = 1_000_000
"""The size limit of a table of Gaussians by pools or cells."""
WIDENING = 0.04
"""Each Gaussian is widened by this share of the overall deviation, so that slivers of one class merge."""
MAX_WIDENING = 0.5
"""But by no more than this share of a typical cluster's, since clouds make the whole far wider than the land."""


def refined(places: np.ndarray, counts: np.ndarray, labels: np.ndarray, min_count: float) -> np.ndarray:
    """Each cell's cluster under the mixture that starts from these labels. One below `min_count` is dropped."""
    parts = int(labels.max()) + 1
    pools, total, lengths = np.empty(len(labels), np.int64), 0, []
    for inside in (labels == part for part in range(parts)):
        own, _ = pool(places[inside], min(MAX_POOLS, MAX_ENTRIES // parts) // parts or 1)
        pools[inside], total = total + own, total + own.max() + 1
        lengths.append(_length(places[inside], counts[inside]))
    typical = np.exp(np.average(np.log(lengths), weights=np.bincount(labels, counts)))
    widening = min(WIDENING * _length(places, counts), MAX_WIDENING * typical)
    terms = terms_of(places - np.average(places, axis=0, weights=counts))
    pooled, sizes = centres(terms.T, counts, pools).T, np.bincount(pools, counts)
    # A cell's pixels are spread evenly over it.
    cell = np.eye(places.shape[1]) / 12
    widened = cell + widening**2 * np.eye(len(cell))
    belonging = np.zeros((parts, total))
    belonging[labels, pools] = 1
    for _ in range(ROUNDS):
        gaussians = Gaussians.of(pooled, belonging * sizes, widened)
        belonging, _ = gaussians.explain(pooled, cell)
    coefficients, batches = (
        gaussians.coefficients(cell),
        np.array_split(terms.T, len(places) * parts // MAX_ENTRIES + 1),
    )

    def likeliest(among: np.ndarray) -> np.ndarray:
        return among[np.concatenate([(batch @ coefficients[among].T).argmax(axis=1) for batch in batches])]

    sizes = np.bincount(likeliest(np.arange(parts)), counts)
    return likeliest(np.flatnonzero(sizes >= min(min_count, sizes.max())))


def _length(places: np.ndarray, counts: np.ndarray) -> float:
    """The standard deviation along the first axis."""
    return float(np.sqrt(np.linalg.eigvalsh(covariance_of(places, counts))[-1] + CELL_BLUR))
