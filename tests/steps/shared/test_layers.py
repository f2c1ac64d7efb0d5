"""Results as an xarray user meets them: lined up with the scene, saved, exported, and with their tables."""

import pickle
import tempfile
from pathlib import Path

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import tilestream as ts
from tests.scenes import UTM, seeds, speckle, write_raster

SQUARES = np.full((40, 50), 10, "uint8")
SQUARES[5:10, 5:10] = SQUARES[20:30, 30:40] = 200
SQUARES[36:] = 0
STEP = ts.Threshold(classes=2)


@pytest.fixture
def scene(tmp_path):
    with rioxarray.open_rasterio(write_raster(tmp_path / "scene.tif", SQUARES, nodata=0)) as array:
        yield array.squeeze("band")


@pytest.fixture(params=["apply", "run", "run to a GeoTIFF"])
def make(request, tmp_path):
    def made(step, scene, **options):
        if request.param == "apply":
            return step.fit(scene).apply(scene, **options)
        output = tmp_path / ("out.zarr" if request.param == "run" else "out.tif")
        return ts.Pipeline([step]).run(scene, output, report=False, **options)

    return made


@st.composite
def labelled_scenes(draw):
    random = np.random.default_rng(draw(seeds))
    dims = draw(st.sampled_from([("y", "x"), ("latitude", "longitude"), ("lat", "lon"), ("northing", "easting")]))
    degrees = dims[0].startswith("lat")
    size, origin = (1e-2, 60) if degrees else (30, 4e6)
    coords = {
        dim: random.uniform(-origin, origin) + random.choice([-1, 1]) * random.uniform(size / 9, size) * np.arange(24)
        for dim in dims
    }
    coords = {
        dim: values.astype(draw(st.sampled_from(["f4", "f8"])) if degrees else "f8") for dim, values in coords.items()
    }
    scene = xr.DataArray(speckle((24, 24)), coords, dims)
    if draw(st.booleans()):
        scene = scene.rio.write_crs(4326 if degrees else 3035)
    if draw(st.booleans()):
        scene = scene.expand_dims(band=[1])
    cuts = [slice(0, None), slice(3, 17), slice(None, None, -1), slice(1, None, 3), slice(20, 2, -2), slice(5, 6)]
    scene = scene.isel({dims[0]: draw(st.sampled_from(cuts)), dims[1]: draw(st.sampled_from(cuts[:-1]))})
    scene = scene.transpose(*draw(st.permutations(scene.dims)))
    return scene.chunk(7) if draw(st.booleans()) else scene


@given(labelled_scenes())
def test_a_result_lines_up_exactly_with_any_scene(scene):
    model = ts.Threshold(classes=2).fit(speckle())
    with tempfile.TemporaryDirectory() as folder:
        stored = ts.Pipeline([model]).run(scene, Path(folder, "out.zarr"), report=False)
        for result in (model.apply(scene), stored, ts.open_result(Path(folder, "out.zarr"))):
            xr.align(scene, result, join="exact")
            assert set(result.dims) == set(scene.dims) - {"band"}
            assert all(result[dim].dtype == scene[dim].dtype for dim in result.dims)
            agreed = result["classes"] == (scene > model.thresholds[0])
            assert agreed.size == scene.size
            assert agreed.all()


def test_a_box_keeps_the_coordinates_that_it_covers(scene, make):
    result = make(STEP, scene, bbox=(500_060, 4_099_800, 500_300, 4_099_950))
    xr.align(scene[5:20, 6:30], result, join="exact")


def test_masked_makes_a_mean_a_share_and_saves_as_integers(scene, make, tmp_path):
    result = make(STEP, scene, masked=True)
    assert float(result["classes"].mean()) == pytest.approx(125 / (36 * 50))
    result["classes"].rio.to_raster(tmp_path / "copy.tif")
    ts.export(result, tmp_path / "export.tif")
    for name in ("copy.tif", "export.tif"):
        with rasterio.open(tmp_path / name) as copy:
            np.testing.assert_array_equal(copy.read(1), np.where(SQUARES, SQUARES > 10, 255).astype("u1"), strict=True)
            assert copy.nodata == 255


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("masked", [False, True])
def test_a_result_saves_as_any_dataset_does(scene, make, masked, tmp_path):
    result = make(STEP, scene, masked=masked).isel(y=slice(3, None))
    result.to_netcdf(tmp_path / "copy.nc")
    result.to_zarr(tmp_path / "copy.zarr")
    result.rio.to_raster(tmp_path / "copy.tif")
    for name in ("copy.nc", "copy.zarr", "copy.tif"):
        copy = ts.open_scene(tmp_path / name)
        np.testing.assert_array_equal(copy[0], np.where(SQUARES, SQUARES > 10, 255)[3:])
        assert (copy.rio.crs, copy.rio.transform(), copy.rio.nodata) == (UTM["crs"], scene[3:].rio.transform(), 255)


def test_export_takes_a_part_of_an_array_with_its_colours(scene, make, tmp_path):
    part = make(STEP, scene)["classes"][4:, 2:]
    ts.export(part, tmp_path / "part.tif")
    ts.export(part, tmp_path / "part.png")
    with rasterio.open(tmp_path / "part.tif") as copy, Image.open(tmp_path / "part.png") as picture:
        np.testing.assert_array_equal(copy.read(1), part)
        assert copy.transform == scene[4:, 2:].rio.transform()
        assert picture.getpixel((4, 2)) == copy.colormap(1)[1]


