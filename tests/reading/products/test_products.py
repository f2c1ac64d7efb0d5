"""Product folders, lists of bands, and mosaics."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import tilestream as ts
from tests.products import L8, NDWI, first_pixel, flat, grid, jpeg_2000, sentinel_2
from tests.scenes import command, speckle, write_raster
from tilestream.reading.sources import as_scene

pytestmark = pytest.mark.filterwarnings("ignore:.*the sun's elevation")


def landsat(folder, product, prefix, numbers, **place):
    for number in numbers:
        write_raster(folder / f"{product}_{prefix}B{number}.TIF", flat(10_000 + 1000 * number), **place)
    return folder


def sentinel(path, value, metres):
    jpeg_2000(path, flat(value, 120 // metres), metres)


def test_landsat_bands_come_in_their_true_order_with_the_rest_set_apart(tmp_path):
    landsat(tmp_path, L8, "", [1, 2, 3, 4, 5, 6, 7, 9, 10, 11])
    write_raster(tmp_path / f"{L8}_B8.TIF", flat(77, 24), **grid(5))
    write_raster(tmp_path / f"{L8}_QA_PIXEL.TIF", flat(1))
    (tmp_path / f"{L8}_MTL.txt").write_text("")
    for source in (tmp_path, sorted(tmp_path.iterdir()), tmp_path / "*.TIF"):
        scene = ts.open_scene(source)
        assert scene.values[:, 0, 0].tolist() == [10_000 + 1000 * n for n in (1, 2, 3, 4, 5, 6, 7, 9)]
        assert (scene.shape[1:], scene.rio.nodata) == ((12, 12), 0)
    assert [first_pixel(tmp_path, band) for band in ("B10", "lwir11", "pan", "nir08")] == [20_000, 20_000, 77, 15_000]
    assert first_pixel([tmp_path / f"{L8}_B5.TIF", tmp_path / f"{L8}_B3.TIF"], 1) == 15_000


@pytest.mark.parametrize(
    ("product", "prefix", "green", "nir", "scale", "offset"),
    [
        (L8, "", 3, 5, 2e-5, -0.1),
        ("LC09_L2SP_041027_20220604_20220606_02_T1", "SR_", 3, 5, 2.75e-5, -0.2),
        ("LE07_L2SP_041027_20020604_20220606_02_T1", "SR_", 2, 4, 2.75e-5, -0.2),
        ("LT04_L1TP_041027_19890604_20220606_02_T1", "", 2, 4, 1, 0),
        ("LT50410271995155XXX00", "", 2, 4, 1, 0),
        ("LM05_L1TP_041027_19890604_20220606_02_T2", "", 1, 4, 1, 0),
    ],
)
def test_an_index_takes_each_landsats_own_bands_and_offset(tmp_path, product, prefix, green, nir, scale, offset):
    a, b = ((10_000 + 1000 * number) * scale + offset for number in (green, nir))
    with pytest.warns(ts.TilestreamWarning, match="no MTL file") if scale == 1 else nullcontext():
        assert first_pixel(landsat(tmp_path, product, prefix, range(1, 6)), "ndwi") == pytest.approx((a - b) / (a + b))


def test_clouds_are_masked_on_request(tmp_path):
    flags = flat(0b1000000)
    flags[0, :4] = 0b10, 0b1000, 0b10000, 0b100000  # dilated cloud, cloud, shadow, snow
    write_raster(landsat(tmp_path, L8, "", [3, 5]) / f"{L8}_QA_PIXEL.TIF", flags)
    assert ts.open_scene(tmp_path, mask_clouds=True)["valid"].values[0, :5].tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(ts.TilestreamError, match="needs a quality band"):
        ts.open_scene(tmp_path / f"{L8}_B3.TIF", mask_clouds=True)


def test_a_datasets_quality_band_marks_its_clouds():
    planes = {"green": [[5, 5, 5]], "nir": [[2, 2, 2]], "scl": [[4, 9, np.nan]]}
    dataset = xr.Dataset({name: (("y", "x"), np.array(plane, float)) for name, plane in planes.items()})
    assert ts.open_scene(dataset, mask_clouds=True)["valid"].values.tolist() == [[True, False, False]]


def test_a_safe_folder_takes_each_bands_finest_file_and_its_offset(tmp_path):
    safe = tmp_path / "S2B_MSIL2A.SAFE"
    images = safe / "GRANULE" / "L2A_T33SWB_A0" / "IMG_DATA"
    files = [("B03", 10, 1600), ("B03", 20, 9), ("B08", 10, 1200), ("B8A", 20, 5), ("B11", 20, 1100), ("B01", 60, 4)]
    for band, metres, value in [*files, ("SCL", 20, 9), ("TCI", 10, 1)]:
        sentinel(images / f"R{metres}m" / f"T33SWB_20210101T095411_{band}_{metres}m.jp2", value, metres)
    sentinel(images.parent / "QI_DATA" / "MSK_DETFOO_B03.jp2", 1, 10)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{n}">-1000</BOA_ADD_OFFSET>' for n in range(13))
    (safe / "MTD_MSIL2A.xml").write_text(offsets)
    scene = ts.open_scene(safe)
    assert scene["band_name"].values.tolist() == ["coastal", "green", "nir", "nir08", "swir1"]
    np.testing.assert_array_equal(scene, np.stack([flat(value) for value in (4, 1600, 1200, 5, 1100)]))
    assert [first_pixel(safe, index) for index in ("ndwi", "mndwi")] == pytest.approx([0.5, 5 / 7])
    assert not ts.open_scene(safe, mask_clouds=True)["valid"].values.any()


@pytest.mark.parametrize(("date", "ndwi"), [("20210101", 1 / 7), ("20230101", 0.5)])
def test_flat_sentinel_files_take_the_offset_of_their_date(tmp_path, date, ndwi):
    for band, value in (("B03", 1600), ("B08", 1200)):
        sentinel(tmp_path / f"T33SWB_{date}T095411_{band}.jp2", value, 10)
    with pytest.warns(ts.TilestreamWarning, match="band_offset") if date < "2022" else nullcontext():
        assert first_pixel(tmp_path, "ndwi") == pytest.approx(ndwi)
    assert first_pixel(tmp_path, "ndwi", band_offset=-0.1) == pytest.approx(0.5)


@pytest.mark.parametrize(("kind", "nir", "count"), [("L30", "B05", 8), ("S30", "B08", 11)])
def test_an_hls_granule_has_its_sensors_bands_and_clouds(tmp_path, kind, nir, count):
    stem, flags = f"HLS.{kind}.T33SWB.2021152T100031.v2.0", flat(0b1000000).astype("uint8")
    flags[0, :5] = 0b10, 0b100, 0b1000, 0b10000, 0b100000  # cloud, next to cloud, shadow, snow, water
    for band in [f"B{number:02}" for number in range(1, 12) if (kind, number) != ("L30", 8)] + ["SZA", "VAA"]:
        pixels = flat(-9999 if band == "B01" else 200 if band == nir else 600, dtype="int16")
        write_raster(tmp_path / f"{stem}.{band}.tif", pixels)
    write_raster(tmp_path / f"{stem}.Fmask.tif", flags)
    write_raster(tmp_path / f"{stem}.jpg", flags, driver="JPEG")
    assert ts.open_scene(tmp_path).shape[0] == ts.open_scene(tmp_path / "HLS.*").shape[0] == count
    assert first_pixel(tmp_path, "ndwi") == pytest.approx(NDWI)
    assert ts.open_scene(tmp_path, band="red", mask_clouds=True)["valid"].values[0, :5].tolist() == [0, 0, 0, 1, 1]
    assert not ts.open_scene(tmp_path, band="coastal")["valid"].values.any()


def test_a_tile_in_two_parts_is_whole_but_two_levels_of_it_are_refused(tmp_path):
    north, south = sentinel_2(tmp_path, rows=slice(7)), sentinel_2(tmp_path, 0, slice(5, 12), made="20210101T120000")
    for source in ([north, south], tmp_path):
        np.testing.assert_allclose(ts.open_scene(source, band="ndwi"), NDWI, rtol=1e-5)
    with pytest.raises(ts.TilestreamError, match="overlap by 100%"):
        ts.open_scene([north, sentinel_2(tmp_path, level="2A")])


@pytest.mark.parametrize("tile", [5, 12])
def test_a_zero_in_surface_reflectance_is_nodata_only_where_the_ground_was_not_seen(tmp_path, tile):
    planes = {"SR_B3": flat(9000), "SR_B4": flat(8000), "SR_B5": flat(7500), "QA_PIXEL": flat(64)}
    planes["SR_B5"][:, :6] = planes["SR_B3"][:, 0] = planes["SR_B4"][:, 0] = 0
    planes["QA_PIXEL"][:, 1] = 1  # fill
    for name, pixels in planes.items():
        write_raster(tmp_path / f"{L8.replace('L1TP', 'L2SP')}_{name}.TIF", pixels)
    valid = ts.open_scene(tmp_path, band="nir", tile=tile)["valid"].values
    np.testing.assert_array_equal(valid, np.tile(np.arange(12) > 1, (12, 1)))


def test_a_blank_band_of_surface_reflectance_is_left_out(tmp_path):
    for number in (2, 3, 4):
        write_raster(tmp_path / f"{L8.replace('L1TP', 'L2SP')}_SR_B{number}.TIF", flat(9000 * (number > 2)))
    with pytest.warns(ts.TilestreamWarning, match="no data was found in them: B2"):
        assert [band.name for band in as_scene(tmp_path).subset().bands] == ["B3", "B4"]


@pytest.mark.parametrize("fault", ["empty", "cut short", "elsewhere", "unplaced"])
@pytest.mark.parametrize("band", ["SR_B4", "QA_PIXEL"])
def test_a_faulty_file_stops_only_the_steps_that_read_it(tmp_path, out, band, fault):
    stem = tmp_path / "in" / L8.replace("L1TP", "L2SP")
    for seed, name in enumerate(["SR_B2", "SR_B3", "SR_B4", "SR_B5", "QA_PIXEL"]):
        pixels = speckle((64, 64), "uint16", seed) // 2 * 2
        write_raster(stem.with_name(f"{stem.name}_{name}.TIF"), pixels, compress="deflate")
    file = stem.with_name(f"{stem.name}_{band}.TIF")
    if fault in ("empty", "cut short"):
        file.write_bytes(file.read_bytes()[: 0 if fault == "empty" else 2000])
    else:
        write_raster(file, flat(2), **grid(left=0) if fault == "elsewhere" else {"crs": None, "transform": None})
    assert command("info", stem.parent).exit_code == 0
    assert command("threshold", stem.parent, "--band", "ndwi", "-o", out).exit_code == 0
    refusal = command("threshold", stem.parent, "--band", "red", "--mask-clouds", "-o", out, "--overwrite")
    assert (refusal.exit_code, file.name in refusal.stderr) == (2, True)


def test_a_coarser_band_is_repeated_pixel_for_pixel(tmp_path):
    fine, coarse = speckle((600, 1100)), speckle((300, 550), seed=1)
    files = [write_raster(tmp_path / "a.tif", coarse, **grid(20)), write_raster(tmp_path / "b.tif", fine)]
    np.testing.assert_array_equal(ts.open_scene(files, tile=333), [coarse.repeat(2, 0).repeat(2, 1), fine])


def test_bands_are_named_by_descriptions_or_by_the_user(tmp_path):
    codes = ["B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B11", "B12"]
    pixels = np.stack([flat(n + 1) for n in range(12)])
    described = write_raster(tmp_path / "a.tif", pixels, descriptions=codes)
    assert [first_pixel(described, band) for band in ("nir", "b08", "B8A", "swir2", "5")] == [8, 8, 9, 12, 5]
    assert [first_pixel(described, band) for band in ("ndvi", "nd(B8A, 3)")] == pytest.approx([1 / 3, 0.5])
    assert ts.open_scene(described, bands="red,12").values[:, 0, 0].tolist() == [4, 12]
    nameless = write_raster(tmp_path / "b.tif", pixels[:2])
    assert first_pixel(nameless, "ndwi", band_names="nir,green") == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "2 bands and none is marked as grey or RGB. Choose one with --band (1 to 2)"),
        (["--band", "ndwi"], "--band-names"),
        (["--band", "3"], "bands 1 to 2"),
        (["--band", "0"], "no band '0'"),
        (["--band", "__import__('os').getcwd()"], "no function"),
        (["--band-names", "red"], "has 2 bands"),
    ],
)
def test_a_doubtful_band_gets_the_option_that_settles_it(tmp_path, out, options, message):
    result = command("threshold", write_raster(tmp_path / "a.tif", speckle((2, 8, 8))), "-o", out, *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_adjoining_files_are_a_mosaic_whose_gaps_are_nodata(tmp_path):
    whole = speckle((3, 40, 50))
    upper = whole[:, :25].copy()
    upper[:, 20:, :30] = 0
    write_raster(tmp_path / "part_1.tif", whole[:, 20:, :30], **grid(top=4_099_800))
    write_raster(tmp_path / "part_2.tif", upper, nodata=0)
    scene = ts.open_scene(tmp_path, tile=16)
    covered = np.ones((40, 50), bool)
    covered[25:, 30:] = False
    np.testing.assert_array_equal(scene["valid"], covered)
    np.testing.assert_array_equal(scene, whole * covered)
    assert scene.rio.transform() == grid()["transform"]


def test_products_in_neighbouring_zones_are_a_mosaic(tmp_path):
    landsat(tmp_path / "west", L8, "", [3, 5], **grid(1000, 755_000))
    landsat(tmp_path / "east", L8.replace("041027", "042027"), "", [3, 5], crs="EPSG:32634", **grid(1000, 232_000))
    scene = ts.open_scene(tmp_path, band="nir")
    assert scene["valid"].values.sum() == pytest.approx(22.7 * 12, rel=0.05)
    assert set(scene.values[0][scene["valid"].values]) == {15_000}


@pytest.mark.parametrize(
    ("pixels", "place", "difference"),
    [
        (flat(1, 30), {"crs": None, "transform": None}, "30 x 30 pixels with no georeferencing"),
        (np.stack([flat(1)] * 2), grid(left=500_120), "bands 1 to 2"),
    ],
)
def test_files_that_fit_neither_way_are_refused_with_the_difference(tmp_path, pixels, place, difference):
    files = [write_raster(tmp_path / "a.tif", flat(1)), write_raster(tmp_path / "b.tif", pixels, **place)]
    with pytest.raises(ts.TilestreamError, match=f"neither bands.*{difference}"):
        ts.open_scene(files)
