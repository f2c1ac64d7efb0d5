"""ARCHIVE.tar.xz: keep what the installed release writes and offers. Run it in a checkout of that release.

The archive holds a synthetic `scene.tif` and, made from it:

| file | holds |
|---|---|
| `result.zarr` | every step, with its GeoPackage |
| `third.zarr` | Zarr's format 3, with partitioned tables |
| `classes.tif` | a run into a GeoTIFF |
| `model.json`, `models/` | the cluster model, and that of every step which can be loaded |
| `interface.json` | the public names with their arguments and defaults, and each command's flags |
"""

import inspect
import json
import sys
import tarfile
import tempfile
from pathlib import Path

import click

import tilestream as ts
from tilestream.cli import cli
from tilestream.demo.files import write_scene


def bright(pixels, valid):
    return pixels[0] > 2000


def steps():
    return [
        ts.Threshold(band="nir", pictures=3),
        ts.Coast(),
        ts.Regions(source="water", background="none", polygons=True),
        ts.Objects(band="nir", min_area=10),
        ts.Cluster(),
        ts.Urban(),
        ts.Water(name="lakes", polygons=True),
        ts.Calc("ndvi"),
        ts.Map(bright, band="nir", dtype="bool"),
        ts.Relabel(source="classes", mapping={0: 0, 1: 1, 2: 1, 3: 2}, names={0: "dark", 1: "grey", 2: "bright"}),
        ts.Smooth(source="relabelled", radius=2, min_area=20),
        ts.Segments(band="nir", size=2000),
        ts.Zonal(zones="segments", band="nir"),
    ]


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return {one.name: [one.kind.name, None if one.default is one.empty else repr(one.default)] for one in found}


def interface():
    calls = {name: getattr(ts, name) for name in ts.__all__ if not name.startswith("Tilestream")}
    calls |= {f"Pipeline.{name}": getattr(ts.Pipeline, name) for name in ("run", "run_batch", "plan", "from_file")}
    calls["Threshold.fit"] = ts.Threshold.fit
    commands = {name: cli.get_command(click.Context(cli), name) for name in cli.list_commands(click.Context(cli))}
    flags = {
        name: sorted(flag for one in command.params for flag in (*one.opts, *one.secondary_opts) if flag[0] == "-")
        for name, command in commands.items()
    }
    return {"names": ts.__all__, "calls": {name: arguments(call) for name, call in calls.items()}, "flags": flags}


def fill(folder):
    scene = folder / "scene.tif"
    write_scene(scene, folder / "truth.tif", 256)
    (folder / "truth.tif").unlink()
    result = ts.Pipeline(steps()).run(scene, folder / "result.zarr", report=False)
    ts.Pipeline(steps()[:3]).run(scene, folder / "third.zarr", zarr_format=3, partitioned=True, report=False)
    ts.Pipeline(steps()[:1]).run(scene, folder / "classes.tif", report=False)
    result.models["clusters"].save(folder / "model.json")
    for name, model in result.models.items():
        if model.step.kind != "map":
            model.save(folder / "models" / f"{name}.json")
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1))
    for note in folder.rglob(".scene"):  # It holds the path of the temporary folder.
        note.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place, tarfile.open(sys.argv[1], "w:xz") as archive:
        fill(Path(place))
        for file in sorted(Path(place).iterdir()):
            archive.add(file, file.name, filter=lambda one: one.replace(uid=0, gid=0, uname="", gname="", deep=False))
