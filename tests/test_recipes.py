"""The scripts in pipelines/, run as a user would."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import rasterio
import shapely
from affine import Affine
from scipy import ndimage

import tilestream as ts
from tests.scenes import segment, speckle, stored, write_raster
from tilestream.demo.landscape import BANDS, SHIP

RECIPES = Path(__file__).parents[1] / "pipelines"


def recipe(name, *arguments):
    return subprocess.run(
        [sys.executable, RECIPES / f"{name}.py", *arguments], capture_output=True, text=True, check=True
    ).stdout


@pytest.fixture(scope="module")
def pixels(harbour):
    with rasterio.open(harbour) as file:
        return file.read()


def test_every_recipe_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in RECIPES.glob("*.py"))


def test_ships_on_water(harbour, out):
    with rasterio.open(harbour.with_name("truth.tif")) as file:
        ships = file.read(1) == SHIP
    assert recipe("ships_on_water", harbour, out).endswith(" ships\n")
    assert ts.evaluate(out / "ships", ships)["matched"] == ndimage.label(ships)[1] > 0


@pytest.mark.filterwarnings("ignore:.*the sun's elevation")
def test_landsat_coastline(pixels, tmp_path, out):
    name, clouds = tmp_path / "in" / "LC09_L1TP_041027_20220604_20220606_02_T1", np.zeros(pixels.shape[1:], "uint16")
    clouds[300:340] = 0b1000
    for band, values in {"B3": pixels[1], "B5": pixels[3]}.items():
        write_raster(Path(f"{name}_{band}.TIF"), np.where(values, values * 5 + 5000, 0))
    write_raster(Path(f"{name}_QA_PIXEL.TIF"), clouds)
    assert recipe("landsat_coastline", name.parent, out).endswith("% water\n")
    assert ts.open_result(out)["water"].values[[200, 320, 200], [100, 100, 550]].tolist() == [1, 255, 0]
    assert len(json.loads((tmp_path / "out.coastline.geojson").read_text())["features"]) >= 2


def test_landcover_over_dates(pixels, tmp_path):
    dates = [
        write_raster(tmp_path / f"{name}.tif", part, nodata=0)
        for name, part in (("may", pixels), ("june", pixels[:, :300]))
    ]
    assert [line.split()[0] for line in recipe("landcover_over_dates", tmp_path, *dates).splitlines()] == [
        "may",
        "june",
    ]
    may, june = (ts.open_result(date.with_suffix(".zarr"))["clusters"].values for date in dates)
    np.testing.assert_array_equal(june, may[:300])


def test_mosaic_on_cluster(pixels, tmp_path, out):
    files = [
        write_raster(
            tmp_path / f"{left}.tif",
            pixels[..., left : left + 320],
            nodata=0,
            descriptions=BANDS,
            transform=Affine(10, 0, 10 * left, 0, -10, 0),
        )
        for left in (0, 320)
    ]
    assert recipe("mosaic_on_cluster", "local", out, *files).endswith("bodies of water\n")
    whole = segment(ts.Coast(), write_raster(tmp_path / "whole.tif", pixels, nodata=0, descriptions=BANDS))
    np.testing.assert_array_equal(ts.open_result(out)["water"], whole.arrays["water"])


def test_segments_with_ndvi_and_cover(harbour, pixels, out):
    assert recipe("segments_with_ndvi_and_cover", harbour, out, "2ha").endswith("layer stands\n")
    result = stored(out)
    rows, ids, covers = result.tables["stands"], result.arrays["segments"], result.arrays["clusters"]
    for number in (0, len(rows["id"]) // 2, -1):
        own = ids == rows["id"][number]
        red, nir = pixels[2:4, own].astype(float)
        assert rows["mean_ndvi"][number] == pytest.approx(((nir - red) / (nir + red)).mean(), abs=1e-6)
        assert rows["majority"][number] == np.bincount(covers[own]).argmax()
        assert shapely.from_wkb(rows["geometry"][number]).area == pytest.approx(rows["area"][number])


def test_neural_network(tmp_path, out):
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 17]>
        net (float[1, 2, h, w] image) => (float[1, 3, h, w] scores) <float[4] up = {1, 1, 8, 8}> {
            fine = Conv<pads = [1, 1, 1, 1]>(image, first)
            pooled = MaxPool<kernel_shape = [8, 8], strides = [8, 8]>(fine)
            coarse = Conv<pads = [1, 1, 1, 1]>(pooled, second)
            enlarged = Resize(coarse, , up)
            scores = Add(fine, enlarged)
        }""")
    rng = np.random.default_rng(0)
    for name, bands in (("first", 2), ("second", 3)):  # Whole numbers, so that no order of adding shows.
        model.graph.initializer.append(
            onnx.numpy_helper.from_array(np.float32(rng.integers(-3, 4, (3, bands, 3, 3))), name)
        )
    onnx.save(model, tmp_path / "net.onnx")
    pixels = speckle((2, 45, 2201))
    recipe("neural_network", tmp_path / "net.onnx", "8", "16", out, write_raster(tmp_path / "scene.tif", pixels))
    image = np.pad(pixels, ((0, 0), (0, 3), (0, 7))).astype("float32")
    whole = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"image": image[None]})[0][
        0, :, :45, :2201
    ]
    np.testing.assert_array_equal(stored(out).arrays["scores"], whole)
    np.testing.assert_array_equal(stored(out).arrays["classes"], whole.argmax(axis=0))


def test_filter_before_objects(tmp_path, out):
    ships = np.zeros((160, 160), bool)
    ships[30:42, 50:80] = ships[90:120, 110:122] = True
    pixels = (np.where(ships, 90, 20) * np.random.default_rng(0).rayleigh(size=ships.shape)).clip(1, 255)
    pixels[:, :20] = 0
    scene = write_raster(tmp_path / "radar.tif", pixels.astype("uint8"), nodata=0)
    assert recipe("filter_before_objects", scene, "1", out) == "2 objects\n"
    assert ts.evaluate(out / "objects", ships)["matched"] == 2


def test_flood(tmp_path):
    def date(name, shore, **place):
        pixels = np.where(np.arange(60) < shore, [[[600]], [[150]]], [[[600]], [[3000]]]) + np.zeros((40, 1))
        return write_raster(tmp_path / name, pixels.astype("uint16"), descriptions=("green", "nir"), **place)

    coarse = Affine(20, 0, 500_000, 0, -20, 4_100_000)
    assert recipe("flood", date("a.tif", 10, transform=coarse), date("b.tif", 45), tmp_path) == "10.0 ha flooded\n"
    assert ts.open_result(tmp_path / "flood.zarr")["flood"].values[0, [10, 30, 50]].tolist() == [255, 1, 0]
