"""Tables that workers build in many parts are those of one tile."""

import json
import tempfile
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from pyarrow import parquet

import tilestream as ts
from tests.scenes import command, seeds, segment, speckle, stored, tile_sizes, write_raster
from tilestream.engine.passes import reduce_tasks
from tilestream.engine.runner import Engine
from tilestream.engine.schedulers import Threads
from tilestream.storage.folder import Folder, Lease
from tilestream.tiling.window import Tiling


@pytest.mark.parametrize(
    "step",
    [
        ts.Regions(),
        ts.Regions(polygons=True, max_vertices=64),
        ts.Coast(threshold=50, sigma=0, min_land=1, min_water=1),
    ],
    ids=["rows", "polygons", "lines"],
)
@pytest.mark.filterwarnings("ignore:Outlines written in parts")
@settings(max_examples=3)
@given(seeds, tile_sizes(least=12))
def test_many_parts_hold_the_rows_of_one_tile_in_either_format(step, seed, tile):
    image = (speckle((10, 12), seed=seed) % 2 * 100 + 1).repeat(4, 0).repeat(4, 1)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        scene, out = write_raster(Path(folder, "scene.tif"), image), Path(folder, "out.zarr")
        ((name, whole),) = segment(step, scene, report=False).tables.items()
        patch.setattr("tilestream.joining.sorting.PART_BYTES", 150)
        patch.setattr("tilestream.writing.tables.PARQUET_BYTES", 1)
        ts.Pipeline(step, tile=tile, report=False).run(scene, out)
        assert stored(out).tables == {name: whole}
        ts.Pipeline(step, tile=tile, report=False).run(scene, out, partitioned=True, overwrite=True)
        assert parquet.read_table(out / f"{name}.parquet").to_pydict() == whole
        assert len(list(out.glob("*.parquet/*"))) > 1 or len(whole["id"]) < 4
        assert not out.with_suffix(".gpkg").exists()


def test_a_partitioned_table_with_no_row_keeps_its_columns_and_crs(tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", np.zeros((9, 9), np.uint8))
    assert command("regions", scene, "-o", out, "--polygons", "--partitioned").exit_code == 0
    table = parquet.read_table(out / "regions.parquet")
    assert (len(table), table.column_names[0]) == (0, "id")
    assert json.loads(table.schema.metadata[b"geo"])["columns"]["geometry"]["crs"]["id"]["code"] == 32633


@pytest.mark.parametrize("polygons", [False, True])
def test_a_partitioned_table_is_exported_as_a_geopackages_is(tmp_path, polygons):
    scene = write_raster(tmp_path / "scene.tif", speckle() % 2)
    for name, partitioned in (("plain", False), ("parts", True)):
        ts.Pipeline(ts.Regions(polygons=polygons)).run(scene, tmp_path / name, partitioned=partitioned, report=False)
        ts.export(tmp_path / name, tmp_path / f"{name}.geojson")
    assert (tmp_path / "parts.geojson").read_text() == (tmp_path / "plain.geojson").read_text()


def test_a_part_is_streamed_before_the_next_is_finished():
    taken, lease = threading.Event(), Lease(Folder.temporary())
    task = reduce_tasks("", lambda number: number == 0 or taken.wait(60), 2)
    with closing(Engine(Tiling((1, 1), (1, 1)), Threads(2), lease).stream(task, "parts")) as parts:
        next(parts)
        taken.set()
        assert list(parts) == [True]
