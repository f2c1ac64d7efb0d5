"""Each form in which CF, Zarr, GDAL and xarray's libraries state a place, a nodata value or a band."""

import shutil

import netCDF4
import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
import zarr
from affine import Affine

import tilestream as ts
from tests.scenes import UTM, speckle, write_raster
from tilestream.reading.options import Reading
from tilestream.reading.sources import as_scene

PIXELS = speckle((6, 8), "int16")
CRS, TRANSFORM = pyproj.CRS(UTM["crs"]), UTM["transform"]
Y, X = 4_099_995.0 - 10 * np.arange(6), 500_005.0 + 10 * np.arange(8)
ROTATED = Affine(8, 6, 500_000, 6, -8, 4_100_000)
TERMS = list(TRANSFORM[:6])


def labelled(attrs=None, **coords):
    return xr.DataArray(PIXELS, {"y": Y, "x": X} | coords, ("y", "x"), attrs=attrs)


def bare(**attrs):
    return xr.DataArray(PIXELS, dims=("y", "x"), attrs={"proj:code": UTM["crs"]} | attrs)


def in_unit(unit, size, mapping):
    axes = {name: (name, values / size, {"units": unit}) for name, values in (("y", Y), ("x", X))}
    return labelled({"grid_mapping": "crs"}, crs=((), 0, mapping), **axes)


def valid(source, **options):
    scene = as_scene(source, Reading(**options))
    return scene.raster.read(scene.raster.frame).valid


MAPPING = ((), 0, CRS.to_cf())
PLACED = {
    "the long form of grid_mapping": labelled(
        {"grid_mapping": "wgs: lat lon utm: x y"}, utm=MAPPING, wgs=((), 0, pyproj.CRS(4326).to_cf())
    ),
    "a mapping whose name was lost": labelled(projection=MAPPING),
    "a mapping against a stale attribute": labelled({"_CRS": {"wkt": pyproj.CRS(4326).to_wkt()}}, spatial_ref=MAPPING),
    "a mapping with a code": labelled({"grid_mapping": "crs"}, crs=((), 0, {"epsg_code": "EPSG:32633"})),
    "_CRS as an address": labelled({"_CRS": {"url": "http://www.opengis.net/def/crs/EPSG/0/32633"}}),
    "_CRS as PROJJSON": labelled({"_CRS": {"projjson": CRS.to_json_dict()}}),
    "proj:epsg": labelled({"proj:epsg": 32633}),
    "proj:wkt2": labelled({"proj:code": None, "proj:wkt2": CRS.to_wkt()}),
    "proj:projjson": labelled({"proj:projjson": CRS.to_json_dict()}),
    "+init": labelled({"crs": "+init=epsg:32633"}),
    "spatial:transform": bare(**{"spatial:transform": TERMS}),
    "nodes": bare(**{"spatial:transform": [10, 0, X[0], 0, -10, Y[0]], "spatial:registration": "node"}),
    "spatial:bbox": bare(**{"spatial:bbox": [500_000, 4_099_940, 500_080, 4_100_000]}),
    "spatial:dimensions": bare(**{"proj:transform": TERMS, "spatial:dimensions": ["v", "u"]}).rename(y="v", x="u").T,
    "kilometres": in_unit("km", 1000, CRS.to_cf()),
    "miles": in_unit("miles", 1609.344, CRS.to_cf()),
    "a zone": in_unit("m", 1, {"grid_mapping_name": "universal_transverse_mercator", "utm_zone_number": 33}),
    "GeoTransform on the array": bare(GeoTransform="500000 10 0 4100000 0 -10"),
    "hundreds of kilometres": in_unit("100 km", 1e5, CRS.to_cf()),
    "kilometres that were converted": in_unit("km", 1, CRS.to_cf()),
    "coordinates under other names": bare().rename(y="j", x="i").assign_coords(northing=("j", Y), easting=("i", X)).T,
    "meshes": bare().assign_coords(xc=(("y", "x"), np.meshgrid(X, Y)[0]), yc=(("y", "x"), np.meshgrid(X, Y)[1])),
    "latitudes beside the map's axes": labelled(
        spatial_ref=MAPPING, lat=(("y", "x"), PIXELS), lon=(("y", "x"), PIXELS)
    ),
    "corners": labelled({"transform": TRANSFORM}, y=Y + 5, x=X - 5, epsg=32633),
    "corners of a slice": labelled({"transform": TRANSFORM @ Affine.translation(-3, -9)}, y=Y + 5, x=X - 5, epsg=32633),
    "centres of a stack": labelled({"transform": TRANSFORM}, epsg=32633),
    "centres of blocks": labelled({"transform": TRANSFORM @ Affine.scale(0.5), "crs": UTM["crs"]}),
}


