"""Many scenes make one, as NumPy and gdalwarp would make it, at any tiling."""

import json
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilestream as ts
from tests.scenes import UTM, assert_same, command, seeds, segment, speckle, tile_sizes, write_raster
from tilestream.reading import compositing
from tilestream.reading.dates import date_in
from tilestream.reading.sources import as_series

REDUCTIONS = {"median": np.nanmedian, "mean": np.nanmean, "min": np.nanmin, "max": np.nanmax}
SITE = 'LOCAL_CS["Site grid",UNIT["metre",1]]'


def at(row=0, col=0):
    return {"transform": UTM["transform"] @ Affine.translation(col, row)}


def mosaic(source, **options):
    return segment(ts.Mosaic(), source, report=False, **options)


def read(source, **options):
    """As floats, with NaN for nodata."""
    scene = ts.open_scene(source, **options)
    return scene.where(scene["valid"] if "valid" in scene.coords else scene != scene.rio.nodata).astype(float).compute()


def ground(shape, seed=0):
    rough = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(rough, (0, 3, 3))
    return 3000 + 600 * smooth / smooth.std()


@given(seeds, st.integers(2, 9), st.sampled_from([*REDUCTIONS, "first", "last"]), st.booleans(), tile_sizes(7))
def test_a_composite_equals_numpys_at_any_tiling(seed, count, how, floats, tile):
    random, stack = np.random.default_rng(seed), np.full((count, 2, 26, 31), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for number, (row, col) in enumerate([(0, 0), (6, 6), *random.integers(0, 7, (count - 2, 2))]):
            pixels = random.integers(1, 65536, (2, 20, 25)) * (random.random((20, 25)) > 0.3)
            stack[number, :, row : row + 20, col : col + 25] = np.where(pixels, pixels, np.nan)
            name, dtype = Path(folder, f"2024-01-{number + 1:02}.tif"), "float32" if floats else "uint16"
            files.append(write_raster(name, pixels.astype(dtype), nodata=0, **at(row, col)))
        whole, tiled = (mosaic(files[::-1], composite=how, **options) for options in ({}, {"tile": tile}))
    assert_same(whole, tiled)
    with warnings.catch_warnings(action="ignore"):
        ordered = stack if how == "first" else stack[::-1]
        picked = np.take_along_axis(ordered, np.isnan(ordered).argmin(axis=0)[None], 0)[0]
        expected = REDUCTIONS[how](stack, axis=0) if how in REDUCTIONS else picked
    expected = expected.astype("float32") if floats else np.nan_to_num(expected).round().astype("uint16")
    np.testing.assert_array_equal(whole.arrays["mosaic"], expected, strict=True)


@pytest.mark.parametrize("count", [17, 64, 201])
def test_the_median_of_many_dates_of_a_cube_is_made_in_pieces(count, monkeypatch):
    monkeypatch.setattr(compositing, "STACK_BYTES", 2**14)
    values = np.random.default_rng(count).random((count, 12, 30), "float32")
    values[values < 0.2] = np.nan
    cube = xr.DataArray(values, {"time": pd.date_range("2024-01-01", periods=count)}, ("time", "y", "x"))
    np.testing.assert_array_equal(mosaic(cube, composite="median").arrays["mosaic"][0], np.nanmedian(values, axis=0))


@pytest.mark.skipif(not shutil.which("gdalwarp"), reason="gdalwarp is not installed")
@settings(max_examples=16)
@given(
    seeds,
    st.sampled_from([("EPSG:3035", 10), ("EPSG:32634", 7), ("EPSG:4326", 0.00008), ("EPSG:32633", 35)]),
    st.sampled_from(["nearest", "bilinear", "cubic", "average", "mode"]),
    tile_sizes(9),
)
def test_a_warp_agrees_with_gdalwarps_exact_transformer_at_any_tiling(seed, grid, method, tile):
    """99% of the pixels are within a thousandth of the range, where the footprint is GDAL's by definition."""
    shrinks, pixels = grid[1] == 35, ground((2, 70, 84), seed).astype("float32")
    if method in ("average", "mode") and not shrinks:
        grid = "EPSG:32633", 20
    pixels = np.floor(pixels / 900) if method == "mode" else pixels
    pixels[:, 20:30, 30:44] = -1
    options = {"crs": grid[0], "resolution": 20 if method == "mode" else grid[1], "resampling": method}
    with tempfile.TemporaryDirectory() as folder:
        file, theirs = write_raster(Path(folder, "a.tif"), pixels, nodata=-1), Path(folder, "b.tif")
        assert_same(mosaic(file, **options), mosaic(file, tile=tile, **options))
        ours = read(file, **options)
        place = ["-te", *ours.rio.bounds(), "-ts", *ours.shape[:0:-1], "-t_srs", grid[0], "-dstnodata", "nan"]
        scale = 10 / grid[1] if shrinks else 1
        exact = ["-et", 0, "-r", method.replace("nearest", "near"), "-wo", f"XSCALE={scale}", "-wo", f"YSCALE={scale}"]
        subprocess.run(list(map(str, ["gdalwarp", "-q", *place, *exact, file, theirs])), check=True)
        with rasterio.open(theirs) as warped:
            expected = warped.read()
    assert (np.isnan(expected) != np.isnan(ours.values)).mean() < (0.06 if shrinks else 0.002)
    inner = ndimage.binary_erosion(~np.isnan(expected[0]), iterations=3) if shrinks else ~np.isnan(expected[0])
    errors = abs(ours.values - expected)[:, inner]
    assert (errors > 0.001 * np.ptp(pixels[pixels > 0])).mean() < (0.08 if method == "mode" else 0.01)


def test_a_globe_is_warped_round_its_pole_and_across_its_edge(tmp_path):
    lons = np.arange(0.5, 360) + np.zeros((180, 1))
    file = write_raster(tmp_path / "a.tif", lons.astype("float32"), crs=4326, transform=Affine(1, 0, 0, 0, -1, 90))
    like = write_raster(
        tmp_path / "b.tif", speckle((90, 90)), crs=3413, transform=Affine(5e4, 0, -2.2e6, 0, -5e4, 2.3e6)
    )
    ours = read(file, like=like)
    expected = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform(*np.meshgrid(ours.x, ours.y))[0] % 360
    assert abs((ours.values[0] - expected + 180) % 360 - 180).max() < 0.52


def test_a_warped_median_is_the_same_on_a_cluster(tmp_path):
    files = [
        write_raster(tmp_path / f"2024-0{n + 1}-01.tif", ground((2, 60, 60), n).astype("uint16"), nodata=0, **at(n, n))
        for n in range(3)
    ]
    options = {"composite": "median", "crs": 3035, "resampling": "bilinear"}
    assert_same(mosaic(files, **options), mosaic(files, tile=32, scheduler="local", workers=1, **options))


@pytest.mark.parametrize("spelling", ["EPSG:32633+5773", "+proj=utm +zone=33 +datum=WGS84", "ESRI"])
def test_one_crs_in_two_spellings_is_not_resampled(tmp_path, spelling):
    crs, pixels = pyproj.CRS(32633).to_wkt("WKT1_ESRI") if spelling == "ESRI" else spelling, speckle((20, 40))
    west = write_raster(tmp_path / "a.tif", pixels[:, :20])
    east = write_raster(tmp_path / "b.tif", pixels[:, 20:], crs=crs, **at(0, 20))
    np.testing.assert_array_equal(mosaic([west, east], resampling="cubic").arrays["mosaic"][0], pixels, strict=True)


def test_the_grid_is_the_one_that_is_named(tmp_path):
    file = write_raster(tmp_path / "a.tif", speckle((40, 60)))
    coarse = read(file, resolution="20m", resampling="average")
    np.testing.assert_allclose(coarse[0], speckle((40, 60)).reshape(20, 2, 30, 2).mean(axis=(1, 3)), atol=0.5)
    moved = read(file, crs=3035)
    assert (moved.rio.crs.to_epsg(), moved.rio.resolution(), moved.rio.bounds()[0] % 10) == (3035, (10, -10), 0)
    assert read(file, like=moved).rio.transform() == moved.rio.transform()
    cut = read(file, mask=shapely.box(500_101, 4_099_701, 500_299, 4_099_949), crop=True)
    np.testing.assert_array_equal(cut[0], speckle((40, 60))[5:30, 10:30])
    with pytest.warns(ts.TilestreamWarning, match="One pixel in 9"):
        read(file, resolution=30)


def test_shrinking_reads_the_files_overviews(tmp_path):
    file = write_raster(tmp_path / "a.tif", np.full((64, 64), 5, "uint8"))
    with rasterio.open(file, "r+") as raster:
        raster.build_overviews([2, 4])
        raster.write(np.full((1, 64, 64), 9, "uint8"))
    assert [read(file, resolution=40, resampling=how).max() for how in ("average", "mode")] == [5, 9]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"crs": "EPSG:1"}, "no known CRS"),
        ({"crs": SITE}, "'Site grid'"),
        ({"resolution": 0}, "size above 0"),
        ({"like": "b.tif", "crs": 4326}, "gives the whole grid"),
        ({"like": "missing.tif"}, "like.*no file"),
        ({"crop": True}, "to its mask"),
        ({"time": "2030/2031"}, "No scene lies within"),
        ({"time": "01/02/2024"}, "no date or range"),
        ({"time": "2024-13/2025"}, "no date or range"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(tmp_path, options, words):
    with pytest.raises(ts.TilestreamError, match=words):
        ts.open_scene(write_raster(tmp_path / "2024-05-01.tif", speckle()), **options)


@pytest.mark.parametrize("bands", [1, 3])
def test_two_dates_of_one_ground_ask_for_a_composite(tmp_path, out, bands):
    files = [write_raster(tmp_path / f"2024-0{n}-01.tif", speckle((bands, 9, 9))) for n in (1, 2)]
    assert "--composite" in command("threshold", *files, "-o", out).stderr


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("LC08_L2SP_191028_20210615_20210622_02_T1", "2021-06-15"),
        ("S2A_MSIL2A_20230104T101411_N0509", "2023-01-04"),
        ("HLS.S30.T32TQM.2020060T101411.v2.0.B04.tif", "2020-02-29"),
        ("MOD09GA.A2019032.h18v04.061.hdf", "2019-02-01"),
        ("ndvi_2024_06_30.tif", "2024-06-30"),
        ("s1_20240630101500.tif", "2024-06-30"),
        ("03-04-2024.tif", ""),
        ("tile_20241399_5000000.tif", ""),
    ],
)
def test_dates_come_from_names(name, day):
    assert date_in(name) == day


