"""The same pixels, saved in every form, are read alike."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

import tilestream as ts
from tests.scenes import UTM, assert_same, command, segment, speckle, write_raster
from tilestream.reading.files import rasters
from tilestream.reading.sources import as_scene

RGB = speckle((3, 70, 90))


def classes(source, **options):
    return segment(ts.Threshold(), source, **options).arrays["classes"]


def converted(driver, name, **options):
    def save(folder):
        rasterio.shutil.copy(write_raster(folder / "clean.tif", RGB), folder / name, driver=driver, **options)
        return folder / name

    return save


def with_xarray(method, name, dims=("band", "y", "x"), **options):
    def save(folder):
        getattr(xr.DataArray(RGB, dims=("band", "y", "x"), name="v").transpose(*dims), method)(folder / name, **options)
        return folder / name

    return save


def bare_zarr(folder):
    zarr.create_array(folder / "bare.zarr", data=RGB, chunks=(1, 5, 10))
    return folder / "bare.zarr"


FORMS = {
    "tiled": converted("GTiff", "a.tif", tiled=True, blockxsize=16, blockysize=16, compress="lzw"),
    "one-row strips": converted("GTiff", "a.tif", blockysize=1, compress="deflate"),
    "one strip": converted("GTiff", "a.tif", blockysize=70, compress="deflate"),
    "band-interleaved": converted("GTiff", "a.tif", interleave="band"),
    "big-endian BigTIFF": converted("GTiff", "a.tif", endianness="big", bigtiff=True),
    "COG": converted("COG", "a.tif"),
    "PNG": converted("PNG", "a.png"),
    "JPEG 2000": converted("JP2OpenJPEG", "a.jp2", reversible=True, quality=100),
    "ENVI": converted("ENVI", "a.bil", interleave="bil"),
    "HFA": converted("HFA", "a.img"),
    "VRT": converted("VRT", "a.vrt"),
    "NetCDF by GDAL": converted("netCDF", "a.nc"),
    "Zarr by GDAL": converted("Zarr", "a.zarr"),
    "NetCDF": with_xarray("to_netcdf", "a.nc"),
    "NetCDF, band last": with_xarray("to_netcdf", "a.nc", ("y", "x", "band")),
    "Zarr 2": with_xarray("to_zarr", "a.zarr", zarr_format=2),
    "Zarr 3": with_xarray("to_zarr", "a.zarr", zarr_format=3, consolidated=False),
    "a bare Zarr array": bare_zarr,
    "a file a band": lambda folder: [
        write_raster(folder / f"scene_{name}.tif", band)
        for name, band in zip(("red", "green", "blue"), RGB, strict=True)
    ],
    "an odd path": converted("GTiff", "été 海 [1].TIF"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_classes(tmp_path, form):
    source = FORMS[form](tmp_path)
    for band in ("grey", 2):
        np.testing.assert_array_equal(classes(source, band=band, band_names="r,g,b", tile=32), classes(RGB, band=band))
    if form in ("NetCDF by GDAL", "PNG", "ENVI"):
        assert as_scene(source).grid.transform == UTM["transform"]
        assert as_scene(source).grid.crs == UTM["crs"]


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    for key in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(key, str(tmp_path))
    write_raster(tmp_path / "scene.tif", RGB)
    ts.Pipeline([ts.Threshold()]).run("~/scene.tif", "~/out.zarr")
    np.testing.assert_array_equal(ts.open_result(tmp_path / "out.zarr")["classes"], classes(RGB))


@pytest.mark.parametrize("dtype", ["int8", "uint16", "int16", "uint32", "int32", "int64", "float32", "float64"])
def test_every_type_gives_the_same_classes(tmp_path, dtype):
    path = write_raster(tmp_path / "a.tif", RGB[0].astype(dtype), endianness="big")
    assert_same(segment(ts.Threshold(), path), segment(ts.Threshold(), RGB[0]))


def test_complex_pixels_give_their_amplitude(tmp_path):
    with pytest.warns(ts.TilestreamWarning, match="amplitude"):
        got = classes(write_raster(tmp_path / "a.tif", (RGB[0] * (3 + 4j)).astype("complex64")))
    np.testing.assert_array_equal(got, classes(RGB[0]))


def test_a_negative_scale_turns_the_classes_over(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", RGB[0]), "r+") as file:
        file.scales, file.offsets = [-0.5], [100]
    np.testing.assert_array_equal(classes(tmp_path / "a.tif"), classes(100 - 0.5 * RGB[0]))


def test_a_palette_gives_its_colours(tmp_path):
    table = speckle((120, 3), seed=5)
    with rasterio.open(write_raster(tmp_path / "a.tif", RGB[0], photometric="palette"), "r+") as file:
        file.write_colormap(1, dict(enumerate(map(tuple, table))))
    np.testing.assert_array_equal(classes(tmp_path / "a.tif"), classes(table[RGB[0]]))
    np.testing.assert_array_equal(ts.open_scene(tmp_path / "a.tif")[0], RGB[0])


def test_a_fourth_band_of_imagery_is_not_taken_for_alpha(tmp_path):
    pixels = speckle((4, 40, 50)) - 1
    path = write_raster(tmp_path / "a.tif", pixels)
    with rasterio.open(path) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    with pytest.warns(ts.TilestreamWarning, match="band_names"):
        np.testing.assert_array_equal(classes(path, band=4), classes(pixels[3]))
    np.testing.assert_array_equal(classes(path, band="nir", band_names="red,green,blue,nir"), classes(pixels[3]))
    np.testing.assert_array_equal(classes(path, band_names="red,green,blue,alpha") == 255, pixels[3] == 0)


@pytest.mark.parametrize("form", ["one-row strips", "one strip", "PNG", "JPEG 2000"])
def test_an_awkward_layout_is_decoded_once_and_leaves_no_scratch(tmp_path, out, form, monkeypatch):
    source, decoded, decode = FORMS[form](tmp_path), [], rasters.GdalRaster.read
    monkeypatch.setattr(rasters.GdalRaster, "read", lambda self, window: decoded.append(window) or decode(self, window))
    ts.Pipeline([ts.Threshold()]).run(source, out, tile=16, nodata="none")
    assert sum(window.pixels for window in decoded) == 70 * 90
    assert {window.shape[1] for window in decoded} == {90}
    assert not (out / ".tilestream").exists()


def test_a_tall_single_strip_is_known_to_decode_in_order(tmp_path):
    pixels = speckle((2100, 300))
    single = write_raster(tmp_path / "single.tif", pixels, blockysize=2100, compress="lzw")
    rows = write_raster(tmp_path / "rows.tif", pixels, blockysize=1, compress="lzw")
    assert [as_scene(path).raster.layout.access.name for path in (single, rows)] == ["SEQUENTIAL", "RANDOM"]
    np.testing.assert_array_equal(classes(single, tile=256), classes(pixels))


@pytest.mark.parametrize("form", ["tiled", "PNG", "ENVI", "JPEG 2000", "NetCDF", "NetCDF by GDAL", "JPEG"])
def test_a_truncated_file_is_refused_and_leaves_nothing(tmp_path, out, form):
    source = (FORMS | {"JPEG": converted("JPEG", "a.jpg")})[form](tmp_path)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 5])
    result = command("threshold", source, "-o", out, "--tile", 32, "--band", 3, "--workers", 1)
    assert result.exit_code == 2
    assert source.name in result.stderr
    assert not list(tmp_path.rglob("staging"))
    with pytest.raises(ts.TilestreamError):
        ts.open_result(out)


def test_a_world_file_places_the_result(tmp_path, out):
    write_raster(tmp_path / "a.png", RGB, driver="PNG", crs=None, transform=None)
    (tmp_path / "a.pgw").write_text("2\n0\n0\n-2\n101\n199\n")
    result = ts.Pipeline([ts.Threshold()]).run(tmp_path / "a.png", out)
    assert (result.rio.transform(), result.rio.crs) == (Affine(2, 0, 100, 0, -2, 200), None)


def test_ground_control_points_are_said_to_be_dropped(tmp_path, out):
    points = [GroundControlPoint(row, col, 10 + col / 90, 50 - row / 70) for row, col in ((0, 0), (0, 90), (70, 0))]
    path = write_raster(tmp_path / "a.tif", RGB, transform=None, crs="EPSG:4326", gcps=points)
    with pytest.warns(ts.TilestreamWarning, match="ground control points, which are dropped"):
        assert ts.Pipeline([ts.Threshold()]).run(path, out).rio.crs is None


@pytest.fixture
def cube(tmp_path):
    times = np.array(["2020-01-05", "2020-02-05", "2021-01-05"], "M8[ns]")
    coords = {"time": times, "lat": np.linspace(50, 56.9, 70), "lon": np.linspace(10, 18.9, 90)}
    dims = ("time", "lat", "lon")
    xr.Dataset({"green": (dims, RGB), "nir": (dims, RGB[::-1])}, coords).to_netcdf(tmp_path / "cube.nc")
    return tmp_path / "cube.nc"


def test_a_container_lists_its_variables_and_times(cube):
    with pytest.raises(ts.TilestreamError, match="`variable`: green, nir"):
        ts.open_scene(cube)
    with pytest.raises(ts.TilestreamError, match=r"`time`.*1 \(2020-01-05\), 2 \(2020-02-05\)"):
        ts.open_scene(cube, variable="nir")
    with pytest.raises(ts.TilestreamError, match="2 times that match"):
        ts.open_scene(cube, variable="nir", time="2020")


def test_variables_and_times_of_a_container_become_bands_with_north_up(cube):
    scene = ts.open_scene(cube, variable="green,nir", time="2021-01")
    np.testing.assert_array_equal(scene, RGB[[2, 0], ::-1])
    assert scene["band_name"].values.tolist() == ["green", "nir"]
    assert scene.rio.crs == "EPSG:4326"
    assert scene.rio.transform().almost_equals(Affine(0.1, 0, 9.95, 0, -0.1, 56.95))
    np.testing.assert_array_equal(ts.open_scene(cube, variable="green", time="all"), RGB[:, ::-1])


def test_a_scene_beyond_the_limits_is_refused(tmp_path):
    band = '<VRTRasterBand dataType="Byte"/>'
    for size, bands, limit in ((10**9, 1, "50,000,000 on a side"), (5, 5000, "limit is 4,096")):
        (tmp_path / "a.vrt").write_text(
            f'<VRTDataset rasterXSize="{size}" rasterYSize="{size}">{band * bands}</VRTDataset>'
        )
        with pytest.raises(ts.TilestreamError, match=limit):
            ts.open_scene(tmp_path / "a.vrt")


def test_netcdf_bytes_may_be_unsigned_and_have_a_valid_range(tmp_path):
    pixels = np.array([[3, 130, 200], [250, 251, 255]], "uint8")
    attrs = {"_Unsigned": "true", "missing_value": np.int8(-126), "valid_range": np.array([0, 250], "int16")}
    xr.DataArray(pixels.view("int8"), dims=("y", "x"), name="v", attrs=attrs).to_netcdf(tmp_path / "a.nc")
    assert segment(ts.Threshold(classes=3), tmp_path / "a.nc").arrays["classes"].tolist() == [
        [0, 255, 1],
        [2, 255, 255],
    ]


def test_gdals_rarer_forms_of_nodata_mask_what_gdal_masks(tmp_path):
    pixels = speckle((3, 8, 8))
    pixels[:, 0], pixels[0, 1] = 255, 255
    with rasterio.open(write_raster(tmp_path / "colour.tif", pixels), "r+") as file:
        file.update_tags(NODATA_VALUES="255 255 255")
    rasterio.shutil.copy(tmp_path / "colour.tif", tmp_path / "colour.png", driver="PNG")
    vast = np.full((8, 8), 2**63 - 2, "int64")
    vast[0] += 1
    write_raster(tmp_path / "vast.tif", vast)
    band = f'<PAMRasterBand band="1"><NoDataValue>{2**63 - 1}</NoDataValue></PAMRasterBand>'
    (tmp_path / "vast.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    for name in ("colour.tif", "colour.png", "vast.tif"):
        assert ts.open_scene(tmp_path / name)["valid"].values.all(axis=1).tolist() == [False] + [True] * 7
