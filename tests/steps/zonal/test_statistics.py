"""Coverage, percentiles, weights, finer inputs and physical values."""

import json

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from hypothesis import given, settings
from hypothesis import strategies as st

import tilestream as ts
from tests.scenes import UTM, assert_same, seeds, segment, speckle, tile_sizes, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:.*have no valid pixel")
SITE = 'LOCAL_CS["Site grid",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'


def measured(source, tile=16, **parameters):
    table = segment(ts.Zonal(**parameters), source, tile=tile, report=False).tables["zonal"]
    return {name: np.array([np.nan if one is None else one for one in column]) for name, column in table.items()}


def cells(left, top, right, bottom):
    return shapely.box(*UTM["transform"] * (left, bottom), *UTM["transform"] * (right, top))


def random_polygons(rng, count=16):
    """From a tenth of a pixel to more than the scene, with holes, several parts and sides on the grid."""
    stars = []
    for radius in 10 ** rng.uniform(-1, 1.6, count):
        turns = np.exp(2j * np.pi * (np.arange(9) + rng.random(9)) / 9) * rng.uniform(0.3, 1, 9) * radius
        stars.append(shapely.Polygon(np.c_[turns.real, turns.imag] + rng.uniform(0, 40, 2)))
    return [*stars, stars[0] | stars[1], stars[2].buffer(3) - stars[2], shapely.box(3, 4, 20.5, 17)]


@settings(max_examples=6)
@given(seeds, tile_sizes(9, 30), st.sampled_from(["int16", "float32"]))
def test_exact_coverage_equals_exactextract_at_any_tile_size(seed, tile, dtype):
    rng = np.random.default_rng(seed)
    image, zones = rng.normal(3000, 900, (40, 40)).astype(dtype), random_polygons(rng)
    image = np.ma.masked_array(image, rng.random(image.shape) < 0.1)
    step = ts.Zonal(zones=zones, coverage="exact", stats="count,mean,std,min,max,sum,median")
    result = segment(step, image, tile=tile, report=False)
    assert_same(result, segment(step, image, tile=64, report=False))
    source = NumPyRasterSource(
        image.filled(-9999)[::-1].copy(), 0, 0, 40, 40, nodata=-9999, srs_wkt=pyproj.CRS(3857).to_wkt()
    )
    names = {"count": "count", "mean": "mean", "std": "stdev", "min": "min", "max": "max", "sum": "sum"}
    peer = exact_extract(
        source, geopandas.GeoDataFrame(geometry=zones, crs=3857), list(names.values()), output="pandas"
    )
    seen = peer["count"].to_numpy() > 0
    for ours, theirs in names.items():
        # Shares are rounded to 2**-26 of a pixel, which shows most in the spread of a polygon with a tiny sliver.
        found, slack = np.array(result.tables["zonal"][f"{ours}_1"], float), {"count": 1e-7, "std": 0.1}.get(ours, 1e-2)
        np.testing.assert_allclose(found[seen], peer[theirs][seen].astype(float), 2e-6, slack, err_msg=ours)
    np.testing.assert_allclose(result.tables["zonal"]["area"], peer["count"], 2e-6, 1e-7)


def test_touched_pixels_are_those_that_share_ground_with_the_polygon():
    bow_tie = shapely.Polygon([(0.2, 0), (30, 31), (30.7, 0), (0, 33)])
    zones, (rows, cols) = [*random_polygons(np.random.default_rng(1)), bow_tie], np.indices((40, 50))
    table, pixels = (
        measured(speckle(), zones=zones, coverage="touched", stats="sum"),
        shapely.box(cols, rows, cols + 1, rows + 1),
    )
    touched = [shapely.relate_pattern(one, pixels, "2********") for one in shapely.make_valid(zones)]
    assert table["pixels"].tolist() == [one.sum() for one in touched]
    np.testing.assert_array_equal(np.nan_to_num(table["sum_1"]), [speckle()[one].sum() for one in touched])


def test_exact_coverage_counts_overlapping_parts_once_and_points_in_full():
    both = shapely.GeometryCollection([shapely.box(0, 0, 2.5, 1), shapely.box(1, 0, 3.5, 1), shapely.Point(9, 9)])
    table = measured(speckle(), zones=[shapely.Point(7.2, 3.9), both], coverage="exact")
    assert (table["pixels"].tolist(), table["mean_1"][0]) == ([1, 3.5], speckle()[3, 7])


