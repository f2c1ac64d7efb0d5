from collections import Counter
from functools import partial

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import measure

import tilestream as ts
from tests.scenes import assert_same, command, run_job, seeds, segment, stored, tile_sizes, write_raster
from tilestream.methods.segments import relief, watershed
from tilestream.reading.sources import as_scene
from tilestream.steps.segments.hierarchy import Merger
from tilestream.tiling.window import Tiling

pytestmark = pytest.mark.filterwarnings("ignore:The mean segment has")


def patchwork(seed, shape=(30, 34), kind="noise", gaps=0.04):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(0, 256, (2, *shape))
    if kind == "blocks":  # Plateaus and ties.
        pixels = (pixels // 128 * 200).repeat(7, axis=1).repeat(9, axis=2)[:, : shape[0], : shape[1]]
    return np.ma.masked_array(pixels.astype("uint8"), [rng.random(shape) < gaps] * 2)


def greedily_merged(image, ranges, cost_under, least):
    """The method in plain words, on the whole image."""
    valid = ~image.mask[0]
    heights = relief.relief(np.pad(image.data, ((0, 0), (1, 1), (1, 1))), np.pad(valid, 1), ranges)
    height = {pixel: int(heights[pixel]) for pixel in np.ndindex(valid.shape) if valid[pixel]}
    drains = {
        (r, c): min(
            (one for one in [(r, c), (r - 1, c), (r, c - 1), (r, c + 1), (r + 1, c)] if one in height), key=height.get
        )
        for r, c in height
    }
    sides = [((r, c), (r + down, c + 1 - down), watershed.place(r, c, down)) for r, c in height for down in (0, 1)]
    sides = [side for side in sides if side[1] in height]
    labels = np.where(valid, np.arange(valid.size).reshape(valid.shape) + 1, 0)
    for a, b, _ in sides:
        if drains[a] == b or drains[b] == a or (drains[a], drains[b]) == (a, b):
            labels[labels == labels[a]] = labels[b]

    def cost(sizes, pair, along):
        mean, weight = sum(one[0] for one in along) / len(along), 1 / sum(1 / sizes[one] for one in pair)
        urgency = 2.0**-100 if min(sizes[one] for one in pair) < least else 1
        return weight * mean * mean * mean * mean * mean * urgency, max(one[1] for one in along), tuple(pair)

    while True:
        boundaries, flat = {}, labels.tolist()
        for a, b, place in sides:
            if len(pair := frozenset([flat[a[0]][a[1]], flat[b[0]][b[1]]])) == 2:
                boundaries.setdefault(pair, []).append((max(height[a], height[b]), place))
        cheapest = min(map(partial(cost, Counter(labels.ravel().tolist())), boundaries, boundaries.values()), default=0)
        if not cheapest or cheapest[0] >= cost_under:
            return measure.label(labels, connectivity=1)
        labels[labels == cheapest[2][0]] = cheapest[2][1]


@settings(max_examples=6)
@given(seeds, tile_sizes(7, 20), st.sampled_from(["noise", "blocks"]), st.sampled_from([0, 0.3]), st.integers(1, 25))
def test_any_tiling_gives_the_segments_of_greedy_merging(seed, tile, kind, gaps, least):
    image = patchwork(seed, kind=kind, gaps=gaps)
    result = segment(ts.Segments(size=[40, 200], min_size=least, table=False), image, tile=tile, report=False)
    for found, cost in zip(result.arrays.values(), result.models[0]["costs"], strict=True):
        expected = greedily_merged(image, result.models[0]["ranges"], cost, least)
        np.testing.assert_array_equal(np.where(image.mask[0], 0, found), expected)


@pytest.mark.filterwarnings("ignore:Outlines written in parts")
@settings(max_examples=3)
@given(seeds, tile_sizes(9, 25), st.sampled_from([50, 10_000]))
def test_any_tiling_gives_the_one_tile_tables(seed, tile, max_vertices):
    step, image = ts.Segments(size=[30, 150], max_vertices=max_vertices), patchwork(seed)
    result = segment(step, image, tile=tile, report=False)
    assert_same(result, segment(step, image, tile=64, report=False))
    table = result.tables["segments_2"]
    areas = np.bincount(table["id"], shapely.area(shapely.from_wkb(table["geometry"])))
    assert areas[table["id"]].tolist() == table["pixels"]


def test_the_table_matches_scikit_image_and_its_polygons_are_a_coverage(tmp_path):
    image = patchwork(1, (50, 60), gaps=0.01)
    path = write_raster(
        tmp_path / "scene.tif",
        image.clip(1).filled(0),
        nodata=0,
        descriptions=("red", "nir"),
        transform=Affine.translation(500_000, 4_100_000) * Affine.rotation(17) * Affine.scale(10, -20),
    )
    result = segment(ts.Segments(size=["8ha", 60], name="stands"), path, tile=23)
    fine, coarse = (np.where(image.mask[0], 0, result.arrays[name]) for name in ("stands", "stands_2"))
    table, regions = result.tables["stands"], measure.regionprops(fine, np.moveaxis(image.data.clip(1), 0, -1))
    outlines = shapely.from_wkb(table["geometry"])
    assert shapely.is_valid(outlines).all()
    assert shapely.coverage_is_valid(outlines)
    assert [{one} for one in table["parent"]] == [set(coarse[fine == one.label].tolist()) for one in regions]
    assert table["pixels"] == [one.area for one in regions]
    tensors = [one.inertia_tensor + np.eye(2) / 12 for one in regions]
    axes = np.linalg.eigvalsh(np.multiply(tensors, np.outer([10, 20], [10, 20])))
    expected = {
        "area": shapely.area(outlines),
        "perimeter": shapely.length(outlines),
        "compactness": 4 * np.pi * shapely.area(outlines) / shapely.length(outlines) ** 2,
        "elongation": np.sqrt(axes[:, 1] / axes[:, 0]),
        "x": shapely.get_x(shapely.centroid(outlines)),
        "mean_red": [one.intensity_mean[0] for one in regions],
        "std_nir": [one.intensity_std[1] for one in regions],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, 1e-8, err_msg=name)


def test_in_degrees_lengths_and_areas_are_on_the_ground(tmp_path):
    place = {"crs": "EPSG:4326", "transform": Affine(1e-3, 0, 10, 0, -1e-3, 60)}
    path = write_raster(tmp_path / "scene.tif", patchwork(2).data, **place)
    table = segment(ts.Segments(size=100), path, tile=16).tables["segments"]
    geodesic = [pyproj.Geod(ellps="WGS84").geometry_area_perimeter(one) for one in shapely.from_wkb(table["geometry"])]
    np.testing.assert_allclose(np.transpose([table["area"], table["perimeter"]]), np.abs(geodesic), 1e-3)


def test_plain_fields_are_found_in_noise_whatever_the_unit_of_a_band():
    fields = np.add.outer(np.arange(60) // 20 * 3, np.arange(90) // 30) + 1
    noise = np.random.default_rng(0).normal(0, 3, (2, 60, 90))
    image = np.stack([fields * 37 % 100 + 60, fields * 61 % 100 + 60]) + noise
    found = segment(ts.Segments(size=np.float32(600.2), table=False), image * [[[1e-4]], [[1e4]]], tile=32).arrays[
        "segments"
    ]
    assert found.max() == 9
    assert all((found[fields == one] == ndimage.median(found, fields, one)).mean() > 0.9 for one in range(1, 10))


def test_the_mean_and_the_least_size_are_kept_and_a_saved_model_gives_the_same(harbour, tmp_path, out):
    flags = "--size", "2ha", "--min-size", "3000m2", "--bbox", ",".join(map(str, _inner_box(harbour)))
    assert command("segments", harbour, "-o", out, *flags, "--save-model", tmp_path / "model.json").exit_code == 0
    result = stored(out)
    sizes = result.tables["segments"]["pixels"]
    with rasterio.open(harbour) as file:
        pixel = file.res[0] ** 2
    assert np.mean(sizes) * pixel == pytest.approx(20_000, 0.1)
    assert min(sizes) * pixel >= 3000
    assert "Sizes of segments" in out.with_suffix(".html").read_text()
    applied = ts.load_model(tmp_path / "model.json").apply(harbour, bbox=_inner_box(harbour), tile=100)
    np.testing.assert_array_equal(applied["segments"], result.arrays["segments"])


def _inner_box(path):
    with rasterio.open(path) as file:
        return file.window_bounds(((200, 450), (250, 500)))


def test_specks_among_nodata_do_not_use_up_the_segments():
    image = patchwork(3, (40, 80), gaps=0)
    image[:, :, 40:] = np.ma.masked
    image[:, ::2, 42::2] = 9
    found = segment(ts.Segments(size=100, table=False), image, tile=30).arrays["segments"]
    assert len(np.unique(found[:, :40])) == pytest.approx(16, abs=1)


def frozen_at_the_root(pixels, tile):
    """How many regions the root's children pass up."""
    merger = Merger(as_scene(pixels).raster, [(0, 255)], [1000], 10)
    tree = run_job(merger.run(), Tiling(pixels.shape, (tile, tile))).tree
    return len(tree.kept[-1].load(tree.kept[-1].tiling[0])[1]), tree.top.totals.basins


def test_little_is_frozen_in_a_regular_pattern():
    frozen, every = frozen_at_the_root((np.indices((1024, 1024)) // 6).sum(axis=0).astype("uint8") % 2 * 255, 512)
    assert frozen < every / 5


def test_ships_join_a_vast_sea_before_its_extent_is_known():
    sea = np.ones((700, 1400), "uint8")
    sea[20::40, 20::40] = 255
    frozen, every = frozen_at_the_root(sea, 700)
    assert frozen < 60 < every / 8
    sea[20::40, 20::40] = np.random.default_rng(0).integers(20, 255, sea[20::40, 20::40].shape)
    step = ts.Segments(size=4000, table=False)
    assert_same(segment(step, sea, tile=700, report=False), segment(step, sea, tile=256, report=False))


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (25, 30)])
def test_a_constant_scene_is_one_segment(shape):
    result = segment(ts.Segments(size=10), np.full(shape, 7, "uint8"), tile=9)
    assert (result.arrays["segments"] == 1).all()
    assert (result.tables["segments"]["mean_1"], result.tables["segments"]["std_1"]) == ([7], [0])
    assert result.tables["segments"]["elongation"] == pytest.approx([shape[1] / shape[0]])


def test_a_size_that_cannot_be_reached_is_said():
    with pytest.warns(ts.TilestreamWarning, match="has 400 pixels, and not 20"):
        segment(ts.Segments(size=20, table=False), np.ones((20, 20), "uint8"))


@pytest.mark.parametrize(
    ("parameters", "image", "cause"),
    [
        ({"size": "1,000"}, np.ones((9, 9), "uint8"), "not 1,000"),
        ({"size": "2ha"}, np.ones((9, 9), "uint8"), "no CRS"),
        ({"size": 10, "min_size": 20}, np.ones((9, 9), "uint8"), "smallest segment"),
        ({}, np.ma.masked_all((9, 9), "uint8"), "no valid pixel"),
    ],
)
def test_bad_input_is_refused_with_its_cause(parameters, image, cause):
    with pytest.raises(ts.TilestreamError, match=cause):
        segment(ts.Segments(**parameters), image)