@pytest.mark.parametrize("form", PLACED)
def test_each_form_gives_the_same_place(form):
    scene = as_scene(PLACED[form])
    assert scene.grid.crs == UTM["crs"]
    assert scene.crs_from
    assert scene.grid.transform.almost_equals(TRANSFORM)
    np.testing.assert_array_equal(scene.raster.read(scene.raster.frame).values[0], PIXELS)


@pytest.mark.parametrize("origin", [500.0, 500_000.0])
def test_a_false_origin_is_in_kilometres_only_if_it_can_be(origin):
    mapping = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 15.0}
    mapping |= {"latitude_of_projection_origin": 0.0, "false_easting": origin, "earth_radius": 6371e3}
    assert as_scene(in_unit("km", 1000, mapping)).grid.crs.to_dict()["x_0"] == 500_000


@pytest.mark.parametrize("key", ["longitude_of_central_meridian", "longitude_of_projection_origin"])
@pytest.mark.parametrize("name", ["sinusoidal", "transverse_mercator", "polar_stereographic"])
def test_a_central_longitude_counts_under_either_name_and_as_text(name, key):
    mapping = {"grid_mapping_name": name, key: "15", "latitude_of_projection_origin": 90, "earth_radius": 6371e3}
    mapping |= {"scale_factor_at_projection_origin": 0.99}
    assert as_scene(in_unit("m", 1, mapping)).grid.crs.to_dict()["lon_0"] == 15


def test_odd_units_are_converted_or_said_to_be_guessed():
    with pytest.warns(ts.TilestreamWarning, match="read as kilometres"):
        scene = as_scene(in_unit("m", 1, {"grid_mapping_name": "sinusoidal", "earth_radius": 6371.229}))
    assert scene.grid.crs.to_dict()["R"] == 6_371_229
    with pytest.warns(ts.TilestreamWarning, match="'furlongs'"):
        as_scene(in_unit("furlongs", 201, CRS.to_cf()))
    west = {"y": ("y", np.arange(6.0), {"units": "degrees_N"}), "x": ("x", np.arange(8.0), {"units": "degrees_west"})}
    assert as_scene(labelled(**west)).grid.bounds == (-7.5, -0.5, 0.5, 5.5)


@pytest.mark.parametrize(
    ("name", "form", "spelling"),
    [
        ("a.cdf", "NETCDF3_64BIT", "{}"),
        ("a", "NETCDF4", "{}"),
        ("a.h5", "NETCDF4", "{}"),
        ("a.nc", None, 'NETCDF:"{}":v'),
    ],
)
def test_netcdf_is_placed_under_any_name(tmp_path, name, form, spelling):
    in_unit("km", 1000, CRS.to_cf()).rename("v").to_netcdf(tmp_path / name, format=form, engine="netcdf4")
    assert as_scene(spelling.format(tmp_path / name)).grid.transform.almost_equals(TRANSFORM)


def test_netcdf_that_only_gdal_can_reach_is_in_metres_too(tmp_path):
    array = in_unit("km", 1000, CRS.to_cf()).rename("v")
    for axis in "yx":
        array[axis].attrs["standard_name"] = f"projection_{axis}_coordinate"
    array.to_netcdf(tmp_path / "a.nc")
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.nc")
    try:
        grid = as_scene(f"/vsizip/{archive}/a.nc").grid
    except ts.TilestreamError:
        grid = None
    if not (grid and grid.crs):
        pytest.skip("GDAL reads NetCDF through its virtual files only where the kernel allows userfaultfd")
    assert grid.transform.almost_equals(TRANSFORM)


