import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.scenes import seeds
from tilestream.methods.cluster.hill_climbing import CellGrid


def sparse(dense):
    return CellGrid.of(np.argwhere(dense), dense[dense > 0].astype(float))[0]


def histogram(seed, axes, most):
    rng = np.random.default_rng(seed)
    dense = rng.integers(0, most, rng.integers(1, [30, 12, 7, 5][axes - 1], axes))
    dense.flat[0] = 1
    return dense


def neighbours(dense, cell):
    for move in itertools.product((-1, 0, 1), repeat=dense.ndim):
        other = tuple(np.add(cell, move))
        if any(move) and all(0 <= at < length for at, length in zip(other, dense.shape, strict=True)) and dense[other]:
            yield other, np.linalg.norm(move)


def dense_mode(dense, cell):
    slopes = {
        other: (dense[other] - dense[cell]) / distance
        for other, distance in neighbours(dense, cell)
        if dense[other] > dense[cell] or (dense[other] == dense[cell] and other < cell)
    }
    return dense_mode(dense, max(slopes, key=slopes.get)) if slopes else cell


@given(seeds, st.integers(1, 4), st.sampled_from([2, 4, 100]))
def test_the_climb_equals_a_plain_dense_one(seed, axes, most):
    dense = histogram(seed, axes, most)
    grid, cells = sparse(dense), list(map(tuple, np.argwhere(dense)))
    assert [cells[mode] for mode in grid.climb(grid.counts)] == [dense_mode(dense, cell) for cell in cells]


@given(seeds, st.integers(1, 4))
def test_smoothing_equals_a_dense_convolution(seed, axes):
    dense = histogram(seed, axes, 3)
    for found, weight in zip(sparse(dense).smoothed(), (0.5, 0.25), strict=True):
        expected = dense.astype(float)
        for axis in range(axes):
            expected = ndimage.convolve1d(expected, [weight, 1, weight], axis, mode="constant")
        np.testing.assert_array_equal(found, expected[dense > 0])


def test_separability_is_the_mean_border_over_the_mode():
    dense = np.array([[10, 2, 4, 8, 0, 5], [1, 4, 0, 1, 0, 0]])
    labels = np.array([[0, 0, 1, 1, 0, 2], [0, 0, 0, 1, 0, 0]])[dense > 0]
    grid = sparse(dense)
    assert grid.separabilities(labels, grid.counts).tolist() == [(2 + 4) / 2 / 10, 4 / 8, 0]


@pytest.mark.parametrize(
    ("counts", "clusters"),
    [
        ([50, 400, 50, 5, 5, 50, 300, 50], 2),
        ([500] * 8, 1),
        ([900, 1000, 900, 850, 850, 900, 1000, 900], 1),
        ([50, 400, 50, 1, 1, 2, 6, 5], 1),
    ],
    ids=["a valley", "a plateau", "a ripple", "counting noise"],
)
def test_only_a_mode_that_stands_out_makes_a_cluster(counts, clusters):
    labels, separabilities = sparse(np.array(counts)).clusters(min_count=12)
    assert (set(labels), len(separabilities)) == (set(range(clusters)), clusters)


def test_a_lone_outlier_is_no_cluster():
    assert sparse(np.array([50, 400, 50, 0, 0, 1])).clusters(min_count=12)[0].tolist() == [0, 0, 0, -1]
