import gc
import operator
import os
from functools import partial

import numpy as np
import pytest
from dask.core import get_deps
from hypothesis import given
from hypothesis import strategies as st
from rasterio.env import get_gdal_config
from scipy import ndimage

import tilestream as ts
from tests.scenes import speckle, tile_sizes, write_raster
from tilestream.engine.passes import Pass, TileResult, summarise
from tilestream.engine.runner import Engine
from tilestream.engine.schedulers import Threads
from tilestream.engine.sweep import PART_TILES, Assignment, Sweep
from tilestream.reading.sources import as_scene
from tilestream.storage.chunks import Layer
from tilestream.storage.folder import Folder, Lease
from tilestream.storage.records import pack, unpack
from tilestream.tiling.window import Tiling

IMAGE = speckle((23, 31))


def engine(tile, workers=2):
    lease = Lease(Folder.temporary())
    lease.acquire()
    return Engine(Tiling(IMAGE.shape, tile), Threads(workers), lease)


def spread(halo, block):
    return block._replace(values=ndimage.maximum_filter(block.values, (1, 2 * halo + 1, 2 * halo + 1), mode="constant"))


def stored(raster):
    outcome = yield Pass("copy", lambda tile: TileResult({"a": raster.read(tile).values}), arrays={"a": Layer("uint8")})
    return outcome.arrays["a"]


@given(tile_sizes(least=2), st.integers(0, 40))
def test_a_halo_of_any_width_gives_the_whole_images_answer(tile, halo):
    raster = as_scene(IMAGE).raster.map(partial(spread, halo), "uint8", halo=halo)
    copy = engine(tile).run(stored(raster))
    np.testing.assert_array_equal(copy.read(copy.frame).values[0], ndimage.maximum_filter(IMAGE, 2 * halo + 1))


@given(tile_sizes(least=1), st.integers(1, 4))
def test_summaries_merge_in_raster_order(tile, workers):
    job = summarise(Pass("windows"), as_scene(IMAGE).raster, lambda block: [block.window], operator.add)
    assert engine(tile, workers).run(job) == list(Tiling(IMAGE.shape, tile))


def test_the_graph_comes_in_parts_with_a_constant_share_of_tasks_a_tile_and_logarithmic_depth():
    assignment = Assignment(Pass("nothing", TileResult, operator.add), {}, None, None, False, None)
    graphs = list(Sweep([assignment], Tiling((100, 100), (1, 1)), None, None).graphs(PART_TILES))
    graph, (key,) = graphs[0]
    dependencies, depth = get_deps(graph)[0], 0
    while merged := [one for one in dependencies[key] if isinstance(one, tuple)]:
        key, depth = merged[0], depth + 1
    assert sum(len(one.tasks) for one in graphs) < 1.34 * 10_000
    assert (len(graphs), depth) == (10, 5)


def test_temporary_scratch_lasts_as_long_as_its_rasters():
    copy = engine((8, 8)).run(stored(as_scene(IMAGE).raster))
    folder = Folder(copy.folder.url)
    assert folder.exists()
    del copy
    gc.collect()
    assert not folder.exists()


def test_saved_work_cannot_run_code():
    class Call:
        def __reduce__(self):
            return os.getcwd, ()

    with pytest.raises(ts.TilestreamError, match="not plain data"):
        unpack(pack(Call()))


@pytest.mark.parametrize("length", [0, 4, 30, -1])
def test_saved_work_that_is_cut_short_is_refused(length):
    with pytest.raises(ts.TilestreamError, match="damaged"):
        unpack(pack(IMAGE)[:length])


def test_gdals_cache_limit_is_put_back(tmp_path):
    before = get_gdal_config("GDAL_CACHEMAX")
    ts.Threshold().fit(write_raster(tmp_path / "a.tif", IMAGE))
    assert get_gdal_config("GDAL_CACHEMAX") == before