@settings(max_examples=5)
@given(seeds, tile_sizes(7, 30), st.sampled_from(["uint16", "int16", "float32"]), st.booleans())
def test_percentiles_are_numpys_with_each_bands_own_pixels_at_any_tile_size(seed, tile, dtype, vector):
    rng = np.random.default_rng(seed)
    image = np.ma.masked_array(rng.integers(0, 2**16, (2, 30, 36)).astype(dtype), rng.random((2, 30, 36)) < 0.3)
    labels = 1 + np.add.outer(np.arange(30) // 15 * 9, np.arange(36) // 4)
    boxes = [shapely.box(4 * col, 15 * row, 4 * col + 4, 15 * row + 15) for row in range(2) for col in range(9)]
    table = measured(image, tile, zones=boxes if vector else labels, stats="count,median,p2.5,p100,sum")
    for number, band in enumerate(image, 1):
        own = [band[labels == one].compressed().astype(float) for one in range(1, 19)]
        assert table[f"count_{number}"].tolist() == list(map(len, own))
        assert table[f"sum_{number}"].tolist() == list(map(sum, own))
        assert table[f"median_{number}"].tolist() == list(map(np.median, own))
        assert table[f"p100_{number}"].tolist() == list(map(max, own))
        np.testing.assert_allclose(table[f"p2_5_{number}"], [np.percentile(one, 2.5) for one in own], 1e-13)
    assert table["pixels"].tolist() == [(~image.mask.any(axis=0))[labels == one].sum() for one in range(1, 19)]


def test_percentiles_of_many_floats_keep_their_bound_and_do_not_depend_on_the_tiles():
    image = np.random.default_rng(0).lognormal(0, 1, (600, 600))
    first, second = (measured(image, tile, zones=image > 0, stats="p1,median") for tile in (150, 400))
    bound = len(np.unique(np.frexp(image)[1])) / 2**16
    for name, percent in {"p1_1": 1, "median_1": 50}.items():
        assert first[name] == second[name] == pytest.approx(np.percentile(image, percent), rel=bound)
        assert first[name] != np.percentile(image, percent)


@pytest.mark.parametrize("coverage", ["centre", "exact"])
@pytest.mark.parametrize(
    ("crs", "transform"), [(4326, Affine(2, 0, 0, 0, -2, 80)), (3031, Affine(2e5, 0, -1e6, 0, -2e5, 5e6))]
)
def test_pixels_count_by_their_area_on_the_ground_but_not_in_a_sum(tmp_path, crs, transform, coverage):
    rows, cols = np.indices((30, 30))
    image = (rows * 3 + cols).astype("int16")
    scene = write_raster(tmp_path / "a.tif", image, crs=f"EPSG:{crs}", transform=transform)
    zones = geopandas.GeoSeries([shapely.box(*transform * (0, 30), *transform * (30, 0))], crs=crs)
    options = {"zones": zones, "classes": rows // 15, "coverage": coverage, "stats": "mean,std,sum,median,area"}
    table, to_equal_area = measured(scene, 11, **options), pyproj.Transformer.from_crs(crs, 6932, always_xy=True)
    assert repr(table) == repr(measured(scene, 32, **options))
    pixels = shapely.segmentize(shapely.box(cols, rows, cols + 1, rows + 1), 0.05)
    areas = shapely.area(
        shapely.transform(pixels, lambda x, y: to_equal_area.transform(*transform * (x, y)), interleaved=False)
    )
    mean = np.average(image, weights=areas)
    assert abs(mean - image.mean()) > 1
    assert table["mean_1"] == pytest.approx(mean, 1e-4)
    assert table["std_1"] == pytest.approx(np.average((image - mean) ** 2, weights=areas) ** 0.5, 1e-4)
    assert table["median_1"][0] == pytest.approx(np.quantile(image, 0.5, weights=areas, method="inverted_cdf"), abs=1)
    assert table["share_0"] == pytest.approx(areas[:15].sum() / areas.sum(), 1e-4)
    assert [*table["area"], *table["area_1"]] == pytest.approx([areas.sum(), areas[15:].sum()], 1e-3)
    assert table["sum_1"] == image.sum()


@pytest.mark.parametrize("size", [30, 15])
def test_finer_classes_and_zones_are_counted_at_their_own_resolution(tmp_path, size):
    image, cover = speckle((120 // size, 120 // size)), speckle((12, 12), seed=1) % 3 + 1
    scene = write_raster(tmp_path / "a.tif", image, transform=UTM["transform"] * Affine.scale(size / 10))
    fine, enlarged = write_raster(tmp_path / "b.tif", cover), np.kron(image, np.ones((size // 5, size // 5)))
    table = measured(scene, 3, zones=[cells(0, 0, 12, 12), cells(1, 1, 2, 2)], classes=fine, stats="mean,area")
    assert (table["area_2"][0], table["share_2"][0]) == pytest.approx((100 * (cover == 2).sum(), (cover == 2).mean()))
    assert (table["mean_1"][0], table["majority"][1]) == (image.mean(), cover[1, 1])
    table = measured(scene, 3, zones=fine, polygons=True)
    assert table["area"].tolist() == pytest.approx([100 * (cover == one).sum() for one in (1, 2, 3)])
    assert table["mean_1"].tolist() == [enlarged[np.kron(cover, np.ones((2, 2))) == one].mean() for one in (1, 2, 3)]
    assert table["pixels"].sum() == pytest.approx(image.size)


def test_a_scaled_band_is_given_in_the_values_that_the_table_names(tmp_path):
    scene, zones = write_raster(tmp_path / "a.tif", speckle()), np.ones((40, 50), int)
    with rasterio.open(scene, "r+") as file:
        file.scales, file.offsets = [-0.5], [3]
    with pytest.warns(ts.TilestreamWarning, match="in stored values"):
        table = measured(scene, zones=zones)
    assert (table["band_values"], table["mean_1"]) == ("stored", speckle().mean())
    table, values = (
        measured(scene, zones=zones, band_values="physical", stats="mean,std,min,sum,p10"),
        3 - speckle() / 2,
    )
    found = [table[f"{name}_1"][0] for name in ("mean", "std", "min", "sum", "p10")]
    assert found == pytest.approx([values.mean(), values.std(), values.min(), values.sum(), np.percentile(values, 10)])
    assert table["band_values"] == "physical"


@pytest.mark.parametrize("ids", [[907, 15], [0, 1]])
def test_geojson_features_keep_their_numeric_ids(tmp_path, ids):
    document = json.loads(geopandas.GeoSeries([cells(0, 0, 4, 4)] * 2, crs=UTM["crs"]).to_crs(4326).to_json())
    for feature, number in zip(document["features"], ids, strict=True):
        feature["id"] = number
    (tmp_path / "a.geojson").write_text(json.dumps(document))
    for zones in (tmp_path / "a.geojson", document):
        assert measured(write_raster(tmp_path / "a.tif", speckle()), zones=zones)["zone_id"].tolist() == ids


@pytest.mark.parametrize(("crs", "south", "north"), [(3031, -90, -60), (3031, -78, -65), (32733, -90, 90)])
def test_a_reprojected_outline_is_the_ground_that_was_measured(tmp_path, crs, south, north):
    grid = Affine(1e5, 0, -4e6, 0, -1e5, 4e6) if crs == 3031 else Affine(100, 0, 5e5, 0, -100, 6e6)
    scene = write_raster(tmp_path / "a.tif", speckle((80, 80)), crs=f"EPSG:{crs}", transform=grid)
    zones = geopandas.GeoSeries([shapely.box(-180, south, 180, north)], crs=4326)
    table = segment(ts.Zonal(zones=zones, coverage="exact"), scene, tile=50, report=False).tables["zonal"]
    outline = shapely.from_wkb(table["geometry"][0]) & shapely.box(*grid * (0, 80), *grid * (80, 0))
    assert outline.area / grid.a**2 == pytest.approx(table["pixels"][0], 1e-5)


def test_a_site_grid_takes_its_own_zones_and_refuses_those_of_a_map(tmp_path):
    scene = write_raster(tmp_path / "a.tif", speckle(), crs=SITE)
    geopandas.GeoSeries([cells(0, 0, 4, 4)], crs=SITE).to_file(tmp_path / "a.shp")
    assert measured(scene, zones=tmp_path / "a.shp", zones_crs=SITE)["pixels"] == 16
    with pytest.raises(ts.TilestreamError, match="a local grid"):
        measured(scene, zones=geopandas.GeoSeries([cells(0, 0, 4, 4)], crs=UTM["crs"]))


def test_a_csv_of_points_serves_as_zones(tmp_path):
    scene, file = write_raster(tmp_path / "a.tif", speckle()), tmp_path / "plots.csv"
    x, y = UTM["transform"] * (7.5, 3.5)
    lon, lat = pyproj.Transformer.from_crs(UTM["crs"], 4326, always_xy=True).transform(x, y)
    file.write_text(f"Plots\nplot;Latitude (deg);Lon\n007;{lat};{lon}\n008;;\n".replace(".", ","), "utf-16")
    table = measured(scene, zones=file)
    assert (table["plot"].tolist(), table["pixels"].tolist()) == (["007", "008"], [1, 0])
    for pair, cause in {(x, y): "EPSG:32633", (lon, lat): "longitude and latitude"}.items():
        file.write_text("x,y\n{},{}\n".format(*pair))
        with pytest.warns(ts.TilestreamWarning, match=f"taken to be in {cause}"):
            assert measured(scene, zones=file)["mean_1"] == speckle()[3, 7] == table["mean_1"][0]
    assert measured(scene, zones=file, zones_crs=4326)["pixels"] == 1
    file.write_text("a,b\n1,2\n")
    with pytest.raises(ts.TilestreamError, match="no columns of coordinates"):
        measured(scene, zones=file)


@pytest.mark.parametrize("stats", ["meen", "p101", "p", []])
def test_an_unknown_statistic_is_refused(stats):
    with pytest.raises(ts.TilestreamError, match="is no statistic"):
        ts.Zonal(zones="a.gpkg", stats=stats)


def dated_images():
    images = speckle((3, 2, 40, 50), "float32")
    images[1, :, :, :20], images[2, 0] = np.nan, np.nan
    return images


@pytest.mark.parametrize("zones", ["vector", "raster"])
def test_a_series_of_dates_gives_a_row_for_each_zone_and_date(tmp_path, zones):
    images, days = dated_images(), ["2024-06-01", "2024-06-11", "2024-07-01"]
    files = [
        write_raster(tmp_path / f"s_{day}.tif", one, descriptions=("red", "nir"))
        for day, one in zip(days, images, strict=True)
    ]
    halves = np.ones((40, 50), int) + (np.arange(50) >= 10)
    given = [cells(0, 0, 10, 40), cells(10, 0, 50, 40), cells(60, 0, 70, 5)] if zones == "vector" else halves
    step = ts.Zonal(zones=given, stats="count,median", classes=halves, polygons=True)
    result = segment(step, files[::-1], tile=16)
    assert_same(result, segment(step, files, tile=64))
    table, count = result.tables["zonal"], 3 if zones == "vector" else 2
    assert (table["id"], table["date"]) == (np.arange(1, count + 1).repeat(3).tolist(), days * count)
    for number, band in enumerate(("red", "nir")):
        own = [
            image[number][(halves == zone) & ~np.isnan(image[number])]
            for zone in range(1, count + 1)
            for image in images
        ]
        assert table[f"count_{band}"] == list(map(len, own))
        assert table[f"median_{band}"] == [np.median(one) if len(one) else None for one in own]
    assert table["majority"][:6] == [1, None, 1, 2, 2, 2]


def test_a_cube_is_a_series_even_by_the_hour_and_files_of_one_band_are_if_asked(tmp_path):
    images, zones = dated_images()[:, 1], np.ones((40, 50), int)
    times = np.array(["2024-06-01T06", "2024-06-01T18", "2024-07-01T06"], "datetime64[ns]")
    cube, means = xr.DataArray(images, {"time": times}, ("time", "y", "x")), np.nanmean(images, (1, 2), float)
    table = measured(cube, zones=zones)
    assert [day[:13].replace(" ", "T") for day in table["date"]] == [str(time)[:13] for time in times]
    np.testing.assert_allclose(table["mean_1"], means)
    files = [write_raster(tmp_path / f"ndvi_2024060{n}.tif", one) for n, one in enumerate(images, 1)]
    with pytest.warns(ts.TilestreamWarning, match="by_date=True"):
        assert len(measured(files, zones=zones)["id"]) == 1
    np.testing.assert_allclose(measured(files, zones=zones, by_date=True)["mean_1"], means)
    with pytest.raises(ts.TilestreamError, match="has 3 times"):
        segment([ts.Threshold(), ts.Zonal(zones=zones)], cube)
