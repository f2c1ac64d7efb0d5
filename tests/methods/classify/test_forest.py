import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from tests.scenes import seeds
from tilestream.methods.classify.features import CONTEXTS, Calibration, ExampleMeasures, SpectralAxes
from tilestream.methods.classify.forest import Forest, winners
from tilestream.methods.classify.sampling import Draw
from tilestream.methods.classify.training import NEVER, deal_folds, grow, plain_trees, train


@settings(max_examples=12)
@given(seeds, st.integers(1, 9), st.integers(2, 7), st.sampled_from([8, 200, 3000]))
def test_votes_equal_scikit_learns(seed, features, classes, examples):
    rng = np.random.default_rng(seed)
    known, labels = rng.normal(size=(features, examples)).astype("float32"), np.arange(examples) % classes
    theirs = grow(known, labels, 6)
    ours = Forest.of(plain_trees(theirs), classes)
    on_thresholds = rng.choice(ours.thresholds, (features, 300))
    beside = [np.nextafter(on_thresholds, np.float32(side)) for side in (-np.inf, np.inf)]
    pixels = np.hstack([known, on_thresholds, *beside])
    valid = rng.random(pixels.shape[1]) < 0.9
    expected = sum(tree.predict(pixels.T) == np.arange(classes)[:, None] for tree in theirs.estimators_) * valid
    np.testing.assert_array_equal(ours.votes(pixels, valid), expected)
    image = ours.votes(pixels[:, :899], valid[:899].reshape(29, 31))
    np.testing.assert_array_equal(image, expected[:, :899])
    np.testing.assert_array_equal(winners(ours.votes(pixels, valid)), [expected.argmax(0), expected.max(0)])
    if examples <= 200:  # Every leaf is pure.
        np.testing.assert_allclose(ours.votes(pixels, valid)[:, valid] / 6, theirs.predict_proba(pixels.T)[valid].T)


def test_examples_and_pixels_have_the_same_features_which_are_scipys():
    rng, sigmas = np.random.default_rng(0), CONTEXTS["wide"]
    pixels, valid = rng.integers(1, 5000, (3, 70, 70)).astype("uint16"), np.ones((70, 70), bool)
    calibration, at = Calibration(np.full(3, 0.5), np.full(3, -100.0)), np.nonzero(valid)
    measures = ExampleMeasures.of(calibration.roots(pixels), valid, sigmas, at)
    roots = np.sign(pixels / 2 - 100) * np.sqrt(abs(pixels / 2 - 100))
    means = ndimage.gaussian_filter(roots, (0, 8, 8), truncate=3)
    np.testing.assert_allclose(measures.spectra[35 * 70 + 35, [0, 3]], [roots[:, 35, 35], means[:, 35, 35]], 1e-5)
    axes = SpectralAxes.of(measures.spectra[:, 0], rng.integers(0, 3, valid.size))
    found = axes.of_pixels(calibration.roots(pixels), valid, sigmas, np.s_[:, :])
    np.testing.assert_allclose(found, axes.of_examples(measures, 3), atol=1e-4)


def test_the_discriminant_axis_is_near_scikit_learns():
    rng, labels = np.random.default_rng(0), np.arange(2000) % 2
    spectra = rng.normal(size=(2000, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 2]] + labels[:, None] * [1, 0, 1]
    theirs = LinearDiscriminantAnalysis().fit(spectra, labels).transform(spectra)[:, 0]
    assert abs(np.corrcoef(spectra @ SpectralAxes.of(spectra, labels).weights[-1], theirs)[0, 1]) > 0.995


@given(seeds, st.integers(1, 120))
def test_a_draw_from_the_draws_of_parts_is_that_of_the_whole(seed, most):
    rng = np.random.default_rng(seed)
    owners = rng.geometric(0.3, 300)
    whole, part = Draw(owners % 3, owners, np.arange(300)), rng.integers(0, 4, 300)
    members = [np.flatnonzero(part == number) for number in range(4)]
    kept = np.concatenate([own[Draw(*(one[own] for one in whole)).chosen(most)] for own in members])
    np.testing.assert_array_equal(kept[Draw(*(one[kept] for one in whole)).chosen(most)], whole.chosen(most))


def test_a_large_polygon_does_not_crowd_out_a_small_one():
    owners = np.repeat([1, 2], [50_000, 30])
    chosen = Draw(owners * 0, owners, np.arange(len(owners))).chosen(10_000)
    assert np.bincount(owners[chosen]).tolist() == [0, 970, 30]


def test_labels_that_mean_nothing_score_by_chance_however_many_bands_and_copies():
    """Holding out single pixels, or axes that had seen the held-out ones, would score near 1."""
    rng, owners = np.random.default_rng(0), np.arange(60).repeat(8)
    spectra = rng.normal(size=(60, 1, 150))[owners] + 0.01 * rng.normal(size=(480, 1, 150))
    confusion = train(ExampleMeasures(spectra, np.empty((480, 0))), owners % 2, owners, ["none"], 10).confusion
    assert confusion.sum() == 480
    assert confusion.trace() / 480 < 0.68
    assert deal_folds(np.array([0, 0, 1, 1]), np.array([7, 7, 8, 9])).tolist() == [NEVER, NEVER, 1, 2]
