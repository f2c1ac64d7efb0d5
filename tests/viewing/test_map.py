"""The map in a real browser, and what its server gives."""

import io
import json
import shutil
import tarfile
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from PIL import Image

import tilestream as ts
from tests.scenes import HOSTILE, UTM, command, speckle, stored, write_raster
from tilestream.reading.files.rasters import GdalRaster
from tilestream.reading.options import BandChoice
from tilestream.viewing.routes import MapRoutes
from tilestream.viewing.server import Server
from tilestream.writing.readback import Stored

GREY, SHIP = 90, (slice(700, 712), slice(1500, 1530))


def atlas_of(store, *paths, **bands):
    return MapRoutes(Stored.open(store), list(map(str, paths)), {}, BandChoice(**bands))


def facts(routes, address="/result"):
    return json.loads(routes.get(address)[1])


def clicked(routes, row, col):
    return {section["title"]: dict(section["facts"]) for section in facts(routes, f"/pixel/{row}/{col}/2")}


def tile(routes, *address):
    return np.array(Image.open(io.BytesIO(routes.get("/tile/{}/{}/{}/{}".format(*address))[1])))


@contextmanager
def serving(routes):
    with Server(routes.get, 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


def run_on_sea(folder, **place):
    """Two ships on a grey sea, with dark land at its left."""
    image = np.full((1100, 2100), GREY, "uint8")
    image[:, :400], image[SHIP], image[101, 901] = 20, 250, 250
    scene = write_raster(folder / "sea.tif", image, descriptions=[HOSTILE], tiled=True, **place)
    steps = [ts.Threshold(classes=3), ts.Calc(expression="b1 > 200"), ts.Regions(source="calc", polygons=True)]
    ts.Pipeline(steps).run(scene, folder / "out.zarr")
    return folder / "out.zarr"


@pytest.fixture(scope="module")
def sea(tmp_path_factory):
    return run_on_sea(tmp_path_factory.mktemp("sea"))


@pytest.mark.xdist_group("browser")
@pytest.mark.parametrize("south_up", [False, True])
def test_a_browser_zooms_switches_swipes_and_clicks_an_object(browser, sea, tmp_path, south_up):
    from playwright.sync_api import expect

    expect.set_options(timeout=60_000)
    store = run_on_sea(tmp_path, transform=Affine(10, 0, 500_000, 0, 10, 4_100_000)) if south_up else sea
    with serving(atlas_of(store)) as server, closing(browser.new_page()) as page:
        faults, asked = [], []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: asked.append(request.url))

        def colour_at(x, y):
            page.wait_for_function("() => [...document.images].every(image => image.complete)")
            expect(page.locator(".leaflet-zoom-anim")).to_have_count(0)
            shot = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
            return Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))

        page.goto(server.url)
        expect(page.locator("#scale")).to_have_text("1 : 2.38")
        box = page.locator("#map").bounding_box()
        x = box["x"] + box["width"] / 2 + (1515 - 1050) / 2**1.25
        y = box["y"] + box["height"] / 2 + (706 - 550) / 2**1.25 * (-1 if south_up else 1)
        for scale in ("1 : 1.19", "1.68 : 1", "3.36 : 1", "6.73 : 1"):
            page.mouse.dblclick(x, y)
            expect(page.locator("#scale")).to_have_text(scale)
            expect(page.locator(".leaflet-zoom-anim")).to_have_count(0)

        with_classes = colour_at(x + 40, y)
        page.get_by_label("classes", exact=True).uncheck()
        assert colour_at(x + 40, y) == (255, 255, 255) != with_classes
        page.get_by_label("regions", exact=True).check()
        with_regions = colour_at(x + 40, y)
        assert with_regions not in ((255, 255, 255), with_classes)
        page.get_by_label("Swipe between").check()
        page.get_by_label("Place of the swipe").fill(f"{(x - box['x']) / box['width'] * 100:.0f}")
        assert (colour_at(x - 40, y), colour_at(x + 40, y)) == ((255, 255, 255), with_regions)

        page.mouse.click(x + 40, y)
        row = page.locator("section", has=page.get_by_role("heading", name="regions"))
        expect(row).to_contain_text("id2value1area36000pixels360")
        expect(page.locator("section").last).to_have_text(f"Scene{HOSTILE}250")
        page.screenshot(path=tmp_path / "clicked.png")
    assert not faults
    assert all(url.startswith((server.url, "data:")) for url in asked)
    # The result has 15 tiles at full scale, and only those round the ship were on the screen.
    assert 0 < len({url for url in asked if "/tile/3/1/" in url}) <= 2


