"""Paths are the system's own, and what a laptop leaves in a folder or lacks changes nothing."""

import errno
import os
import shutil
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr

import tilestream as ts
from tests.scenes import UTM, assert_same, command, segment, speckle, stored, write_raster
from tilestream.reading.files import rasters
from tilestream.storage.paths import MAX_PATH, WINDOWS, local_path, system_path

STEPS = [ts.Threshold(), ts.Regions(source="classes")]
windows = pytest.mark.skipif(not WINDOWS, reason="it is Windows' way of spelling a path")
CLUTTER = [".DS_Store", "._scene.tif", "._0.0", "Thumbs.db", "desktop.ini"]


def sources(folder):
    """One picture in each kind of file, beside a mask."""
    scene = write_raster(folder / "bands" / "scene.tif", speckle(), tiled=True, blockxsize=16, blockysize=16)
    with tarfile.open(folder / "scene.tar.gz", "w:gz") as archive:
        archive.add(scene, "inner/scene.tif")
    shutil.make_archive(str(folder / "scene"), "zip", scene.parent)
    array = ts.open_scene(scene).isel(band=0, drop=True).compute().to_dataset(name="light")
    array.to_netcdf(folder / "scene.nc")
    array.to_zarr(folder / "scene.zarr", zarr_format=2)
    box = np.array([shapely.box(0, 0, 1e6, 1e7).wkb], object)
    pyogrio.raw.write(folder / "mask.gpkg", box, [], [], geometry_type="Polygon", crs=UTM["crs"])
    return ["bands/scene.tif", "bands", "bands/*.tif", "scene.tar.gz", "scene.zip", "scene.nc", "scene.zarr"]


@contextmanager
def stopped(monkeypatch, after=14):
    reads, borrowed = iter(range(after, -99, -1)), rasters.borrowed

    def failing(*arguments):
        if next(reads) <= 0:
            raise rasterio.RasterioIOError("Input/output error")
        return borrowed(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(rasters, "borrowed", failing)
        with pytest.raises(ts.TilestreamError, match="same command carries on"):
            yield


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("Müller 湖 a[1] 100% #x & y", Path.as_uri),
        ("Müller 湖 a[1] 100% #x", Path.as_posix),
        ("/".join(["long" * 20] * 4), str),
    ],
    ids=["address", "slashes", "long"],
)
def test_any_folder_holds_inputs_and_results(tmp_path, name, spell):
    names, folder = sources(tmp_path / "plain"), tmp_path / name
    expected = segment(STEPS, tmp_path / "plain" / names[0])
    shutil.copytree(tmp_path / "plain", system_path(folder, MAX_PATH), copy_function=shutil.copyfile)
    for source in names:
        options = {"mask": spell(folder / "mask.gpkg"), "overwrite": True, "report": source == names[0]}
        result = ts.Pipeline(STEPS).run(spell(folder / source), spell(folder / "out.zarr"), **options)
        np.testing.assert_array_equal(result["regions"], expected.arrays["regions"], source)
    ts.Pipeline(STEPS).run(spell(folder / "out.zarr/classes"), spell(folder / "again.tif"))
    for suffix in ("tif", "png", "csv", "geojson", "parquet"):
        ts.export(spell(folder / "out.zarr/regions"), spell(folder / f"copy.{suffix}"))
    result.models["classes"].save(spell(folder / "model.json"))
    assert ts.load_model(spell(folder / "model.json")) == result.models["classes"]
    assert command("info", spell(folder / "out.zarr"), spell(folder / "again.tif"), "--check").exit_code == 0
    shutil.rmtree(system_path(folder, MAX_PATH))


@windows
def test_no_path_is_too_long_for_windows(tmp_path):
    """Wine has no such limit, so every path that Python hands to the system is looked at."""
    folder, seen = tmp_path / ("x" * (235 - len(str(tmp_path)))), []
    sys.addaudithook(lambda event, arguments: seen is not None and seen.extend(arguments[:2]))
    scene = write_raster(tmp_path / "scene.tif", speckle((1100, 50)), compress="deflate")
    for name in ("out.zarr", "out.zarr", "out.tif"):
        ts.Pipeline(STEPS).run(scene, folder / name, overwrite=True, tile=256).compute()
    paths, seen = [str(one) for one in seen if isinstance(one, str | Path) and str(folder) in str(one)], None
    assert len(paths) > 100
    assert [path for path in paths if len(path) >= 248 and not path.startswith("\\\\?\\")] == []


