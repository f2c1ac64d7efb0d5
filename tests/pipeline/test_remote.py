"""HTTP and S3, against servers that the tests start on loopback."""

import logging
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import s3fs

import tilestream as ts
from tests.products import NDWI, first_pixel, landsat_7, sentinel_2, stac_item
from tests.scenes import assert_same, command, segment, speckle, stored, write_raster
from tests.viewing.test_map import atlas_of, clicked
from tilestream.errors import StoppedError, redact
from tilestream.reading.files.rasters import GdalRaster
from tilestream.reading.fingerprint import fingerprint
from tilestream.reading.sources import as_scene
from tilestream.storage.folder import Folder, Lease, s3_options

pytestmark = pytest.mark.xdist_group("remote")
IMAGE = speckle((512, 512), "uint16")


@contextmanager
def serving(kind, folder):
    with subprocess.Popen(
        [sys.executable, "-m", "tests.pipeline.servers", kind, folder], stdout=subprocess.PIPE
    ) as server:
        try:
            yield f"127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return write_raster(
        tmp_path_factory.mktemp("served") / "scene.tif", IMAGE, nodata=0, tiled=True, blockxsize=128, blockysize=128
    )


@pytest.fixture(scope="module")
def host(scene):
    with serving("http", scene.parent) as host:
        yield host


@pytest.fixture(scope="module")
def bucket(scene, tmp_path_factory):
    with serving("s3", tmp_path_factory.mktemp("s3")) as host, pytest.MonkeyPatch.context() as patch:
        settings = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "s3cr3t", "AWS_DEFAULT_REGION": "us-east-1"}
        settings |= {"AWS_EC2_METADATA_DISABLED": "true", "CPL_AWS_AUTODETECT_EC2": "NO"}
        for key, value in (
            settings | {"AWS_ENDPOINT_URL": f"http://{host}", "AWS_ENDPOINT_URL_S3": f"http://{host}"}
        ).items():
            patch.setenv(key, value)
        bucket = s3fs.S3FileSystem(**s3_options())
        bucket.mkdir("data")
        bucket.put_file(scene, "data/in/scene.tif")
        yield bucket


def test_a_signed_url_is_read_through_passing_errors_and_never_recorded(host, scene, out, caplog):
    url = f"http://{host}/scene.tif?signature=s3cr3t"
    with caplog.at_level(logging.DEBUG, "rasterio"):
        result = command("threshold", url, "-o", out, "--tile", 256, "--mask", url, "--within", url, "--json")
    assert result.exit_code == 0
    np.testing.assert_array_equal(stored(out).arrays["classes"], segment(ts.Threshold(), scene).arrays["classes"])
    assert scene.with_name("failed").exists()
    written = b"".join(path.read_bytes() for path in out.parent.rglob("*") if path.is_file())
    assert "s3cr3t" not in result.output + caplog.text + written.decode("latin-1")


def test_a_product_on_a_server_has_its_metadata(host, scene):
    served = scene.parent
    metadata, safe = landsat_7(served / "landsat"), sentinel_2(served)
    assets = {file.stem: {"href": f"./landsat/{file.name}"} for file in metadata.parent.iterdir()}
    item, archive = stac_item(served / "item.json", assets), served / shutil.make_archive(served / "s2", "zip", safe)
    for files in ([metadata], sorted(metadata.parent.glob("*.TIF")), [item], [safe / "MTD_MSIL1C.xml"], [archive]):
        urls = [f"http://{host}/{file.relative_to(served)}?signature=s3cr3t" for file in files]
        assert first_pixel(urls, "ndwi") == pytest.approx(NDWI), urls


def test_a_missing_url_is_named_without_its_secrets(host, out):
    result = command("threshold", f"http://me:s3cr3t@{host}/gone.tif?signature=s3cr3t", "-o", out)
    assert (result.exit_code, "gone.tif" in result.stderr, "s3cr3t" in result.stderr) == (2, True, False)


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("at https://me:key@host/a.tif?X-Amz-Signature=1&b=2 now", "at https://host/a.tif now"),
        ("'a.tif?sig=1' not recognized", "'a.tif' not recognized"),
        ("https://host/a.tif?token", "https://host/a.tif"),
        ("/vsizip/{/vsicurl/https://host/a.zip?sig=1}/b.tif", "/vsizip/{/vsicurl/https://host/a.zip}/b.tif"),
        ("Did you mean 'band'? Yes.", "Did you mean 'band'? Yes."),
    ],
)
def test_redaction(text, clean):
    assert redact(text) == clean


