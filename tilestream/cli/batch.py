"""`tilestream batch`."""

import json
from typing import Any

import click

from tilestream.cli.flags import flags
from tilestream.cli.launching import resumable, run_flags, with_flags
from tilestream.cli.terminal import plain, show_facts
from tilestream.errors import flag_text
from tilestream.pipeline.batch import expanded, run_batch
from tilestream.pipeline.config import read_config
from tilestream.reading.options import BandChoice


def _batch(config: str, scenes: tuple[str, ...], as_json: bool, quiet: bool, refresh: bool, **values: Any) -> None:
    request, items = with_flags(read_config(config), (), quiet, values), []
    scenes = tuple(one for scene in scenes for one in expanded(scene))
    with resumable(quiet):
        for item in run_batch(request, scenes, refresh, flag_text):
            items.append(item)
            if not quiet and not as_json:
                count = f"{len(items)}" if any(one.time for one in items) else f"{len(items)}/{len(scenes)}"
                click.echo(plain(f"{count} {item.name}: {'failed' if item.error else item.output}"))
    if as_json:
        keys = ["name", "output", "error", *["time", "summary"] * any(item.time for item in items)]
        click.echo(json.dumps([{key: getattr(item, key) for key in keys} for item in items], indent=2))
    if failures := {item.name: item.error for item in items if item.error}:
        show_facts(f"{len(failures)} of {len(items)} scenes failed", failures, err=True)
        raise click.exceptions.Exit(2)


command = click.Command(
    "batch",
    callback=_batch,
    params=[
        click.Argument(["config"]),
        click.Argument(["scenes"], metavar="SCENE...", nargs=-1, required=True),
        click.Option(["--output", "-o"], metavar="FOLDER", help="Where to put each scene's NAME.zarr."),
        click.Option(["--refresh"], is_flag=True, help="Replace the results that are out of date, and no others."),
        *flags(BandChoice),
        *run_flags(),
    ],
    help="Run a config, a preset or a method with its defaults on each SCENE, a file or a product's folder.\n\n"
    "It continues after a scene fails, and lists the failures at the end. Run again, it skips finished results and "
    "reports outdated ones. A time series gives a result for each date, and their summaries in FOLDER/summaries.csv.",
)
