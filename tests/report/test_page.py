"""The report, read as text and opened in a browser."""

import base64
import io
import os
import re

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import tilestream as ts
from tests.scenes import HOSTILE, command, speckle, tile_sizes, write_raster
from tilestream.report.thumbnails import PreviewGrid, Thumbnail
from tilestream.storage.chunks import Layer
from tilestream.tiling.window import Tiling


def visit(browser, file):
    """Open a page with no network, and return it with all that went wrong."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on("request", lambda request: request.url.startswith(("data:", file.as_uri())) or faults.append(request.url))
    page.goto(file.as_uri())
    return page, faults


def pictures(file, form):
    found = re.findall(rf'data:image/{form};base64,([^"]+)', file.read_text(encoding="utf-8"))
    return [Image.open(io.BytesIO(base64.b64decode(text))) for text in found]


@pytest.mark.xdist_group("browser")
def test_every_methods_section_works_in_a_browser(browser, tmp_path):
    assert command("demo", tmp_path, "--size", 640).exit_code == 0
    page, faults = visit(browser, tmp_path / "result.html")
    titles = page.locator(".charts h3").all_inner_texts()
    for chart in (
        "Histogram",
        "number of classes",
        "interval",
        "Votes",
        "own threshold",
        "sizes",
        "spectr",
        "tree",
        "directions",
    ):
        assert any(chart in title for title in titles), chart

    section = page.locator("section", has=page.get_by_label("lines"))
    view, shots = section.locator(".view").first, []
    for act in (lambda: None, section.get_by_label("lines").check, lambda: section.get_by_label("Opacity").fill("0")):
        act()
        shots.append(view.screenshot())
    assert len(set(shots)) == 3
    assert faults == []


@pytest.mark.xdist_group("browser")
@pytest.mark.filterwarnings("ignore:.*no separate covers")
def test_names_stay_text(browser, tmp_path, out):
    name = "a&b 'c'.tif" if os.name == "nt" else "<img src=x onerror=alert(3)>.tif"
    scene = write_raster(tmp_path / name, speckle((2, 40, 50)), descriptions=[HOSTILE, "=SUM(A1)"])
    ts.Pipeline([ts.Threshold(band=1), ts.Cluster()]).run(scene, out)
    page, faults = visit(browser, out.with_suffix(".html"))
    assert page.locator("h1").inner_text() == name
    assert HOSTILE in page.locator("section dd").first.inner_text()
    assert HOSTILE in page.locator(".chart").first.text_content()
    assert (faults, page.locator("script").count(), page.locator("img").count()) == ([], 1, 0)


def test_the_legend_counts_every_pixel_and_the_overlay_shows_the_classes(tmp_path, out):
    image = np.repeat([10, 20, 0], [1000, 1500, 100]).astype("uint8") * np.ones((40, 1), "uint8")
    ts.Pipeline([ts.Threshold(classes=2)]).run(write_raster(tmp_path / "a.tif", image, nodata=0), out, tile=500)
    text = out.with_suffix(".html").read_text(encoding="utf-8")
    assert re.findall(r'"area">([^<]+)</span><span class="share">([^<]+)', text) == [
        ("400.00 ha", "40.0%"),
        ("600.00 ha", "60.0%"),
    ]
    overlay = np.array(pictures(out.with_suffix(".html"), "png")[0].convert("RGBA"))
    assert overlay.shape == (14, 867, 4)
    assert [len(np.unique(part.reshape(-1, 4), axis=0)) for part in np.split(overlay, [334, 834], axis=1)] == [1, 1, 1]
    assert overlay[0, [0, 500, 850], 3].tolist() == [255, 255, 0]


@given(tile_sizes(least=1), st.integers(2, 30), st.sampled_from(["classes", "mask", "ids"]))
def test_an_overview_does_not_depend_on_the_tiling(tile, side, kind):
    labels, layer, finder = (
        speckle((23, 31)) % (2 if kind == "mask" else 9),
        Layer("uint8", kind=kind),
        PreviewGrid((23, 31), side),
    )
    first, *others = (Thumbnail.of(finder, layer, labels[one.slices], one) for one in Tiling(labels.shape, tile))
    for other in others:
        first = first.merged(other)
    step = finder.stride
    squares = np.pad(labels, [(0, -length % step) for length in labels.shape]).reshape(
        finder.frame.bottom, step, -1, step
    )
    expected = {"classes": squares[:, 0, :, 0], "mask": squares.sum((1, 3)), "ids": squares.max((1, 3))}[kind]
    np.testing.assert_array_equal(first.overview(finder, layer), expected)
    assert list(first.pixels().values()) == np.bincount((labels if kind == "classes" else labels > 0).ravel()).tolist()


def test_the_page_stays_small_with_many_arrays_of_noise(out):
    noise = np.random.default_rng(0).integers(1, 65535, (3, 1200, 1200), dtype="uint16")
    ts.Pipeline([ts.Threshold(classes=1000, pictures=range(200, 208))]).run(noise, out, band_names="r,g,b")
    assert out.with_suffix(".html").stat().st_size < 10**7


def test_the_command_makes_the_same_page_again_without_the_scene(tmp_path, out):
    scene, page = write_raster(tmp_path / "a.tif", speckle((3, 600, 700))), out.with_suffix(".html")
    command("threshold", scene, "-o", out, "--tile", 200)
    first = page.read_bytes()
    command("threshold", scene, "-o", out, "--no-report", "--overwrite")
    assert not page.exists()
    assert command("report", out).exit_code == 0
    assert (len(pictures(page, "png")), len(pictures(page, "jpeg"))) == (4, 0)
    command("report", out, scene)
    assert page.read_bytes() == first
    command("threshold", scene, "-o", out, "--overwrite")
    scene.unlink()
    command("report", out, "-o", tmp_path / "again.html")
    assert (tmp_path / "again.html").read_bytes() == first


def test_someone_elses_page_is_not_replaced(tmp_path, out):
    ts.Pipeline([ts.Threshold()]).run(speckle(), out, report=False)
    out.with_suffix(".html").write_text("mine")
    assert command("report", out).exit_code == 2
    assert command("threshold", write_raster(tmp_path / "a.tif", speckle()), "-o", tmp_path / "out").exit_code == 2
    assert out.with_suffix(".html").read_text() == "mine"


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_result_shows_and_plots_itself(tmp_path, name):
    matplotlib.use("agg")
    result = ts.Pipeline([ts.Threshold()]).run(write_raster(tmp_path / "a.tif", speckle()), tmp_path / name)
    assert "&lt;h1&gt;a.tif" in result._repr_html_()
    assert "iframe" not in result.isel(x=slice(5))._repr_html_()
    axes = result.plot()
    assert axes.images[0].get_extent() == [500_000, 500_500, 4_099_600, 4_100_000]
    assert len(axes.get_legend().texts) == 4
