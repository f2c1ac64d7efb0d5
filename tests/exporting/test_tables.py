"""Tables in each format, reprojected, simplified, as points and with chosen fields."""

import csv
import json

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.vrt import WarpedVRT
from scipy import ndimage

import tilestream as ts
from tests.scenes import UTM, command, seeds, speckle, write_raster
from tilestream.exporting import packages
from tilestream.exporting.simplifying import Simplifier
from tilestream.storage.integrity import DamageError, check_rows
from tilestream.writing.shapefile import short_names

SITE = 'LOCAL_CS["Site grid",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'


def patches(seed, shape=(60, 70), blur=2.0):
    """Four classes, with islands, holes and single pixels."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(4, *shape)), (0, blur, blur))
    return noise.argmax(axis=0).astype("uint8")


def outlined(folder, image, **profile):
    scene = write_raster(folder / "a.tif", image, **profile)
    ts.Pipeline([ts.Regions(polygons=True, connectivity=4)]).run(scene, folder / "out.zarr", report=False)
    return folder / "out.zarr"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return outlined(tmp_path_factory.mktemp("tables"), patches(0))


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "SHP", "fgb", "geojson", "parquet"])
@pytest.mark.parametrize("crs", [None, 3857])
def test_each_format_holds_the_table_as_geopandas_reprojects_it(result, tmp_path, suffix, crs):
    ts.export(result, file := tmp_path / f"a.{suffix}", crs=crs)
    found = (geopandas.read_parquet if suffix == "parquet" else geopandas.read_file)(file).sort_values("id")
    table = ts.open_result(result).table()
    assert found.crs == (crs or (4326 if suffix == "geojson" else UTM["crs"]))
    assert (found["id"].tolist(), found["area"].tolist()) == (table["id"].tolist(), table["area"].tolist())
    assert shapely.equals_exact(
        found.geometry.values, table.to_crs(found.crs).geometry.values, 1e-7, normalize=True
    ).all()
    centres = geopandas.points_from_xy(table["x"], table["y"], crs=table.crs).to_crs(crs or table.crs)
    np.testing.assert_allclose(found[["x", "y"]], shapely.get_coordinates(centres))


@pytest.mark.parametrize("transform", [UTM["transform"], UTM["transform"] * Affine.rotation(20) * Affine.scale(30)])
def test_simplified_regions_are_a_coverage_whatever_the_batches(tmp_path, monkeypatch, transform):
    result = outlined(tmp_path, patches(1), transform=transform)
    ts.export(result, tmp_path / "whole.gpkg", simplify="2px")
    monkeypatch.setattr(packages, "BATCH_ROWS", 7)
    ts.export(ts.open_result(result), tmp_path / "batched.gpkg", simplify=2)
    ts.export(result, tmp_path / "web.geojson", simplify=2, crs="EPSG:4326")
    whole, batched, web = (geopandas.read_file(tmp_path / one) for one in ("whole.gpkg", "batched.gpkg", "web.geojson"))
    assert whole.equals(batched)
    for one in (whole, web):
        assert one.is_valid.all()
        assert shapely.coverage_is_valid(one.geometry.values)
    before = ts.open_result(result).table()
    assert whole.count_coordinates().sum() < before.count_coordinates().sum() / 2
    assert whole.hausdorff_distance(before).max() <= 2.001 * abs(transform.determinant) ** 0.5


@settings(max_examples=12)
@given(seeds, st.sampled_from([0.5, 1, 2.5]), st.sampled_from([0.5, 1, 3, 50]))
def test_simplifying_in_two_batches_leaves_no_gap_and_no_overlap(seed, blur, tolerance):
    found = rasterio.features.shapes(patches(seed, (24, 24), blur))
    before = np.array([shapely.geometry.shape(one) for one, _ in found])
    simplifier, after = Simplifier(tolerance, 1.0, 1e-12), before.copy()
    half = np.random.default_rng(seed).random(len(before)) < 0.5
    for own in (half, ~half):
        after[own] = simplifier.simplified(before[own], [before[~own]])
    assert shapely.is_valid(after).all()
    assert shapely.coverage_is_valid(after)
    union = shapely.union_all(after)
    assert (union.geom_type, len(union.interiors)) == ("Polygon", 0)
    assert union.area == pytest.approx(shapely.area(after).sum())


def test_lines_keep_their_ends_and_other_geometries_their_type():
    line, box = shapely.LineString([(0, 0), (1, 0.1), (2, 0), (2, 5)]), shapely.box(5, 5, 6, 6).segmentize(0.2)
    before = np.array([line, None, shapely.MultiPolygon([box]), shapely.Point(9, 9), shapely.Polygon()])
    after = Simplifier(0.5, 1.0, 1e-12).simplified(before, [])
    assert after[0] == shapely.LineString([(0, 0), (2, 0), (2, 5)])
    assert (after[2].geom_type, after[2].area, shapely.get_num_coordinates(after[2])) == ("MultiPolygon", 1, 5)
    assert after[[1, 3, 4]].tolist() == before[[1, 3, 4]].tolist()


def test_points_lie_within_their_polygons_and_fields_are_chosen(result, tmp_path):
    assert command("export", result, tmp_path / "a.fgb", "--points", "--fields", "area,id").exit_code == 0
    found = geopandas.read_file(tmp_path / "a.fgb").sort_values("id", ignore_index=True)
    assert list(found) == ["area", "id", "geometry"]
    assert found.within(ts.open_result(result).table()).all()
    ts.export(result, tmp_path / "a.csv", fields=["id"])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[:2] == [["id"], ["1"]]


def test_awkward_fields_and_missing_geometries_reach_a_shapefile_and_flatgeobuf(tmp_path):
    fields = {"Größe in Hektar": [1.5, None], "note": ["é" * 200, None], "x": [1.0, 2.0], "y": [3.0, 4.0]}
    zones = geopandas.GeoDataFrame(fields, geometry=[shapely.box(5e5, 4099e3, 501e3, 41e5), None], crs=UTM["crs"])
    with pytest.warns(ts.TilestreamWarning, match="no valid pixel"):
        result = ts.Pipeline([ts.Zonal(zones=zones)]).run(
            write_raster(tmp_path / "a.tif", speckle()), tmp_path / "o.zarr"
        )
    with pytest.warns(ts.TilestreamWarning, match="Hektar is Größe in|note is cut short") as said:
        ts.export(result, tmp_path / "a.shp")
    ts.export(result, tmp_path / "a.fgb", crs=4326)
    shapefile, flat = geopandas.read_file(tmp_path / "a.shp"), geopandas.read_file(tmp_path / "a.fgb")
    assert (len(said), shapefile["Größe in"][0], shapefile["note"][0]) == (2, 1.5, "é" * 127)
    assert (flat["x"].tolist(), flat.geometry.isna().tolist()) == ([1, 2], [False, True])
    assert list(short_names(["median_red_1", "median_red", "median_red_2"]).values()) == [
        "median_r_1",
        "median_red",
        "median_r_2",
    ]


def test_a_shapefile_replaces_all_the_files_of_an_earlier_one_or_none(result, tmp_path):
    for name in ("a.dbf", "a.qix"):
        (tmp_path / name).write_text("mine")
    assert "a.dbf exists already" in command("export", result, tmp_path / "a.shp").stderr
    ts.export(result, tmp_path / "a.shp", overwrite=True)
    assert sorted(one.suffix for one in tmp_path.iterdir()) == [".cpg", ".dbf", ".prj", ".shp", ".shx"]


@pytest.mark.parametrize("suffix", ["shp", "shx", "dbf", "prj", "cpg", "fgb"])
def test_a_file_that_is_cut_short_is_noticed(result, tmp_path, suffix):
    ts.export(result, file := tmp_path / ("a.fgb" if suffix == "fgb" else "a.shp"))
    (part := file.with_suffix(f".{suffix}")).write_bytes(part.read_bytes()[:-4])
    with pytest.raises(DamageError):
        check_rows(file, "regions", len(ts.open_result(result).table()))


def test_an_array_is_reprojected_as_gdal_warps_it(result, tmp_path):
    ts.export(result, tmp_path / "own.tif")
    for suffix in ("tif", "png"):
        ts.export(result, tmp_path / f"web.{suffix}", crs="EPSG:3035")
    with rasterio.open(tmp_path / "own.tif") as own, rasterio.open(tmp_path / "web.tif") as web:
        grid = {key: web.profile[key] for key in ("crs", "transform", "width", "height")}
        with WarpedVRT(own, tolerance=1e-9, **grid) as expected:
            assert (web.crs.to_epsg(), web.nodata) == (3035, own.nodata)
            assert (web.read() == expected.read()).mean() > 0.999


def test_a_site_grid_keeps_its_crs_or_is_refused(tmp_path):
    result = outlined(tmp_path, patches(0), crs=SITE)
    for arguments in (["a.geojson"], ["a.gpkg", "--crs", "4326"], ["b.tif", "--crs", "4326"]):
        refusal = command("export", result, tmp_path / arguments[0], *arguments[1:])
        assert (refusal.exit_code, "'Site grid' cannot be transformed" in refusal.stderr) == (2, True)
    with pytest.raises(ts.TilestreamError, match="longitude and latitude"):
        ts.Pipeline([ts.Regions()]).run(tmp_path / "a.tif", tmp_path / "b.zarr", vectors="geojson")
    ts.export(result, tmp_path / "a.fgb", simplify="10m")
    assert geopandas.read_file(tmp_path / "a.fgb").crs.name == "Site grid"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a.csv", "--fields", "aera"], "Did you mean 'area'"),
        (["a.gpkg", "--crs", "mercator please"], "--crs"),
        (["a.gpkg", "--simplify", "2ha"], "--simplify: '2ha' is not a length"),
        (["a.gpkg", "--simplify", "2", "--points"], "needs outlines"),
        (["a.tif", "--points"], "are for tables"),
        (["a.geojson", "--crs", "+proj=laea +lat_0=37 +lon_0=15"], "only by an EPSG code"),
        (["a.gpkg", "--crs", "+proj=ortho +lon_0=-165"], "outside what that CRS can show"),
    ],
)
def test_a_doubtful_export_is_refused_and_leaves_nothing(result, tmp_path, arguments, cause):
    refusal = command("export", result, tmp_path / arguments[0], *arguments[1:])
    assert (refusal.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert cause in refusal.stderr


def test_the_results_own_geopackage_is_never_overwritten(result):
    assert "would overwrite the input" in command("export", result, result.with_suffix(".gpkg"), "--overwrite").stderr


def test_rows_without_outlines_become_points_at_their_centres(tmp_path):
    result = ts.Pipeline([ts.Regions()]).run(write_raster(tmp_path / "a.tif", patches(0)), tmp_path / "o.zarr")
    ts.export(result, tmp_path / "a.shp")
    ts.export(result, tmp_path / "a.geojson", points=True)
    assert geopandas.read_file(tmp_path / "a.shp").geometry.equals(result.table().geometry)
    assert json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"]["type"] == "Point"


@pytest.mark.parametrize("form", ["store", "array", "export", "geotiff"])
def test_class_names_reach_a_later_run(tmp_path, form):
    scene = write_raster(tmp_path / "a.tif", patches(0) % 2)
    out = tmp_path / ("named.tif" if form == "geotiff" else "named.zarr")
    named = ts.Pipeline([ts.Relabel(names={0: "Open water", 1: "forêt"})]).run(scene, out, report=False)
    if form == "export":
        ts.export(out, out := tmp_path / "exported.tif")
    source = named["relabelled"] if form == "array" else out
    step = ts.Zonal(zones=source, classes=source, stats="area")
    table = ts.Pipeline([step]).run(scene, tmp_path / "z.zarr", report=False).table()
    assert table["name"].tolist() == table["majority_name"].tolist() == ["Open water", "forêt"]
    assert table["area_open_water"].tolist() == [table["area"][0], 0]
