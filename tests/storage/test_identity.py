"""No route to an input lets an output replace it, and a finished result outlasts a power cut."""

import os
import zipfile
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import tilestream as ts
from tests.scenes import UTM, command, speckle, stored, write_raster
from tilestream.reading.fingerprint import fingerprint
from tilestream.reading.sources import as_scene
from tilestream.storage.identity import overlap, stored_at
from tilestream.storage.paths import WINDOWS
from tilestream.writing.destination import Destination

QUICK = ("--classes", 2, "--no-report", "--quiet")


def vrt(path, source):
    place = ",".join(map(str, UTM["transform"].to_gdal()))
    path.write_text(
        f'<VRTDataset rasterXSize="50" rasterYSize="40"><SRS>{UTM["crs"]}</SRS><GeoTransform>{place}</GeoTransform>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename relativeToVRT="1">{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return path


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("/vsis3_streaming/b/k.tif", "s3://b/k.tif"),
        ("/vsizip//vsicurl/https://host/a.zip/in/b.tif", "https://host/a.zip"),
        ("/vsizip/vsis3/b/a.ZIP/b.tif", "s3://b/a.ZIP"),
        ("/vsitar/{/data/a.bin}/b.tif", "/data/a.bin"),
        ("/vsisubfile/0_99,/data/a.tif", "/data/a.tif"),
        ("/vsicurl?max_retry=1&url=https%3A%2F%2Fhost%2Fa.tif", "https://host/a.tif"),
        ("zip:///data/a.zip!b.tif", "/data/a.zip"),
        ("zip+s3://b/a.zip!b.tif", "s3://b/a.zip"),
        ("vrt:///data/a.tif?bands=1", "/data/a.tif"),
        ('NETCDF:"/vsis3/b/a.nc":nir', "s3://b/a.nc"),
        ("NETCDF:/data/a.nc:nir", "/data/a.nc"),
        ("GTIFF_DIR:2:/data/a.tif", "/data/a.tif"),
    ],
)
def test_gdals_names_lead_to_the_file_that_is_stored(name, file):
    assert stored_at(name) == file


def test_an_object_is_known_by_each_of_its_addresses():
    same = ["/vsis3/b.c/in//a b.tif", "https://b.c.s3.example/in/a%20b.tif?sign=1", "http://host:9/b.c/in/a%20b.tif"]
    assert all(overlap("s3://b.c/in/a b.tif", one) and overlap(one, "s3://b.c/in") for one in same)
    assert not any(overlap("s3://b.c/in/a b.tiff", one) or overlap(one, "s3://b.c/i") for one in same)


def routes(scene):
    folder = scene.parent
    link = "." if WINDOWS else "link"  # There only an administrator may make one.
    if not WINDOWS:
        (folder / link).symlink_to(folder)
    (folder / "hard.tif").hardlink_to(scene)
    with rasterio.open(scene) as file, WarpedVRT(file) as warped:
        rasterio.shutil.copy(warped, folder / "warped.vrt", driver="VRT")
    deep = vrt(folder / "c.vrt", vrt(folder / "b.xml", vrt(folder / "a.vrt", f"./{link}//scene.tif").name).name)
    spelled = [f"GTIFF_DIR:1:{scene}", f"vrt://{scene}?bands=1", f"/vsisubfile/0,{scene}"]
    inner = [vrt(folder / f"{number}.vrt", name) for number, name in enumerate(spelled)]
    return [folder / link / "scene.tif", folder / "hard.tif", folder / "warped.vrt", deep, *spelled, *inner]


def test_an_input_is_neither_replaced_nor_changed_unseen_by_any_route(tmp_path):
    scene = write_raster(tmp_path / "scene.tif", speckle())
    before, sources = scene.read_bytes(), routes(scene)
    for source in sources:
        result = command("threshold", source, "-o", scene, "--overwrite", *QUICK)
        assert (result.exit_code, "would overwrite the input" in result.stderr) == (2, True), source
    assert scene.read_bytes() == before
    prints = [fingerprint(as_scene(source)) for source in sources]
    os.utime(scene, (1, 1))
    assert not set(prints) & {fingerprint(as_scene(source)) for source in sources}


def test_a_changed_archive_is_noticed(tmp_path):
    prints = set()
    for seed in range(2):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(write_raster(tmp_path / "scene.tif", speckle(seed=seed)), "scene.tif")
        os.utime(tmp_path / "a.zip", (seed + 1, seed + 1))
        prints.add(fingerprint(as_scene(f"/vsizip/{tmp_path}/a.zip/scene.tif")))
    assert len(prints) == 2


def test_an_export_never_writes_into_the_result_that_it_reads(tmp_path, out):
    command("threshold", write_raster(tmp_path / "scene.tif", speckle()), "-o", out, *QUICK)
    with pytest.raises(ts.TilestreamError, match="would overwrite the input"):
        ts.export(out, out / "classes" / "copy.tif", overwrite=True)


@pytest.mark.parametrize("route", ["run", "export"])
def test_a_geotiffs_companions_come_and_go_with_it(tmp_path, out, route):
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +datum=WGS84"
    target = tmp_path / "made" / "out.tif"
    for name, crs in (("a", pole), ("b", UTM["crs"])):
        scene = write_raster(tmp_path / f"{name}.tif", speckle(), crs=crs)
        command("threshold", scene, "-o", target if route == "run" else out, "--overwrite", *QUICK)
        if route == "export":
            ts.export(out, target, overwrite=True)
        with rasterio.open(scene) as given, rasterio.open(target) as made:
            assert made.crs.to_dict() == given.crs.to_dict()
        assert sorted(file.name for file in target.parent.iterdir()) == ["out.tif", "out.tif.aux.xml"]
        for end in ("ovr", "OVR"):
            write_raster(target.with_name(f"out.tif.{end}"), speckle((20, 25)))


def test_every_file_is_flushed_before_the_record_is_written(tmp_path, out, monkeypatch):
    early, late = set(), set()
    monkeypatch.setattr(
        os, "fsync", lambda one: (late if (out / ".zattrs").exists() else early).add(os.fstat(one).st_ino)
    )
    command("regions", write_raster(tmp_path / "scene.tif", speckle() // 60), "-o", out, "--tile", 16, "--no-report")
    paths = [out, out.with_suffix(".gpkg"), *(path for path in out.rglob("*") if path != out / ".zattrs")]
    assert {path.stat().st_ino for path in paths if path.is_file() or not WINDOWS} <= early
    assert (out / ".zattrs").stat().st_ino in early
    assert WINDOWS or out.stat().st_ino in late  # Windows cannot flush a folder.


def test_chunks_that_a_power_cut_emptied_are_made_again(tmp_path, out, monkeypatch):
    job = "threshold", write_raster(tmp_path / "scene.tif", speckle()), "--tile", 16, *QUICK
    with monkeypatch.context() as patch:
        patch.setattr(Destination, "commit", Mock(side_effect=SystemError))
        with pytest.raises(SystemError):
            command(*job, "-o", out)
    Path(out, "classes", "1.1").write_bytes(b"")
    assert "power cut" in command(*job, "-o", out).stderr
    command(*job, "-o", tmp_path / "whole.zarr")
    np.testing.assert_array_equal(*(stored(store).arrays["classes"] for store in (out, tmp_path / "whole.zarr")))
