"""Each block of an input is fetched and decoded once, whatever reads it."""

import shutil
from types import SimpleNamespace

import dask.array
import distributed
import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import tilestream as ts
from tests.pipeline.test_remote import serving
from tests.scenes import assert_same, command, segment, speckle, tile_sizes, write_raster
from tilestream.engine import cache_plan
from tilestream.engine.cache import BlockCache
from tilestream.geo.grid import Grid
from tilestream.reading.combined import aligned
from tilestream.reading.files.rasters import _File
from tilestream.reading.options import Reading
from tilestream.reading.sources import as_scene
from tilestream.reading.warping import Enlarged, Reprojection, Warped
from tilestream.steps import STEPS
from tilestream.tiling.window import Tiling

PACKED = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate"}
EVERY_STEP = {
    "calc": lambda: [ts.Calc(expression="nir / red")],
    "classify": lambda: [ts.Classify(np.pad(np.eye(2, dtype="uint8") * [1, 2], (300, 338)), trees=2, context="wide")],
    "map": lambda: [ts.Map(lambda pixels, valid: pixels[0], halo=20)],
    "regions": lambda: [ts.Calc(expression="nir > red"), ts.Regions(source="calc")],
    "relabel": lambda: [ts.Threshold(band="nir"), ts.Relabel(source="classes", mapping={1: 0})],
    "smooth": lambda: [ts.Threshold(band="nir"), ts.Smooth(source="classes")],
    "threshold": lambda: [ts.Threshold(band="ndvi")],
    "water": lambda: [ts.Water(units="raw")],
    "zonal": lambda: [ts.Threshold(band="nir"), ts.Zonal(zones="classes")],
}


@pytest.fixture
def decoded(monkeypatch):
    """How often each pixel of a file of 150 by 200 has been decoded, since the last was opened."""
    counts, load = np.zeros((150, 200), int), _File.load

    def counting(self, method, indexes, window):
        counts[self.bands(method, indexes, "uint8").whole_blocks(window).slices] += method == "read"
        return load(self, method, indexes, window)

    monkeypatch.setattr(_File, "load", counting)
    monkeypatch.setattr(cache_plan, "CELL_BYTES", 2**13)
    return counts


@pytest.fixture(scope="module")
def web(tmp_path_factory, harbour):
    folder = tmp_path_factory.mktemp("web")
    with rasterio.open(harbour) as scene:
        pixels, names = scene.read(), scene.descriptions
    file = write_raster(folder / "scene.tif", pixels, descriptions=names, nodata=0, **PACKED)

    def fetched(steps, **options):
        """A result, and the bytes that it fetched as a share of the file's."""
        (folder / "sent").write_text("")
        result = segment(steps, f"http://{host}/scene.tif", **options)
        return result, sum(map(int, (folder / "sent").read_text().split())) / file.stat().st_size

    with serving("counting", folder) as host:
        yield SimpleNamespace(file=file, fetched=fetched)


@pytest.mark.filterwarnings("ignore:Too few examples")
@pytest.mark.parametrize("kind", STEPS)
def test_every_step_downloads_its_input_once(web, kind, monkeypatch):
    monkeypatch.setattr(cache_plan, "CELL_BYTES", 2**18)
    steps = EVERY_STEP.get(kind, lambda: [getattr(ts, kind.title())()])()
    assert 0.99 <= web.fetched(steps, tile=300)[1] <= 1.1


def test_a_cluster_downloads_its_input_once(web):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        steps = [ts.Threshold(band="nir"), ts.Threshold(band="red", name="red", within="classes")]
        result, share = web.fetched(steps, tile=100, scheduler=client)
    assert share <= 1.1
    assert_same(result, segment(steps, web.file))


def test_what_a_mask_misses_is_not_fetched_ahead(web, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_plan, "CELL_BYTES", 2**17)
    mask = write_raster(tmp_path / "mask.tif", np.eye(5, dtype="uint8").repeat(128, 0).repeat(128, 1), **PACKED)
    assert web.fetched([ts.Threshold(band="nir", within=str(mask))], tile=128, report=False)[1] < 0.6


@pytest.mark.parametrize("bbox", [None, (500_130, 4_998_700, 501_770, 4_999_910)])
@pytest.mark.parametrize("tile", [(40, 50), (64, 64)])
def test_no_block_is_decoded_twice_for_halos_passes_or_bands(tmp_path, decoded, tile, bbox):
    pixels = speckle((3, 150, 200), "uint16")
    file = write_raster(tmp_path / "a.tif", pixels, nodata=7, transform=Affine(10, 0, 5e5, 0, -10, 5e6), **PACKED)
    steps = [ts.Threshold(band=1), ts.Map(lambda pixels, valid: pixels[0], halo=9, band=3)]
    scene = as_scene(file, Reading(bbox=bbox))
    decoded[:] = 0
    result = segment(steps, scene, tile=tile)
    assert decoded.max() == 1
    plain = write_raster(tmp_path / "b.tif", pixels, nodata=7, transform=Affine(10, 0, 5e5, 0, -10, 5e6))
    assert_same(result, segment(steps, plain, bbox=bbox))


