"""Scales and offsets come from a product's own metadata, hold for each part of a mosaic, and are said when guessed."""

import json
import re

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import tilestream as ts
from tests.products import L8, NDWI, first_pixel, flat, grid, landsat_7, sentinel_2, stac_item
from tests.scenes import command, write_raster


def flat_sentinel(folder, date, green, nir, **place):
    for band, value in (("B03", green), ("B08", nir)):
        write_raster(folder / f"T33SWB_{date}T095411_{band}_10m.tif", flat(value), **place)
    return folder


def scaled(path, values, scale, offset, **place):
    write_raster(path, np.stack([flat(value) for value in values]), descriptions=["green", "nir"], **place)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [scale] * 2, [offset] * 2
    return path


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_landsats_gains_come_from_each_form_of_its_metadata(tmp_path, form):
    metadata = landsat_7(tmp_path, form)
    for source in (tmp_path, metadata, tmp_path / "*.TIF"):
        assert first_pixel(source, "ndwi") == pytest.approx(NDWI)


def test_sentinels_offset_holds_by_every_route_to_a_safe_folder(tmp_path):
    safe = sentinel_2(tmp_path, rows=slice(6))
    by_gdal = f"SENTINEL2_L1C:{safe}/MTD_MSIL1C.xml:10m:EPSG_32633"
    rasterio.shutil.copy(by_gdal, tmp_path / "copy.tif")
    for source in (safe, safe / "MTD_MSIL1C.xml", sorted(safe.rglob("*.jp2")), by_gdal, tmp_path / "copy.tif"):
        index = ts.open_scene(source, band="ndwi")
        assert (index.values[0, 0, 0], index["valid"].values.sum()) == (pytest.approx(NDWI), 72), source


def test_a_products_bands_keep_their_gains_among_other_files(tmp_path):
    folder, heights = landsat_7(tmp_path / "product").parent, write_raster(tmp_path / "heights.tif", flat(5))
    for product in ([folder], sorted(folder.glob("*.TIF"))):
        assert first_pixel([heights, *product], "nd(2,3)") == pytest.approx(NDWI)
        assert first_pixel([*product, heights], "heights") == 5


def test_a_stack_that_has_lost_its_offset_says_so(tmp_path):
    green = next(sentinel_2(tmp_path).rglob("*B03.jp2"))
    rasterio.shutil.copy(green, tmp_path / "green.vrt", driver="VRT")
    assert "--band-scale 0.0001 --band-offset -0.1" in command("info", tmp_path / "green.vrt").stderr
    stack = write_raster(tmp_path / "a.tif", np.stack([flat(1600), flat(1200)]), descriptions=["B03", "B08"])
    assert "--band-offset -1000" in command("info", stack).stderr
    assert first_pixel(stack, "ndwi", band_offset=-1000) == pytest.approx(NDWI)


def test_values_too_low_to_be_raised_settle_an_offset_that_nothing_states(tmp_path):
    assert first_pixel(flat_sentinel(tmp_path / "old", "20190101", 600, 200), "ndwi") == pytest.approx(NDWI)
    with pytest.warns(ts.TilestreamWarning, match="too low to be raised"):
        assert first_pixel(flat_sentinel(tmp_path / "new", "20230101", 600, 200), "ndwi") == pytest.approx(NDWI)
    with pytest.warns(ts.TilestreamWarning, match="taken to be -0.1"):
        assert first_pixel(flat_sentinel(tmp_path / "new", "20230101", 1600, 1200), "ndwi") == pytest.approx(NDWI)


@pytest.mark.parametrize(("values", "scale", "offset"), [((1600, 1200), 1e-4, -0.1), ((130, 110), 2e-3, -0.2)])
def test_each_part_of_a_mosaic_keeps_its_own_scale(tmp_path, values, scale, offset):
    scaled(tmp_path / "a.tif", (600, 200), 1e-4, 0)
    scaled(tmp_path / "b.tif", values, scale, offset, **grid(left=500_120))
    np.testing.assert_allclose(ts.open_scene(tmp_path, band="ndwi"), NDWI, rtol=1e-5)
    np.testing.assert_allclose(ts.open_scene(tmp_path, band="green + 0"), 0.06, rtol=1e-5)


