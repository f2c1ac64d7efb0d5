import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tilestream.demo.landscape import COVERS, NO_COVER, paint

SIZE = 800


def test_the_scene_has_every_cover_and_a_collar():
    bands, cover = paint(0, 0, (SIZE, SIZE), SIZE)
    assert set(np.unique(cover)) == {*range(len(COVERS)), NO_COVER}
    np.testing.assert_array_equal(bands == 0, np.broadcast_to(cover == NO_COVER, bands.shape))


@given(st.integers(0, 700), st.integers(0, 700), st.integers(0, 30), st.integers(0, 30))
def test_a_window_does_not_depend_on_where_it_starts(top, left, down, across):
    whole, part = paint(top, left, (40, 40), SIZE), paint(top + down, left + across, (40 - down, 40 - across), SIZE)
    for expected, got in zip(whole, part, strict=True):
        np.testing.assert_array_equal(got, expected[..., down:, across:])
