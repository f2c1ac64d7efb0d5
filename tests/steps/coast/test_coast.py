from pathlib import Path
from unittest import mock

import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import find_contours

import tilestream as ts
from tests.scenes import UTM, assert_same, command, seeds, segment, tile_sizes, write_raster
from tilestream.steps.shared.water import mask

CONFIGS = Path(__file__).parents[3] / "configs"
UNSIEVED = {"min_land": 0, "min_water": 0}


def blobs(seed, shape=(30, 36), smoothing=1.5):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), smoothing)
    return (100 + 30 * noise / noise.std()).astype("float32")


def picture(land, sea_level=20, land_level=150, dtype="uint8"):
    """A noisy scene from the share of each pixel that is land."""
    noise = np.random.default_rng(0).normal(size=land.shape) * (land_level - sea_level) * (0.01 + 0.07 * land)
    return (sea_level + (land_level - sea_level) * land + noise).astype(dtype)


def halves(shape=(120, 120)):
    return np.broadcast_to(np.arange(shape[1]) >= shape[1] // 2, shape).astype(float)


def lines(result):
    return shapely.from_wkb(result.tables["coastline"]["geometry"])


def water(source, **parameters):
    return segment(ts.Coast(coastline=False, **parameters), source).arrays["water"]


@pytest.mark.filterwarnings("ignore:.*shows no coast")
@settings(max_examples=20)
@given(
    seeds,
    tile_sizes(4, 30),
    st.sampled_from(["ifpa", "otsu", "mean", "kapur"]),
    st.sampled_from([0, 1.0]),
    st.sampled_from(["uint8", "float32"]),
    st.sampled_from([20, 1000]),
)
def test_any_tiling_gives_the_one_tile_answer(seed, tile, method, sigma, dtype, max_vertices):
    image = blobs(seed)
    image = np.ma.masked_array((image + 50 * np.sign(image - 100)).clip(1, 250).astype(dtype), blobs(seed + 1) > 150)
    step = ts.Coast(method=method, sigma=sigma, min_land=9, min_water=6, min_length=8, max_vertices=max_vertices)
    assert_same(segment(step, image, tile=tile), segment(step, image, tile=64, workers=1))


@given(seeds, tile_sizes(5, 40), st.booleans())
@settings(max_examples=12)
def test_crowded_tiles_are_done_in_quarters_to_the_same_answer(seed, tile, coastline):
    image = np.ma.masked_array(blobs(seed), blobs(seed + 1) > 150)
    step = ts.Coast(threshold=100, min_land=9, min_water=6, coastline=coastline)
    whole = segment(step, image, tile=64)
    with mock.patch.object(mask, "_changes", lambda low: low.any() * 10**6):
        assert_same(segment(step, image, tile=tile), whole)


def test_floats_with_more_values_than_bins_do_not_depend_on_the_tiling():
    image, step = picture(halves((400, 300)), dtype="float32"), ts.Coast(strips=4)
    assert_same(segment(step, image, tile=(70, 110)), segment(step, image, tile=400))


@settings(max_examples=12)
@given(seeds, tile_sizes(3, 20), st.sampled_from([0.01, 1.5]))
def test_lines_are_scikit_images_contours(seed, tile, smoothing):
    image, valid = blobs(seed, (20, 24), smoothing), blobs(seed + 1, (20, 24)) < 150
    found = lines(segment(ts.Coast(threshold=100, sigma=0, **UNSIEVED), np.ma.masked_array(image, ~valid), tile=tile))
    expected = [shapely.LineString(one[:, ::-1] + 0.5) for one in find_contours(image, 100, "low", mask=valid)]
    assert len(found) == len(expected)
    assert (shapely.hausdorff_distance(found[:, None], expected).min(axis=0) < 2e-3).all()


@settings(max_examples=12)
@given(seeds, tile_sizes(3, 20), st.booleans())
def test_the_sieve_judges_whole_regions_and_the_lines_follow_it(seed, tile, lakes):
    image = blobs(seed, (24, 28), 0.6)
    result = segment(ts.Coast(threshold=95, sigma=0, min_land=12, min_water=7, lakes=lakes), image, tile=tile)
    land = ndimage.label(image >= 95)[0]
    pools = ndimage.label((land == 0) | (np.bincount(land.ravel()) < 12)[land], np.ones((3, 3)))[0]
    expected = (pools > 0) & (np.bincount(pools.ravel()) >= 7)[pools]
    expected &= lakes | np.isin(pools, [*pools[0], *pools[-1], *pools[:, 0], *pools[:, -1]])
    np.testing.assert_array_equal(result.arrays["water"], expected)
    contours = find_contours(expected.astype(float), 0.5, "high")
    assert sorted(shapely.get_num_points(lines(result))) == sorted(map(len, contours))


@pytest.mark.parametrize(
    ("dtype", "levels"), [("uint8", (20, 150)), ("uint16", (5500, 16000)), ("float32", (0.02, 0.3))]
)
@pytest.mark.parametrize("radius", [40, 90])
def test_the_line_lies_within_a_quarter_pixel_of_a_known_shore(dtype, levels, radius):
    rows, cols = np.indices((200, 200)) + 0.5
    land = (radius + 0.5 - np.hypot(rows - 100.3, cols - 99.6)).clip(0, 1)
    (ring,) = lines(segment(ts.Coast(), picture(land, *levels, dtype), tile=64))
    assert ring.is_closed
    assert np.abs(np.hypot(*(shapely.get_coordinates(ring) - (99.6, 100.3)).T) - radius).max() < 0.25


@pytest.mark.parametrize("side", [4, 24, 300])
def test_half_land_and_half_sea_give_one_line_and_no_frame(side):
    result = segment(ts.Coast(), (10 + 190 * halves((side, side))).astype(int), tile=side // 2)
    (line,) = lines(result)
    np.testing.assert_allclose(line.bounds, (side / 2, 0.5, side / 2, side - 0.5), atol=0.02)
    np.testing.assert_array_equal(result.arrays["water"], 1 - halves((side, side)))


def test_nodata_neither_bends_the_line_nor_makes_one(tmp_path):
    image = picture(halves())
    image[40:60, 30:100] = 0
    result = segment(ts.Coast(), write_raster(tmp_path / "scene.tif", image, nodata=0), tile=50)
    np.testing.assert_array_equal(result.arrays["water"], np.where(image == 0, 255, 1 - halves()))
    assert result.tables["coastline"]["length"] == pytest.approx([390, 590], rel=0.01)


@pytest.mark.parametrize(
    "transform", [UTM["transform"], Affine(10, 0, 5e5, 0, 10, 4e6), Affine(0, 10, 5e5, 10, 0, 4e6)]
)
def test_water_is_on_the_right_on_the_map(tmp_path, transform):
    island = write_raster(tmp_path / "scene.tif", picture(np.pad(np.ones((30, 30)), 15)), transform=transform)
    assert shapely.is_ccw(lines(segment(ts.Coast(), island, tile=25))[0])


def test_lengths_are_geodesic_and_filter_whole_lines(tmp_path):
    land = halves()
    land[20:40, 10:30] = 1
    place = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, 20, 0, -0.001, 60)}
    result = segment(ts.Coast(min_length=10_000), write_raster(tmp_path / "a.tif", picture(land), **place), tile=32)
    (line,) = lines(result)
    assert result.tables["coastline"]["length"] == pytest.approx([pyproj.Geod(ellps="WGS84").geometry_length(line)])


