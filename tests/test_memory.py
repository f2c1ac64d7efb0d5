"""Each step's measured peak stays under the plan's projection, on ordinary imagery and on its worst."""

import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from tests.scenes import command, write_raster
from tilestream.demo.landscape import BANDS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")

SIDE = 2048
MEASURED = """
import atexit, pathlib, sys
from tilestream.cli import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(status.read_text().split("VmHWM:")[1].split()[0], file=sys.stderr))
main()
"""


def run(*arguments):
    """The command's output, and its peak resident bytes."""
    done = subprocess.run([sys.executable, "-c", MEASURED, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, int(done.stderr.split()[-1]) * 1024


def pixels_of(kind, harbour):
    rng, shape = np.random.default_rng(0), (SIDE, SIDE)
    if kind in ("imagery", "cover"):
        with rasterio.open(harbour if kind == "imagery" else harbour.with_name("truth.tif")) as file:
            part = file.read(window=((60, 572), (60, 572)))
        return np.pad(part if kind == "imagery" else part[:1], ((0, 0), (0, SIDE - 512), (0, SIDE - 512)), "symmetric")
    return {
        "noise": lambda: rng.integers(1, 256, shape, dtype="uint8"),
        "float noise": lambda: rng.normal(size=shape).astype("float32"),
        "noise in 7 bands": lambda: rng.integers(1, 65536, (7, *shape), dtype="uint16"),
        "checkerboard": lambda: (np.indices(shape).sum(axis=0) % 2 * 200).astype("uint8"),
        "checkerboard of classes": lambda: (np.indices(shape).sum(axis=0) % 2 + 1).astype("uint8"),
        "ripples": lambda: 100 + (np.indices(shape).sum(axis=0) % 2 - 0.5).astype("float32") * 1e6,
        "one region": lambda: np.ones(shape, "uint8"),
    }[kind]()


@pytest.mark.parametrize(
    ("step", "kind"),
    [
        ("threshold", "imagery"),
        ("threshold --criterion ward --pictures 2,3", "float noise"),
        ("coast", "imagery"),
        ("coast --sigma 0 --threshold 100", "checkerboard"),
        ("coast --threshold 100 --min-land 0 --min-water 0 --no-lakes --tile 2048", "ripples"),
        ("water --units raw --band-names blue,green,red,nir,swir1,a,b --pixel-size 30", "noise in 7 bands"),
        ("regions --polygons", "cover"),
        ("regions --connectivity 4 --background none --no-table", "checkerboard"),
        ("regions --polygons", "one region"),
        ("objects", "imagery"),
        ("objects --polarity both", "noise"),
        ("smooth --radius 0 --min-area 9 --connectivity 4", "checkerboard"),
        ("classify --examples SCENE --segments SCENE --context wide --trees 3", "checkerboard of classes"),
        ("zonal --stats median --zones ONES", "noise in 7 bands"),
        ("cluster", "imagery"),
        ("cluster", "noise in 7 bands"),
        ("segments", "noise"),
        ("calc --expression fill(log(b1-b2),b3+b4*b5)/b6", "noise in 7 bands"),
        ("urban", "imagery"),
        ("urban --edges canny", "noise"),
    ],
)
def test_the_peak_stays_under_the_projection(harbour, tmp_path, out, step, kind):
    names = BANDS if kind == "imagery" else None
    scene = write_raster(tmp_path / "scene.tif", pixels_of(kind, harbour), tiled=True, descriptions=names)
    files = {"SCENE": scene}
    if "ONES" in step:
        files["ONES"] = write_raster(tmp_path / "ones.tif", pixels_of("one region", harbour))
    words = [files.get(word, word) for word in step.split()]
    text, peak = run(*words, scene, "-o", out, "--memory", "1GB", "--workers", 2, "--json")
    assert peak < json.loads(text)["run"]["projected_bytes"] <= 10**9


def test_a_long_thin_scene_with_a_halo_is_run_and_exported_within_the_budget(tmp_path, out):
    row = np.where(np.arange(200_000) // 5000 % 2, 20, 200).astype("uint8")
    scene = write_raster(tmp_path / "scene.tif", np.tile(row, (256, 1)), compress="zstd")
    command(
        "coast", write_raster(tmp_path / "small.tif", np.tile(row[4700:5300], (256, 1))), "-o", tmp_path / "small.zarr"
    )
    assert run("coast", scene, "-o", out, "--memory", "700MB")[1] < 700e6
    assert run("export", out / "water", tmp_path / "water.tif", "--memory", "450MB")[1] < 450e6
    with rasterio.open(tmp_path / "water.tif") as file:
        assert file.read(1, window=((100, 101), (0, 200_000)))[0, 2500::5000].tolist() == [0, 1] * 20
