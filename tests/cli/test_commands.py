import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import tilestream as ts
from docs.tables import saved_help
from tests.scenes import command, speckle, write_raster
from tilestream.cli import COMMANDS, METHODS
from tilestream.cli.help import SAVED
from tilestream.steps import STEPS, step_class


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", speckle((3, 40, 50)), nodata=0)


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=os.environ | environment
    ).stdout


@pytest.mark.parametrize("words", [["--help"], ["coast", "-h"]])
def test_help_imports_nothing_heavy(words):
    code = f"import sys, tilestream.cli as c; c.cli({words}, standalone_mode=False); print(*sys.modules)"
    loaded = python(code).splitlines()[-1].split()
    assert not {"numpy", "dask", "numba", "rasterio", "pydantic", "xarray", "zarr"} & set(loaded)


def test_help_lists_each_command_once_and_a_new_step_too(monkeypatch):
    monkeypatch.setitem(METHODS, "novel", "A step in no group.")
    text = command("--help").stdout
    assert sorted(re.findall(r"^  (\w+)  ", text, re.M)) == sorted([*METHODS, *COMMANDS])
    assert re.search(r"See and use a result:\n  view .*Other steps:\n  novel", text, re.S)


def test_kernels_run_where_no_cache_can_be_written():
    code = """
from numba.core import caching
for locator in caching._CacheLocator.__subclasses__():
    locator.ensure_cache_path = lambda self: open('/', 'w')
caching.config.CACHE_LOCATOR_CLASSES = ""
import numpy, tilestream
from tilestream.methods import histogram
model = tilestream.Threshold(classes=2).fit(numpy.eye(3, dtype='u1'))
print(histogram._count_codes._cache.files, model.thresholds)
"""
    assert python(code) == "None [0.0]\n"


@pytest.mark.parametrize("name", [*METHODS, *COMMANDS])
def test_every_command_has_help(name):
    result = command(name, "--help")
    assert result.exit_code == 0
    for key, field in step_class(name).model_fields.items() if name in STEPS else ():
        assert field.description
        assert key == "source" or f"--{key.replace('_', '-')}" in result.stdout


def test_the_saved_help_follows_the_declarations():
    assert SAVED.read_text(encoding="utf-8") == saved_help(), "run: python -m docs.tables"


def test_a_steps_own_options_come_first_and_once():
    text = command("coast", "--help").stdout
    assert re.search(r"Options:\n  --method.*--blur LENGTH.*Input:.*--nodata.*Output:.*Running:.*--memory", text, re.S)
    assert "--sigma" not in text


def test_the_command_lets_installed_packages_be_imported():
    code = """
import contextlib, sys, tilestream.cli
sys.argv[1:] = ["--version"]
with contextlib.suppress(SystemExit):
    tilestream.cli.main()
import boto3, pandas, scipy
print(boto3.Session.__name__)
"""
    assert python(code).endswith("Session\n")


def test_a_run_prints_the_path_that_gdal_opens_and_its_progress_on_stderr(scene, out):
    result = command("threshold", scene, "-o", out, "--classes", 3)
    assert str(out / "classes") in result.stdout
    assert "histogram: 1/1 tiles" in result.stderr
    assert command("threshold", scene, "-o", out, "--overwrite", "--quiet").output == ""


def test_json_is_all_that_stdout_holds(scene, out):
    record = json.loads(command("threshold", scene, "-o", out, "--json", "--band", "red", "--tile", "16,32").stdout)
    assert record["steps"][0]["summary"]["thresholds"] == ts.Threshold(band=1).fit(scene).thresholds
    assert record["run"]["tile"] == [16, 32]


def test_a_model_saved_by_one_run_serves_another(scene, tmp_path):
    model, other = tmp_path / "model.json", write_raster(tmp_path / "other.tif", speckle((2, 9, 9), seed=3))
    command("threshold", scene, "-o", tmp_path / "a.zarr", "--save-model", model)
    assert command("threshold", other, "-o", tmp_path / "b.zarr", "--model", model, "--band", 2).exit_code == 0
    expected = np.digitize(speckle((2, 9, 9), seed=3)[1], ts.load_model(model).thresholds, right=True)
    np.testing.assert_array_equal(ts.open_result(tmp_path / "b.zarr")["classes"], expected)
    assert "has settled this" in command("threshold", scene, "-o", "c.zarr", "--model", model, "--classes", 2).stderr


def test_flags_override_a_config(scene, out):
    assert command("run", "levels", scene, "-o", out, "--band", "blue").exit_code == 0
    assert ts.open_result(out).summary["classes"]["band"] == "blue"


def test_info_shows_what_was_understood(scene):
    text = command("info", scene, "--tile", 16).stdout
    for fact in ("50 x 40 pixels", "uint8", "EPSG:32633", "1  red", "nodata      0", "12 of 16 x 16 pixels"):
        assert fact in text
    assert json.loads(command("info", scene, "--json").stdout)["shape"] == [40, 50]


def test_control_characters_in_names_stay_text(tmp_path):
    text = command(
        "info", write_raster(tmp_path / "a.tif", speckle(), descriptions=["\N{RIGHT-TO-LEFT OVERRIDE}[red]<b>"])
    ).stdout
    assert r"\u202e[red]<b>" in text


def test_the_demo_leaves_other_peoples_files_alone(scene, tmp_path):
    before = scene.read_bytes()
    assert command("demo", tmp_path, "--overwrite").exit_code == 2
    assert scene.read_bytes() == before
