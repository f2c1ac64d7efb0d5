import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilestream as ts
from tests.scenes import assert_same, command, seeds, segment, tile_sizes, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:.*taken (as|to be):tilestream.TilestreamWarning")

NAMES = ("blue", "green", "red", "nir", "swir1")
GRASS, LAKE = (0.04, 0.07, 0.05, 0.35, 0.2), (0.04, 0.05, 0.03, 0.015, 0.008)
WATERS = {
    "clear": LAKE,
    "peaty": (0.006, 0.009, 0.009, 0.017, 0.008),
    "muddy": (0.09, 0.15, 0.2, 0.17, 0.02),
    "muddy under haze": (0.14, 0.135, 0.13, 0.13, 0.04),
    "glacial": (0.28, 0.4, 0.36, 0.13, 0.01),
    "glinting": (0.18, 0.16, 0.135, 0.12, 0.105),
}
CLOUD, FOAM = (0.6, 0.58, 0.58, 0.6, 0.42), (0.42, 0.42, 0.4, 0.34, 0.07)
LANDS = {
    "snow": (0.85, 0.83, 0.8, 0.72, 0.06),
    "snow in shadow": (0.3, 0.22, 0.18, 0.13, 0.01),
    "a wood in a cloud's shadow": (0.066, 0.044, 0.027, 0.055, 0.02),
    "asphalt under haze": (0.12, 0.1, 0.09, 0.09, 0.095),
    "burnt ground": (0.04, 0.05, 0.055, 0.07, 0.12),
    "sand": (0.2, 0.3, 0.4, 0.46, 0.58),
}


def lit(share, cover=LAKE, ground=GRASS, seed=0):
    """Reflectance, from the share of each pixel that a cover takes from the ground."""
    cover, ground = (np.reshape(one, (-1, 1, 1)) for one in (cover, ground))
    noise = np.random.default_rng(seed).normal(1, 0.01, (len(cover), *share.shape))
    return ((share * cover + (1 - share) * ground) * noise).astype("float32")


def power(wet, water=-22, land=-9, looks=4.4, seed=0):
    speckle = np.random.default_rng(seed).gamma(looks, 1 / looks, wet.shape)
    return (10 ** (np.where(wet, water, land) / 10) * speckle).astype("float32")


def pond(side=48, margin=14):
    return np.pad(np.ones((side - 2 * margin,) * 2), margin)


def blobs(seed, shape, smoothing):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), smoothing)
    return noise / noise.std()


def run(source, names=None, scale=None, **parameters):
    return segment(ts.Water(**parameters), source, band_names=names, band_scale=scale, report=False)


def water(source, names=None, **parameters):
    return run(source, names, **parameters).arrays["water"]


def overlap(found, wet):
    return ((found == 1) & (wet > 0)).sum() / ((found == 1) | (wet > 0)).sum()


@settings(max_examples=8)
@given(seeds, tile_sizes(9, 40), st.sampled_from([3, 10, 30]), st.sampled_from([1, 700]))
def test_any_tiling_of_spectra_gives_the_one_tile_answer(seed, tile, metres, gain):
    pixels = lit((blobs(seed, (44, 52), 1 + 9 / metres) + 0.2).clip(0, 1), seed=seed) * gain
    pixels[:, blobs(seed + 1, (44, 52), 2) > 2] = np.nan
    pixels[:, 20, 20] = 0.8 * gain
    for cover, place in ((CLOUD, np.s_[:8, :9]), (FOAM, np.s_[30:, 40:])):
        pixels[:, *place] = np.reshape(cover, (5, 1, 1)) * gain
    step = ts.Water(pixel_size=metres, polygons=True, coastline=True)
    tiled, whole = (segment(step, pixels, band_names=NAMES, tile=one, report=False) for one in (tile, 64))
    assert_same(tiled, whole)
    assert whole.summaries[0]["bodies"]


@settings(max_examples=6)
@given(seeds, tile_sizes(25, 100), st.sampled_from([1, 4.4]))
def test_any_tiling_of_radar_gives_the_one_tile_answer(seed, tile, looks):
    pixels = power(blobs(seed, (140, 150), 6) > 0.7, looks=looks, seed=seed)
    pixels[blobs(seed + 1, pixels.shape, 3) > 2] = np.nan
    tiled, whole = (segment(ts.Water(coastline=True), pixels, tile=one, report=False) for one in (tile, 200))
    assert_same(tiled, whole)
    assert whole.summaries[0]["cells"]


