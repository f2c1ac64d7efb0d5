"""Arrays and DataArrays of any layout."""

import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr
from affine import Affine

import tilestream as ts
from tests.scenes import UTM, segment, speckle, write_raster
from tilestream.reading.files.rasters import GdalRaster
from tilestream.reading.sources import as_scene

CUBE = speckle((5, 30, 40), "uint16")


def classes(source, **options):
    return segment(ts.Threshold(), source, **{"tile": 16} | options).arrays["classes"]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "Fortran": np.asfortranarray(CUBE),
    "big-endian": CUBE.astype(">u2"),
    "float16": CUBE.astype("float16"),
    "strided": CUBE.repeat(2, axis=2)[:, :, ::2],
    "read-only": read_only(CUBE),
    "band last": CUBE.transpose(1, 2, 0),
    "masked": np.ma.masked_array(CUBE),
    "dask": dask.array.from_array(CUBE, chunks=(2, 7, 9)),
    "zarr": zarr.create_array({}, data=CUBE, chunks=(1, 8, 8)),
    "x first": xr.DataArray(CUBE, dims=("band", "y", "x")).transpose("x", "band", "y"),
    "lat and lon": xr.DataArray(CUBE, dims=("wavelength", "lat", "lon")).chunk(lat=11),
    "unnamed": xr.DataArray(CUBE),
    "one time": xr.DataArray(CUBE[None], dims=("time", "band", "y", "x")),
    "dataset": xr.Dataset({"v": (("band", "y", "x"), CUBE)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_classes(layout):
    np.testing.assert_array_equal(classes(LAYOUTS[layout], band=2), classes(CUBE[1]))


@pytest.mark.parametrize("wrap", [lambda array: array, lambda array: dask.array.from_array(array, chunks=9)])
def test_a_masked_arrays_mask_counts(wrap):
    masked = np.ma.masked_greater(CUBE[0], 100)
    np.testing.assert_array_equal(classes(wrap(masked)), classes(masked.filled(0), nodata=0))


def test_a_cropped_zarr_in_odd_chunks_loses_no_pixel(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=CUBE[0], chunks=(5, 10))
    cropped = dask.array.from_zarr(str(tmp_path / "in.zarr"))[1:]
    np.testing.assert_array_equal(classes(cropped, tile=4, workers=4), classes(CUBE[0, 1:]))


def test_a_source_is_computed_once_for_two_steps():
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    source = dask.array.from_array(CUBE[0], chunks=10).map_blocks(counted, meta=np.empty((0, 0), "uint16"))
    segment([ts.Threshold(pictures=3), ts.Threshold(classes=2, name="halves")], source, tile=10, nodata=0)
    assert sum(reads) == CUBE[0].size


def test_a_graph_that_each_tile_would_repeat_gets_a_warning():
    source = dask.array.from_array(CUBE[0], chunks=4)
    as_scene(source * 2 + 1)
    with pytest.warns(ts.TilestreamWarning, match="compute again"):
        as_scene(source - source.mean())


def test_open_scene_is_lazy_and_agrees_with_rioxarray(tmp_path):
    path = write_raster(tmp_path / "a.tif", CUBE, nodata=7, tiled=True, blockxsize=16, blockysize=16)
    scene = ts.open_scene(path, tile=16)
    assert scene.chunks == ((5,), (16, 14), (16, 16, 8))
    assert (scene.rio.crs, scene.rio.transform(), scene.rio.nodata) == (UTM["crs"], UTM["transform"], 7)
    with rioxarray.open_rasterio(path) as peer:
        xr.testing.assert_equal(scene, peer)
        np.testing.assert_array_equal(classes(peer, band=3), classes(scene, band=3))


def test_an_untouched_scene_leads_back_to_its_file_and_a_changed_one_does_not(tmp_path):
    scene = ts.open_scene(write_raster(tmp_path / "a.tif", CUBE[0], nodata=7))
    assert isinstance(as_scene(scene).raster, GdalRaster)
    np.testing.assert_array_equal(classes(scene.rio.write_nodata(9)) == 255, CUBE[0] == 9)
    assert as_scene(scene.rio.write_crs(32634)).grid.crs == "EPSG:32634"


def test_a_sliced_scene_keeps_its_place_and_its_band_names(tmp_path):
    scene = ts.open_scene(write_raster(tmp_path / "a.tif", CUBE), band_names="blue,green,red,nir,swir1")
    part = as_scene(scene.isel(band=[3, 1], y=slice(None, 9, -1), x=slice(4, None, 2)))
    assert part.grid.transform == Affine(20, 0, 500_035, 0, 10, 4_099_700)
    assert [band.role for band in part.bands] == ["nir", "green"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros(5), "two axes"),
        (np.zeros((0, 5)), "empty"),
        (np.full((2, 2), "a"), "must be numbers"),
        (np.zeros((20, 20, 30)).transpose(1, 0, 2)[:, :10], "which axis"),
        (xr.DataArray(np.zeros((2, 3)), {"y": [0, 1], "x": [0, 1, 5]}), "not evenly spaced"),
        ([], "A scene is"),
    ],
)
def test_an_array_that_is_no_scene_is_refused(source, message):
    with pytest.raises(ts.TilestreamError, match=message):
        ts.open_scene(source)