def test_the_server_answers_only_for_its_own_name_and_its_own_addresses(sea):
    with serving(atlas_of(sea)) as server:

        def status(address, host=None):
            with closing(HTTPConnection(*server.server_address)) as connection:
                connection.request("GET", address, headers={"Host": host} if host else {})
                return connection.getresponse().status

        assert server.socket.getsockname()[0] == "127.0.0.1"
        assert [status("/"), status("/result", "localhost:9000"), status("/tile/1/1/2/4")] == [200] * 3
        assert {status("/result", host) for host in ("example.org", "localhost.example.org:80")} == {403}
        absent = ["/../sea.tif", "/atlas.py", "/out.zarr/.zattrs", "/tile/4/1/0/0", "/tile/1/3/0/0", "/tile/1/1/3/0"]
        assert {status(address) for address in (*absent, "/pixel/1100/0/0", "/pixel/-1/0/0")} == {404}
        taken = command("view", sea, "--port", server.server_address[1], "--no-browser")
        assert (taken.exit_code, "Choose another --port" in taken.stderr) == (2, True)


def test_a_wide_view_reads_overviews_alone_and_without_them_looks_the_same(sea, tmp_path):
    spoilt, bare = (shutil.copytree(sea, tmp_path / name) for name in ("spoilt.zarr", "bare.zarr"))
    for chunk in spoilt.glob("[cr]*/[0-9].[0-9]"):
        chunk.write_bytes(b"spoilt")
    for folder in bare.glob("*/.overviews"):
        shutil.rmtree(folder)
    first, second = atlas_of(spoilt), atlas_of(bare)
    assert (facts(first)["notes"], "no overviews" in facts(second)["notes"][0]) == ([], True)
    for address in ((1, 8, 0, 0), (3, 8, 0, 0), (1, 4, 0, 1)):
        np.testing.assert_array_equal(tile(first, *address), tile(second, *address))
    assert tile(first, 3, 8, 0, 0)[101 // 8, 901 // 8, 3] == 255


def test_a_scene_is_found_where_it_lay_or_near_the_result_or_else_is_asked_for(tmp_path):
    scene = write_raster(tmp_path / "project/imagery/a.tif", speckle((4, 40, 50), "uint16"))
    options = {"band_names": "blue,green,red,nir", "bbox": (500_100, 4_099_700, 500_300, 4_099_900)}
    ts.Pipeline([ts.Threshold()]).run(scene, tmp_path / "project/results/out.zarr", **options)
    store = (tmp_path / "project").rename(tmp_path / "moved") / "results/out.zarr"
    expected = speckle((4, 40, 50), "uint16")[:, 12, 13].astype(str).tolist()
    assert clicked(atlas_of(store), 2, 3)["Scene"] == dict(zip(("blue", "green", "red", "nir"), expected, strict=True))
    assert facts(atlas_of(store))["scene"]["bands"] == "red, green, blue"

    away = (tmp_path / "moved/imagery/a.tif").rename(tmp_path / "away.tif")
    write_raster(tmp_path / "moved/imagery/a.tif", speckle((4, 40, 50)))
    lost = facts(atlas_of(store))
    assert (lost["scene"], bool(lost["preview"]), "(a.tif) was not found" in lost["notes"][0]) == (None, True, True)
    assert list(clicked(atlas_of(store, away, band=4), 2, 3)["Scene"].values()) == expected


def test_a_scenes_own_overviews_serve_a_wide_view(sea, tmp_path, monkeypatch):
    with rasterio.open(scene := shutil.copy(sea.with_name("sea.tif"), tmp_path), "r+") as file:
        file.build_overviews([2, 4, 8])
    plain, routes, read = tile(atlas_of(sea), 0, 8, 0, 0), atlas_of(sea, scene), []
    tile(routes, 0, 1, 0, 0)
    decode = GdalRaster.read
    monkeypatch.setattr(GdalRaster, "read", lambda self, window: read.append(window.pixels) or decode(self, window))
    assert (tile(routes, 0, 8, 0, 0) == plain).mean() > 0.99
    assert 0 < sum(read) < 1100 * 2100 / 50


def test_an_array_with_no_crs_and_a_partitioned_table(out):
    image = np.pad(np.ones((2, 3), "uint8"), 4)
    ts.Pipeline([ts.Regions(polygons=True)]).run(image, out, partitioned=True, report=False)
    routes = atlas_of(out)
    assert (facts(routes)["about"], facts(routes)["upsideDown"]) == ("11 × 10 pixels, no CRS", False)
    np.testing.assert_array_equal(tile(routes, 1, 1, 0, 0)[:10, :11, 3], image * 255)
    assert clicked(routes, 0, 0) == {"Pixel": {"row, col": "0, 0", "regions": "0"}}
    assert clicked(routes, 5, 6)["regions"]["pixels"] == "6"
    (outline,) = facts(routes, "/pixel/5/6/0")[1]["outline"]
    assert set(map(tuple, outline)) == {(4, 4), (4, 7), (6, 7), (6, 4)}


def test_a_store_of_the_first_release(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    routes, written = atlas_of(tmp_path / "result.zarr"), stored(tmp_path / "result.zarr")
    assert [array["name"] for array in facts(routes)["arrays"]] == list(written.arrays)
    assert all(tile(routes, number, 1, 0, 0)[..., 3].any() for number in range(len(written.arrays) + 1))
    row, col = np.argwhere(written.arrays["objects"] == 1)[0]
    shown = clicked(routes, row, col)
    assert float(shown["objects"]["area"]) == written.tables["objects"]["area"][0]
    assert shown["Pixel"]["x, y"] == "{:.0f}, {:.0f}".format(*UTM["transform"] @ (col + 0.5, row + 0.5))
    assert "length" in clicked(routes, *np.argwhere(written.arrays["lines"] == 1)[0])["lines"]
    (tmp_path / "result.gpkg").unlink()
    assert "missing" in clicked(atlas_of(tmp_path / "result.zarr"), row, col)["objects"]["not shown"]


def test_segments_are_outlined_and_a_click_finds_their_zones_row(tmp_path, out):
    image = np.kron(speckle((3, 9)), np.ones((64, 64), "uint8"))
    scene = write_raster(
        tmp_path / "a.tif", image, crs="+proj=geos +h=35786023", transform=Affine(9, 0, 6e6, 0, -9, 6e6)
    )
    ids = ts.Pipeline([ts.Segments(size=4096), ts.Zonal(zones="segments")]).run(scene, out)["segments"].values
    routes = atlas_of(out)
    # The last column of a tile has its neighbour in the next.
    assert (ids[:, 511] != ids[:, 512]).any()
    borders = (ids[:-1, :512] != ids[1:, :512]) | (ids[:-1, :512] != ids[:-1, 1:513])
    np.testing.assert_array_equal(tile(routes, 1, 1, 0, 0)[:191, :, 3] > 0, borders)
    shown = clicked(routes, 100, 300)
    assert shown["zonal"]["id"] == shown["segments"]["id"] == str(ids[100, 300])
    assert "lon, lat" not in shown["Pixel"]


@pytest.mark.parametrize("name", ["out.zarr/classes", "out.tif"])
def test_the_command_prints_its_address_and_ends_on_an_interrupt(tmp_path, monkeypatch, name):
    def serve(server):
        shown.append(json.loads(server.get("/pixel/3/4/0")[1]))
        raise KeyboardInterrupt

    shown, scene = [], write_raster(tmp_path / "a.tif", speckle())
    result = ts.Pipeline([ts.Threshold()]).run(scene, tmp_path / name.partition("/")[0])
    monkeypatch.setattr(Server, "serve_forever", serve)
    ended = command("view", tmp_path / name, "--no-browser")
    assert (ended.exit_code, ended.stdout.startswith("http://127.0.0.1:")) == (0, True)
    pixel, bands = (dict(section["facts"]) for section in shown[0])
    assert (pixel["classes"][0], bands) == (str(result["classes"].values[3, 4]), {"band 1": str(speckle()[3, 4])})