@pytest.mark.parametrize("cover", [*WATERS, *LANDS])
def test_waters_are_wet_and_their_lookalikes_dry(cover):
    found = water(lit(pond(), (WATERS | LANDS)[cover]), NAMES, scale=1)
    np.testing.assert_array_equal(found, pond() * (cover in WATERS))


@pytest.mark.parametrize("bands", [4, 5])
@pytest.mark.parametrize(
    ("gain", "offset", "scale"),
    [
        (1, 0, "reflectance"),
        (1e4, 0, "reflectance = value × 0.0001"),
        (1, 0.1, "reflectance = value × 1 -0.1"),
        (1e4, 1000, "reflectance = value × 0.0001 -0.1"),
        (1 / 2.75e-5, 7273, "reflectance = value × 2.75e-05 -0.2"),
        (5e4, 5000, "reflectance = value × 2e-05 -0.1"),
        (500, 0, "raw numbers"),
    ],
)
def test_the_scale_is_found_and_said(gain, offset, scale, bands):
    with pytest.warns(ts.TilestreamWarning, match="values of .* are taken as"):
        result = run(lit(pond())[:bands] * gain + offset, NAMES[:bands], pixel_size=10)
    assert result.summaries[0]["scale"].split(",")[0] == scale
    np.testing.assert_array_equal(result.arrays["water"], pond())


@pytest.mark.parametrize("gain", [1, 1e4, 1500])
@pytest.mark.parametrize("bands", [4, 5])
@pytest.mark.parametrize("share", [0, 1])
def test_a_scene_of_one_cover_is_that_cover(share, bands, gain):
    assert (water(lit(np.full((30, 30), share))[:bands] * gain, NAMES[:bands], pixel_size=10) == share).all()


@pytest.mark.parametrize(
    ("cover", "wet"), [(LAKE, 1), (np.multiply(GRASS, 0.1), 0), ((0.08, 0.09, 0.1, 0.12, 0.15), 0)], ids=str
)
def test_a_river_narrower_than_a_pixel_is_told_from_a_shadow_and_a_road(cover, wet):
    line = np.zeros((30, 40))
    line[15] = 1
    np.testing.assert_array_equal(water(lit(0.7 * line, cover), NAMES), wet * line)


def test_plants_betray_sentinel2s_offset_where_no_water_is_open():
    line = np.zeros((30, 40))
    line[15] = 1
    np.testing.assert_array_equal(water(lit(0.7 * line) * 1e4 + 1000, NAMES), line)


def test_a_desert_has_no_offset():
    rocks = lit(pond(), (0.1, 0.12, 0.15, 0.17, 0.2), LANDS["sand"]) * 1e4
    assert run(rocks, NAMES).summaries[0]["scale"] == "reflectance = value × 0.0001"


def test_raw_numbers_show_a_black_lake():
    np.testing.assert_array_equal(water(lit(pond(), (0.004, 0.006, 0.005, 0.012, 0.008)) * 600, NAMES), pond())


def test_the_line_follows_the_share_of_water_and_the_body_has_its_area(tmp_path):
    rows, cols = np.indices((70, 70)) + 0.5
    share = (25.5 - np.hypot(rows - 35.3, cols - 34.6)).clip(0, 1)
    scene = write_raster(tmp_path / "scene.tif", lit(share), descriptions=NAMES)
    result = run(scene, shore=0.5, coastline=True, polygons=True)
    points = shapely.get_coordinates(shapely.from_wkb(result.tables["coastline"]["geometry"]))
    assert np.abs(np.hypot(*(points - (500_346, 4_099_647)).T) - 250).max() < 2.5
    (outline,) = shapely.from_wkb(result.tables["bodies"]["geometry"])
    assert result.tables["bodies"]["area"] == [outline.area] == [result.summaries[0]["water_area"]]
    assert outline.area == pytest.approx(np.pi * 250**2, rel=0.01)


def test_small_water_goes_by_its_area_on_the_ground(tmp_path):
    scene = write_raster(tmp_path / "scene.tif", lit(pond()), descriptions=NAMES)
    assert [water(scene, min_water=area).any() for area in ("40000m2", "40100m2")] == [True, False]


