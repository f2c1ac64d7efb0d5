"""HTTP and S3, against servers that the tests start on loopback."""

import json
import logging
import shutil
import subprocess
import sys
from contextlib import contextmanager

import geopandas
import numpy as np
import pytest
import rasterio
import s3fs
import shapely
import xarray as xr

import tilestream as ts
from tests.products import (
    NDWI,
    first_pixel,
    flat,
    grid,
    landsat_7,
    modis,
    planetscope,
    sentinel_2,
    stac_item,
    terrain_corrected,
)
from tests.reading.products.test_sentinel1 import product as sentinel_1
from tests.scenes import assert_same, command, segment, speckle, stored, write_raster
from tests.viewing.test_map import atlas_of, clicked
from tilestream.errors import StoppedError, redact
from tilestream.reading.files.rasters import GdalRaster
from tilestream.reading.fingerprint import fingerprint
from tilestream.reading.gdal import remote
from tilestream.reading.options import Reading
from tilestream.reading.sources import as_scene, as_series
from tilestream.storage.folder import Folder, Lease
from tilestream.storage.s3 import s3_options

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


@pytest.fixture(scope="module")
def service(scene):
    with serving("service", scene.parent) as host, pytest.MonkeyPatch.context() as patch:
        patch.setattr(remote, "PAUSES", (0.01,) * 5)
        patch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")
        yield host


def upload(bucket, folder, prefix):
    bucket.pipe({f"{prefix}/{one.relative_to(folder).as_posix()}": one.read_bytes() for one in files_in(folder)})
    return f"s3://{prefix}"


def files_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


def hls(folder):
    for band, value in (("B03", 600), ("B05", 200), ("Fmask", 2), ("SZA", 9)):
        write_raster(folder / f"HLS.L30.T33SWB.2021152T100031.v2.0.{band}.tif", flat(value, dtype="int16"))
    return folder


DELIVERIES = {
    "Landsat": lambda folder: landsat_7(folder).parent,
    "Sentinel-2": sentinel_2,
    "HLS": hls,
    "MODIS": modis,
    "PlanetScope": lambda folder: planetscope(folder, 8, surface=False),
    "Sentinel-1": sentinel_1,
    "HyP3": lambda folder: terrain_corrected(folder, "HyP3"),
    "OPERA": lambda folder: terrain_corrected(folder, "OPERA"),
}


@pytest.mark.parametrize("kind", DELIVERIES)
def test_a_delivery_is_the_same_scene_as_a_folder_a_zip_a_prefix_and_an_item(bucket, tmp_path, kind):
    folder = DELIVERIES[kind](tmp_path / "delivery")
    write_raster(folder / "small-ql.jpg", flat(9, 4, "uint8"), driver="JPEG")
    assets = {file.name: {"href": file.relative_to(tmp_path).as_posix()} for file in files_in(folder)}
    archive = shutil.make_archive(tmp_path / "delivery", "zip", folder.parent, folder.name)
    prefix, item = upload(bucket, folder, f"data/{kind}/{folder.name}"), stac_item(tmp_path / "item.json", assets)

    def facts(source):
        scene = as_scene(source)
        rasters = [one.read(one.frame) for one in (scene.raster, scene.clear) if one]
        pixels = [(block.values.tolist(), block.valid.tolist()) for block in rasters]
        return scene.form, scene.grid, scene.bands, [band.quantity for band in scene.bands], pixels

    wanted = facts(folder)
    assert wanted[0].startswith(kind)
    for source in (archive, prefix, item):
        assert facts(source) == wanted, source


@pytest.mark.parametrize("habit", ["nohead", "nolength", "whole", "cut"])
def test_an_awkward_server_gives_the_right_scene(service, scene, habit):
    metadata, url = landsat_7(scene.parent / habit), f"http://{service}/{habit}"
    assert first_pixel(f"{url}/{habit}/{metadata.name}", "ndwi") == pytest.approx(NDWI)
    opened = ts.open_scene(f"{url}/scene.tif")
    np.testing.assert_array_equal(opened[0], IMAGE)
    assert (opened.rio.crs, opened.rio.nodata) == ("EPSG:32633", 0)