@windows
def test_addresses_of_drives_and_shares():
    assert system_path(local_path("file:///C:/my%20data/a.tif")) == r"C:\my data\a.tif"
    for address in ("file://server/share/a.tif", "file:////server/share/a.tif", "//server/share/a.tif"):
        assert system_path(local_path(address)) == r"\\server\share\a.tif"
    assert system_path(r"\\server\share\a.tif", MAX_PATH) == r"\\?\UNC\server\share\a.tif"
    assert system_path(r"\\?\UNC\server\share\a.tif") == r"\\server\share\a.tif"


def test_brackets_are_literal_and_patterns_work_with_no_shell(tmp_path):
    for name, value in (("scene[1]", 1), ("scene1", 2), ("other[2]a", 3), ("other2b", 4)):
        write_raster(tmp_path / f"{name}.tif", np.full((4, 4), value, "uint8"))
    for pattern, value in (("scene[1].tif", 1), ("other[2]*.tif", 3), ("scene[0-9].tif", 2), ("*2b.tif", 4)):
        assert ts.open_scene(tmp_path / pattern).values.max() == value
    arguments = [sys.executable, "-m", "tilestream", "info", tmp_path / "scene[1].tif"]
    assert subprocess.run(arguments, capture_output=True, text=True).stdout.startswith("scene[1].tif")
    batch = ts.Pipeline([ts.Calc("band1 + 1")]).run_batch([tmp_path / "scene*.tif"], tmp_path / "results")
    assert [(item.name, item.error) for item in batch] == [("scene1", None), ("scene[1]", None)]


def test_no_file_is_left_open(tmp_path):
    kept = []
    for number, name in enumerate(sources(tmp_path / "inputs")):
        source = tmp_path / "inputs" / name
        scene, model = ts.open_scene(source), ts.Threshold().fit(source)
        result = ts.Pipeline(STEPS).run(
            source, tmp_path / f"{number}.tif", report=False, mask=str(tmp_path / "inputs/mask.gpkg")
        )
        kept += [scene, result, applied := model.apply(source)]
        xr.testing.assert_equal(applied["classes"].compute(), applied["classes"])
        assert scene.values.any() & result["classes"].values.any() & (command("info", source).exit_code == 0)
        if WINDOWS:
            for file in filter(Path.is_file, tmp_path.rglob("*")):
                file.rename(file)
        else:
            assert [one.path for one in psutil.Process().open_files() if str(tmp_path) in one.path] == []


@pytest.mark.parametrize("source", ["bands", "scene.tar.gz"])
def test_a_run_resumes_and_is_replaced_whatever_finder_has_left(tmp_path, out, monkeypatch, capsys, source):
    def litter():
        for folder in filter(Path.is_dir, list(tmp_path.rglob("*"))):
            for name in CLUTTER:
                (folder / name).write_bytes(b"\0\0\0\0" + os.urandom(9))

    sources(tmp_path / "inputs")
    scene, pipeline = tmp_path / "inputs" / source, ts.Pipeline(STEPS, tile=16, workers=1)
    expected = segment(STEPS, scene)
    out.mkdir()
    litter()
    with stopped(monkeypatch):
        pipeline.run(scene, out)
    litter()
    pipeline.run(scene, out, progress=True)
    assert "Resuming" in capsys.readouterr().err
    assert_same(stored(out), expected)
    litter()
    assert command("info", out, "--check").exit_code == 0
    assert ts.open_scene(out / "classes").shape == ts.open_scene(tmp_path / "inputs/scene.zarr").shape
    assert [item.error for item in pipeline.run_batch({"out": scene}, tmp_path)] == [None]
    pipeline.run(scene, out, overwrite=True)


@pytest.mark.skipif(WINDOWS, reason="it has no flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_drive_with_no_locks_works_and_is_said(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    scene = write_raster(tmp_path / "scene.tif", speckle(), compress="deflate")
    expected = segment(STEPS, scene)
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(ts.TilestreamWarning, match="no file locks"):
        assert_same(segment(STEPS, scene, tile=16), expected)
