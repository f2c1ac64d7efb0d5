"""A product in an archive is the product, and unpacking keeps to its limit and its folder."""

import gc
import io
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import zarr

import tilestream as ts
from tests.products import NDWI, first_pixel, landsat_7, sentinel_2
from tests.scenes import command, speckle, write_raster
from tilestream.reading.fingerprint import fingerprint
from tilestream.reading.locating import archives
from tilestream.reading.sources import as_scene


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "deep" / "scratch").mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


@pytest.mark.parametrize("form", ["zip", "tar", "gztar", "xztar"])
@pytest.mark.parametrize("make", [landsat_7, sentinel_2])
def test_an_archive_is_read_as_its_folder(tmp_path, scratch, make, form):
    make(tmp_path / "product")
    archive = shutil.make_archive(tmp_path / "down loads" / "p[1]", form, tmp_path / "product")
    scene = as_scene(archive)
    assert scene.bands == as_scene(tmp_path / "product").bands
    assert bool(list(scratch.iterdir())) == (form.endswith("ztar") or (form, make) == ("tar", sentinel_2))  # long names
    assert fingerprint(scene) == fingerprint(as_scene(archive))
    assert first_pixel(tmp_path / "down loads", "ndwi") == pytest.approx(NDWI)


@pytest.mark.parametrize("spelling", ["/vsizip/{}.zip", "zip://{}.zip", "{}", "{}}}.ZIP"])
def test_a_zip_is_known_however_it_is_named(tmp_path, scratch, spelling):
    archive = shutil.make_archive(tmp_path / "a", "zip", sentinel_2(tmp_path))
    for name in ("a", "a}.ZIP"):
        shutil.copy(archive, tmp_path / name)
    assert first_pixel(spelling.format(tmp_path / "a"), "ndwi") == pytest.approx(NDWI)


def test_what_was_unpacked_goes_with_the_run(tmp_path, scratch, out):
    write_raster(tmp_path / "in" / "wrapped" / "scene.tif", speckle())
    archive = shutil.make_archive(tmp_path / "scene", "gztar", tmp_path / "in")
    assert command("threshold", archive, "-o", out, "--no-report").exit_code == 0
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_zipped_zarr_store_is_read(tmp_path, scratch):
    zarr.create_array(tmp_path / "in" / "scene.zarr", data=speckle())
    np.testing.assert_array_equal(
        ts.open_scene(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"))[0], speckle()
    )


def test_members_that_lead_out_of_the_folder_are_not_unpacked(tmp_path, scratch):
    content = write_raster(tmp_path / "scene.tif", speckle()).read_bytes()
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as tar:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        tar.addfile(link)
        for name in ("scene.tif", "../stray.tif", "../../stray.tif", f"{tmp_path}/stray.tif", "link/stray.tif"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    scene = ts.open_scene(tmp_path / "a.tgz")
    np.testing.assert_array_equal(scene[0], speckle())
    assert [file.parents[2] for file in tmp_path.rglob("stray.tif")] == [scratch]


def test_an_archive_that_unpacks_beyond_the_limit_is_refused(tmp_path, scratch, monkeypatch):
    monkeypatch.setattr(archives, "MIN_ROOM", 10**5)
    write_raster(tmp_path / "in" / "scene.tif", np.ones((1000, 1000), "uint8"))
    result = command("info", shutil.make_archive(tmp_path / "a", "gztar", tmp_path / "in"))
    assert (result.exit_code, "unpacks to more than" in result.stderr) == (2, True)
    assert not list(scratch.rglob("*.tif"))


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_an_archive_that_is_cut_short_is_refused(tmp_path, scratch, out, form):
    write_raster(tmp_path / "in" / "scene.tif", speckle((200, 200)))
    archive = tmp_path / shutil.make_archive(tmp_path / "a", form, tmp_path / "in")
    archive.write_bytes(archive.read_bytes()[:20_000])
    result = command("threshold", archive, "-o", out)
    assert (result.exit_code, "cut short" in result.stderr) == (2, True)


def test_an_archive_with_no_raster_lists_what_it_holds(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "")
        archive.writestr("__MACOSX/._scene.tif", "")
    with pytest.raises(ts.TilestreamError, match="holds no raster"):
        ts.open_scene(tmp_path / "a.zip")
