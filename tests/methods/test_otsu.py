import numpy as np
import pytest
from hypothesis import given
from skimage.filters import threshold_otsu

from tests.scenes import seeds
from tilestream.methods.otsu import otsu_split


@given(seeds)
def test_the_split_is_scikit_images(seed):
    pixels = np.random.default_rng(seed).gamma(2, 20, 500).astype(int)
    counts = np.bincount(pixels)
    last, low, high, share = otsu_split(np.arange(counts.size, dtype=float), counts)
    assert last == threshold_otsu(pixels)
    assert (low, high) == pytest.approx((pixels[pixels <= last].mean(), pixels[pixels > last].mean()))
    assert share == pytest.approx(np.where(pixels > last, high, low).var() / pixels.var())
