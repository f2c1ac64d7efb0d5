"""`tilestream demo`."""

from pathlib import Path
from typing import Any

import click

from tilestream.cli.flags import flags
from tilestream.cli.launching import compile_notice, start, verbosity_flags
from tilestream.demo.files import is_own, write_scene
from tilestream.demo.tour import tour
from tilestream.engine.resources import Running
from tilestream.errors import TilestreamError


def _demo(folder: Path, size: int, overwrite: bool, **values: Any) -> None:
    folder = folder.expanduser()
    scene, truth, output = folder / "scene.tif", folder / "truth.tif", folder / "result.zarr"
    for path in (scene, truth):
        if path.exists() and not is_own(path):
            raise TilestreamError(f"{path} is not the demo's own, so it is left alone. Choose another folder.")
    if output.exists() and not overwrite:
        raise TilestreamError(f"{output} exists already. Give --overwrite to replace it.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with compile_notice(values["quiet"]):
            write_scene(scene, truth, size, progress=not values["quiet"])
    except OSError as error:
        raise TilestreamError(f"Cannot write to {folder}: {error.strerror or error}.") from None
    start(tour(), (str(scene),), output=str(output), overwrite=overwrite, **values)


command = click.Command(
    "demo",
    callback=_demo,
    params=[
        click.Argument(["folder"], type=click.Path(path_type=Path), default="demo"),
        click.Option(
            ["--size"], type=click.IntRange(256, 10**6), default=1536, show_default=True, help="The side in pixels."
        ),
        *flags(Running, only=("tile", "memory", "workers", "scheduler")),
        click.Option(["--overwrite"], is_flag=True, help="Replace an earlier demo."),
        *verbosity_flags(),
    ],
    help="Make a synthetic scene with its ground truth in FOLDER, and run every step on it.",
)