def test_band_files_of_several_dates_are_a_series_and_a_composite(tmp_path):
    files = [
        write_raster(tmp_path / f"2024-0{month}-15_{band}.tif", np.full((9, 9), month * gain, "uint16"))
        for month in (3, 1, 2, 9)
        for band, gain in (("red", 10), ("nir", 100))
    ]
    assert read(files, composite="max", time="2024-02/2024-08").values[:, 0, 0].tolist() == [30, 300]
    assert [(one.date[5:7], len(one.bands)) for one in as_series(files)] == [(f"0{n}", 2) for n in (1, 2, 3, 9)]
    parts = json.loads(command("info", *files, "--composite", "last", "--json").stdout)["parts"]
    assert [part["date"] for part in parts] == [f"2024-0{month}-15" for month in (1, 2, 3, 9)]


@settings(max_examples=8)
@given(seeds, st.floats(0.6, 1.6), st.floats(-300, 300), st.integers(0, 2))
def test_match_undoes_a_gain_and_an_offset_under_unmarked_cloud(seed, gain, offset, clouded):
    truth, random = ground((3, 100, 260), seed), np.random.default_rng(seed)
    parts = [truth[..., :100], gain * truth[..., 60:180] + offset, truth[..., 140:] / gain - offset]
    parts = [part + random.normal(0, 10, part.shape) for part in parts]
    parts[clouded][:, :20] = random.uniform(7000, 9000, parts[clouded][:, :20].shape)
    with tempfile.TemporaryDirectory() as folder:
        files = [
            write_raster(Path(folder, f"{col}.tif"), part.clip(1).astype("uint16"), nodata=0, **at(0, col))
            for part, col in zip(parts, (0, 60, 140), strict=True)
        ]
        found = read(files, match=True).values
    for cols in (slice(100, 140), slice(180, None)):
        slope, shift = np.polyfit(truth[:, 20:, cols].ravel(), found[:, 20:, cols].ravel(), 1)
        assert (slope, slope + shift / 3000) == pytest.approx((1, 1), abs=0.01)