def test_a_lost_grid_mapping_and_a_swath_are_not_dropped_in_silence():
    with pytest.warns(ts.TilestreamWarning, match="'crs' is missing"):
        as_scene(labelled({"grid_mapping": "crs"}))
    with pytest.warns(ts.TilestreamWarning, match="Rectify"):
        as_scene(xr.DataArray(PIXELS, {"lat": (("a", "b"), PIXELS), "lon": (("a", "b"), PIXELS % 7)}, ("a", "b")))
    with pytest.raises(ts.TilestreamError, match="no coordinates"):
        as_scene(bare(**{"spatial:transform": TERMS, "spatial:shape": [6, 8]})[2:])


def test_a_slice_of_a_rotated_array_lies_where_its_coordinates_say(tmp_path):
    path = write_raster(tmp_path / "a.tif", PIXELS, transform=ROTATED)
    with rioxarray.open_rasterio(path) as theirs:
        for whole in (theirs, ts.open_scene(path)):
            assert as_scene(whole).grid.transform == ROTATED
            part = as_scene(whole.isel(y=slice(2, None), x=slice(1, None, 2)))
            assert part.grid.transform.almost_equals(ROTATED @ Affine(2, 0, 0.5, 0, 1, 2))


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "kept"),
    [
        ("int8", {"valid_range": np.array([0, 250], "int16")}, [5, -56, -3], [1, 1, 0]),
        ("int8", {"valid_range": np.array([0, -6], "int8")}, [5, -56, -3], [1, 1, 0]),
        ("int8", {"valid_range": np.array([-60, 5], "int8")}, [5, -56, 9], [1, 1, 0]),
        ("uint16", {"missing_value": -9999}, [5, 55537, 1], [1, 1, 1]),
        ("int64", {"missing_value": str(2**63 - 1)}, [5, 2**63 - 2, 2**63 - 1], [1, 1, 0]),
        ("float32", {"missing_value": "-999.9f"}, [5, -999.9, 1], [1, 0, 1]),
        ("int16", {"valid_min": np.int16(1)}, [5, 0, 1], [1, 0, 1]),
        ("int16", {"valid_range": [0.0, 1.0], "scale_factor": 1e-4}, [5, 10_000, 10_001], [1, 1, 0]),
        ("float32", {"valid_range": [0, 100]}, [5, 100, 101], [1, 1, 0]),
    ],
)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_each_way_of_stating_nodata_in_a_file(tmp_path, suffix, dtype, attrs, stored, kept):
    path, pixels = tmp_path / f"a{suffix}", np.array([stored], dtype)
    if suffix == ".zarr":
        zarr.create_array(path, data=pixels, attributes={key: np.asarray(one).tolist() for key, one in attrs.items()})
    else:
        with netCDF4.Dataset(path, "w") as file:
            variable = file.createVariable("v", dtype, (file.createDimension("y", 1), file.createDimension("x", 3)))
            variable[:] = pixels
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("warnings.warn", lambda *_: None)  # netCDF4 frowns on attributes of another type.
                variable.setncatts(attrs)
    assert valid(path).tolist() == [kept]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("inner", ["", "v"])
def test_chunks_that_were_never_written_are_nodata(tmp_path, zarr_format, inner):
    layout = {"shape": (6, 8), "chunks": (2, 8), "dtype": "int16", "fill_value": -9, "zarr_format": zarr_format}
    zarr.create_array(tmp_path / "a.zarr", name=inner or None, **layout)[:4] = PIXELS[:4]
    assert valid(tmp_path / "a.zarr").all(axis=1).tolist() == [True] * 4 + [False] * 2