@pytest.mark.parametrize(
    ("units", "convert"),
    [
        ("power", lambda power: power),
        ("amplitude", np.sqrt),
        ("dB", lambda power: 10 * np.log10(power)),
        ("dB = value × 0.01", lambda power: (1000 * np.log10(power)).astype("int16")),
        ("uncalibrated dB", lambda power: 10 * np.log10(power) + 55),
        ("uncalibrated dB = value × 0.125", lambda power: (90 * np.log10(power) + 260).clip(0, 255).astype("uint8")),
        ("uncalibrated amplitude", lambda power: (600 * np.sqrt(power)).astype("uint16")),
    ],
)
@pytest.mark.parametrize("wet", [True, False])
@pytest.mark.filterwarnings("ignore:.*shows no shore")
def test_radar_is_known_in_any_units(units, convert, wet):
    pixels = power(pond(128, 34) * wet)
    pixels[5::16, 10:12] = 1000
    result = run(convert(pixels), sensor="radar" if "uncalibrated dB" in units else "auto")
    assert (result.summaries[0]["sensor"], result.summaries[0]["scale"]) == ("radar", units)
    assert overlap(result.arrays["water"], pond(128, 34)) > 0.95 if wet else not result.arrays["water"].any()


@pytest.mark.parametrize(("name", "levels", "looks"), [("vh", (-27, -15), 4.4), ("vv", (-22, -8), 1)])
def test_amplitude_is_known_in_a_cross_polarisation_and_in_a_single_look(name, levels, looks):
    assert run(np.sqrt(power(pond(96, 30), *levels, looks)), name).summaries[0]["scale"] == "amplitude"


def test_a_shore_along_the_edge_of_cells_is_found():
    wet = np.indices((128, 128))[1] < 64
    assert overlap(water((600 * np.sqrt(power(wet))).astype("uint16")), wet) > 0.98


@pytest.mark.parametrize("levels", [(-14.5, -7), (-17, -14)], ids=["bare fields among crops", "a dry plain"])
def test_dark_land_is_dry_to_radar(levels):
    assert not water(power(blobs(0, (192, 192), 12) > 0, *levels), "vv").any()


@pytest.mark.filterwarnings("ignore:.*lacks a calibration table")
def test_a_sea_is_found_in_radar_and_mountains_are_dry(data):
    found = water(next((data / "products/sentinel1_grd_aws").iterdir()))
    assert (found[500:800, 120:220] == 1).all()
    assert (found[300:900, 600:1100] == 1).mean() < 0.02


def test_a_scene_that_is_all_cloud_says_so(data):
    with pytest.raises(ts.TilestreamError, match="marked as cloud"):
        water(next((data / "products/landsat8_c2_l2").iterdir()))


def test_radar_of_one_cover_is_judged_by_its_level_or_else_doubted():
    sea = power(np.ones((64, 64)))
    assert water(sea, "vv").all()
    with pytest.warns(ts.TilestreamWarning, match="shows no shore"):
        water((600 * np.sqrt(sea)).astype("uint16"), "vv")


@pytest.mark.parametrize("sensor", ["optical", "radar"])
def test_a_river_is_found_in_a_mosaic_as_in_a_chip(sensor):
    wet = np.zeros((320, 320))
    wet[28:36, :64] = 1
    pixels, names = (lit(wet), NAMES) if sensor == "optical" else (power(wet)[None], "vv")
    chip, mosaic = water(pixels[:, :64, :64], names), water(pixels, names)
    assert overlap(chip, wet[:64, :64]) > 0.8
    assert overlap(mosaic, np.pad(chip, (0, 256))) > 0.95


def test_an_untagged_collar_is_no_water():
    pixels = power(pond(128, 34))
    pixels[:, :10] = 0
    with pytest.warns(ts.TilestreamWarning):
        assert (water(pixels, "vv")[:, :10] == 255).all()


@pytest.mark.parametrize("sensor", ["optical", "radar"])
def test_tiles_with_no_valid_pixel_change_nothing(sensor):
    pixels, names = (lit(pond(96, 30)), NAMES) if sensor == "optical" else (power(pond(96, 30))[None], "vv")
    wide = np.pad(pixels, [(0, 0), (0, 0), (0, 300)], constant_values=np.nan)
    found = segment(ts.Water(), wide, band_names=names, tile=96, report=False).arrays["water"]
    np.testing.assert_array_equal(found, np.pad(water(pixels, names), [(0, 0), (0, 300)], constant_values=255))


def test_an_index_is_cut_at_zero():
    np.testing.assert_array_equal(water(0.8 * pond() - 0.4, "mndwi"), pond())


def test_a_spectrometers_bands_are_known_by_wavelength():
    names = [f"{wave} nm" for wave in (480, 555, 665, 850, 1600)]
    np.testing.assert_array_equal(water(lit(pond()), names), pond())


