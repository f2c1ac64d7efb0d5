"""A run that is killed, stopped or starved loses nothing, and cannot pass for a finished one."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import tilestream as ts
from tests.scenes import assert_same, command, segment, speckle, stored, write_raster
from tilestream.reading.files import rasters
from tilestream.steps import STEPS

unix = pytest.mark.skipif(not hasattr(os, "fork"), reason="it sends Unix signals")
PIPELINE = ts.Pipeline([ts.Threshold()], tile=16, workers=1)


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", speckle((48, 64)), nodata=0, tiled=True, blockxsize=16, blockysize=16)


@pytest.fixture
def reads(monkeypatch):
    """The reads so far. Its `hooks` are called at the reads of their numbers."""

    class Reads(list):
        def __init__(self):
            self.hooks = {}

    def read(path, token):
        seen.hooks.pop(len(seen), lambda: None)()
        seen.append(path)
        return borrowed(path, token)

    seen, borrowed = Reads(), rasters.borrowed
    monkeypatch.setattr(rasters, "borrowed", read)
    return seen


def unreadable():
    raise rasterio.RasterioIOError("Input/output error")


def stop(reads, after, scene, out, **options):
    reads.hooks[len(reads) + after] = unreadable
    with pytest.raises(ts.TilestreamError, match=r"Cannot read rows .* Input/output error.*same command carries on"):
        PIPELINE.run(scene, out, **options)


def place_of(path):
    with rasterio.open(path) as file:
        return {"crs": file.crs, "transform": file.transform}


@unix
@pytest.mark.parametrize("config", [*sorted(STEPS.keys() - {"calc", "map", "relabel", "smooth", "zonal"}), "demo"])
def test_a_run_killed_in_each_pass_ends_as_an_unbroken_one(harbour, tmp_path, out, config):
    scene, before, log = (
        harbour.with_name("truth.tif") if config == "regions" else harbour,
        harbour.read_bytes(),
        tmp_path / "log",
    )
    if config == "regions":
        (config := tmp_path / "job.yaml").write_text("steps: [regions: {band: cover, polygons: true}]")
    if config == "classify":
        parcels = write_raster(tmp_path / "ids.tif", speckle((8, 8)).repeat(80, 0).repeat(80, 1), **place_of(harbour))
        examples = write_raster(tmp_path / "examples.tif", speckle((640, 640)) // 59, **place_of(harbour))
        step = {"examples": str(examples), "segments": str(parcels), "trees": 1, "context": "none"}
        (config := tmp_path / "job.yaml").write_text(f"steps: [classify: {json.dumps(step)}]")
    if config == "segments":
        steps = "[segments: {band: nir}, zonal: {zones: segments, band: ndvi}]"
        (config := tmp_path / "job.yaml").write_text(f"steps: {steps}")
    subprocess.run([sys.executable, "-m", "tests.pipeline.killer", config, scene, out, log], check=True)
    assert_same(stored(out), stored(tmp_path / "unbroken.zarr"))
    visits = Counter(tuple(line.split()[:2]) for line in log.read_text().splitlines())
    assert set(visits.values()) == {1}
    assert len(list(tmp_path.glob("killed-*"))) == len({folder for folder, _ in visits}) + 1
    assert harbour.read_bytes() == before
    assert not list(out.rglob(".*draft"))


@unix
def test_partitioned_tables_killed_in_each_stage_have_an_unbroken_runs_bytes(harbour, tmp_path, out):
    (config := tmp_path / "job.yaml").write_text("steps: [regions: {band: cover}]\npartitioned: true\nreport: false")
    arguments = config, harbour.with_name("truth.tif"), out, tmp_path / "log"
    subprocess.run([sys.executable, "-m", "tests.pipeline.killer", *arguments], check=True)
    assert (tmp_path / "killed-tables-regions-written").exists()
    ours, unbroken = (
        {file.relative_to(store): file.read_bytes() for file in store.rglob("*") if file.is_file()}
        for store in (out, tmp_path / "unbroken.zarr")
    )
    assert ours == unbroken


def test_a_command_that_is_killed_from_outside_resumes(tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", speckle((400, 400)), compress="deflate")
    arguments = [sys.executable, "-m", "tilestream", "threshold", scene, "-o", out, "--tile", "16", "--workers", "1"]
    with subprocess.Popen(arguments) as run:
        while len(list(out.glob("classes/[0-9]*"))) < 20 and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    assert "unfinished" in command("info", out, "--check").stderr
    assert "Resuming" in command("threshold", scene, "-o", out).stderr
    np.testing.assert_array_equal(stored(out).arrays["classes"], segment(ts.Threshold(), scene).arrays["classes"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.classes.vrt", "out.html", "out.zarr", "scene.tif"]


@pytest.mark.parametrize("after", [5, 17])
def test_an_unreadable_tile_leaves_an_output_that_resumes(scene, out, reads, after):
    stop(reads, after, scene, out)
    with pytest.raises(ts.TilestreamError, match="unfinished"):
        ts.open_result(out)
    with pytest.raises(rasterio.RasterioIOError):
        rasterio.open(out / "classes")
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(out)
    PIPELINE.run(scene, out, tile=32, workers=2)
    assert len(reads) == 2 * 12
    assert_same(stored(out), segment(ts.Threshold(), scene))


def test_a_full_disk_leaves_an_output_that_resumes(scene, out, reads, monkeypatch):
    def full(path, content, lasting):
        Path(path).write_bytes(content[:3])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        reads.hooks[17] = lambda: patch.setattr("tilestream.storage.folder._write", full)
        result = command("threshold", scene, "-o", out, "--tile", 16, "--workers", 1)
    assert result.exit_code == 2
    assert "No space left on device. Finished tiles are kept" in result.stderr
    assert "Resuming" in command("threshold", scene, "-o", out).stderr
    assert len(reads) == 2 * 12 + 1
    assert_same(stored(out), segment(ts.Threshold(), scene))


def test_a_changed_job_is_not_mixed_with_an_unfinished_one(scene, out, reads):
    stop(reads, 17, scene, out)
    with pytest.raises(ts.TilestreamError, match="whose parameters differed"):
        ts.Pipeline([ts.Threshold(classes=3)]).run(scene, out)
    with pytest.raises(ts.TilestreamError, match="parameters differed"):
        PIPELINE.run(scene, out, nodata=5)
    with rasterio.open(scene, "r+") as file:
        file.write(speckle((1, 48, 64), seed=9))
    with pytest.raises(ts.TilestreamError, match="whose input differed"):
        PIPELINE.run(scene, out)
    PIPELINE.run(scene, out, overwrite=True)
    assert_same(stored(out), segment(ts.Threshold(), scene))


def test_a_finished_result_survives_until_its_replacement_is_complete(scene, out, reads):
    ts.Pipeline([ts.Threshold(classes=2)]).run(scene, out)
    before = stored(out)
    stop(reads, 17, scene, out, overwrite=True)
    assert_same(stored(out), before)
    reads.clear()
    assert PIPELINE.run(scene, out, overwrite=True)["classes"].values.max() == 3
    assert len(reads) == 2 * 12 - 17
    assert [path.name for path in out.parent.glob("*.zarr*")] == ["out.zarr"]


def test_a_second_run_on_one_output_is_turned_away(scene, out, reads):
    refusals = []

    def intrude():
        with pytest.raises(ts.TilestreamError, match="Another run is writing") as refusal:
            ts.Pipeline([ts.Threshold(classes=2)]).run(scene, out, overwrite=True)
        refusals.append(refusal)

    reads.hooks[15] = lambda: (thread := threading.Thread(target=intrude), thread.start(), thread.join())
    PIPELINE.run(scene, out)
    assert refusals
    assert_same(stored(out), segment(ts.Threshold(), scene))


@unix
def test_ctrl_c_stops_a_long_run_and_says_how_to_resume(tmp_path, out):
    with rasterio.open(
        tmp_path / "vast.tif",
        "w",
        "GTiff",
        200_000,
        200_000,
        1,
        dtype="uint8",
        tiled=True,
        sparse_ok=True,
        bigtiff=True,
    ) as file:
        file.write(np.ones((1, 9, 9), "uint8"), window=((0, 9), (0, 9)))
    arguments = [sys.executable, "-m", "tilestream", "threshold", file.name, "-o", out]
    # A process started in the background inherits a SIGINT that is ignored.
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as run:
        while not list(out.glob(".tilestream/steps/*/*/done/*")) and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGINT)
        message = run.communicate()[1]
    assert run.returncode == 130
    assert message.endswith("Stopped. Finished tiles are kept: run the same command to resume.\n")
    assert 0 < len(list(out.glob(".tilestream/steps/*/*/done/*"))) < 1000