@pytest.mark.parametrize(
    "derive",
    [lambda a: a == 1, lambda a: a.where(a == 1), lambda a: (a.drop_attrs(deep=False) == 1).astype("uint8") * 255],
    ids=["truth", "floats", "bytes up to 255"],
)
def test_export_takes_what_is_worked_out_from_a_result(scene, derive, tmp_path):
    array = derive(STEP.fit(scene).apply(scene)["classes"][:30].drop_attrs(deep=False))
    ts.export(array, tmp_path / "own.tif")
    ts.export(array, tmp_path / "own.png")
    with rasterio.open(tmp_path / "own.tif") as copy:
        np.testing.assert_array_equal(copy.read(1, masked=True).astype(float).filled(np.nan), array)


def test_export_will_not_write_into_the_result(scene, out):
    result = ts.Pipeline([STEP]).run(scene, out, report=False)
    with pytest.raises(ts.TilestreamError, match="would overwrite the input"):
        ts.export(result["classes"], out / "classes/copy.tif")


def test_a_table_is_a_geodataframe(scene, make, tmp_path):
    result = make(ts.Regions(name="patches", polygons=True), scene)
    table = result.table()
    assert isinstance(table, geopandas.GeoDataFrame)
    assert table.crs == UTM["crs"]
    assert sorted(table.area) == [2_500, 10_000, 167_500]
    ts.export(result, tmp_path / "table.parquet")
    assert geopandas.read_parquet(tmp_path / "table.parquet").geom_equals(table).all()
    with pytest.raises(ts.TilestreamError, match=r"table\('patches'\)"):
        result.table("patch")


def test_the_tables_of_apply_and_of_both_kinds_of_store_are_alike(scene, tmp_path):
    model = ts.Regions().fit(scene)
    applied = pickle.loads(pickle.dumps(model.apply(scene))).table()
    assert applied.geometry[1].coords[0] == (500_075, 4_099_925)
    for partitioned in (False, True):
        result = ts.Pipeline([model]).run(
            scene, tmp_path / f"{partitioned}.zarr", partitioned=partitioned, report=False
        )
        pd.testing.assert_frame_equal(result.table().sort_values("id", ignore_index=True), applied)


@pytest.fixture
def cube(scene):
    times = pd.to_datetime(["2024-06-01 10:00", "2024-06-11 10:00", "2024-06-11 11:30"])
    return xr.concat([scene.roll(x=7 * n) for n in range(3)], pd.Index(times, name="time")).chunk(time=1)


@pytest.mark.parametrize("step", [STEP, ts.Regions()], ids=repr)
def test_apply_keeps_a_time_axis_and_reads_only_the_dates_that_are_asked_for(cube, step):
    read = []

    def noted(block, block_id=None):
        read.append(block_id[0])
        return block

    model = step.fit(cube.isel(time=0))
    with_thumbnails = cube.copy(data=cube.data.map_blocks(noted, meta=cube.data._meta)).drop_attrs(deep=False)
    result = model.apply(with_thumbnails, nodata=0)
    (array,) = result.values()
    assert dask.is_dask_collection(array)
    assert not read
    array[1].compute()
    assert set(read) == {1}
    xr.align(cube, result, join="exact")
    for number in range(3):
        (alone,) = model.apply(cube.isel(time=number), masked=True).values()
        np.testing.assert_array_equal(array[number].where(array[number] != array.rio.nodata), alone)


def test_a_cubes_table_has_the_rows_of_each_date_that_is_left(cube):
    result = ts.Regions().fit(cube[0]).apply(cube)
    assert result.table()["time"].value_counts(sort=False).tolist() == [3, 3, 4]
    assert result.sel(time="2024-06-01").table()["time"].tolist() == [cube.time.values[0]] * 3


def test_a_mask_with_a_time_axis_goes_date_by_date(cube):
    clear = cube > 100
    result = STEP.fit(cube[0]).apply(cube, mask=clear, masked=True)
    np.testing.assert_array_equal(result["classes"].notnull(), clear)


def test_within_and_a_chosen_date_take_their_own_date_of_a_mask(cube):
    clear = cube > 100
    model = ts.Threshold(thresholds=100, within=(cube > 0) & (cube.x > 500_070)).fit(cube, time=1)
    np.testing.assert_array_equal(model.apply(cube, masked=True)["classes"].notnull(), model.step.within.value)
    second = STEP.fit(cube[0]).apply(cube, time=2, mask=clear, masked=True)
    np.testing.assert_array_equal(second["classes"].notnull(), clear[1])
    with pytest.raises(ts.TilestreamError, match="The mask has 2 times"):
        STEP.fit(cube[0], mask=clear[1:])


def test_a_date_with_no_valid_pixel_is_nodata_and_has_no_rows(cube):
    cloudy = cube.where(cube.time != cube.time[0], 0)
    result = ts.Regions().fit(cube[0]).apply(cloudy, nodata=0, masked=True)
    assert result["regions"].count(["y", "x"]).values.tolist() == [0, 1800, 1800]
    assert result.table()["time"].nunique() == 2


def test_composites_by_month_are_a_cube_too(cube):
    months = cube.expand_dims(band=["red", "nir"]).groupby("time.day").max().rename(day="month")
    result = ts.Threshold(band="nir", classes=2).fit(months, time=1).apply(months)
    assert result["month"].values.tolist() == [1, 11]
