"""Masks drawn as vectors or held in memory, and boxes and masks that go round the globe."""

import shutil
import warnings

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from hypothesis import given

import tilestream as ts
from tests.scenes import UTM, seeds, segment, speckle, tile_sizes, write_raster
from tilestream.reading.files.rasters import GdalRaster
from tilestream.reading.sources import as_scene, open_onto
from tilestream.tiling.window import Tiling

SHAPE = shapely.Polygon([(500_033.3, 4_099_971.7), (500_411, 4_099_902), (500_207, 4_099_633)])


def kept(scene, mask, **options):
    return ts.open_scene(scene, mask=mask, tile=16, **options)["valid"].values


def centres(transform, shape=(40, 50)):
    return transform * tuple(np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5))


INSIDE = shapely.contains_xy(SHAPE, *centres(UTM["transform"]))


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("areas") / "scene.tif", speckle())


def frame(shape=SHAPE, crs=UTM["crs"]):
    return geopandas.GeoDataFrame(geometry=[shape], crs=crs)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "fgb", "kml", "sqlite", "parquet", "zip"])
def test_any_vector_file_in_any_crs_keeps_the_centres_inside_it(tmp_path, scene, suffix):
    area, path = frame().to_crs(4326 if suffix in ("kml", "geojson") else 3035), tmp_path / "in" / f"area.{suffix}"
    path.parent.mkdir()
    if suffix == "zip":
        area.to_file(path.with_suffix(".shp"))
        path = shutil.make_archive(tmp_path / "area", "zip", path.parent)
    else:
        area.to_parquet(path) if suffix == "parquet" else area.to_file(path)
    np.testing.assert_array_equal(kept(scene, path), INSIDE)


@pytest.mark.parametrize(("inner", "outer"), [("shp", "zip"), ("gpkg", "zip"), ("kml", "kmz")])
def test_a_vector_file_is_found_in_a_folder_of_a_zip(tmp_path, scene, inner, outer):
    (folder := tmp_path / "in" / "wrapped").mkdir(parents=True)
    frame().to_crs(4326).to_file(folder / f"area.{inner}")
    path = shutil.move(shutil.make_archive(tmp_path / "a", "zip", folder.parent), tmp_path / f"area.{outer}")
    np.testing.assert_array_equal(kept(scene, path), INSIDE)


def test_objects_in_memory_serve_as_mask_and_as_within(scene):
    array = ts.open_scene(scene)[0].copy(data=INSIDE)
    for mask in (SHAPE, [SHAPE], frame().to_crs(4326), frame().geometry, frame().to_crs(4326).__geo_interface__, array):
        np.testing.assert_array_equal(kept(scene, mask), INSIDE)
    for mask in (frame(), INSIDE):
        result = segment(ts.Threshold(within=mask), scene, report=False)
        np.testing.assert_array_equal(result.arrays["classes"] != 255, INSIDE)
    assert ts.Threshold(within=frame()) == ts.Threshold(within=frame()) != ts.Threshold(within=frame(SHAPE.buffer(1)))


def test_layers_are_joined_with_a_word_or_chosen_by_name(tmp_path, scene):
    for layer, shape in (("far", shapely.box(0, 0, 1, 1)), ("a", SHAPE), ("b", shapely.box(5e5, 4e6, 500_020, 5e6))):
        frame(shape).to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.warns(ts.TilestreamWarning, match="All the layers"):
        np.testing.assert_array_equal(kept(scene, tmp_path / "a.gpkg"), INSIDE | (np.arange(50) < 2))
    np.testing.assert_array_equal(kept(scene, f"{tmp_path}/a.gpkg:a"), INSIDE)
    with pytest.raises(ts.TilestreamError, match="does not meet"):
        kept(scene, f"{tmp_path}/a.gpkg:far")
    with pytest.raises(ts.TilestreamError, match="would overwrite the input"):
        ts.Pipeline([ts.Regions(within=f"{tmp_path}/a.gpkg:a")]).run(scene, tmp_path / "a.zarr", overwrite=True)


def test_geojson_in_a_maps_units_is_taken_for_the_scenes_with_a_word(tmp_path, scene):
    (tmp_path / "a.geojson").write_text(shapely.to_geojson(SHAPE))
    with pytest.warns(ts.TilestreamWarning, match="taken to be in EPSG:32633"):
        np.testing.assert_array_equal(kept(scene, tmp_path / "a.geojson"), INSIDE)


def test_a_parallel_of_a_vast_polygon_bends_on_the_map(scene):
    grid = ts.open_scene(scene).rio
    latitudes = pyproj.Transformer.from_crs(grid.crs, 4326).transform(*centres(grid.transform()))[0]
    np.testing.assert_array_equal(kept(scene, frame(shapely.box(-180, -90, 180, 37.044), 4326)), latitudes < 37.044)
    assert ts.open_scene(scene, bbox=(-180, -90, 180, 90), bbox_crs=4326).shape == (1, 40, 50)


