import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import label

import tilestream as ts
from tests.scenes import assert_same, command, seeds, segment, speckle, stored, tile_sizes, write_raster
from tilestream.methods.majority import majority
from tilestream.methods.smooth.patches import scrambled
from tilestream.steps.shared.regions.components import position

NODATA = 255


def one_at_a_time(classes, least, connectivity):
    """Label the whole map anew for each patch that joins a neighbour."""
    classes, rank = classes.copy(), connectivity // 4
    around = ndimage.generate_binary_structure(2, rank).astype(int)
    while True:
        patches = label(classes, background=NODATA, connectivity=rank)
        ids, firsts, areas = np.unique(patches, return_index=True, return_counts=True)
        for n in np.lexsort((scrambled(position(*np.divmod(firsts, classes.shape[1]))), areas)):
            inside = patches == ids[n]
            touches = ndimage.convolve(inside.astype(int), around, mode="constant") * (~inside & (classes != NODATA))
            if ids[n] and areas[n] < least and touches.any():
                classes[inside] = np.bincount(classes.ravel(), touches.ravel()).argmax()
                break
        else:
            return classes


@settings(max_examples=25)
@given(seeds, tile_sizes(3, 12), st.integers(0, 1), st.sampled_from([1, 2, 5, 30, 999]), st.sampled_from([4, 8]))
def test_any_tiling_gives_what_joining_one_patch_at_a_time_gives(seed, tile, radius, least, connectivity):
    rng = np.random.default_rng(seed)
    classes = rng.integers(0, rng.integers(2, 9), (15, 18), "uint8")
    classes[rng.random(classes.shape) < rng.choice([0, 0.1, 0.5])] = NODATA
    step = ts.Smooth(radius=radius, min_area=least, connectivity=connectivity)
    found, whole = (segment(step, classes, nodata=NODATA, tile=size, report=False) for size in (tile, 64))
    assert_same(found, whole)
    expected = one_at_a_time(majority(classes, classes != NODATA, radius), least, connectivity)
    np.testing.assert_array_equal(found.arrays["smoothed"], expected, strict=True)
    assert found.summaries[0]["changed"] == (expected != classes).sum()


@pytest.mark.parametrize("classes", [np.indices((90, 120)).sum(axis=0) % 2, speckle((90, 120))])
def test_no_small_patch_is_left_where_all_were_small(classes):
    step = ts.Smooth(radius=0, min_area=40, connectivity=4)
    found, whole = (segment(step, classes.astype("uint8"), tile=size, report=False) for size in (16, 128))
    assert_same(found, whole)
    assert np.bincount(label(found.arrays["smoothed"], background=-1, connectivity=1).ravel())[1:].min() >= 40


def test_an_area_on_the_ground_is_judged_whole_across_seams(tmp_path, out):
    classes = np.ones((9, 12), "uint8")
    classes[1, 1:7], classes[4, 1:6], classes[7:, :] = 2, 2, 3
    source = write_raster(tmp_path / "map.tif", classes)
    assert command("smooth", source, "-o", out, "--radius", 0, "--min-area", "0.06ha", "--tile", 3).exit_code == 0
    classes[4] = 1
    np.testing.assert_array_equal(stored(out).arrays["smoothed"], classes)


@pytest.mark.parametrize(
    ("value", "dtype"), [(np.uint8(255), "uint16"), (np.float32(7), "uint8"), (np.int64(16_777_217), "uint32")]
)
def test_classes_keep_their_numbers(value, dtype):
    found = segment(ts.Smooth(radius=0), np.array([[0, value]], value.dtype), report=False).arrays["smoothed"]
    np.testing.assert_array_equal(found, np.array([[0, value]], dtype), strict=True)


def test_the_legend_is_that_of_the_source(out):
    named = ts.Relabel(names={0: "oak", 1: "ash"}, colours={1: "green"})
    result = ts.Pipeline([named, ts.Smooth(source="relabelled", min_area=9)]).run(speckle() % 2, out)
    assert result.summary["smoothed"]["names"] == ["oak", "ash"]
    assert result.models["smoothed"].legend.colours[1] == "#008000"


def test_a_palette_keeps_its_colours(tmp_path, out):
    with rasterio.open(source := write_raster(tmp_path / "map.tif", speckle() % 2), "r+") as file:
        file.write_colormap(1, {0: (1, 2, 3), 1: (255, 0, 0)})
    model = ts.Pipeline([ts.Smooth()]).run(source, out, report=False).models["smoothed"]
    assert model.legend.colours == {0: "#010203", 1: "#ff0000"}


@pytest.mark.parametrize(
    ("pixels", "flags", "message"),
    [
        (speckle() / 2, [], "no map of classes"),
        (speckle() / -1, [], "classes start at 0"),
        (speckle((3, 9, 9)), [], "has 3 bands"),
        (speckle() * 0, ["--nodata", 0], "no valid pixel"),
        (speckle(), ["--min-area", "2 acres"], "is not an area"),
    ],
)
def test_bad_input_is_explained(tmp_path, out, pixels, flags, message):
    result = command("smooth", write_raster(tmp_path / "map.tif", pixels), "-o", out, *flags)
    assert (result.exit_code, out.exists()) == (2, False)
    assert message in result.stderr