def test_a_line_too_long_to_hold_comes_in_parts():
    (whole,) = lines(segment(ts.Coast(), picture(halves())))
    parts = segment(ts.Coast(max_vertices=50), picture(halves()), tile=32)
    assert set(parts.tables["coastline"]["id"]) == {1}
    assert shapely.get_num_points(lines(parts)).max() <= 50
    assert shapely.line_merge(shapely.multilinestrings(lines(parts)), directed=True) == whole


@pytest.mark.parametrize(("land", "cover"), [(0, "water"), (1, "land")])
def test_a_scene_with_one_mode_has_no_coast(land, cover):
    image = picture(np.full((150, 150), land)) if cover == "water" else blobs(0, (150, 150), 3).clip(1) + 50
    with pytest.warns(ts.TilestreamWarning, match=f"all {cover}"):
        result = segment(ts.Coast(), image)
    assert (result.arrays["water"] == 1 - land).all()
    assert result.tables["coastline"]["id"] == []


@pytest.mark.parametrize("method", ["ifpa", "otsu"])
def test_a_constant_scene_has_no_coast(method):
    with pytest.warns(ts.TilestreamWarning, match="no coast"):
        assert np.ptp(water(np.full((30, 30), 0.7), method=method)) == 0


@pytest.mark.parametrize("island", [True, False])
def test_a_lone_island_or_lake_is_found(island):
    spot = np.pad(np.ones((24, 24)), 188)
    found = water(picture(spot if island else 1 - spot), min_land=100)
    assert (found == island - (2 * island - 1) * spot).mean() > 0.9998


