import csv
import json

import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from PIL import Image
from pyarrow import parquet

import tilestream as ts
from tests.scenes import UTM, command, speckle, stored, write_raster
from tilestream.geo.grid import Grid
from tilestream.writing.spreadsheet import to_csv
from tilestream.writing.vectors import Table, write_layer


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Classes 0 and 2 alone, in a pattern whose average is the class between them."""
    folder = tmp_path_factory.mktemp("export")
    image = np.where(np.indices((1100, 700)).sum(axis=0) % 2, 10, 250).astype("uint8")
    image[:300, :300], image[900:, :200] = 0, 10
    model = ts.Threshold(classes=3, pictures=3).fit(np.array([[10, 100, 250]]))
    steps = [model, ts.Regions(source="classes", connectivity=4, background="none", min_area=50, polygons=True)]
    ts.Pipeline(steps).run(write_raster(folder / "a.tif", image, nodata=0), folder / "out.zarr", report=False)
    return folder / "out.zarr"


@pytest.mark.parametrize("name", ["classes", "picture_3", "regions"])
def test_a_cog_equals_the_store(result, tmp_path, name):
    assert command("export", result / name, tmp_path / "a.tif").exit_code == 0
    expected = stored(result).arrays[name]
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), expected, strict=True)
        np.testing.assert_array_equal(file.read_masks(1) == 0, stored(result).arrays["classes"] == 255)
        assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.overviews(1)) == ("COG", [2, 4])
        if name != "picture_3":
            assert set(np.unique(file.read(1, out_shape=(275, 175)))) <= set(np.unique(expected))
            assert len({file.colormap(1)[label] for label in range(3)}) == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", *["a.tif.aux.xml"] * (name == "classes")]


def test_a_quick_look_has_a_colour_a_class_and_clear_nodata(result, tmp_path):
    ts.export(result / "classes", tmp_path / "a.png")
    picture, classes = np.array(Image.open(tmp_path / "a.png")), stored(result).arrays["classes"]
    np.testing.assert_array_equal(picture[..., 3] == 0, classes == 255)
    assert [len(np.unique(picture[classes == label], axis=0)) for label in (0, 2)] == [1, 1]


def test_tables(result, tmp_path):
    table = stored(result).tables["regions"]
    for suffix in ("csv", "geojson", "parquet"):
        ts.export(result, tmp_path / f"a.{suffix}")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["area"]) for row in rows] == table["area"]
    assert [shapely.from_wkt(row["geometry"]) for row in rows] == shapely.from_wkb(table["geometry"]).tolist()
    assert parquet.read_table(tmp_path / "a.parquet").to_pydict() == table
    assert [one["properties"]["id"] for one in json.loads((tmp_path / "a.geojson").read_text())["features"]] == table[
        "id"
    ]


def test_formulas_stay_text_in_csv(tmp_path):
    batch = {"=SUM(A1)": np.array([-1.5, 2]), "note": np.array(["@cmd", 'a,"b"'], object)}
    write_layer(tmp_path / "a.gpkg", "t", Table({"=SUM(A1)": float, "note": str}, lambda: [batch]), Grid.plain((1, 1)))
    to_csv(tmp_path / "a.gpkg", "t", tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'=SUM(A1)", "note"], ["-1.5", "'@cmd"], ["2", 'a,"b"']]


@pytest.mark.parametrize(
    ("part", "file", "message"),
    [
        ("", "a.tif", "Choose one, as in out.zarr/classes"),
        ("clases", "a.tif", "Did you mean 'classes'"),
        ("classes", "a.csv", "Choose a table"),
        ("classes", "a.bmp", "End it with"),
        ("classes", "taken.tif", "exists already"),
    ],
)
def test_a_doubtful_export_is_refused(result, tmp_path, part, file, message):
    (tmp_path / "taken.tif").write_text("mine")
    refusal = command("export", result / part, tmp_path / file)
    assert (refusal.exit_code, message in refusal.stderr) == (2, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("taken.tif", "mine")]


def test_a_run_into_a_geotiff_leaves_that_and_no_store(tmp_path):
    rotated = Affine(8, 6, 500_000, 6, -8, 4_100_000)
    scene, folder = write_raster(tmp_path / "a.tif", speckle(), transform=rotated), tmp_path / "results"
    assert (
        f"{folder / 'b.picture_2.tif'}\n" in command("threshold", scene, "-o", folder / "b.tif", "--pictures", 2).stdout
    )
    assert sorted(path.name for path in folder.iterdir()) == ["b.html", "b.picture_2.tif", "b.tif", "b.tif.aux.xml"]
    expected = ts.Pipeline([ts.Threshold(pictures=2)]).run(scene, tmp_path / "out.zarr", zarr_format=3)
    xr.testing.assert_equal(ts.open_result(folder / "b.tif"), expected)
    assert ts.open_result(folder / "b.tif").rio.transform() == rotated
    assert "Give --overwrite" in command("threshold", scene, "-o", folder / "b.tif").stderr
    assert command("threshold", scene, "-o", folder / "b.tif", "--overwrite", "--classes", 2).exit_code == 0
    assert ts.open_result(folder / "b.tif").summary["classes"]["classes"] == 2
    assert sorted(path.name for path in folder.iterdir()) == ["b.html", "b.tif", "b.tif.aux.xml"]
    assert "tilestream export" in command("threshold", scene, "-o", folder / "b.png").stderr
