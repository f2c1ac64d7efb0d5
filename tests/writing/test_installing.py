"""Whatever fails, the new result is whole or the old one is."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio.shutil

import tilestream as ts
from tests.scenes import command, speckle, write_raster
from tilestream.storage.paths import WINDOWS

OLD = ts.Pipeline([ts.Threshold(classes=2, name="old"), ts.Regions(source="old")])
NEW = ts.Pipeline([ts.Threshold(classes=3), ts.Regions(source="classes", polygons=True)], vectors="geojson")


def contents(folder):
    """A GeoPackage holds the time at which it was made, so its rows stand for it."""
    files = [path for path in folder.rglob("*") if path.is_file() and ".partial" not in str(path)]
    return {
        path.relative_to(folder): pyogrio.read_arrow(path, layer="regions")[1]
        if path.suffix == ".gpkg"
        else path.read_bytes()
        for path in files
    }


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", speckle((20, 20)))


def may_mount():
    return shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode


@pytest.mark.skipif(not may_mount(), reason="a small disk needs Linux's mount namespaces")
def test_a_full_disk_of_any_size_leaves_the_new_result_or_the_old(tmp_path):
    arguments = ["unshare", "-rm", sys.executable, "-m", "tests.writing.full_disk", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
@pytest.mark.parametrize("failure", [OSError(errno.EIO, "Input/output error"), KeyboardInterrupt()], ids=repr)
def test_a_failure_at_any_move_leaves_the_old_result_and_the_work(scene, tmp_path, monkeypatch, name, failure):
    NEW.run(scene, tmp_path / "new" / name)
    OLD.run(scene, out := tmp_path / "old" / name)
    before, replace, moves = contents(out.parent), os.replace, []

    def failing(source, target):
        if not str(source).endswith(".draft"):
            moves.append(target)
            if len(moves) == turn:
                raise failure
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    for turn in range(1, 99):  # noqa: B007
        moves.clear()
        try:
            NEW.run(scene, out, overwrite=True)
            break
        except (ts.TilestreamError, KeyboardInterrupt):
            assert contents(out.parent) == before
            assert list(out.parent.glob("*.partial/.tilestream/steps"))
    assert turn > 8
    assert contents(out.parent) == contents(tmp_path / "new")


@pytest.mark.parametrize("done", [1, 2, 6, 7, 10])
def test_a_replacement_killed_while_it_takes_the_results_place_is_finished(scene, tmp_path, monkeypatch, done):
    NEW.run(scene, tmp_path / "new" / "out.zarr")
    OLD.run(scene, out := tmp_path / "old" / "out.zarr")

    def killed(moves):
        for source, target in moves[:done]:
            target.parent.mkdir(exist_ok=True)
            source.replace(target)
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr("tilestream.writing.destination.move_together", killed)
        with pytest.raises(SystemExit):
            NEW.run(scene, out, overwrite=True)
    NEW.run(scene, out, overwrite=True)
    assert contents(out.parent) == contents(tmp_path / "new")


def cut_short(path):
    os.truncate(path, Path(path).stat().st_size - 200)


@pytest.mark.parametrize("name", ["out.tif", "out.geojson", "out.zarr"])
def test_a_file_that_a_library_cuts_short_in_silence_is_not_installed(scene, tmp_path, monkeypatch, name):
    NEW.run(scene, tmp_path / "source.zarr")
    target = tmp_path / "old" / name

    def write():
        if name == "out.zarr":
            return NEW.run(scene, target, overwrite=True)
        return ts.export(tmp_path / "source.zarr/regions", target, overwrite=True)

    write()
    before, copy, stream = contents(target.parent), rasterio.shutil.copy, pyogrio.write_arrow
    monkeypatch.setattr(rasterio.shutil, "copy", lambda *a, **k: (copy(*a, **k), cut_short(a[1])))
    monkeypatch.setattr(pyogrio, "write_arrow", lambda *a, **k: (stream(*a, **k), cut_short(a[1])))
    with pytest.raises(ts.TilestreamError, match="was not written whole"):
        write()
    assert contents(target.parent) == before


@pytest.mark.skipif(not WINDOWS, reason="only Windows refuses to replace an open file")
@pytest.mark.parametrize("held", ["out.gpkg", "out.old.vrt", "out.zarr/old/0.0", "out.tif", "out.regions.tif"])
def test_a_file_that_is_open_in_a_gis_is_named(scene, tmp_path, held):
    OLD.run(scene, out := tmp_path / "old" / ("out.tif" if held.endswith(".tif") else "out.zarr"))
    before = contents(out.parent)
    with (out.parent / held).open("rb"), pytest.raises(ts.TilestreamError, match="open in another program") as refusal:
        NEW.run(scene, out, overwrite=True)
    assert str(out.parent / held) in str(refusal.value)
    assert contents(out.parent) == before
    assert "classes" in NEW.run(scene, out, overwrite=True)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_result_that_this_program_has_read_is_replaced(scene, tmp_path, name):
    kept = OLD.run(scene, tmp_path / name)
    assert kept["old"].values.max() == 1
    assert NEW.run(scene, tmp_path / name, overwrite=True)["classes"].values.max() == 2


@pytest.mark.parametrize("options", [{}, {"zarr_format": 3, "partitioned": True, "vectors": ()}])
def test_check_names_every_damaged_part_and_no_other(tmp_path, out, options):
    image = np.kron(speckle((11, 7)), np.ones((100, 100), "uint8"))
    NEW.run(image, out, **options)
    assert "are whole" in command("info", out, "--check").stdout
    chunk, table = ("c/1/0", "out.zarr/regions.parquet/part-000000.parquet") if options else ("1.0", "out.gpkg")
    cut = [out / "classes" / chunk, out / "regions/.overviews/4/0.0", tmp_path / table]
    for file in cut:
        os.truncate(file, file.stat().st_size - 1)
    (out / "regions" / chunk).unlink()
    done = command("info", out, "--check")
    named = {line.split()[0] for line in done.stdout.splitlines()[1:]}
    parts = [f"out.zarr/{name}/{chunk}" for name in ("classes", "regions")]
    assert named == {*parts, "out.zarr/regions/.overviews/4/0.0", table.partition("/part")[0]}
    assert done.exit_code == 2


def test_check_reads_a_geotiff_through(scene, tmp_path):
    NEW.run(scene, tmp_path / "out.tif")
    assert command("info", tmp_path / "out.tif", "--check").exit_code == 0
    cut_short(tmp_path / "out.regions.tif")
    assert "out.regions.tif" in command("info", tmp_path / "out.tif", "--check").stdout
