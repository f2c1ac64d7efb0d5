import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.scenes import tile_sizes
from tilestream.joining import cells
from tilestream.joining.tree import JoinNode
from tilestream.tiling.window import Tiling


@given(tile_sizes(1), st.integers(1, 50))
def test_each_cell_belongs_to_one_tile(tile, side):
    owners = np.zeros((100, 120), int)
    for one in Tiling((37, 45), tile):
        owners[cells.cells_of(one, side).slices] += 1
    assert (owners[:37, :45] == 1).all()


@given(tile_sizes(1), st.integers(1, 20))
def test_every_cell_with_a_neighbour_in_another_tile_is_on_a_seam(tile, side):
    tiling = Tiling((37, 45), tile)
    rows, cols = np.mgrid[:37:side, :45:side]
    owners = tiling.numbers_at(rows, cols)
    mixed = ndimage.maximum_filter(owners, 3) != ndimage.minimum_filter(owners, 3)
    for number in np.unique(owners):
        its = owners == number
        assert cells.on_seams(JoinNode.of(tiling[number], tiling.shape), rows[its], cols[its], side)[mixed[its]].all()
