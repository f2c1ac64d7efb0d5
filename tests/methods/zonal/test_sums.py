from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import seeds
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal.sums import Sums, add_up, combine, describe


def described(values, cuts):
    """The statistics of one row of values, summed in pieces."""
    zeros, ends = np.zeros(len(cuts) + 1, np.int32), np.array([0, *cuts, len(values)], np.int32)
    runs = Runs(zeros, ends[:-1].copy(), ends[1:].copy(), np.arange(len(zeros), dtype=np.int32))
    whole = combine(Sums(*add_up(values[None, None], runs, len(zeros))), np.array([0]))
    return {name: one.item() for name, one in describe(whole, np.array([[len(values)]])).items()}


@given(seeds, st.sampled_from([(0, 1, 0), (1e9, 1e-3, 0), (0, 1, 30), (0, 1e-200, 3), (1e150, 1e140, 0)]))
def test_sums_are_those_of_exact_arithmetic_in_any_order_and_pieces(seed, kind):
    rng, (middle, spread, decades) = np.random.default_rng(seed), kind
    values = middle + spread * rng.normal(size=200) * 10.0 ** rng.integers(-decades, decades + 1, 200)
    found = described(values, [])
    assert found == described(rng.permutation(values), sorted(rng.integers(0, 200, 9)))
    exact = list(map(Fraction, values))
    mean = sum(exact) / len(exact)
    assert found["mean"] == pytest.approx(float(mean), rel=1e-15, abs=0)
    assert float(Fraction(found["std"]) ** 2 / (sum((one - mean) ** 2 for one in exact) / 200)) == pytest.approx(
        1, 1e-7
    )
    assert (found["min"], found["max"]) == (values.min(), values.max())
