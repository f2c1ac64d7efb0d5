import json
import os
import subprocess
import sys
import threading
import traceback
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilestream as ts
from tests.scenes import command, seeds, segment, speckle, stored, tile_sizes, write_raster
from tilestream.engine.distribution import connect
from tilestream.steps.map.digest import digest

PIXELS = speckle()


def median(pixels, size=5):
    return ndimage.median_filter(pixels[0], size)


@settings(max_examples=10)
@given(seeds, tile_sizes(5))
def test_a_median_filter_equals_that_of_the_whole_image_at_any_tiling(seed, tile):
    pixels = speckle((31, 26), seed=seed)
    found = segment(ts.Map(partial(median, size=7), halo=3, check_halo=True), pixels, tile=tile, report=False)
    np.testing.assert_array_equal(found.arrays["map"], ndimage.median_filter(pixels, 7).astype("float32"), strict=True)


def test_the_function_gets_the_mask_and_its_own_copy_and_never_an_empty_tile():
    def greatest(pixels, valid):
        assert valid.any()
        pixels[:, ~valid] = 0
        return ndimage.maximum_filter(pixels[0], 3)

    pixels = np.where(np.arange(50) < 20, 200, PIXELS).astype("uint8")
    found = segment([ts.Map(greatest, halo=1, dtype="uint8"), ts.Calc("b1")], pixels, nodata=200, tile=8)
    np.testing.assert_array_equal(found.arrays["map"][:, 20:], ndimage.maximum_filter(PIXELS[:, 20:], 3))
    assert (found.arrays["map"][:, :20] == 255).all()
    with pytest.warns(ts.TilestreamWarning, match="parameter called valid"):
        segment(ts.Map(median, halo=2), pixels, nodata=200)


@pytest.mark.parametrize("function", [partial(median, size=7), lambda pixels: pixels[0] / pixels.mean()])
@pytest.mark.parametrize("tile", [16, 64])
def test_the_check_finds_a_short_halo(function, tile):
    with pytest.raises(ts.TilestreamError, match="halo of 2 is not enough"):
        segment(ts.Map(function, halo=2, check_halo=True), PIXELS, tile=tile)


def test_the_check_tells_rounding_from_a_short_halo():
    step = ts.Map(lambda pixels: ndimage.uniform_filter(pixels[0] / 7, 5), halo=2, dtype="float64", check_halo=True)
    with pytest.warns(ts.TilestreamWarning, match="last digits"):
        segment(step, PIXELS)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda pixels: None, "returned None"), (lambda pixels: pixels[0, 2:-2, 2:-2], r"uint8 of shape \(36, 46\)")],
)
def test_a_wrong_return_is_explained(function, message):
    with pytest.raises(ts.TilestreamError, match=message):
        segment(ts.Map(function, halo=2), PIXELS)


def fragile(log, pixels):
    with log.open("a") as file:
        file.write("x")
    if log.stat().st_size == 6:
        raise KeyError("the sixth")
    return pixels[0]


def test_an_exception_names_its_tile_and_the_run_resumes_with_the_same_function_alone(tmp_path, out):
    def run(function):
        return ts.Pipeline([ts.Map(partial(function, tmp_path / "log"))]).run(PIXELS, out, tile=16, workers=1)

    with pytest.raises(ts.TilestreamError, match=r"tile of rows \d+ to \d+, columns .*the sixth") as caught:
        run(fragile)
    assert isinstance(caught.value.__cause__, KeyError)
    assert "in fragile" in "".join(traceback.format_exception(caught.value))
    with pytest.raises(ts.TilestreamError, match="parameters differed"):
        run(lambda log, pixels: pixels[0])
    np.testing.assert_array_equal(run(fragile)["map"], PIXELS)
    assert (tmp_path / "log").stat().st_size == 12 + 1


PROGRAM = """
import functools, threading
import numpy as np
LOCK, TABLE, WORDS = threading.Lock(), np.arange(4), {"a", "b", "c"}

class Scale:
    def __init__(self, by):
        self.by = by
    def __call__(self, x):
        return x * self.by

@functools.cache
def offset(n):
    return offset(n - 1) if n else 10

def make(gain):
    def function(pixels, power=2):
        with LOCK:
            return [np.sqrt(scale(band)) ** power * gain + offset(1) + TABLE[1] + len(WORDS) for band in pixels][0]
    return function

scale, function = Scale(5), make(7)
"""


def digest_of(program):
    exec(program, names := {"__name__": "__main__"})
    return digest(names["function"])


def test_whatever_changes_the_function_changes_its_digest():
    edits = ["sqrt/log", "power=2/power=3", "make(7)/make(8)", "else 10/else 11", "(4)/(5)", "Scale(5)/Scale(6)"]
    edits += ["x * self/x + self", '"a", /', "][0]/][1]"]
    digests = [digest_of(PROGRAM.replace(*edit.split("/"))) for edit in edits]
    assert len({digest_of(PROGRAM), *digests}) == len(edits) + 1
    assert digest_of(f"# A comment\n\n{PROGRAM}") == digest_of(PROGRAM)


def test_the_digest_is_the_same_in_another_process():
    code = f"{PROGRAM}\nfunction(np.ones(1))\nfrom tilestream.steps.map.digest import digest\nprint(digest(function))"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": "1"}, text=True)
    assert printed.strip() == digest_of(PROGRAM)


