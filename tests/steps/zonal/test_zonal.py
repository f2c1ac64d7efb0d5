import datetime
import json

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilestream as ts
from tests.scenes import UTM, assert_same, command, seeds, segment, speckle, stored, tile_sizes, write_raster

MEASURES = {"mean": ndimage.mean, "std": ndimage.standard_deviation, "min": ndimage.minimum, "max": ndimage.maximum}
PIXELS = speckle((2, 40, 50))
pytestmark = pytest.mark.filterwarnings("ignore:.*have no valid pixel")


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", PIXELS, descriptions=("red", "nir"))


def on_map(geometries):
    return shapely.transform(geometries, lambda points: np.transpose(UTM["transform"] * tuple(points.T)))


def parcels():
    shapes = [
        shapely.box(2, 3, 12, 8),
        shapely.box(60, 0, 70, 5),
        None,
        shapely.box(10, 5, 30, 25) | shapely.box(40, 0, 42, 1),
    ]
    fields = {
        "id": ["a", "b", None, "d"],
        "Area": [1.5, 2.5, 3.5, None],
        "sown": [datetime.datetime(2020, 4, day) for day in range(1, 5)],
    }
    return geopandas.GeoDataFrame(fields, geometry=on_map(np.array(shapes)), crs=UTM["crs"])


@pytest.mark.filterwarnings("ignore:Outlines written in parts", "ignore::RuntimeWarning:scipy")
@settings(max_examples=4)
@given(seeds, tile_sizes(5, 20), st.sampled_from(["int16", "float64"]), st.sampled_from([60, 10_000]))
def test_raster_zones_match_scipy_at_any_tile_size(seed, tile, dtype, max_vertices):
    rng = np.random.default_rng(seed)
    image = np.ma.masked_array(rng.normal(0, 5000, (21, 24)).astype(dtype), rng.random((21, 24)) < 0.2)
    zones, classes = rng.choice([0, -4, 3, 70, 2**40], (7, 24)).repeat(3, axis=0), rng.choice([0, 2, 9], (21, 24))
    step = ts.Zonal(zones=zones, classes=classes, polygons=True, max_vertices=max_vertices)
    result = segment(step, image, tile=tile, report=False)
    assert_same(result, segment(step, image, tile=32, report=False))
    table, inside = result.tables["zonal"], np.where(image.mask, 0, zones)
    assert sorted(set(table["id"])) == [-4, 3, 70, 2**40]
    assert table["pixels"] == [(inside == one).sum() for one in table["id"]]
    for name, function in MEASURES.items():
        np.testing.assert_allclose(table[f"{name}_1"], function(image.data.astype(float), inside, table["id"]), 1e-12)
    np.testing.assert_allclose(table["share_9"], ndimage.mean(classes == 9, inside, table["id"]))
    assert table["majority"] == [np.bincount(classes[inside == one]).argmax() for one in table["id"]]
    outlines, ids = shapely.from_wkb(table["geometry"]), np.array(table["id"])
    assert all(shapely.area(outlines[ids == one]).sum() == (zones == one).sum() for one in ids)
    np.testing.assert_array_equal(result.arrays["zonal"], np.where(image.mask, 255, zones != 0))


@settings(max_examples=5)
@given(seeds, tile_sizes(7, 30))
def test_overlapping_polygons_each_have_the_pixels_whose_centres_they_hold(seed, tile):
    rng = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(rng.uniform(-5, 50, (2, 12, 2))), rng.uniform(0.2, 20, (2, 12)))
    zones = [*shapely.symmetric_difference(*discs), shapely.GeometryCollection(list(discs[0]))]
    table = segment(ts.Zonal(zones=zones), PIXELS[0], tile=tile, report=False).tables["zonal"]
    rows, cols = np.indices(PIXELS[0].shape) + 0.5
    held = [PIXELS[0][shapely.contains_xy(shapely.union_all(shapely.get_parts(one)), cols, rows)] for one in zones]
    assert table["id"] == list(range(1, 14))
    assert table["pixels"] == [len(one) for one in held]
    assert table["mean_1"] == [one.mean() if len(one) else None for one in held]


def test_a_centre_on_a_shared_border_counts_once_and_points_and_lines_have_the_pixels_under_them():
    halves = [shapely.Polygon([(0, 0), corner, (40, 40)]) for corner in [(40, 0), (0, 40)]]
    zones = [*halves, shapely.Point(7.2, 3.9), shapely.LineString([(-9, 20.5), (99, 20.5)])]
    table = segment(ts.Zonal(zones=zones), PIXELS[0], tile=16).tables["zonal"]
    assert [sum(table["pixels"][:2]), *table["pixels"][2:]] == [1600, 1, 50]
    assert table["mean_1"][2:] == [PIXELS[0, 3, 7], PIXELS[0, 20].mean()]