@pytest.mark.parametrize("option", ["mask", "within"])
def test_tiles_that_a_mask_misses_are_never_decoded(tmp_path, monkeypatch, option):
    path = write_raster(tmp_path / "a.tif", speckle((64, 64)), nodata=0, tiled=True, blockxsize=16, blockysize=16)
    windows, decode, box = set(), GdalRaster.read, shapely.box(500_170, 4_099_700, 500_300, 4_099_830)
    monkeypatch.setattr(GdalRaster, "read", lambda self, window: windows.add(window) or decode(self, window))
    segment(
        ts.Threshold(within=box if option == "within" else None), path, tile=16, mask=box if option == "mask" else None
    )
    assert windows == {(16, 16, 32, 32)}


def test_burning_and_warping_on_threads_leave_later_warnings_on(tmp_path, scene):
    far = write_raster(tmp_path / "far.tif", speckle(), transform=UTM["transform"] @ Affine.scale(1.3))
    for mask in (SHAPE.buffer(200), far):
        ts.open_scene(scene, mask=mask, tile=4)["valid"].compute(num_workers=8)
        assert ("ignore", None, Warning, None, 0) not in warnings.filters


@given(seeds, tile_sizes())
def test_a_random_polygon_burns_alike_at_any_tile_size(scene, seed, tile):
    points = np.random.default_rng(seed).uniform((14.998, 37.04), (15.008, 37.048), (7, 2))
    raster = open_onto(frame(shapely.Polygon(points), 4326), as_scene(scene).grid).raster
    whole = raster.read(raster.frame).values
    for window in list(Tiling(raster.shape, tile))[::7]:
        np.testing.assert_array_equal(raster.read(window).values, whole[:, *window.slices])


GRIDS = {
    "from 0 to 360": ("EPSG:4326", Affine(7.2, 0, 0, 0, -1, 20)),
    "from -180 to 180": ("EPSG:4326", Affine(7.2, 0, -180, 0, -1, 20)),
    "across the antimeridian": ("EPSG:4326", Affine(0.9, 0, 162, 0, -1, 20)),
    "projected across it": ("EPSG:32660", Affine(20_000, 0, 400_000, 0, -20_000, 1_400_000)),
}


@pytest.mark.parametrize("place", GRIDS)
@pytest.mark.parametrize("west", [-180, 0])
def test_masks_meet_a_scene_at_whatever_turn_of_the_globe(tmp_path, place, west):
    crs, transform = GRIDS[place]
    scene = write_raster(tmp_path / "a.tif", speckle(), crs=crs, transform=transform)
    longitudes, latitudes = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*centres(transform))
    columns = speckle((1, 100), seed=3)[0] > 50
    expected = columns[((longitudes + 0.1 - west) % 360 // 3.6).astype(int)] & (latitudes < 10)
    world = Affine(3.6, 0, west - 0.1, 0, -50, 10)
    raster = write_raster(tmp_path / "m.tif", np.tile(columns, (2, 1)).astype("uint8"), crs=4326, transform=world)
    lefts = west - 0.1 + 3.6 * np.flatnonzero(columns)
    vector = geopandas.GeoSeries(shapely.box(lefts, -90, lefts + 3.6, 10), crs=4326)
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(kept(scene, vector), expected)
    assert (kept(scene, raster) == expected).mean() > 0.99


def test_a_projected_mask_across_the_antimeridian_is_not_torn(tmp_path):
    crs, transform = GRIDS["from -180 to 180"]
    scene = write_raster(tmp_path / "a.tif", speckle(), crs=crs, transform=transform)
    found = kept(scene, frame(shapely.box(200_000, 0, 1_400_000, 1_000_000), 32660))
    assert np.flatnonzero(found.any(axis=0)).tolist() == [0, 49]


@pytest.mark.parametrize(("west", "box"), [(0, (-36, 0, 72, 10)), (-180, (144, 0, -108, 10))])
def test_a_box_at_both_ends_of_a_grid_is_whole(tmp_path, west, box):
    path = write_raster(tmp_path / "a.tif", speckle(), crs=4326, transform=Affine(7.2, 0, west, 0, -1, 20))
    scene = ts.open_scene(path, bbox=box, tile=4)
    np.testing.assert_array_equal(scene[0], np.roll(speckle(), 5, axis=1)[10:20, :15])
    assert scene.rio.bounds()[0] % 360 == pytest.approx(box[0] % 360)
    assert ts.open_scene(path, bbox=(-180, -90, 180, 90)).shape == (1, 40, 50)