@pytest.mark.parametrize(
    ("bands", "names", "parameters", "words"),
    [
        (3, NAMES[:3], {}, "no band nir or swir1"),
        (2, ("red", "nir"), {}, "no band green"),
        (5, None, {}, "no names that tell green and nir"),
        (1, None, {}, "neither the speckle nor the decibels"),
        (5, NAMES, {"sensor": "radar"}, "no band that is named as radar"),
        (5, NAMES, {"threshold": 0}, "is optical"),
    ],
)
def test_bands_that_cannot_show_water_are_refused(bands, names, parameters, words):
    with pytest.raises(ts.TilestreamError, match=words):
        water(lit(pond())[:bands], names, **parameters)


@pytest.mark.parametrize(("names", "scale"), [(NAMES, None), (NAMES, 1), (("vv",), None), (("ndwi",), None)])
def test_no_valid_pixel_is_refused(names, scale):
    with pytest.raises(ts.TilestreamError, match="no valid pixel"):
        water(np.full((len(names), 5, 5), np.nan), names, scale=scale)


def test_a_saved_model_applies_to_its_own_sensor_alone(tmp_path):
    ts.Water().fit(power(pond(128, 34)), band_names="vv").save(tmp_path / "model.json")
    model = ts.load_model(tmp_path / "model.json")
    assert overlap(model.apply(power(pond(90, 20)), band_names="vv", tile=40)["water"].values, pond(90, 20)) > 0.93
    for pixels, names in ((lit(pond()), NAMES), (power(pond()), "vh")):
        with pytest.raises(ts.TilestreamError, match=r"fitted on radar bands \(vv\)"):
            model.apply(pixels, band_names=names)
    with pytest.raises(ts.TilestreamError, match="fitted on physical values"):
        model.apply((600 * np.sqrt(power(pond()))).astype("uint16"), band_names="vv")


def test_areas_follow_the_latitude(tmp_path):
    place = {"crs": "EPSG:4326", "transform": Affine(0.1, 0, 20, 0, -0.1, 70)}
    result = run(write_raster(tmp_path / "scene.tif", lit(pond()), descriptions=NAMES, **place), polygons=True)
    assert [result.summaries[0]["water_area"]] == pytest.approx(result.tables["bodies"]["area"])


def test_a_lake_is_found_among_clouds_and_snow_whether_or_not_they_are_marked(data, out):
    assert command("water", data / "products/landsat8_l1", "-o", out).exit_code == 0
    marked, judged = ts.open_result(out)["water"].values, water(data / "products/landsat8_l1", keep_clouds=True)
    assert (marked[:, 300:] == 255).mean() > 0.4 > (judged[:, 300:] == 255).mean()
    for mask in (marked, judged):
        assert (mask[70:135, 50:150] == 1).all()
        assert (mask[:, 300:] == 1).mean() < 0.01


def test_a_citys_shadows_and_roofs_stay_dry(data):
    with rasterio.open(data / "labelled/landcover/zurich/zurich_14-labels.tif") as file:
        cover = file.read(1)
    found = water(data / "labelled/landcover/zurich/zurich_14.tif")
    assert found[cover == 6].mean() > 0.98
    assert not found[:, 400:].any()
    assert not water(data / "scenes/rgbn.tif").any()


def strips(*covers, height=64):
    """Upright strips, each given as a cover and a width."""
    row = np.repeat([cover for cover, _ in covers], [width for _, width in covers], axis=0).T
    noise = np.random.default_rng(0).normal(1, 0.01, (len(row), height, row.shape[1]))
    return (row[:, None] * noise).astype("float32")


@pytest.mark.parametrize("step", [ts.Water(pixel_size=10, coastline=True), ts.Coast()], ids=["water", "coast"])
def test_surf_is_water_and_the_line_lies_on_the_sand(step):
    result = segment(step, strips((LAKE, 50), (FOAM, 12), (LANDS["sand"], 50)), band_names=NAMES, report=False)
    np.testing.assert_array_equal(result.arrays["water"][10], np.arange(112) < 62)
    (line,) = shapely.from_wkb(result.tables["coastline"]["geometry"])
    assert np.abs(shapely.get_coordinates(line)[:, 0] - 62).max() < 0.3


@pytest.mark.parametrize("snow", ["snow", "snow in shadow"])
def test_a_snowfield_beside_a_lake_is_no_surf_at_any_tiling(snow):
    pixels = strips((LAKE, 60), (LANDS[snow], 60))
    found = segment(ts.Water(pixel_size=10), pixels, band_names=NAMES, band_scale=1, tile=(64, 21), report=False)
    assert (found.arrays["water"] == (np.arange(120) < 60)).all()


