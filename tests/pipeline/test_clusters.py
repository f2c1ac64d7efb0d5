"""The same results on dask.distributed, with every scheduler and worker started here on loopback."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack, suppress

import dask.array
import distributed
import psutil
import pytest
import rasterio
import shapely

import tilestream as ts
from tests.scenes import assert_same, command, segment, speckle, stored, write_raster
from tilestream.engine.distribution import connect
from tilestream.engine.sweep import Assignment
from tilestream.storage import folder

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """A scheduler with two worker processes, started as a user would."""
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], ["worker", "--nworkers", "2", "--nthreads", "1"]):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
        with distributed.Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads(file.read_text())["address"]


@pytest.fixture
def client(address):
    with distributed.Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture(scope="module")
def on_threads(harbour):
    return segment(ts.Pipeline.from_file("demo").steps, harbour, scheduler="threads")


def test_every_step_gives_the_threads_result(address, harbour, on_threads, out):
    result = command("run", "demo", harbour, "-o", out, "--scheduler", address, "--tile", 256)
    assert "9/9 tiles" in result.stderr
    assert_same(stored(out), on_threads)


@pytest.mark.filterwarnings("ignore:.*taken as")
def test_water_gives_the_threads_result(address, harbour):
    steps = [ts.Water(polygons=True, coastline=True), ts.Water(name="echo", band="nir", sensor="radar")]
    assert_same(segment(steps, harbour, scheduler=address, tile=320), segment(steps, harbour, scheduler="threads"))


def test_segments_and_zones_give_the_threads_result(address, harbour):
    with rasterio.open(harbour) as file:
        disc = shapely.box(*file.bounds).centroid.buffer(100 * file.res[0])
    steps = [ts.Segments(band="nir"), ts.Zonal(zones=disc, band="ndvi")]
    assert_same(segment(steps, harbour, scheduler=address, tile=320), segment(steps, harbour, scheduler="threads"))


def test_workers_killed_in_a_pass_a_join_and_a_table_change_nothing(client, harbour, on_threads, out, tmp_path):
    """Each is started again, so workers also join in mid-run."""
    stages = {"pass": r"seams .*\Wsteps\W", "join": "joining", "table": r"\Wencoded\W"}

    class Killer(distributed.WorkerPlugin):
        name = "killer"

        def setup(self, worker):
            def visit(assignment, tile):
                summary = self.visit(assignment, tile)
                for stage, pattern in stages.items():
                    if re.search(pattern, f"{assignment.task.title} {assignment.records.folder.url}"):
                        with suppress(FileExistsError):
                            (tmp_path / f"killed-{stage}").mkdir()
                            psutil.Process().kill()
                return summary

            self.visit, Assignment.visit = Assignment.visit, visit

        def teardown(self, worker):
            Assignment.visit = self.visit

    client.register_plugin(Killer())
    try:
        ts.Pipeline.from_file("demo").run(harbour, out, tile=256)
    finally:
        client.unregister_worker_plugin("killer")
    assert len(list(tmp_path.glob("killed-*"))) == len(stages)
    assert_same(stored(out), on_threads)


def test_an_adaptive_cluster_may_start_with_no_worker_and_is_given_a_graph_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("tilestream.engine.distribution.PART_TILES", 4)
    monkeypatch.setattr("tilestream.engine.distribution.AHEAD_TILES", 8)
    scene, step = write_raster(tmp_path / "scene.tif", speckle() % 3), ts.Regions(polygons=True)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **loopback) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms")
        with distributed.Client(cluster, set_as_default=False) as client:
            assert_same(segment(step, scene, scheduler=client, tile=8), segment(step, scene, scheduler="threads"))


def test_the_callers_client_does_the_reading(client, harbour, on_threads, monkeypatch):
    scene = ts.open_scene(harbour)
    monkeypatch.setattr("tilestream.reading.files.rasters.GdalRaster.read", None)
    assert ts.Threshold(band="nir").fit(scene, tile=256).thresholds == on_threads.summaries[0]["thresholds"]


def test_arrays_in_memory_and_on_the_cluster(client):
    image = speckle()
    expected = segment(ts.Threshold(), image, scheduler="threads")
    lazy = dask.array.from_array(image, chunks=20)
    for source in (image, lazy, client.persist(lazy + 0)):
        assert_same(segment(ts.Threshold(), source, tile=20), expected)


def test_an_output_that_the_workers_cannot_see_is_refused_before_the_run(client, harbour, out):
    def blind(on):
        folder.Lease.sight = getattr(folder.Lease, "sight", folder.Lease.held)
        folder.Lease.held = (lambda _: False) if on else folder.Lease.sight

    client.run(blind, True)
    try:
        with pytest.raises(ts.TilestreamError, match=r"cannot share .* s3://"):
            ts.Pipeline([ts.Threshold()]).run(harbour, out)
    finally:
        client.run(blind, False)
    assert not out.exists()


def test_an_error_on_a_worker_is_explained(address, tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", speckle(), nodata=0)
    scene.write_bytes(scene.read_bytes()[:900])
    result = command("threshold", scene, "-o", out, "--scheduler", address)
    assert (result.exit_code, "cut short" in result.stderr) == (2, True)


def test_a_local_cluster_listens_on_loopback_only():
    with connect("local", 1):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [one for process in family for one in process.net_connections() if one.status == "LISTEN"]
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}


def test_the_command_starts_a_local_cluster(tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", speckle())
    arguments = ["threshold", scene, "-o", out, "--scheduler", "local", "--workers", "2", "--tile", "16", "--quiet"]
    run = subprocess.run([sys.executable, "-m", "tilestream", *arguments], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert_same(stored(out), segment(ts.Threshold(), scene, scheduler="threads"))


def test_a_word_that_is_no_scheduler_is_refused(harbour, out):
    assert "threads, local or tcp://" in command("threshold", harbour, "-o", out, "--scheduler", "thread").stderr
