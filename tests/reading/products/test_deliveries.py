"""Which files of a delivery are the scene."""

import shutil

import numpy as np
import pytest
import rasterio

import tilestream as ts
from tests.products import NDWI, first_pixel, flat, grid, landsat_7, modis, planetscope, terrain_corrected
from tests.scenes import write_raster
from tilestream.reading.locating.companions import companions
from tilestream.reading.sources import as_scene


def unmasked(source):
    return ts.open_scene(source, mask_clouds=True)["valid"].values[0, :4].tolist()


@pytest.mark.parametrize("surface", [True, False])
@pytest.mark.parametrize("count", [4, 8])
def test_planetscope_is_reflectance_with_its_cloud_mask(tmp_path, count, surface):
    planetscope(tmp_path, count, surface)
    for source in (tmp_path, tmp_path / "*"):
        assert (len(as_scene(source).bands), unmasked(source)) == (count, [1, 1, 0, 0])
        assert [first_pixel(source, band) for band in ("ndwi", "red + 0")] == pytest.approx([NDWI, 0.04])


def test_planetscope_says_when_it_lacks_its_coefficients_or_its_bands(tmp_path):
    next(planetscope(tmp_path / "a", surface=False).glob("*.xml")).unlink()
    with pytest.warns(ts.TilestreamWarning, match="radiance stands in"):
        assert as_scene(tmp_path / "a").bands[0].quantity == ""
    image = write_raster(next(planetscope(tmp_path / "b").glob("*SR*")), np.stack([flat(1)] * 3))
    with pytest.warns(ts.TilestreamWarning, match="3 bands where its name implies 4"):
        assert not as_scene(image).has("nir")


@pytest.mark.parametrize(
    ("maker", "unit", "quantity"),
    [("HyP3", "p", "power"), ("HyP3", "a", "amplitude"), ("HyP3", "d", "dB"), ("OPERA", "p", "power")],
)
def test_terrain_corrected_radar_has_its_unit_and_its_shadows(tmp_path, maker, unit, quantity):
    bands = as_scene(terrain_corrected(tmp_path, maker, unit)).main().bands
    assert [(band.role, band.quantity) for band in bands] == [("vv", quantity), ("vh", quantity)]
    assert unmasked(tmp_path) == [1, 1, 0, 0]


def test_modis_quality_layers_are_no_spectra(tmp_path):
    assert [band.role for band in as_scene(modis(tmp_path)).main().bands] == ["nir", "green"]
    assert (first_pixel(tmp_path, "ndwi"), unmasked(tmp_path)) == (pytest.approx(NDWI), [1, 1, 0, 0])


def test_gap_masks_belong_to_their_landsat_product(tmp_path):
    write_raster(landsat_7(tmp_path).with_name("LE07_L1TP_041027_20020604_20220606_02_T1_GM_B4.TIF"), flat(1))
    assert first_pixel(tmp_path, "ndwi") == pytest.approx(NDWI)


@pytest.mark.parametrize(
    ("files", "quality", "pictures"),
    [
        ("composite.tif composite_udm2.tif", "composite_udm2.tif", ""),
        ("a_red.tif a_QA.tif a.png a_thumb.tif", "a_QA.tif", "a.png a_thumb.tif"),
        ("photo.jpg photo_mask.tif", "photo_mask.tif", ""),
        ("mask_1.tif mask_2.tif", "", ""),
        ("visual_1.tif visual_2.tif", "", ""),
        ("cloud_forest.tif masked.tif no_clouds.tif qatar.tif", "", ""),
    ],
)
def test_names_tell_companions_from_the_scene(files, quality, pictures):
    assert companions(files.split(), by_format=True) == (quality.split(), pictures.split())


def test_an_unknown_deliverys_mask_is_set_apart_and_its_preview_left_out(tmp_path):
    folder = tmp_path / "order"
    write_raster(folder / "PREVIEW.jpg", flat(9, 4, "uint8"), driver="JPEG")
    for name, value in (("green", 600), ("mask", 1), ("nir", 200)):
        write_raster(folder / "images" / f"a_{name}.tif", flat(value))
    write_raster(folder / "images" / "a_qa.tif", flat(1), **grid(left=500_120))
    for source in (folder, shutil.make_archive(folder, "zip", folder), folder / "images" / "*"):
        with pytest.warns(ts.TilestreamWarning, match="set apart from .*: a_mask.tif, a_qa.tif"):
            scene = as_scene(source)
        assert [(band.name, band.apart) for band in scene.bands] == [("green", False), ("mask", True), ("nir", False)]
    with pytest.warns(ts.TilestreamWarning, match="set apart"):
        assert first_pixel(folder, "red", band_names="blue,red") == 200


def test_a_files_quality_band_is_set_apart_and_its_unit_heeded(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.stack([flat(1)] * 2), descriptions=["VV", "angle"])
    with rasterio.open(path, "r+") as file:
        file.units = ["dB", "degrees"]
    assert [(band.quantity, band.apart) for band in as_scene(path).bands] == [("dB", False), ("", True)]
