"""FOLDER [FORMAT]...: replace a result on disks of ever more room. Run it in a mount namespace of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import tilestream as ts
from tests.scenes import speckle, write_raster
from tests.writing.test_installing import NEW, OLD, contents

SIZES = 16
folder = Path(sys.argv[1])
scene = write_raster(folder / "scene.tif", np.kron(speckle((44, 44)), np.ones((12, 12), "uint8")))
for pipeline, name in ((OLD, "old"), (NEW, "new")):
    pipeline.run(scene, folder / f"{name}.zarr", report=False)
(disk := folder / "disk").mkdir()


def running(name, **options):
    return lambda pipeline, place: pipeline.run(scene, place / name, overwrite=True, **options)


def exporting(name):
    return lambda pipeline, place: ts.export(
        folder / ("old.zarr" if pipeline is OLD else "new.zarr") / "regions", place / name, overwrite=True
    )


WRITERS = {
    "zarr": running("out.zarr", vectors="geojson,parquet"),
    "partitioned": running("out.zarr", vectors=(), partitioned=True, zarr_format=3, report=False),
    "geotiff": running("out.tif", vectors=(), report=False),
    **{
        suffix: exporting(f"out.{suffix}")
        for suffix in ("tif", "png", "csv", "geojson", "parquet", "gpkg", "shp", "fgb")
    },
}


def whole_with(room, write, old, new):
    """Whether the new result was written with so many bytes free. If not, the old one must be as it was."""
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20M", "none", disk], check=True)
    shutil.copytree(old, disk, dirs_exist_ok=True)
    (disk / "filler.partial").write_bytes(bytes(shutil.disk_usage(disk).free - room))
    try:
        write(NEW, disk)
        written = True
    except ts.TilestreamError:
        written = False
    assert contents(disk) == contents(new if written else old), (old, room)
    if not written:
        (disk / "filler.partial").unlink()
        write(NEW, disk)
        assert contents(disk) == contents(new), (old, room)
    subprocess.run(["umount", disk], check=True)
    return written


for form in sys.argv[2:] or WRITERS:
    write = WRITERS[form]
    old, new = folder / form / "old", folder / form / "new"
    write(OLD, old)
    write(NEW, new)
    enough = 4096
    while not whole_with(enough, write, old, new):
        enough *= 2
    rooms = np.unique(np.linspace(0, enough // 4096, SIZES).astype(int)) * 4096
    outcomes = [whole_with(int(room), write, old, new) for room in rooms]
    print(form, outcomes, flush=True)
    assert set(outcomes) == {False, True}