def test_a_closure_runs_on_a_cluster_and_its_traceback_comes_back():
    def broken(pixels):
        raise KeyError(threading.Lock())

    size = 5
    with connect("local", 1) as cluster:
        step = ts.Map(lambda pixels: ndimage.median_filter(pixels[0], size), halo=2)
        found = segment(step, PIXELS, scheduler=cluster.client, tile=32)
        with pytest.raises(ts.TilestreamError, match="tile of rows") as caught:
            segment(ts.Map(broken), PIXELS, scheduler=cluster.client)
    np.testing.assert_array_equal(found.arrays["map"], median(PIXELS[None]))
    assert "in broken" in "".join(traceback.format_exception(caught.value))


def test_the_plan_takes_the_users_estimate():
    scene = np.broadcast_to(np.uint8(0), (8192, 8192))
    light, heavy = (ts.Pipeline([ts.Map(median, pixel_bytes=n)]).plan(scene, memory="1GB") for n in (8, 4000))
    assert np.prod(heavy["tile"]) * 4000 * heavy["workers"] < heavy["projected_bytes"] <= 1e9
    assert np.prod(light["tile"]) > 10 * np.prod(heavy["tile"])


def test_its_result_opens_reports_and_exports_but_no_file_can_name_code(tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", PIXELS)
    result = ts.Pipeline([ts.Map(median, halo=2, dtype="int16")]).run(scene, out)
    assert "median" not in json.dumps(result.attrs["tilestream"])
    assert command("report", out, "--overwrite").exit_code == 0
    for suffix in ("tif", "png"):
        assert command("export", out / "map", tmp_path / f"map.{suffix}").exit_code == 0
    (tmp_path / "model.json").write_text(json.dumps(stored(out).models[0]))
    (tmp_path / "job.yaml").write_text("steps: [map: {function: os.getcwd}]")
    for arguments in (["map", scene], ["run", tmp_path / "job.yaml", scene], ["run", "map", scene]):
        assert "runs code" in command(*arguments, "-o", tmp_path / "other.zarr").stderr
    for message, attempt in {
        "runs code": lambda: ts.load_model(tmp_path / "model.json"),
        "never holds": lambda: result.models["map"].save(tmp_path / "saved.json"),
        "does not keep": lambda: result.models["map"].apply(scene),
        "Python function": lambda: ts.Map("os.getcwd"),
    }.items():
        with pytest.raises(ts.TilestreamError, match=message):
            attempt()


def network(pixels):
    """A convolution, pooling by 8, a convolution, and back up with a skip connection. It reaches 16 pixels."""
    fine = ndimage.correlate(pixels[0].astype(float), np.arange(9).reshape(3, 3) - 4, mode="constant").clip(0)
    coarse = fine.reshape(len(fine) // 8, 8, -1, 8).max(axis=(1, 3))
    return ndimage.correlate(coarse, np.arange(9).reshape(3, 3), mode="constant").repeat(8, 0).repeat(8, 1) + fine


@settings(max_examples=8)
@given(seeds, tile_sizes(11), st.sampled_from(["edge", "zero"]))
def test_a_network_with_pooling_equals_that_of_the_whole_image_at_any_tiling(seed, tile, padding):
    pixels = speckle((1, 61, 83), seed=seed)
    whole = network(np.pad(pixels, ((0, 0), (0, 3), (0, 5)), "edge" if padding == "edge" else "constant"))
    step = ts.Map(network, halo=16, align=8, padding=padding, check_halo=True)
    np.testing.assert_array_equal(segment(step, pixels, tile=tile, report=False).arrays["map"], whole[:61, :83])


def test_the_check_finds_a_missing_alignment_even_where_the_tiles_hide_it():
    def padded(pixels):
        rows, cols = pixels.shape[1:]
        return network(np.pad(pixels, ((0, 0), (0, -rows % 8), (0, -cols % 8))))[:rows, :cols]

    with pytest.raises(ts.TilestreamError, match="total stride as `align`"):
        segment(ts.Map(padded, halo=16, check_halo=True), speckle((128, 128)), tile=64)


@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_several_channels_are_stored_as_bands_and_share_their_nodata(dtype):
    def three(pixels):
        return np.stack([pixels[0], pixels[0] * 2.0, np.where(pixels[0] == 7, np.nan, -1.0)])

    pixels = np.ma.masked_array(PIXELS, np.indices(PIXELS.shape).max(axis=0) < 20)
    step = ts.Map(three, channels=3, align=8, dtype=dtype, check_halo=True)
    with pytest.warns(ts.TilestreamWarning, match="has nodata"):
        found = segment(step, pixels, tile=18)
    valid = ~pixels.mask & (PIXELS != 7)
    expected = np.where(valid, three(PIXELS[None]), np.nan if dtype == "float32" else 32767)
    np.testing.assert_array_equal(found.arrays["map"], expected)
    np.testing.assert_array_equal(step.fit(pixels).apply(pixels, tile=18)["map"], expected)
    assert found.summaries[0]["valid_pixels"] == valid.sum()
    with pytest.raises(ts.TilestreamError, match="Or give channels=3"):
        segment(ts.Map(three), PIXELS)