@pytest.mark.parametrize("radius", [0, 2])
def test_tiles_of_whole_blocks_are_kept_as_they_are(tmp_path, decoded, monkeypatch, radius):
    pixels, cells, cell = speckle((150, 200)) % 3, set(), BlockCache.cell
    pixels[:64, :96] = 1
    file = write_raster(tmp_path / "a.tif", pixels, nodata=2, **PACKED)
    monkeypatch.setattr(BlockCache, "cell", lambda *given: cells.add(given[2]) or cell(*given))
    result = segment(ts.Smooth(radius=radius), file, tile=(64, 96))
    assert (decoded.max(), cells) == (1, set(Tiling(pixels.shape, (64, 96))))
    assert_same(result, segment(ts.Smooth(radius=radius), pixels, nodata=2))


@pytest.mark.parametrize(("step", "times"), [(ts.Threshold(), 2), (ts.Smooth(), 1)])
def test_zstandard_is_decoded_twice_only_where_that_is_the_whole_cost(tmp_path, decoded, step, times):
    file = write_raster(tmp_path / "a.tif", speckle((150, 200)) % 5, nodata=0, **PACKED | {"compress": "zstd"})
    segment(step, file, tile=64)
    assert (decoded.min(), decoded.max()) == (times, times)


@pytest.mark.parametrize(
    ("profile", "tile", "strategy"),
    [({}, 64, "none"), (PACKED, 64, "tiles"), (PACKED, 50, "blocks"), ({"driver": "PNG"}, 64, "staged")],
)
def test_the_plan_names_the_strategy(tmp_path, profile, tile, strategy):
    file = write_raster(tmp_path / "a", speckle((150, 200)), **profile or PACKED | {"compress": None})
    assert ts.Pipeline([ts.Threshold()]).plan(file, tile=tile)["plan"]["cache"] == strategy


def test_a_small_disk_is_said_and_done_without(tmp_path, decoded, monkeypatch):
    pixels = speckle((150, 200))
    file = write_raster(tmp_path / "a.tif", pixels, nodata=0, **PACKED)
    assert "into 30000 bytes of scratch" in command("threshold", file, "--dry-run").stdout
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=40_000))
    with pytest.warns(ts.TilestreamWarning, match="would take 30000 bytes of scratch.*decoded about 2 times"):
        result = segment(ts.Threshold(), file, tile=64)
    assert decoded.min() == 2
    np.testing.assert_array_equal(result.arrays["classes"], segment(ts.Threshold(), pixels).arrays["classes"])


def test_a_dask_array_is_computed_once_and_keeps_its_mask_and_its_flat_parts(monkeypatch):
    monkeypatch.setattr(cache_plan, "CELL_BYTES", 1)
    pixels, calls = speckle((60, 60), "float32"), []
    pixels[:20] = 5

    def chunk(values):
        calls.append(values.size)
        return values

    for array in (np.ma.masked_less(pixels, 30), pixels):
        lazy = dask.array.from_array(array, 20, asarray=False).map_blocks(chunk, meta=array[:0, :0])
        calls.clear()
        assert_same(segment(ts.Threshold(), lazy, tile=25, nodata=-1), segment(ts.Threshold(), array, nodata=-1))
    assert sum(calls) == pixels.size


@given(st.integers(2, 6), st.integers(-7, 7), st.integers(-7, 7), tile_sizes())
def test_a_coarser_band_is_enlarged_as_gdal_warps_it(factor, down, across, tile):
    scene = as_scene(np.ma.masked_less(speckle((9, 11)), 20))
    coarse = Grid((9, 11), Affine(10 * factor, 0, 10 * across, 0, -10 * factor, 10 * down), None)
    fine = Grid((40, 30), Affine(10, 0, 0, 0, -10, 0), None)
    ours, theirs = aligned(scene.raster, coarse, fine), Warped(scene.raster, Reprojection(coarse, fine))
    assert isinstance(next(iter(ours.parts(ours.frame)))[0], Enlarged)
    for window in Tiling(fine.shape, tile):
        one, other = ours.read(window), theirs.read(window)
        np.testing.assert_array_equal(one.valid, other.valid)
        np.testing.assert_array_equal(one.values[:, one.valid], other.values[:, one.valid])
