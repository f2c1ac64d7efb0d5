"""What the commands that run steps share: their flags, and how a run is started and reported."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click
from numba.core import event

from tilestream.cli.flags import Flag, flags, naming_flags, typed
from tilestream.cli.terminal import plain, show_facts
from tilestream.pipeline.execution import dry_run_plan, execute
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request
from tilestream.storage.folder import Folder
from tilestream.storage.paths import local_path
from tilestream.writing.destination import sidecar
from tilestream.writing.installing import GEOTIFFS


def run_flags() -> list[click.Parameter]:
    return [*flags(RunOptions, skip={"progress", "scratch"}), *verbosity_flags()]


def verbosity_flags() -> list[click.Parameter]:
    return [
        Flag(["--json", "as_json"], is_flag=True, heading="Running", help="Print the summary as JSON."),
        Flag(["--quiet", "-q"], is_flag=True, heading="Running", help="Print nothing but warnings and errors."),
    ]


def output_flags() -> list[click.Parameter]:
    return [
        Flag(
            ["--output", "-o"],
            metavar="OUT.zarr",
            heading="Output",
            help="The result: a path or s3:// address. OUT.tif gives a GeoTIFF.",
        ),
        Flag(
            ["--dry-run"],
            is_flag=True,
            heading="Running",
            help="Print the passes, tiles and projected memory, and stop.",
        ),
    ]


def with_flags(request: Request, scenes: tuple[str, ...], quiet: bool, values: dict[str, Any]) -> Request:
    with naming_flags():
        return request.updated(list(scenes) or None, progress=not quiet, **typed(values))


def start(
    request: Request, scenes: tuple[str, ...], as_json: bool, quiet: bool, dry_run: bool = False, **values: Any
) -> dict[str, Any] | None:
    """Run a request under the flags, and return its record."""
    request = with_flags(request, scenes, quiet, values)
    if dry_run:
        _show_plan(dry_run_plan(request), as_json)
        return None
    with resumable(quiet):
        record = execute(request)
    if as_json:
        steps = [{key: value for key, value in entry.items() if key != "model"} for entry in record["steps"]]
        click.echo(json.dumps(record | {"steps": steps}, indent=2))
    elif not quiet:
        _show_record(record, str(request.output))
    return record


@contextmanager
def resumable(quiet: bool) -> Iterator[None]:
    try:
        with compile_notice(quiet):
            yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("Finished tiles are kept: run the same command to resume.")
        raise


class _CompileNotice(event.Listener):
    due = True

    def on_start(self, _: event.Event) -> None:
        if self.due:
            _CompileNotice.due = False
            click.echo("Compiling for this machine, which later runs skip.", err=True)

    def on_end(self, _: event.Event) -> None:
        pass


def compile_notice(quiet: bool) -> Any:
    return nullcontext() if quiet else event.install_listener("numba:compile", _CompileNotice())


def _show_plan(plan: dict[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(plan, indent=2))
        return
    show_facts("Plan", plan["plan"])
    show_facts("Passes", {str(number): title for number, title in enumerate(plan["passes"], 1)})


def _show_record(record: dict[str, Any], output: str) -> None:
    for entry in record["steps"]:
        title = ": ".join(filter(None, (entry["kind"], entry["parameters"]["name"])))
        show_facts(title, {key.replace("_", " "): value for key, value in entry["summary"].items()})
    given = Folder(local_path(output).rstrip("/\\"))
    geotiff = given.name.lower().endswith(GEOTIFFS)
    # GDAL opens one array of a store, so those are the paths to show.
    paths = [given / name for entry in record["steps"] for name in entry["arrays"] if not geotiff]
    click.secho(f"Wrote in {record['run']['seconds']:.1f} s", bold=True)
    for path in (*paths, *(sidecar(given, suffix) for suffix in record["sidecars"])):
        click.echo(f"  {plain(path.url.removeprefix(os.curdir + os.sep))}")
