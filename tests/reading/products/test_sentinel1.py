"""Sentinel-1 GRD, placed and calibrated."""

import shutil

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from rasterio.control import GroundControlPoint
from rasterio.warp import transform
from scipy.interpolate import RegularGridInterpolator

import tilestream as ts
from tests.scenes import command, tile_sizes, write_raster
from tilestream.reading.products.border_noise import InsideBorder
from tilestream.reading.sources import as_scene
from tilestream.tiling.window import Tiling

SHAPE = 60, 80
STEM = "s1a-iw-grd-{}-20210401t052623-20210401t052648-026269-032297-001"
LINES, PIXELS, GAINS = [0, 59], [0, 40, 79], np.array([[400, 500, 700], [420, 560, 900]])
PLACES = np.arange(np.prod(SHAPE), dtype="uint16").reshape(SHAPE) + 1
"""Each amplitude tells the pixel that it is from."""


def on_the_map(row, col, west):
    """A descending pass: tilted and mirrored, with pixels of 10 m."""
    return west - 9.8 * col - 2 * row, 5_000_000 + 2 * col - 9.8 * row


def product(folder, stem=STEM, crs="EPSG:32633", west=500_000, tables=True, annotated=False):
    rows, cols = (one.ravel() for one in np.mgrid[0:61:20, 0:81:20])
    points = list(zip(rows, cols, *transform(crs, "EPSG:4326", *on_the_map(rows, cols, west)), strict=True))
    (folder / "annotation" / "calibration").mkdir(parents=True)
    for band, factor in (("vh", 2), ("vv", 1)):
        place = {"crs": None} if annotated else {"gcps": [GroundControlPoint(*one) for one in points], "crs": 4326}
        write_raster(folder / "measurement" / f"{stem.format(band)}.tiff", PLACES, transform=None, **place)
        point = "<geolocationGridPoint><line>{}</line><pixel>{}</pixel><longitude>{}</longitude><latitude>{}</latitude>"
        listed = "".join(point.format(*one) + "</geolocationGridPoint>" for one in points)
        (folder / "annotation" / f"{stem.format(band)}.xml").write_text(f"<product>{listed}</product>")
        vectors = "".join(
            f"<calibrationVector><line>{line}</line><pixel>{' '.join(map(str, PIXELS))}</pixel>"
            f"<sigmaNought>{' '.join(map(str, gains * factor))}</sigmaNought></calibrationVector>"
            for line, gains in zip(LINES, GAINS, strict=True)
        )
        if tables:
            table = folder / "annotation" / "calibration" / f"calibration-{stem.format(band)}.xml"
            table.write_text(f"<calibration>{vectors}</calibration>")
    return folder


def amplitudes(folder):
    with pytest.warns(ts.TilestreamWarning, match="lacks a calibration table"):
        return ts.open_scene(folder, band="vv")


@pytest.mark.parametrize(
    "form", [{}, {"annotated": True}, {"stem": "iw-{}"}, {"crs": "EPSG:32660", "west": 736_000}], ids=str
)
def test_each_pixel_lies_where_the_control_points_say(tmp_path, form):
    scene = amplitudes(product(tmp_path, tables=False, **form))
    valid = scene["valid"].values
    assert valid.sum() == pytest.approx(PLACES.size, rel=0.02)
    rows, cols = np.divmod(scene.values[0][valid] - 1, SHAPE[1])
    x, y = (one[valid] for one in np.meshgrid(scene["x"], scene["y"]))
    found = transform(scene.rio.crs, form.get("crs", "EPSG:32633"), x, y)
    misses = np.subtract(found, on_the_map(rows + 0.5, cols + 0.5, form.get("west", 500_000)))
    assert np.hypot(*misses).max() < 7.2
    assert abs(misses.mean(axis=1)).max() < 0.5


@pytest.mark.parametrize("stem", [STEM, "iw-{}"])
def test_backscatter_is_the_square_of_the_amplitude_over_the_tables_gain(tmp_path, stem):
    raw = amplitudes(product(tmp_path / "raw", tables=False))
    valid = raw["valid"].values
    numbers = raw.values[0][valid]
    gains = RegularGridInterpolator((LINES, PIXELS), GAINS)(np.divmod(numbers - 1, SHAPE[1]))
    archive = shutil.make_archive(tmp_path / "S1A", "zip", product(tmp_path / "in" / "S1A.SAFE", stem).parent)
    for source in (tmp_path / "in", archive, sorted((tmp_path / "in").rglob("*.tiff"), reverse=True)):
        np.testing.assert_allclose(
            ts.open_scene(source, bands="vv,vh").values[:, valid], (numbers / gains) ** 2 * [[1], [0.25]], 1e-5
        )


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    return product(tmp_path_factory.mktemp("safe"))


@settings(max_examples=5)
@given(tile_sizes(least=20))
def test_a_swath_is_the_same_at_any_tile_size(safe, tile):
    np.testing.assert_array_equal(ts.open_scene(safe, tile=tile), ts.open_scene(safe, tile=200))


def test_a_damaged_table_is_named(tmp_path):
    table = next(product(tmp_path).rglob("calibration-*"))
    table.write_text(table.read_text()[:50])
    assert f"{table.name} is damaged" in command("info", tmp_path).stderr


@pytest.mark.parametrize(("version", "noisy"), [("002.84", True), ("002.90", False)])
def test_border_noise_is_nodata_in_old_products_and_dark_water_inland_is_not(tmp_path, version, noisy):
    folder, pixels = product(tmp_path, tables=False), np.full(SHAPE, 200, "uint16")
    pixels[:, :6], pixels[-5:], pixels[20:40, 30:50] = 7, 7, 9
    with rasterio.open(next(folder.rglob("*-vv-*.tiff")), "r+") as file:
        file.write(pixels, 1)
    (folder / "manifest.safe").write_text(f'<safe:software name="Sentinel-1 IPF" version="{version}"/>')
    scene = amplitudes(folder)
    kept = scene.values[0][scene["valid"].values]
    assert (7 in kept, (kept == 9).sum()) == (not noisy, pytest.approx(400, rel=0.05))


@given(tile_sizes(least=7))
def test_border_noise_is_the_same_at_any_tile_size(tile):
    pixels = np.random.default_rng(0).integers(0, 64, SHAPE).astype("uint16")
    inside = InsideBorder(as_scene(pixels).raster)
    whole = inside.read(inside.frame).values[0]
    assert 0.02 < 1 - whole.mean() < 0.9
    for window in Tiling(SHAPE, tuple(np.broadcast_to(tile, 2).tolist())):
        np.testing.assert_array_equal(inside.read(window).values[0], whole[window.slices])
