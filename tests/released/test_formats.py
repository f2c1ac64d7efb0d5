"""What a release wrote opens in every later one. Never remake an archive: add one for each release.

`make_archive.py` says what one holds. That of the first release has no `models` and no `interface.json`.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio

import tilestream as ts
from tests.released.make_archive import interface
from tests.scenes import UTM, command, stored


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*.tar.xz")), ids=lambda path: path.name)
def folder(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_results_open_whole(folder):
    written = stored(folder / "result.zarr")
    assert set(ts.open_result(folder / "result.zarr")) == set(written.arrays)
    for name in ("result.zarr", "third.zarr", "classes.tif"):
        result = ts.open_result(folder / name)
        assert result.summary["classes"]["thresholds"] == written.summaries[0]["thresholds"]
        assert (result["classes"].rio.crs, result["classes"].rio.nodata) == (UTM["crs"], 255)
        for key, array in result.items():
            np.testing.assert_array_equal(array, written.arrays[key], strict=True)


def test_models_draw_what_they_drew(folder):
    result = ts.open_result(folder / "result.zarr")
    assert ts.load_model(folder / "model.json") == result.models["clusters"]
    for file in folder.glob("models/*.json"):
        assert ts.load_model(file) == result.models[file.stem]
    models = [model for model in result.models.values() if model.step.kind != "map"]
    again = ts.Pipeline(models).run(folder / "scene.tif", folder / "again.zarr")
    for name in again:
        np.testing.assert_array_equal(again[name], result[name], err_msg=name)


def test_a_model_that_uses_nothing_new_is_saved_as_its_release_can_read_it(folder):
    result = ts.open_result(folder / "result.zarr")
    saved = {entry["arrays"][0]: entry["model"] for entry in result.attrs["tilestream"]["steps"]}
    for name in ("classes", "water", "regions", "clusters"):
        assert result.models[name].document() == saved[name]


def test_every_released_name_argument_and_flag_works(folder):
    for file in folder.glob("interface.json"):
        released, now = json.loads(file.read_bytes()), interface()
        assert set(released["names"]) <= set(now["names"])
        for name, flags in released["flags"].items():
            assert set(flags) <= set(now["flags"][name]), name
        for name, arguments in released["calls"].items():
            current = getattr(getattr(ts, name, None), "spelled", dict)(arguments)
            assert current.items() <= now["calls"][name].items(), name
            positional = [key for key, (kind, _) in current.items() if kind.startswith("POSITIONAL")]
            assert list(now["calls"][name])[: len(positional)] == positional, name


def test_results_are_reported_and_exported(folder):
    assert command("info", *folder.glob("*.zarr"), folder / "classes.tif", "--check").exit_code == 0
    assert command("report", folder / "result.zarr").exit_code == 0
    assert "data:image/" in (folder / "result.html").read_text(encoding="utf-8")
    written = stored(folder / "result.zarr")
    ts.export(folder / "result.zarr/water", folder / "water.tif")
    with rasterio.open(folder / "water.tif") as file:
        np.testing.assert_array_equal(file.read(1), written.arrays["water"])
    ts.export(folder / "result.zarr/objects", folder / "objects.csv")
    assert len((folder / "objects.csv").read_text().splitlines()) == 1 + len(written.tables["objects"]["id"]) > 1
