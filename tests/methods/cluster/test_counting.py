from functools import reduce

import numpy as np
import pytest
from sklearn.decomposition import PCA

from tilestream.methods.cluster.counting import MAX_CELLS, Cells, Lookup, Projection, axis_bits, places_of
from tilestream.methods.cluster.moments import LabelSums, Moments
from tilestream.methods.cluster.pca import principal_axes
from tilestream.methods.cluster.scales import Octaves

PLAIN = Projection(np.eye(3), np.full(3, 0.5))


def pixels(count=3000, high=65536, seed=0):
    return np.random.default_rng(seed).integers(0, high, (3, count), np.uint16)


def everywhere(levels):
    return np.ones(levels.shape[1], bool)


def test_moments_are_those_of_the_valid_pixels():
    levels = pixels()
    valid = levels[0] % 3 > 0
    mean, covariance = Moments.of(levels, valid).mean_and_covariance()
    np.testing.assert_allclose(mean, levels[:, valid].mean(axis=1), rtol=1e-13)
    np.testing.assert_allclose(covariance, np.cov(levels[:, valid], bias=True), rtol=1e-10)


def test_moments_stay_exact_for_a_scene_of_10_to_the_12_pixels():
    levels = np.array([[65535, 65534]], np.uint16).repeat(512, axis=1)
    moments = Moments.of(levels, everywhere(levels))
    for _ in range(30):
        moments = moments.merged(moments)
    mean, covariance = moments.mean_and_covariance()
    assert (moments.pixels, mean.item(), covariance.item()) == (2**40, 65534.5, 0.25)


def test_a_tally_gives_each_labels_mean_and_deviation():
    levels = pixels()
    labels = np.array([0, 2, 255], np.uint8)[levels[1] % 3]
    counts, means, deviations = LabelSums.of(levels, labels, 3).statistics()
    assert counts.tolist() == np.bincount(labels)[:3].tolist()
    assert np.isnan(means[1]).all()
    np.testing.assert_allclose(means[2], levels[:, labels == 2].mean(axis=1))
    np.testing.assert_allclose(deviations[2], levels[:, labels == 2].std(axis=1))


def test_a_tally_of_the_highest_levels_does_not_overflow():
    counts, means, deviations = LabelSums.of(
        np.full((4, 3000), 65535, np.uint16), np.zeros(3000, np.uint8), 1
    ).statistics()
    assert (counts.tolist(), means.tolist(), deviations.tolist()) == ([3000], [[65535] * 4], [[0] * 4])


def test_axes_are_the_principal_components_with_fixed_signs():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 5)) @ rng.normal(size=(5, 5))
    (spreads, axes), peer = principal_axes(np.cov(points.T)), PCA().fit(points)
    np.testing.assert_allclose(spreads**2, peer.explained_variance_)
    np.testing.assert_allclose(axes, peer.components_, atol=1e-9)


@pytest.mark.parametrize(("count", "high"), [(3000, 10), (150_000, 300), (150_000, 65536)])
def test_cells_are_the_finest_that_fit_however_the_pixels_are_parted(count, high):
    levels = pixels(count, high)
    parts = [Cells.of(part.copy(), everywhere(part), PLAIN) for part in np.split(levels, [1, 700, count // 2], axis=1)]

    def plainly(doublings):
        return np.unique(np.ravel_multi_index(levels >> doublings, (65536,) * 3), return_counts=True)

    wholes = [[Cells.of(levels, everywhere(levels), PLAIN, start=least)] for least in (0, parts[-1].doublings)]
    for order in (parts, parts[::-1], *wholes):
        cells = reduce(Cells.merged, order).in_order()
        keys, counts = plainly(cells.doublings)
        np.testing.assert_array_equal(np.ravel_multi_index(cells.places().T, (65536,) * 3), keys)
        np.testing.assert_array_equal(cells.counts, counts)
    assert counts.size <= MAX_CELLS
    assert cells.doublings == 0 or plainly(cells.doublings - 1)[0].size > MAX_CELLS


def test_an_unknown_cell_takes_the_cluster_whose_nearest_part_is_nearest():
    # A long bar, and a dot that is nearer to the bar's end than the bar's own middle is.
    known = np.array([[*range(200), 230], [0] * 201, [0] * 201], np.uint16)
    cells = Cells.of(known, everywhere(known), PLAIN).in_order()
    lookup = Lookup.of(PLAIN.axes, 0, cells.keys, np.array([1] * 200 + [2]))
    levels = np.array([[5, 205, 225, 5], [0, 3, 3, 0], [0] * 4], np.uint16)
    [(_, keys)] = PLAIN.batches(levels, np.array([True, True, True, False]))
    assert [one.tolist() for one in lookup.label(keys)] == [[1, 1, 2], [False, True, True]]


@pytest.mark.parametrize(("bands", "axes"), [(1, 1), (4, 3), (5, 4), (7, 6)])
def test_a_place_is_summed_band_by_band_as_saved_models_expect(bands, axes):
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 65536, (bands, 2500), np.uint16)
    projection = Projection(rng.normal(0, 2.0 ** (axis_bits(axes) - 16), (axes, bands)), rng.uniform(0, 999, axes))
    places = projection.offsets.astype("float32")[:, None]
    for weights, band in zip(projection.weights.T.astype("float32"), levels, strict=True):
        places = places + weights[:, None] * band
    [(_, keys)] = projection.batches(levels, everywhere(levels))
    np.testing.assert_array_equal(places_of(keys, axes, 0).T, places.clip(0, 2 ** axis_bits(axes) - 1).astype(int))


def test_wild_values_do_not_flatten_a_bands_scale():
    values = np.random.default_rng(0).random((1, 1000))
    values[0, :3] = 1e30, -9999, 4
    scales = Octaves.of(values, everywhere(values)).scales()
    restored = scales.lows + scales.levels(values) * scales.steps
    np.testing.assert_allclose(restored[0, 2:], values[0, 2:], atol=2e-4)
