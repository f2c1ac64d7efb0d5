import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.scenes import seeds, speckle, tile_sizes
from tilestream.methods import morphology


@given(seeds, tile_sizes(1, 20), st.integers(0, 9))
def test_squares_match_scipy(seed, shape, radius):
    values, side = speckle(shape, "uint16", seed), 2 * radius + 1
    np.testing.assert_array_equal(morphology.dilate(values, radius), ndimage.maximum_filter(values, side))
    np.testing.assert_array_equal(morphology.erode(values, radius), ndimage.minimum_filter(values, side))
    marks = values > np.median(values)
    np.testing.assert_array_equal(morphology.erode(marks, radius), ndimage.minimum_filter(marks, side), strict=True)
    sums = ndimage.convolve(values, np.ones((side, side)), mode="constant")
    np.testing.assert_array_equal(morphology.box_sum(values, radius), sums)