def test_a_seam_is_warned_of_and_calc_matches_its_other_scene(tmp_path):
    truth = ground((2, 40, 80)).astype("float32")
    west = write_raster(tmp_path / "a.tif", truth[..., :50])
    east = write_raster(tmp_path / "b.tif", 1.15 * truth[..., 30:], **at(0, 30))
    with pytest.warns(ts.TilestreamWarning, match=r"b.tif is 1\d% brighter.*match=True"):
        read([west, east])
    change = segment(ts.Calc("band2 - before.band2", others={"before": east}), west, match=True).arrays["calc"]
    assert np.nanmax(abs(change)) < 1


def test_calc_takes_two_dates_of_one_cube(tmp_path):
    scene = ts.open_scene(write_raster(tmp_path / "a.tif", speckle(dtype="float32"))).isel(band=0, drop=True)
    cube = xr.concat([scene, scene + 7], pd.Index(pd.to_datetime(["2024-05-01", "2024-09-01"]), name="time"))
    cube.to_dataset(name="ndvi").to_netcdf(tmp_path / "cube.nc")
    step = ts.Calc("band1 - before", others={"before": f"{tmp_path / 'cube.nc'}@2024-05-01"})
    assert (segment(step, tmp_path / "cube.nc", time="2024-09").arrays["calc"] == 7).all()
    assert (read(tmp_path / "cube.nc", time="2024-08/..") == scene.values + 7).all()