def test_a_cloud_over_land_does_not_make_the_land_a_sea():
    image = 30 * blobs(0, (200, 200), 4) + np.random.default_rng(0).normal(0, 200, (200, 200))
    image[50:90, 50:90] = 9000
    with pytest.warns(ts.TilestreamWarning, match="all land"):
        assert not water(image).any()


def test_saturated_pixels_do_not_drag_the_threshold():
    image = picture(halves((300, 300)), 500, 3000, "uint16")
    image[5::20, 250] = 65535
    for valley in (True, False):
        assert (water(image, valley=valley, sigma=1) == 1 - halves((300, 300))).mean() > 0.995


def test_ships_become_water_by_default(tmp_path):
    land = halves((200, 200))
    land[50:56, 20:50] = 1
    np.testing.assert_array_equal(water(write_raster(tmp_path / "a.tif", picture(land))), 1 - halves((200, 200)))


def test_land_that_nodata_cuts_off_is_not_flooded():
    hidden = np.zeros((120, 120), bool)
    hidden[:, 110], hidden[10] = True, True
    assert not water(np.ma.masked_array(picture(halves()), hidden), min_land=200)[:10, 111:].any()


@pytest.mark.parametrize(
    ("names", "band", "look"),
    [("green,nir", "ndwi", "bright"), ("red,nir", "nir", "dark"), ("red,swir1", "swir1", "dark")],
)
def test_the_band_is_chosen_and_its_polarity_minded(names, band, look):
    bands = np.stack([picture(halves(), 600, 700, "uint16"), picture(halves(), 200, 3000, "uint16")])
    result = segment(ts.Coast(), bands, band_names=names)
    assert (result.summaries[0]["band"], result.summaries[0]["water"]) == (band, look)
    np.testing.assert_array_equal(result.arrays["water"], 1 - halves())


def test_visible_light_alone_warns_and_unnamed_bands_are_refused():
    with pytest.warns(ts.TilestreamWarning, match="in visible light"):
        segment(ts.Coast(), np.stack([picture(halves())] * 3), band_names="red,green,blue")
    with pytest.raises(ts.TilestreamError, match="band_names"):
        water(np.stack([picture(halves())] * 5))


@pytest.mark.parametrize("threshold", [None, 3])
def test_no_valid_pixel_is_refused(threshold):
    with pytest.raises(ts.TilestreamError, match="no valid pixel"):
        water(np.full((5, 5), np.nan), threshold=threshold)


def test_the_papers_preset_follows_the_paper(out):
    image = blobs(3, (150, 90), 8).clip(0, 255).astype("uint8")
    ts.Pipeline.from_file(CONFIGS / "coast-paper.yaml").run(image, out, tile=64, nodata="none")
    result = ts.open_result(out)
    sums, weights = (ndimage.gaussian_filter(1.0 * one, 2, mode="constant", radius=6) for one in (image, image >= 0))
    strips = np.rint(sums / weights).reshape(15, -1)
    intervals = strips.min(axis=1)[:, None] + np.ptp(strips, axis=1)[:, None] * [0.2, 0.4]
    summary = result.summary["water"]
    np.testing.assert_allclose(summary["intervals"], intervals)
    assert summary["threshold"] == summary["fused"]
    np.testing.assert_array_equal(result["water"], sums / weights < summary["threshold"])


def test_a_saved_model_applies_to_another_scene(tmp_path):
    ts.Coast().fit(picture(halves())).save(tmp_path / "model.json")
    layers = ts.load_model(tmp_path / "model.json").apply(picture(halves((50, 70)).T), tile=32)
    np.testing.assert_array_equal(layers["water"], 1 - halves((50, 70)).T)


