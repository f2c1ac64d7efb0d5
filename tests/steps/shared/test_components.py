import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.scenes import run_job, seeds, tile_sizes
from tilestream.steps.shared.regions.components import Components, Labelled, join_regions
from tilestream.storage.folder import Folder
from tilestream.storage.records import Records
from tilestream.tiling.window import Tiling


@given(seeds, tile_sizes(1, 14), st.sampled_from([4, 8]), st.sampled_from([0.1, 0.45, 0.6]))
def test_sums_are_those_of_whole_regions(seed, tile, connectivity, share):
    noise = np.random.default_rng(seed).random((19, 23))
    weak, strong = noise < share, noise < 0.05
    records = Records(Folder.temporary(None), Tiling(weak.shape, tile))

    def label(tile):
        at = tile.slices
        return Labelled.of(weak[at], noise[at] >= 0, tile, connectivity=connectivity, sums={"strong": strong[at]})

    for one in records.tiling:
        records.save(one, label(one).border())
    wholes = run_job(join_regions(records, connectivity), records.tiling)
    components, sums = Components(label, wholes), np.zeros(weak.shape, int)
    for one in records.tiling:
        found = components.at(one)
        sums[one.slices] = found.paint(found.measures["strong"], np.zeros(one.shape, int))
    labels = ndimage.label(weak, ndimage.generate_binary_structure(2, connectivity // 4))[0]
    np.testing.assert_array_equal(sums, np.bincount(labels.ravel(), strong.ravel())[labels])