@pytest.mark.filterwarnings("ignore:Field sown:RuntimeWarning")
@pytest.mark.parametrize("form", ["gpkg", "shp", "geojson", "parquet", "frame", "dict"])
def test_features_keep_their_fields_and_geometry_from_any_source_and_crs(scene, tmp_path, out, form):
    frame = parcels().to_crs(4326 if form in ("geojson", "dict", "parquet") else UTM["crs"])
    zones = tmp_path / f"parcels.{form}"
    if form in ("frame", "dict"):
        zones = frame if form == "frame" else json.loads(frame.to_json(default=str))
    else:
        (frame.to_parquet if form == "parquet" else frame.to_file)(zones)
    ts.Pipeline([ts.Zonal(zones=zones, bands="nir,ndvi")]).run(scene, out, tile=16)
    found = geopandas.read_file(out.with_suffix(".gpkg"), layer="zonal")
    assert found["id"].tolist() == [1, 2, 3, 4]
    assert found["zone_id"].fillna("").tolist() == ["a", "b", "", "d"]
    np.testing.assert_array_equal(found["zone_Area"], frame["Area"])
    assert str(found["sown"][3]).replace("/", "-").startswith("2020-04-04")
    assert found["area"].tolist() == [5000, 0, 0, 40200]
    np.testing.assert_allclose(found.bounds, parcels().bounds, atol=0.01)
    red, nir = PIXELS[:, 3:8, 2:12].astype(float)
    assert found["max_nir"][0] == nir.max()
    assert found["mean_ndvi"][0] == pytest.approx(((nir - red) / (nir + red)).mean(), abs=1e-7)
    assert found["mean_ndvi"].isna().tolist() == [False, True, True, False]


def test_awkward_geojson_keeps_its_order_its_fields_and_both_loops_of_a_bow_tie(scene, tmp_path):
    shapes = on_map(np.array([shapely.Polygon([(0, 0), (40, 40), (40, 0), (0, 40)]), shapely.box(0, 0, 3, 3)]))
    document = json.loads(geopandas.GeoSeries(shapes, crs=UTM["crs"]).to_crs(4326).to_json())
    for feature, number in zip(document["features"], (9, 2), strict=True):
        feature |= {"id": number, "properties": {"geom": number, "name": "a", "Name": "b", "crops": ["rye"]}}
    (tmp_path / "zones.geojson").write_text(json.dumps(document))
    table = segment(ts.Zonal(zones=tmp_path / "zones.geojson"), scene, tile=16).tables["zonal"]
    assert (table["zone_geom"], table["name"], table["zone_Name"]) == ([9, 2], ["a"] * 2, ["b"] * 2)
    assert json.loads(table["crops"][0]) == ["rye"]
    assert table["pixels"] == [pytest.approx(800, abs=40), 9]


def test_many_features_stream_beside_a_staged_scene(tmp_path, out):
    cols, rows = np.divmod(np.random.default_rng(0).permutation(100 * 100), 100)
    shapes = shapely.box(cols, rows, cols + 1, rows + 1)
    pyogrio.write_dataframe(geopandas.GeoDataFrame(geometry=shapes, crs=UTM["crs"]), tmp_path / "cells.gpkg")
    image = speckle((90, 100))
    scene = write_raster(
        tmp_path / "scene.png", image, driver="PNG", transform=Affine.scale(1, 1) * Affine.translation(0, 1)
    )
    assert command("zonal", scene, "--zones", tmp_path / "cells.gpkg", "-o", out, "--tile", 40).exit_code == 0
    expected = [image[row - 1, col] if 1 <= row <= 90 else None for row, col in zip(rows, cols, strict=True)]
    assert stored(out).tables["zonal"]["mean_1"] == expected
    assert "geometry" in stored(out).tables["zonal"]
    assert "Zones by mean_1" in out.with_suffix(".html").read_text()


def test_an_earlier_steps_class_0_is_a_zone_and_its_classes_have_their_names(scene):
    steps = [
        ts.Threshold(band="red", classes=2),
        ts.Relabel(source="classes", names={0: "dark", 1: "bright"}),
        ts.Zonal(zones="classes", classes="relabelled", name="halves"),
    ]
    table = segment(steps, scene, tile=16).tables["halves"]
    assert (table["id"], table["majority_name"], table["share_0"]) == ([0, 1], ["dark", "bright"], [1, 0])


def test_a_zone_with_no_valid_pixel_or_no_class_keeps_its_row():
    zones = np.arange(1, 4).repeat(4).reshape(3, 4)
    step = ts.Zonal(zones=zones, classes=np.ma.masked_equal(zones, 2))
    with pytest.warns(ts.TilestreamWarning, match="1 of the 3 zones"):
        table = segment(step, np.ma.masked_equal(zones.astype("uint8"), 1), tile=2).tables["zonal"]
    assert (table["pixels"], table["mean_1"], table["majority"]) == ([0, 4, 4], [None, 2, 3], [None, None, 3])


def test_no_zone_gives_an_empty_table():
    with pytest.warns(ts.TilestreamWarning, match="no zone"):
        result = segment(ts.Zonal(zones=np.zeros((40, 50), int), polygons=True), PIXELS, tile=16)
    assert result.tables["zonal"]["id"] == result.tables["zonal"]["geometry"] == []


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"zones": PIXELS[0] / 7}, "ids are whole numbers"),
        ({"zones": PIXELS[0], "classes": PIXELS[0] / 7}, "no map of classes"),
        ({"zones": PIXELS[0], "classes": np.arange(2000).reshape(40, 50)}, "over 256 values"),
        ({"zones": shapely.box(0, 0, 1, 1)}, "does not meet the scene"),
        ({"zones": PIXELS[0], "bands": "red,swir1"}, "no band 'swir1'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(scene, parameters, cause):
    with pytest.raises(ts.TilestreamError, match=cause):
        segment(ts.Zonal(**parameters), scene)


def test_a_file_of_several_layers_needs_one_named(scene, tmp_path):
    for name in ("fields", "woods"):
        parcels().to_file(tmp_path / "land.gpkg", layer=name)
    with pytest.raises(ts.TilestreamError, match=r"land\.gpkg:fields"):
        segment(ts.Zonal(zones=tmp_path / "land.gpkg"), scene)
    assert segment(ts.Zonal(zones=f"{tmp_path}/land.gpkg:woods"), scene).summaries[0]["zones"] == 4
