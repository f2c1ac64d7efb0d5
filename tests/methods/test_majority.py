from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import seeds
from tilestream.methods.majority import MAX_RADIUS, majority


def counted(classes, valid, radius, own_votes, row, col):
    square = np.s_[max(row - radius, 0) : row + radius + 1, max(col - radius, 0) : col + radius + 1]
    votes, own = Counter(classes[square][valid[square]].tolist()), int(classes[row, col])
    votes[own] += own_votes - 1
    return max(votes, key=lambda value: (votes[value], value == own, -value)) if valid[row, col] else own


@given(seeds, st.integers(0, 4), st.integers(1, 5), st.sampled_from([(1, 1), (2, 200), (101, 3), (14, 17)]))
def test_the_vote_agrees_with_counting_each_square(seed, radius, own_votes, shape):
    rng = np.random.default_rng(seed)
    classes, valid = rng.choice(np.array([0, 3, 7, 255], "uint8"), shape), rng.random(shape) > 0.2
    expected = [counted(classes, valid, radius, own_votes, *pixel) for pixel in np.ndindex(shape)]
    assert majority(classes, valid, radius, own_votes).ravel().tolist() == expected


@pytest.mark.parametrize("pixel", [(0, 0), (55, 199), (55, 200), (109, 259)])
def test_the_widest_square_does_not_overflow(pixel):
    classes = (np.random.default_rng(0).random((110, 260)) < np.linspace(0, 0.7, 260)).astype("uint8")
    valid, own = np.ones(classes.shape, bool), 2 * MAX_RADIUS + 1
    assert majority(classes, valid, MAX_RADIUS, own)[pixel] == counted(classes, valid, MAX_RADIUS, own, *pixel)
