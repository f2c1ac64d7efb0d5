import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.scenes import seeds, tile_sizes
from tilestream.methods.blur import blur, blur_radius
from tilestream.tiling.window import Tiling, Window


def holed(seed, share):
    rng = np.random.default_rng(seed)
    valid = rng.random((45, 70)) >= share
    return np.where(valid, rng.gamma(2, 500, valid.shape), np.nan).astype("float32"), valid


@pytest.mark.parametrize("sigma", [0.4, 2, 30])
@pytest.mark.parametrize("share", [0, 0.001, 0.5])
def test_it_is_the_weighted_mean_of_the_valid_pixels(sigma, share):
    values, valid = holed(0, share)
    sums, weights = (
        ndimage.gaussian_filter(one.astype(float), sigma, mode="constant", radius=blur_radius(sigma))
        for one in (np.nan_to_num(values), valid)
    )
    result = blur(values, valid, sigma)
    np.testing.assert_allclose(result[valid], sums[valid] / weights[valid], rtol=1e-5)
    assert not result[~valid].any()


@given(seeds, tile_sizes(), st.sampled_from([0, 0.7, 2]), st.sampled_from([0, 0.002, 0.3]))
def test_a_tile_with_its_halo_gives_the_same_bits(seed, tile, sigma, share):
    values, valid = holed(seed, share)
    whole = blur(values, valid, sigma)
    for core in Tiling(values.shape, tile):
        window = core.grown(blur_radius(sigma)).overlap(Window.whole(values.shape))
        part = blur(values[window.slices], valid[window.slices], sigma)
        assert part[core.inside(window)].tobytes() == whole[core.slices].tobytes()


def test_values_beyond_float32_stay_finite():
    assert np.isfinite(blur(np.full((9, 9), 1e300), np.ones((9, 9), bool), 1)).all()
