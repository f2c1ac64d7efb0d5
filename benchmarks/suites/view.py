import os
import re
import shutil
import sys
import threading
import time
from pathlib import Path

import rasterio

import tilestream as ts
from benchmarks.measure import WORK, compare, tilestream
from benchmarks.suites import regions, threshold
from tilestream.reading.options import BandChoice
from tilestream.viewing.routes import MapRoutes
from tilestream.viewing.server import Server
from tilestream.writing.readback import Stored

SCREEN = {"width": 1920, "height": 1080}
_WITHOUT = "import tilestream.cli as c, tilestream.writing.overviews as o; o.SMALL = 2**40; c.main()"
_WITH = _WITHOUT.replace("2**40", "o.SMALL")


def bench_overviews(side=32768):
    """what overviews add to the quickest steps: classes, ids and floats"""
    half = side // 2
    for name, command in {
        f"threshold, {side} x {side}": threshold.threshold(threshold.pan(side)),
        f"regions, {half} x {half}": tilestream("regions", regions.mask(half)),
        f"calc, {half} x {half}": tilestream("calc", threshold.pan(half), "--expression", "sqrt(b1)"),
    }.items():
        without, both = ([sys.executable, "-c", code, *command[3:]] for code in (_WITHOUT, _WITH))
        compare({f"{name}, no overviews": without, "  with overviews": both})


def bench_first_view(side=32768):
    """the chunks that a view of a whole 32768 x 32768 result reads, on a screen of 1920 x 1080"""
    folder, opened = WORK / "viewed", set()
    shutil.rmtree(folder, ignore_errors=True)
    ts.Pipeline([ts.Threshold(classes=4)]).run(threshold.pan(side), folder / "out.zarr")
    total = len(list(folder.glob("out.zarr/classes/[0-9]*")))
    sys.addaudithook(lambda event, given: event == "open" and opened.add(str(given[0])))
    for name, look in (("through the VRT", _through_gdal), ("in the browser", _in_browser)):
        opened.clear()
        seconds = look(folder)
        chunks = [path for path in set(opened) if re.search(r"/classes/.*\d\.\d+$", path)]
        own = sum(".overviews" not in path for path in chunks)
        print(f"  {name:<20}{own} of {total} chunks, and {len(chunks) - own} of overviews, in {seconds:.2f} s")
    shutil.rmtree(folder)


def _through_gdal(folder: Path) -> float:
    import fsspec

    started = time.perf_counter()
    # Through an opener, GDAL's reads are Python's, and so are seen.
    with rasterio.open(str(folder / "out.classes.vrt"), opener=fsspec.filesystem("file")) as file:
        file.read(1, out_shape=(SCREEN["height"],) * 2)
    return time.perf_counter() - started


def _in_browser(folder: Path) -> float:
    from playwright.sync_api import sync_playwright

    routes = MapRoutes(Stored.open(folder / "out.zarr"), (), {}, BandChoice())
    with Server(routes.get, 0) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser = playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"))
        page, started = browser.new_page(viewport=SCREEN), time.perf_counter()
        page.goto(server.url)
        page.wait_for_function("() => document.images.length && [...document.images].every(image => image.complete)")
        seconds = time.perf_counter() - started
        server.shutdown()
    return seconds
