"""`tilestream report`."""

from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.terminal import plain
from tilestream.engine.resources import Running
from tilestream.reading.options import Reading
from tilestream.reading.sources import as_scene
from tilestream.report.views import page
from tilestream.writing.destination import locate
from tilestream.writing.installing import new_file
from tilestream.writing.readback import Stored


@click.command(
    "report",
    params=[
        *flags(Reading, only=("nodata", "band_names", "variable", "time")),
        *flags(Running, only=("memory", "workers")),
    ],
)
@click.argument("result", metavar="OUT.zarr")
@click.argument("scenes", metavar="[SCENE]...", nargs=-1)
@click.option("--output", "-o", metavar="FILE.html", help="Where to write it. By default OUT.html.")
@click.option("--overwrite", is_flag=True, help="Replace a file that is no tilestream report.")
@click.option("--quiet", "-q", is_flag=True, help="Print nothing but warnings and errors.")
def command(
    result: str, scenes: tuple[str, ...], output: str | None, overwrite: bool, quiet: bool, **values: Any
) -> None:
    """Write a result's report: one HTML page that works offline.

    Give SCENE to show it under a result that was made with --no-report, or to show other imagery of the same area.
    """
    with naming_flags():
        reading, running = Reading(**typed(values, Reading.model_fields)), Running(progress=not quiet, **typed(values))
    stored = Stored.open_part(result)[0]
    target = locate(output) if output else stored.beside(".html")
    is_report = (
        target.name.endswith(".html")
        and not target.names()
        and b"Made with tilestream" in (target.parent.get(target.name) or b"")
    )
    scene = as_scene(list(scenes), reading) if scenes else None
    with new_file(target, overwrite or is_report, [stored.store.url, *(scene.origins if scene else ())]) as draft:
        draft.write_text(page(stored, running, scene), encoding="utf-8")
    if not quiet:
        click.echo(plain(target.url))