@pytest.mark.parametrize(
    ("path", "status"),
    [(f"403/a.{end}", "403 Forbidden") for end in ("tif", "zip", "json", "zarr")]
    + [("404/a_MTL.txt", "404"), ("503/a.tif", "503"), ("expiring/scene.tif", "403")],
)
def test_a_failure_names_the_host_and_the_status(service, path, status):
    with pytest.raises(ts.TilestreamError, match=f"{service} answered {status}"):
        ts.open_scene(f"http://{service}/{path}").compute()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_from_a_server_or_a_bucket_with_no_suffix(host, service, bucket, scene, version):
    cube, store = xr.Dataset({"nir": (("y", "x"), IMAGE[:64, :64])}), scene.parent / f"cube{version}"
    layout = {"chunks": (16, 16), "shards": (32, 64)} if version == 3 else {"chunks": (32, 64)}
    cube.to_zarr(store, group="inner", zarr_format=version, encoding={"nir": layout})
    prefix = upload(bucket, store, f"data/{store.name}")
    urls = [f"http://{host}/{store.name}{end}?signature=s3cr3t" for end in ("", "/inner/nir")]
    for source in (*urls, prefix if version == 2 else prefix.replace("s3://", "/vsis3/")):
        np.testing.assert_array_equal(ts.open_scene(source, bbox=(0, 0, 64, 48))[0], IMAGE[:48, :64])
    if version == 2:
        with pytest.raises(ts.TilestreamError, match="403"):  # A chunk that is refused is not one that is empty.
            ts.open_scene(f"http://{service}/expiring/{store.name}").compute()


@pytest.mark.parametrize("end", ["search?collections=tiles", "collections/tiles/items", "collections/tiles"])
def test_a_search_by_place_and_dates_is_a_mosaic_of_all_its_pages(service, scene, end):
    items, asked = [], scene.with_name("asked")
    for number, day in enumerate(["06-01", "06-30", "07-01", "06-15", "06-02"]):
        left = 500_000 + 120 * min(number, 2 + (number == 4))
        write_raster(scene.with_name(f"{number}.tif"), flat(number + 1), **grid(left=left))
        assets = {"nir": {"href": f"/plain/{number}.tif"}}
        item = stac_item(scene.with_name(f"t{number}.json"), assets, datetime=f"2023-{day}T10:00:00Z")
        items.append(json.loads(item.read_text()))
    scene.with_name("items.json").write_text(json.dumps(items))
    asked.unlink(missing_ok=True)
    options = {"bbox": (500_000, 4_099_900, 500_480, 4_100_000), "bbox_crs": 32633, "time": "2023-06-01/2023-06-30"}
    assert ts.open_scene(f"http://{service}/api/{end}", **options).values[0, 0, ::12].tolist() == [1, 2, 4, 5]
    first, _, last = map(json.loads, asked.read_text().splitlines()[-3:])
    assert first["datetime"] == "2023-06-01T00:00:00Z/2023-06-30T23:59:59Z"
    assert json.loads(f"[{first['bbox']}]") == pytest.approx([15, 37.0453, 15.0054, 37.0462], abs=2e-4)
    assert "search" not in end or last["collections"] == ["tiles"]
    series = as_series(f"http://{service}/api/{end}", Reading(**options))
    assert [one.date for one in series] == [f"2023-06-{day}" for day in ("01", "02", "15", "30")]


def test_a_vast_search_is_refused_after_one_request(service, scene):
    scene.with_name("items.json").write_text("[{}, {}, {}]")
    scene.with_name("asked").unlink(missing_ok=True)
    with pytest.raises(ts.TilestreamError, match="1,000,000 items, and the limit is 1,000"):
        ts.open_scene(f"http://{service}/api/search?collections=vast")
    assert len(scene.with_name("asked").read_text().splitlines()) == 1


def test_listing_reading_and_writing_follow_gdals_spelling_of_the_settings(bucket, scene, monkeypatch):
    bucket.mkdir("paid")
    endpoint = s3_options()["endpoint_url"].removeprefix("http://")
    for key in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(key)
    with rasterio.Env(AWS_S3_ENDPOINT=endpoint, AWS_HTTPS="off", AWS_VIRTUAL_HOSTING="false"):
        for action in (lambda: ts.open_scene("s3://paid/in/"), lambda: Folder("s3://paid").put("a", b"")):
            with pytest.raises(ts.TilestreamError, match=f"{endpoint} answered 403"):
                action()
        monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
        Folder.at("/vsis3/paid/in").put("scene.tif", scene.read_bytes())
        result = ts.Pipeline([ts.Calc(expression="band1")]).run("s3://paid/in", "s3://paid/out.zarr", report=False)
        np.testing.assert_array_equal(result["calc"].values[IMAGE > 0], IMAGE[IMAGE > 0])


def test_a_folder_of_geoparquet_in_a_bucket_is_a_mask(bucket, scene, tmp_path):
    for part in range(2):
        box = shapely.box(500_000 + 100 * part, 4_099_900, 500_050 + 100 * part, 4_100_000)
        geopandas.GeoDataFrame(geometry=[box], crs=32633).to_parquet(tmp_path / f"part-{part}.parquet")
    mask = upload(bucket, tmp_path, "data/areas.parquet")
    assert ts.open_scene(scene, mask=mask, nodata="none")["valid"].values.sum() == 100