def test_the_users_scale_is_applied_once_to_each_part(tmp_path):
    scaled(tmp_path / "a.tif", (6, 2), 1, 0.5)
    scaled(tmp_path / "b.tif", (6, 2), 1, 0.25, **grid(left=500_120))
    assert ts.open_scene(tmp_path, band="nir + 0", band_scale="1,10").values[0, 0, ::12].tolist() == [20.5, 20.25]
    with pytest.raises(ts.TilestreamError, match="gives 3 numbers"):
        ts.open_scene(tmp_path, band_offset="1,2,3")


def test_info_says_where_each_fact_came_from(tmp_path):
    landsat_7(tmp_path, "xml")
    origins = json.loads(command("info", tmp_path, "--json").stdout)["origins"]
    green = {"role": "the bands of Landsat TM", "scale": "MTL.xml", "nodata": "the product's specification"}
    assert (origins["crs"], origins["bands"]["1"]) == ("the file", green)
    shown = command("info", tmp_path, "--nodata", 7, "--band-names", "red,nir", "--band-offset", 0).stdout
    assert "red [--band-names]; scale 0.002, offset 0 [--band-offset]; nodata 7 [--nodata]" in shown


def test_level_1_allows_for_the_suns_elevation_whether_the_mtl_or_an_item_gives_it(tmp_path):
    metadata = landsat_7(tmp_path / "a")
    metadata.write_text(metadata.read_text().replace("90.0", "30.0"))
    assert first_pixel(metadata, "green + 0") == pytest.approx(0.12)
    write_raster(tmp_path / f"{L8}_B3.TIF", flat(8000))
    with pytest.warns(ts.TilestreamWarning, match="sun's elevation"):
        assert first_pixel(tmp_path / f"{L8}_B3.TIF", "green + 0") == pytest.approx(0.06)
    item = stac_item(tmp_path / "item.json", {"green": {"href": f"{L8}_B3.TIF"}}, **{"view:sun_elevation": 30})
    assert first_pixel(item, "green + 0") == pytest.approx(0.12)


@pytest.mark.parametrize(
    ("name", "band", "gains"),
    [
        ("LT50410272000186XXX01", "B4", "RADIANCE_MULT_BAND_4 = 0.876\nRADIANCE_ADD_BAND_4 = -2.386"),
        ("L5041027_02720000704", "B40", "LMAX_BAND4 = 221\nLMIN_BAND4 = -1.51\nQCALMAX_BAND4 = 255\nQCALMIN_BAND4 = 1"),
    ],
)
def test_radiance_gains_become_reflectance(tmp_path, name, band, gains):
    write_raster(tmp_path / f"{name}_{band}.TIF", flat(100, dtype="uint8"))
    (tmp_path / f"{name}_MTL.txt").write_text(f"{gains}\nACQUISITION_DATE = 2000-07-04\nSUN_ELEVATION = 30")
    assert first_pixel(tmp_path, "nir + 0") == pytest.approx(np.pi * 85.214 * 1.0167**2 / 1031 / 0.5, rel=1e-3)


def test_metadata_that_lists_no_offset_overrules_the_baseline(tmp_path):
    metadata = sentinel_2(tmp_path, raised=0) / "MTD_MSIL1C.xml"
    baseline = "<PROCESSING_BASELINE>99.99</PROCESSING_BASELINE>"
    metadata.write_text(re.sub("<Radiometric_Offset_List>.*</Radiometric_Offset_List>", baseline, metadata.read_text()))
    assert first_pixel(metadata, "ndwi") == pytest.approx(NDWI)


@pytest.mark.parametrize("values", [np.int16([40, -60]), np.float32([0.004, -0.006]), np.float32([0.004, -0.003])])
def test_negative_reflectance_never_turns_an_index_over(values):
    pixels = np.stack([flat(value, dtype=values.dtype) for value in values])
    assert [first_pixel(pixels, band, band_names="green,nir") for band in ("ndwi", "ndwi + 0")] == [1, 1]


@pytest.mark.filterwarnings("ignore:.*the sun's elevation")
def test_a_saturated_pixel_is_nodata_in_its_own_band(tmp_path):
    green, flags = flat(9000), flat(0)
    green[0, 0], flags[0, 1], flags[0, 2] = 65535, 1 << 2, 1 << 4
    for layer, pixels in {"B3": green, "B5": flat(9000), "QA_RADSAT": flags}.items():
        write_raster(tmp_path / f"{L8}_{layer}.TIF", pixels)
    valid = [ts.open_scene(tmp_path, band=band)["valid"].values[0, :4].tolist() for band in ("green", "nir")]
    assert valid == [[0, 0, 1, 1], [1, 1, 0, 1]]
    assert first_pixel(tmp_path, "green", nodata=0) == 65535
