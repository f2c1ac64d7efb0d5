import numpy as np
import pytest

from tilestream.methods.histogram import count_values
from tilestream.methods.levels import Scale


def scale_of(values):
    return Scale.of(count_values(values, np.ones(values.shape, bool)))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "float32"])
def test_8_bit_values_keep_their_levels_in_any_dtype(dtype):
    values = np.arange(20, 200).astype(dtype)
    np.testing.assert_array_equal(scale_of(values).levels(values), values)


def test_signed_bytes_are_shifted():
    values = np.arange(-128, 128).astype("int8")
    np.testing.assert_array_equal(scale_of(values).levels(values), np.arange(256))


def test_wild_pixels_do_not_flatten_the_scale():
    values = np.random.default_rng(0).uniform(0.1, 0.3, 5000).astype("float32")
    values[:10], values[10:20] = 1e30, -3e38
    scale = scale_of(values)
    levels = scale.levels(values)
    assert (levels[0], levels[10], len(np.unique(levels))) == (255, 0, 256)
    np.testing.assert_allclose(scale.values(levels[20:]), values[20:], atol=scale.step)


def test_rare_objects_on_a_constant_ground_are_kept_apart_from_it():
    values = np.full(100_000, 700, "uint16")
    values[:5] = 9000
    assert scale_of(values).levels(values)[4:6].tolist() == [255, 0]


def test_a_constant_scene_and_nan_take_level_0():
    assert scale_of(np.full(9, 0.5)).levels(np.array([0.5, np.nan])).tolist() == [0, 0]
