from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenes import seeds
from tilestream.methods.histogram import MAX_BINS, count_values, merge_histograms


def histogram(values):
    return count_values(values, np.ones(values.shape, bool))


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint16", "int16", "int32", "uint32", "int64", "float32", "float64"]
)
def test_few_values_are_counted_one_by_one(dtype):
    rng = np.random.default_rng(0)
    values, valid = rng.integers(-100, 100, 1001).astype(dtype), rng.random(1001) < 0.8
    levels, counts = np.unique(values[valid], return_counts=True)
    found = count_values(values, valid)
    assert found.values.tolist() == levels.tolist()
    assert found.counts.tolist() == counts.tolist()


@settings(max_examples=8)
@given(seeds, st.integers(2, 9), st.sampled_from(["float32", "float64"]))
def test_any_split_merged_in_any_order_gives_the_same_bins(seed, parts, dtype):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=200_000).astype(dtype)
    pieces = np.split(values, np.sort(rng.integers(0, values.size, parts)))
    merged = reduce(merge_histograms, [histogram(pieces[n]) for n in rng.permutation(len(pieces))])
    for got, expected in zip(merged, histogram(values), strict=True):
        np.testing.assert_array_equal(got, expected)
    assert MAX_BINS // 2 <= len(merged.counts) <= MAX_BINS
    assert (
        merged.counts.tolist() == np.diff(np.searchsorted(np.sort(values), merged.highs, "right"), prepend=0).tolist()
    )


@pytest.mark.parametrize("most", [64, 4096])
@pytest.mark.parametrize("kind", ["signed", "narrow", "whole", "mostly zero", "wild", "tiny", "constant"])
def test_float32_is_binned_as_float64_is(kind, most):
    noise = np.random.default_rng(0).normal(size=60_000)
    values = {
        "signed": noise,
        "narrow": 1000 + noise,
        "whole": np.rint(9 * noise),
        "mostly zero": noise * (noise > 2),
        "wild": np.append(np.exp(noise), [-1e30, 1e30, 1e-42, -0.0]),
        "tiny": noise * 1e-41,
        "constant": noise * 0 - 3,
    }[kind].astype("float32")
    for got, expected in zip(
        *(count_values(one, max_bins=most) for one in (values, values.astype(float))), strict=True
    ):
        np.testing.assert_array_equal(got, expected)


def test_wild_pixels_do_not_flatten_a_narrow_range():
    values = np.append(np.random.default_rng(0).uniform(1000, 1001, 300_000), [-1e30, 1e30])
    found = histogram(values)
    assert (found.highs - found.lows).max() < 1e-4
    assert found.quantile(0.5) == pytest.approx(np.median(values), abs=1e-4)


def test_the_two_zeros_are_one_value():
    assert histogram(np.array([0.0, -0.0, 0.0, -0.0])).counts.tolist() == [4]


@pytest.mark.parametrize("highest", [0, 3, 15, 16])
@pytest.mark.parametrize("dtype", ["uint8", "int8"])
def test_a_map_of_few_classes_is_counted_exactly(dtype, highest):
    values = np.random.default_rng(0).integers(0, highest + 1, 100_001).astype(dtype)
    assert histogram(values).counts.tolist() == np.bincount(values).tolist()
