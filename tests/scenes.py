"""Small scenes for tests, and ways to run on them."""

import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import zarr
from affine import Affine
from click.testing import CliRunner
from hypothesis import strategies as st

import tilestream as ts
from tilestream.cli import cli
from tilestream.engine.runner import Engine
from tilestream.engine.schedulers import Threads
from tilestream.storage.folder import Folder, Lease

UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500_000, 0, -10, 4_100_000)}
HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>"

with_links = pytest.mark.skipif(os.name == "nt", reason="on Windows only an administrator may make links")
seeds = st.integers(0, 2**32 - 1)


def tile_sizes(least=3, most=40):
    return st.tuples(st.integers(least, most), st.integers(least, most))


def speckle(shape=(40, 50), dtype="uint8", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def write_raster(path, pixels, *, driver="GTiff", descriptions=None, **profile):
    """Save (row, col) or (band, row, col) pixels, by default in UTM with 10 m pixels."""
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    count, height, width = pixels.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, width, height, count, dtype=pixels.dtype, **UTM | profile) as file:
        file.write(pixels)
        if descriptions:
            file.descriptions = descriptions
    return path


def segment(steps, source, **options):
    """Run steps into a temporary store, and return its `arrays`, `summaries`, `models` and `tables` in memory.

    A table is a dict of lists, with its geometry as WKB.
    """
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "out.zarr")
        ts.Pipeline(steps).run(source, store, **options)
        return stored(store)


def stored(store):
    group = zarr.open_group(store, mode="r")
    entries = group.attrs["tilestream"]["steps"]
    return SimpleNamespace(
        arrays={name: group[name][:] for entry in entries for name in entry["arrays"]},
        overviews={file.relative_to(store): file.read_bytes() for file in store.glob("*/.overviews/*/*")},
        summaries=[entry["summary"] for entry in entries],
        models=[entry["model"] for entry in entries],
        tables={name: _table(store.with_suffix(".gpkg"), name) for entry in entries for name in entry["tables"]},
    )


def _table(package, name):
    import pyogrio

    about, table = pyogrio.read_arrow(package, layer=name)
    return {"geometry" if key == about["geometry_name"] else key: rows for key, rows in table.to_pydict().items()}


def assert_same(first, second):
    """Two results of `segment` agree bit for bit."""
    assert first.arrays.keys() == second.arrays.keys()
    for name, array in first.arrays.items():
        np.testing.assert_array_equal(array, second.arrays[name], strict=True)
    assert first.overviews == second.overviews
    assert first.summaries == second.summaries
    assert first.models == second.models
    assert first.tables == second.tables


def run_job(job, tiling, workers=2):
    """Run one of the engine's jobs on threads."""
    lease = Lease(Folder.temporary())
    lease.acquire()
    return Engine(tiling, Threads(workers), lease).run(job)


def command(*arguments):
    """Run the command in this process. An exception that it does not explain fails the test."""
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
