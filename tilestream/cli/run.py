"""`tilestream run`."""

from typing import Any

import click

from tilestream.cli.flags import flags
from tilestream.cli.launching import output_flags, run_flags, start
from tilestream.pipeline.config import presets, read_config
from tilestream.reading.options import BandChoice


def _run(config: str, **values: Any) -> None:
    start(read_config(config), **values)


command = click.Command(
    "run",
    callback=_run,
    params=[
        click.Argument(["config"]),
        click.Argument(["scenes"], metavar="[SCENE]...", nargs=-1),
        *output_flags(),
        *flags(BandChoice),
        *run_flags(),
    ],
    help="Run the steps of a YAML config. Flags override its values.\n\n"
    f"CONFIG is a file or a preset: {', '.join(presets())}.",
)
