"""Another system gives the result that Linux does. `python -m tests.test_platforms FOLDER` makes that one."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

import tilestream as ts
from tests.scenes import assert_same, command, stored
from tilestream.demo.files import write_scene
from tilestream.demo.tour import tour


def noise(pixels):
    """Zstandard stores it as it is, so that each chunk ends as its tile does."""
    values = np.random.default_rng(0).integers(0, 255, pixels.shape[1:], "uint8")
    values[-1, -1] = 0x1A
    return values


def run_every_step(scene, out):
    ts.Pipeline([*tour().stages, ts.Map(noise, dtype="uint8")]).run(scene, out, tile=256, report=False)


@pytest.mark.skipif("TILESTREAM_LINUX_RESULT" not in os.environ, reason="it needs a result that Linux has made")
@pytest.mark.filterwarnings("ignore::tilestream.TilestreamWarning")
def test_every_step_gives_the_arrays_and_tables_of_linux(out):
    linux = Path(os.environ["TILESTREAM_LINUX_RESULT"])
    run_every_step(linux / "scene.tif", out)
    # Windows takes this byte for the end of a text.
    assert any(chunk.read_bytes().endswith(b"\x1a") for chunk in out.glob("*/[0-9]*"))
    assert command("info", out, "--check").exit_code == 0
    ours, theirs = stored(out), stored(linux / "out.zarr")
    ours.models = theirs.models = None  # That of Map holds a digest of one Python's bytecode.
    assert_same(ours, theirs)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_scene(folder / "scene.tif", folder / "truth.tif", 512)
    run_every_step(folder / "scene.tif", folder / "out.zarr")
