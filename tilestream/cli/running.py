"""What the method commands and `run` share: their flags, and how a run is started and told of."""

import json
from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.terminal import plain, show_facts
from tilestream.pipeline.execution import execute
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request


def run_flags() -> list[click.Parameter]:
    return [
        *flags(RunOptions, skip={"progress", "scratch"}),
        click.Option(["--json", "as_json"], is_flag=True, help="Print the summary as JSON."),
        click.Option(["--quiet", "-q"], is_flag=True, help="Print nothing but warnings and errors."),
    ]


def output_flag() -> click.Option:
    return click.Option(["--output", "-o"], metavar="OUT.zarr", help="The result: a path, or an s3:// address.")


def start(request: Request, scenes: tuple[str, ...], as_json: bool, quiet: bool, **values: Any) -> dict[str, Any]:
    with naming_flags():
        request = request.updated(list(scenes) or None, progress=not quiet, **typed(values))
    try:
        record = execute(request)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("Finished tiles are kept: run the same command to resume.")
        raise
    if as_json:
        steps = [{key: value for key, value in entry.items() if key != "model"} for entry in record["steps"]]
        click.echo(json.dumps(record | {"steps": steps}, indent=2))
    elif not quiet:
        show_record(record, str(request.output))
    return record


def show_record(record: dict[str, Any], output: str) -> None:
    for entry in record["steps"]:
        show_facts(entry["kind"], entry["summary"])
    output = output.rstrip("/\\")
    stem = output[:-5] if output.lower().endswith(".zarr") else output
    # GDAL opens one array of a store, so those are the paths to show.
    paths = [f"{output}/{name}" for entry in record["steps"] for name in entry["arrays"]]
    click.secho(f"Wrote in {record['run']['seconds']:.1f} s", bold=True)
    for path in (*paths, *(stem + suffix for suffix in record["sidecars"])):
        click.echo(f"  {plain(path)}")