def test_a_scale_that_is_given_spares_the_part_that_states_its_own(tmp_path):
    west = write_raster(tmp_path / "a.tif", np.full((9, 9), 1500, "uint16"))
    east = write_raster(tmp_path / "b.tif", np.full((9, 9), 500, "uint16"), **at(0, 9))
    with rasterio.open(east, "r+") as file:
        file.scales = [1e-4]
    found = segment(ts.Calc("band1"), [west, east], band_scale=1e-4, band_offset=-0.1).arrays["calc"]
    np.testing.assert_allclose(found, 0.05, rtol=1e-6)


@pytest.mark.parametrize("name", ["out.zarr", "third.zarr", "out.tif"])
def test_a_mosaic_opens_with_its_bands_in_gdal_xarray_and_a_later_run(tmp_path, name):
    pixels, names = (
        np.kron(speckle((4, 6, 7), "uint16"), np.ones((100, 100), "uint16")),
        ["blue", "green", "red", "nir"],
    )
    file = write_raster(tmp_path / "a.tif", pixels, nodata=0, descriptions=names)
    options = {"band_scale": 0.5, "zarr_format": 3 if name == "third.zarr" else 2}
    result = ts.Pipeline([ts.Mosaic()]).run(file, tmp_path / name, **options)["mosaic"]
    assert (result.dims, result.rio.nodata, result.rio.crs) == (("band", "y", "x"), 0, UTM["crs"])
    ts.export(result, tmp_path / "copy.tif")
    ts.export(result, tmp_path / "look.png")
    shown = tmp_path / name.replace(".zarr", ".mosaic.vrt")
    for path in (shown, tmp_path / "copy.tif"):
        with rasterio.open(path) as raster:
            assert (raster.descriptions, raster.scales, raster.nodata) == (tuple(names), (0.5,) * 4, 0)
            assert raster.overviews(1)
            np.testing.assert_array_equal(raster.read(), pixels)
            np.testing.assert_array_equal(raster.read(out_shape=(4, 150, 175)), pixels[:, ::4, ::4])
    later = segment(ts.Calc("nir"), tmp_path / name / "mosaic" if "zarr" in name else shown)
    np.testing.assert_array_equal(later.arrays["calc"], pixels[3] / 2)
    assert command("info", tmp_path / name, "--check").exit_code == 0


@pytest.mark.parametrize(
    ("values", "gap", "dtype", "nodata"),
    [((0, 255), 0, "uint8", None), ((0, 9), 1, "uint8", 255), ((0, 255), 1, "uint16", 65535)],
)
def test_no_value_is_lost_to_nodata(tmp_path, out, values, gap, dtype, nodata):
    files = [
        write_raster(tmp_path / f"{n}.tif", np.full((4, 4), value, "uint8"), **at(0, n * (4 + gap)))
        for n, value in enumerate(values)
    ]
    result = ts.Pipeline([ts.Mosaic()]).run(files, out)["mosaic"]
    assert (result.dtype, result.rio.nodata) == (dtype, nodata)
    assert result.values[0, 0].tolist() == [values[0]] * 4 + [nodata] * gap + [values[1]] * 4


def test_metres_taken_for_degrees_are_refused(tmp_path):
    file = write_raster(tmp_path / "a.tif", speckle((40, 40)), **UTM)
    with pytest.raises(ts.TilestreamError, match="For metres, write 10m"):
        mosaic(file, crs="EPSG:4326", resolution=10)
    assert mosaic(file, crs="EPSG:4326", resolution="10m").arrays["mosaic"].size > 1000