def test_a_hazy_lake_is_water_and_a_hills_shadow_is_not():
    hazy = lit(pond(), (0.06, 0.056), (0.07, 0.2))
    np.testing.assert_array_equal(water(hazy, ("green", "nir"), scale=1, pixel_size=10), pond())
    shaded = strips(((0.02, 0.002), 20), ((0.004, 0.015), 20), ((0.04, 0.2), 20))
    assert (water(shaded, ("green", "nir"), scale=1, pixel_size=30) == (np.arange(60) < 20)).all()


def test_ponds_in_fine_imagery_are_found_by_being_dark_and_even():
    tundra = lit(pond(), (0.017, 0.02, 0.023, 0.025), (0.043, 0.056, 0.073, 0.2))
    np.testing.assert_array_equal(water(tundra, NAMES[:4], scale=1, pixel_size=3), pond())


def test_unmarked_cloud_is_nodata_and_a_white_roof_is_land():
    pixels = strips((LAKE, 24), (CLOUD, 32), (GRASS, 72))
    pixels[:, 30:36, 110:116] = np.reshape(CLOUD, (5, 1, 1))
    with pytest.warns(ts.TilestreamWarning, match="hides 25%"):
        result = run(pixels, NAMES, scale=1, pixel_size=10)
    assert (result.arrays["water"] == np.repeat([1, 255, 0], [24, 32, 72])).all()
    assert result.summaries[0]["hidden_share"] == 0.25
    assert not water(pixels, NAMES, scale=1, pixel_size=10, keep_clouds=True)[:, 24:].any()
    with pytest.raises(ts.TilestreamError, match="cloud"):
        water(strips((CLOUD, 30)), NAMES, scale=1)


@pytest.mark.parametrize("names", [NAMES, ("vv",), ("ndwi",)])
def test_a_coarser_height_model_rules_out_dark_slopes_at_any_tiling(tmp_path, names):
    dark = np.tile(pond(96, 24), 2)
    pixels = lit(dark) if len(names) > 1 else power(dark)[None] if names == ("vv",) else dark[None] - 0.5
    scene = write_raster(tmp_path / "scene.tif", pixels.astype("float32"), descriptions=names)
    hill = np.tile(12 * (np.arange(64) - 32).clip(0), (32, 1)).astype("int16")
    dem = write_raster(tmp_path / "dem.tif", hill, transform=Affine(30, 0, 500_000, 0, -30, 4_100_000))
    tiled, whole = (segment(ts.Water(dem=dem), scene, tile=tile, report=False) for tile in (37, 200))
    assert_same(tiled, whole)
    level = dark * (np.arange(192) < 96)
    assert overlap(whole.arrays["water"], level) > 0.95
    assert overlap(water(scene), level) < 0.55


@pytest.mark.parametrize(("name", "wet", "dry", "threshold"), [("ndwi", 0.03, -0.5, 0), ("vv", -18.5, -17.5, -18)])
def test_the_users_threshold_alone_decides(name, wet, dry, threshold):
    lakes = np.random.default_rng(0).random((40, 40)) < 0.3
    found = water(np.where(lakes, wet, dry), name, threshold=threshold, **{"blur": 0} if name == "vv" else {})
    np.testing.assert_array_equal(found, lakes)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("vv", {"shore": 0.5}),
        ("vv", {"pixel_size": 10}),
        ("vv", {"keep_clouds": True}),
        ("vv", {"sensor": "optical", "units": "db"}),
        ("vv", {"min_length": 100}),
        ("ndwi", {"blur": 1}),
        ("ndwi", {"units": "raw"}),
    ],
)
def test_an_option_that_does_not_apply_is_refused(name, parameters):
    with pytest.raises(ts.TilestreamError, match=list(parameters)[-1]):
        water(power(pond()), name, **parameters)


def test_zeros_from_noise_removal_are_water():
    noise, wet = 10**-2.4, pond(128, 30)
    speckle = np.random.default_rng(0).gamma(4.4, 1 / 4.4, wet.shape)
    pixels = ((np.where(wet, 10**-2.9, 10**-1.6) + noise) * speckle - noise).clip(0).astype("float32")
    assert (pixels[wet > 0] == 0).mean() > 0.3
    found = water(pixels, "vh")
    assert overlap(found, wet) > 0.95
    assert found.max() == 1


def test_the_blur_follows_the_speckle_and_not_the_texture_of_land(data):
    with rasterio.open(data / "labelled/radar/ghana/Ghana_597288.tif") as file:
        flat = file.read()
    hilly = (flat + 5 * blobs(0, flat.shape[1:], 3)).astype("float32")
    plain, textured = (ts.Water().fit(one, band_names="vv,vh").rule.sigma for one in (flat, hilly))
    assert plain <= textured < 1.8 * plain