def test_a_fill_value_of_zero_is_said_to_be_nodata_in_format_2_and_is_data_in_format_3(tmp_path):
    for zarr_format in (2, 3):
        zarr.create_array(tmp_path / f"{zarr_format}.zarr", data=PIXELS % 2, zarr_format=zarr_format)
    with pytest.warns(ts.TilestreamWarning, match='nodata="none"'):
        np.testing.assert_array_equal(valid(tmp_path / "2.zarr"), PIXELS % 2)
    assert valid(tmp_path / "3.zarr").all()


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_variable_in_a_group_inherits_its_place(tmp_path, suffix):
    bands = {name: (("y", "x"), PIXELS, {"grid_mapping": "/about/crs"}) for name in ("green", "nir")}
    groups = {"/": xr.Dataset(coords={"y": Y, "x": X}), "about": xr.Dataset({"crs": MAPPING}), "a/b": xr.Dataset(bands)}
    tree, path = xr.DataTree.from_dict(groups), tmp_path / f"tree{suffix}"
    tree.to_netcdf(path) if suffix == ".nc" else tree.to_zarr(path, zarr_format=2)
    with pytest.raises(ts.TilestreamError, match="a/b/green, a/b/nir"):
        as_scene(path)
    scenes = [as_scene(one, Reading(variable=word)) for one, word in ((path, "/a/b/nir"), (path, "nir"))]
    for scene in scenes + ([as_scene(path / "a/b/nir")] if suffix == ".zarr" else []):
        assert (scene.grid.crs, scene.grid.transform, scene.bands[0].role) == (UTM["crs"], TRANSFORM, "nir")


def test_an_eopf_product_gives_each_band_at_its_finest(tmp_path):
    def group(step, **bands):
        attrs = {"scale_factor": 1e-4, "add_offset": -0.1, "fill_value": 0}
        arrays = {key: labelled(attrs).copy(data=np.full_like(PIXELS, one)) for key, one in bands.items()}
        return xr.Dataset(arrays).coarsen(y=step, x=step).max()

    groups = {
        "/": xr.Dataset(attrs={"other_metadata": {"horizontal_CRS_code": "EPSG:32633"}}),
        "measurements/reflectance/r10m": group(1, b08=1200, b03=1600),
        "measurements/reflectance/r20m": group(2, b03=9, b11=1100),
        "conditions/mask/l2a_classification/r20m": group(2, scl=6),
    }
    xr.DataTree.from_dict(groups).to_zarr(tmp_path / "S2.zarr", zarr_format=2)
    scene = as_scene(tmp_path / "S2.zarr")
    assert [band.label for band in scene.main().bands] == ["B3 (green)", "B8 (nir)", "B11 (swir1)"]
    assert (scene.grid.crs, scene.grid.transform) == (UTM["crs"], TRANSFORM)
    np.testing.assert_allclose(scene.single("ndwi").raster.read(scene.raster.frame).values, 0.5)


@pytest.fixture
def pair(tmp_path):
    """Green and near infrared from rioxarray, equal in the first row and nodata in the last."""
    pixels = speckle((2, 6, 8), "uint16") + 1000
    pixels[:, 0], pixels[:, -1] = 1050, 0
    with rioxarray.open_rasterio(
        write_raster(tmp_path / "a.tif", pixels, nodata=0, descriptions=["green", "nir"])
    ) as a:
        return a.load().assign_attrs(scale_factor=1e-4, add_offset=-0.1)


def test_attributes_hold_for_the_same_pixels_in_another_type_or_order(pair):
    for same in (pair.astype("float32"), pair.where(pair > 0), pair.chunk()):
        assert [(band.role, band.offset) for band in as_scene(same).bands] == [("green", -0.1), ("nir", -0.1)]
        assert valid(same).all(axis=1).tolist() == [True] * 5 + [False]
    assert [band.role for band in as_scene(pair.sel(band=[2, 1])).bands] == ["nir", "green"]
    assert as_scene(pair.sel(band=2)).bands[0].role == "nir"


def test_attributes_do_not_hold_for_what_is_worked_out(pair):
    green, nir = pair.astype("float32")
    assert [band.offset for band in as_scene(pair.where(pair > 0) * 1e-4 - 0.1).bands] == [0, 0]
    assert valid(green > 1050).all()
    assert valid(((green - nir) / (green + nir)).rename("ndwi"))[0].all()
    for derived in ((green - nir) / (green + nir), green - nir, (green > 1050).astype("uint16")):
        with pytest.warns(ts.TilestreamWarning, match="zeros count as data"):
            assert valid(derived)[0].all()


def test_a_dataset_is_its_variables_with_those_of_quality_set_apart():
    scene = as_scene(xr.Dataset({name: labelled() for name in ("red", "qa_pixel", "nir08", "lwir11")}))
    assert [band.name for band in scene.main().bands] == ["red", "nir08"]
