import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.peers import ants_numpy
from tests.scenes import seeds
from tilestream.methods.urban.ants import OBJECTIVE_UNIT, ColonyRules, attractiveness, run_colony

FUNCTIONS = ["inverse", "damped", "logistic"]


def rules(iterations=20, alpha=2.0, evaporation=0.001, deposit=0.01, k=0.3, momentum=3.0, function="inverse"):
    return ColonyRules(iterations, alpha, evaporation, deposit, k, momentum, attractiveness(function, k, 2, 1))


def terrain(seed, shape, holes=0.0):
    rng = np.random.default_rng(seed)
    return *rng.uniform(0, 40, (2, *shape)).astype("float32"), rng.random(shape) >= holes


def whole(shape):
    return slice(0, shape[0]), slice(0, shape[1])


@given(
    seeds,
    st.tuples(st.integers(1, 40), st.integers(1, 70)),
    st.sampled_from(FUNCTIONS),
    st.sampled_from([0.0, 1.5, 2.0, 4.0]),
    st.sampled_from([0.001, 0.3, 1.0]),
    st.sampled_from([0, 0.3]),
)
def test_the_kernel_equals_the_numpy_statement(seed, shape, function, alpha, evaporation, holes):
    land, rule = terrain(seed, shape, holes), rules(alpha=alpha, evaporation=evaporation, function=function)
    pheromone, _ = run_colony(*land, rule, (seed, 0, 0), whole(shape))
    np.testing.assert_array_equal(pheromone, ants_numpy.run_colony(*land, rule, seed)[0], strict=True)


def test_the_objective_is_the_sum_of_probability_times_length():
    land = terrain(0, (30, 50))
    _, objective = run_colony(*land, rules(), (0, 0, 0), whole((30, 50)))
    np.testing.assert_allclose(objective / OBJECTIVE_UNIT, ants_numpy.run_colony(*land, rules(), 0)[1], rtol=1e-3)


def test_ants_arrive_as_if_each_chose_alone():
    """With no pheromone to follow, the expected numbers of independent ants are those of a Markov chain."""
    (brightness, _, valid), rule = terrain(1, (6, 7)), rules(iterations=4, alpha=0.0, evaporation=1.0, deposit=1.0)
    expected = np.full((4, 6, 7), 0.25)
    for _ in range(rule.iterations):
        before, expected = expected, np.zeros_like(expected)
        for heading, row, col in np.ndindex(before.shape):
            weights = {}
            for turn, (down, across) in enumerate(ants_numpy.STEPS):
                if turn != (heading + 2) % 4 and 0 <= row + down < 6 and 0 <= col + across < 7:
                    length = 1 + rule.k * abs(brightness[row + down, col + across] - brightness[row, col])
                    weights[turn, row + down, col + across] = (rule.momentum if turn == heading else 1) / length
            for place, weight in weights.items():
                expected[place] += before[heading, row, col] * weight / sum(weights.values())
    ones = np.ones((6, 7), "float32")
    arrivals = [run_colony(brightness, ones, valid, rule, (seed, 0, 0), whole((6, 7)))[0] for seed in range(3000)]
    assert {int(one.sum()) for one in arrivals} == {42}
    np.testing.assert_allclose(np.mean(arrivals, axis=0), expected.sum(axis=0), atol=0.07)


@given(seeds, st.integers(0, 59), st.integers(0, 79), st.integers(1, 20), st.integers(1, 12))
def test_a_halo_of_two_pixels_an_iteration_is_exact(seed, top, left, side, iterations):
    land, rule = terrain(seed, (60, 80), 0.05), rules(iterations, deposit=0.3)
    wanted = slice(top, min(top + side, 60)), slice(left, min(left + side, 80))
    window = tuple(slice(max(part.start - rule.reach, 0), part.stop + rule.reach) for part in wanted)
    inside = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(wanted, window, strict=True))
    key = 7, window[0].start, window[1].start
    pheromone, objective = run_colony(*(plane[window].copy() for plane in land), rule, key, inside)
    np.testing.assert_array_equal(pheromone, run_colony(*land, rule, (7, 0, 0), whole((60, 80)))[0][wanted])
    np.testing.assert_array_equal(objective, run_colony(*land, rule, (7, 0, 0), wanted)[1])


@pytest.mark.parametrize(
    ("function", "expected"), [("inverse", 1 / 4), ("damped", 1 / 3), ("logistic", 1 / (1 + np.exp(-2)))]
)
def test_attractiveness_follows_the_papers_equations(function, expected):
    assert attractiveness(function, k=0.3, d0=2, beta=3)[10 * 16] == pytest.approx(expected**3)