def test_the_lake_under_clouds_is_found_with_no_options(data, out):
    assert command("coast", data / "products/landsat8_l1", "-o", out).exit_code == 0
    mask = ts.open_result(out)["water"].to_numpy()
    assert (mask[70:135, 50:150] == 1).all()
    assert (mask[:, 300:] == 1).mean() < 0.001
    assert mask[-1, -1] == 255


@pytest.mark.parametrize(("levels", "taken"), [((0.5, -0.4), "NDWI"), ((-0.15, 0.75), "NDVI")])
def test_a_nameless_index_is_guessed_aloud(levels, taken):
    with pytest.warns(ts.TilestreamWarning, match=f"taken as {taken}"):
        np.testing.assert_array_equal(water(picture(halves(), *levels, "float32")), 1 - halves())
    assert water(picture(halves(), *levels, "float32"), water="dark")[0, 0] == (taken == "NDVI")


@pytest.mark.parametrize("names", ["ndwi", "green,nir,swir1"])
def test_water_that_makes_no_mode_is_found_by_the_sign_of_an_index(names):
    index = np.tile(np.linspace(-0.6, 0.25, 120, dtype="float32"), (120, 1))
    muddy = np.stack([np.full(index.shape, 0.1), np.full(index.shape, 0.13), 0.1 * (1 - index) / (1 + index)])
    with pytest.warns(ts.TilestreamWarning, match=r"ndwi is cut at 0\."):
        result = segment(ts.Coast(), index if names == "ndwi" else muddy, band_names=names, tile=50)
    np.testing.assert_array_equal(result.arrays["water"], index > 0)


def test_water_that_the_sieve_wholly_removes_is_not_lost_in_silence():
    ponds = np.pad(np.full((7, 7), 0.6, "float32"), 16, constant_values=-0.5)
    with pytest.warns(ts.TilestreamWarning, match="outlasts the blur and the sieve"):
        assert not segment(ts.Coast(), np.tile(ponds, (3, 3)), band_names="ndwi").arrays["water"].any()


def test_radar_power_with_bright_targets_gives_the_shore_of_its_decibels():
    power = np.where(halves(), 0.13, 0.01) * np.random.default_rng(0).gamma(4.4, 1 / 4.4, (120, 120))
    power[5::16, 90:92] = 1000
    with pytest.warns(ts.TilestreamWarning, match="taken as radar"):
        result = segment(ts.Coast(), power, tile=50)
    assert (result.arrays["water"] == water(10 * np.log10(power))).mean() > 0.999
    assert (result.arrays["water"] == 1 - halves()).mean() > 0.99
    assert 0.01 < result.summaries[0]["threshold"] < 0.13


def test_nameless_bands_are_guessed_as_water_guesses_them():
    bands = np.stack([picture(halves(), *levels, "uint16") for levels in [(600, 700)] * 3 + [(200, 3000)] * 3])
    with pytest.warns(ts.TilestreamWarning, match="Landsat's six"):
        model = ts.Coast().fit(bands)
    with pytest.warns(ts.TilestreamWarning, match="Landsat's six"):
        np.testing.assert_array_equal(model.apply(bands)["water"], 1 - halves())
    assert (model.role, model.surf_threshold) == ("ndwi", 0)


@settings(max_examples=6)
@given(seeds, tile_sizes(5, 30))
def test_the_sharp_band_keeps_the_corners_of_a_shore_at_any_tiling(seed, tile):
    land = np.pad(np.ones((20, 24)), 12)
    image = np.ma.masked_array(picture(land), blobs(seed, land.shape) > 175)
    tiled, whole = (segment(ts.Coast(), image, band_names="nir", tile=one, report=False) for one in (tile, 64))
    assert_same(tiled, whole)
    np.testing.assert_array_equal(whole.arrays["water"], np.where(image.mask, 255, 1 - land))


@pytest.mark.parametrize("parameters", [{"threshold": 9, "method": "otsu"}, {"method": "mean", "strips": 3}])
def test_an_option_that_has_no_effect_is_refused(parameters):
    with pytest.raises(ts.TilestreamError, match="has no effect"):
        water(picture(halves()), **parameters)
