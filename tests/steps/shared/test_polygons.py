import numpy as np
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenes import seeds
from tilestream.methods.labelling import find_regions
from tilestream.steps.shared.regions.polygons import outline_runs


def outline_labels(labels, top=0, left=0):
    (rows, starts, stops, _), _ = find_regions(labels, labels != 0, 4, None)
    return outline_runs(labels[rows, starts], rows + top, starts + left, stops + left)


@settings(max_examples=60)
@given(seeds, st.sampled_from([0.3, 0.6, 0.85]), st.integers(1, 3))
def test_outlines_are_valid_and_are_the_union_of_their_pixels(seed, share, count):
    rng = np.random.default_rng(seed)
    labels = rng.integers(1, count + 1, (12, 14)) * (rng.random((12, 14)) < share)
    ids, outlines = outline_labels(labels, 100, 200)
    assert ids.tolist() == sorted(set(labels.ravel()) - {0})
    assert shapely.is_valid(outlines).all()
    for label, outline in zip(ids, outlines, strict=True):
        rows, cols = np.nonzero(labels == label)
        assert outline.equals(shapely.union_all(shapely.box(cols + 200, rows + 100, cols + 201, rows + 101)))


@given(seeds)
def test_the_order_and_cutting_of_runs_do_not_show(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 3, (9, 11))
    rows, cols = rng.permutation(np.argwhere(labels)).T
    pixelwise = outline_runs(labels[rows, cols], rows, cols, cols + 1)[1]
    assert shapely.to_wkb(pixelwise).tolist() == shapely.to_wkb(outline_labels(labels)[1]).tolist()


def test_a_ring_has_only_its_corners():
    labels = np.ones((4, 4), int)
    labels[1:3, 1:3] = 0
    assert outline_labels(labels)[1][0].wkt == "MULTIPOLYGON (((0 0, 0 4, 4 4, 4 0, 0 0), (1 1, 3 1, 3 3, 1 3, 1 1)))"


def test_no_label_gives_no_outline():
    assert [len(one) for one in outline_labels(np.zeros((3, 3), int))] == [0, 0]
