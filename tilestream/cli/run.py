"""`tilestream run`."""

from typing import Any

import click

from tilestream.cli.flags import flags
from tilestream.cli.running import output_flag, run_flags, start
from tilestream.pipeline.config import presets, read_config
from tilestream.pipeline.schedule import check_names
from tilestream.steps.base import Step


def _run(config: str, **values: Any) -> None:
    request = read_config(config)
    check_names(request.stages)
    start(request, **values)


command = click.Command(
    "run",
    callback=_run,
    params=[
        click.Argument(["config"]),
        click.Argument(["scenes"], metavar="[SCENE]...", nargs=-1),
        output_flag(),
        *flags(Step, only=("band", "bands")),
        *run_flags(),
    ],
    help="Run the steps of a YAML config. Flags override its values.\n\n"
    f"CONFIG is a file or a preset: {', '.join(presets())}.",
)