def test_s3_in_and_out(bucket, scene):
    result = ts.Pipeline([ts.Threshold()]).run("s3://data/in/", "s3://data/a.zarr", tile=256)
    np.testing.assert_array_equal(result["classes"], segment(ts.Threshold(), scene).arrays["classes"])
    assert result.rio.crs == "EPSG:32633"
    assert not bucket.find("data/a.zarr/.tilestream")
    assert "Give --overwrite" in command("threshold", scene, "-o", "s3://data/a.zarr").stderr
    again = ts.Pipeline([ts.Threshold(classes=2, name="halves")]).run(scene, "s3://data/a.zarr", overwrite=True)
    assert list(again) == ["halves"]
    assert not bucket.find("data/a.zarr/classes")


def test_a_product_in_a_bucket_has_its_metadata(bucket, tmp_path):
    landsat_7(tmp_path / "landsat")
    safe = sentinel_2(tmp_path)
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        bucket.put_file(file, f"data/products/{file.relative_to(tmp_path)}")
    for folder in ("landsat/", safe.name):
        assert first_pixel(f"s3://data/products/{folder}", "ndwi") == pytest.approx(NDWI)


def test_a_run_resumes_on_s3_and_puts_its_tables_beside_the_store(bucket, scene, tmp_path, monkeypatch):
    steps, reads, decode = [ts.Threshold(classes=2), ts.Regions(source="classes")], [], GdalRaster.read

    def failing(self, window):
        reads.append(window)
        if len(reads) == 4:
            raise StoppedError("Cut off.")
        return decode(self, window)

    monkeypatch.setattr(GdalRaster, "read", failing)
    pipeline = ts.Pipeline(steps, tile=(256, 512), workers=1)
    with pytest.raises(ts.TilestreamError, match="Finished tiles are kept"):
        pipeline.run(scene, "s3://data/b/out.zarr")
    with pytest.raises(ts.TilestreamError, match="unfinished"):
        ts.open_result("s3://data/b/out.zarr")
    pipeline.run(scene, "s3://data/b/out.zarr")
    assert len(reads) == 5
    bucket.get("data/b/", f"{tmp_path}/", recursive=True)
    assert_same(stored(tmp_path / "out.zarr"), segment(steps, scene))


def test_a_newer_run_on_s3_stops_the_older_one(bucket, scene, monkeypatch):
    decode, newer = GdalRaster.read, Lease(Folder("s3://data/c.zarr/.tilestream"))
    monkeypatch.setattr(GdalRaster, "read", lambda self, window: newer.acquire() or decode(self, window))
    with pytest.raises(ts.TilestreamError, match="another run has taken it over"):
        ts.Pipeline([ts.Threshold()]).run(scene, "s3://data/c.zarr")
    assert newer.held()
    assert not bucket.find("data/c.zarr/.tilestream/steps")


def test_a_missing_bucket_is_explained(bucket, scene):
    result = command("threshold", scene, "-o", "s3://absent/out.zarr")
    assert (result.exit_code, "bucket does not exist" in result.stderr) == (2, True)


def test_names_in_a_bucket_are_literal(bucket):
    keys = [f"data/literal/{name}/0.0" for name in ("run1.zarr", "run[1].zarr", "run*.zarr", "run[1].zarr2")]
    for key in keys:
        bucket.pipe_file(key, b"x")
    for name in ("run[1].zarr", "run*.zarr", "run?.zarr"):
        Folder(f"s3://data/literal/{name}").remove()
    assert bucket.find("data/literal") == [keys[0], keys[3]]


def test_a_replaced_object_is_read_afresh_and_known_to_have_changed(bucket, tmp_path, out):
    prints = set()
    for value in (1, 2):
        bucket.put_file(write_raster(tmp_path / "a.tif", np.full((4, 4), value, "uint8")), "data/changing/a #1.tif")
        for name in ("s3://data/changing/a #1.tif", "/vsis3/data/changing/a #1.tif"):
            assert ts.open_scene(name).values.max() == value
            prints.add(fingerprint(as_scene(name)))
    assert len(prints) == 2
    assert "would overwrite" in command("threshold", name, "-o", "s3://data/changing/a #1.tif", "--overwrite").stderr


def test_a_result_in_a_bucket_has_its_overviews_and_can_be_viewed(bucket, tmp_path):
    scene, store = (
        write_raster(tmp_path / "a.tif", np.kron(speckle((1, 9)), np.ones((8, 64), "uint8"))),
        "data/v/out.zarr",
    )
    steps = [ts.Threshold(classes=2), ts.Regions(source="classes", background="none")]
    ts.Pipeline(steps).run(scene, f"s3://{store}", report=False)
    bucket.get("data/v/", f"{tmp_path}/", recursive=True)
    assert_same(fetched := stored(tmp_path / "out.zarr"), segment(steps, scene))
    assert len(fetched.overviews) == 4
    routes = atlas_of(f"s3://{store}")
    assert (routes.notes(), clicked(routes, 0, 0)["regions"]["id"]) == ([], "1")
