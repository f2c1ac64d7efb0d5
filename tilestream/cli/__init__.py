"""The `tilestream` command. A subcommand is imported only when it is run, so that `--help` is instant."""

import gc
import os
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from tilestream.cli.help import Help
from tilestream.cli.terminal import plain
from tilestream.errors import TilestreamError, TilestreamWarning, flag_text
from tilestream.steps import PYTHON_ONLY, STEPS
from tilestream.version import __version__

METHODS = {kind: line for kind, line in STEPS.items() if kind not in PYTHON_ONLY}
COMMANDS = {
    "demo": "Make a synthetic scene, and run every step on it.",
    "run": "Run a YAML config or a named preset.",
    "batch": "Run a config on many scenes, one output each.",
    "info": "Show how a scene is understood, and its tile plan.",
    "view": "Show a result over its scene, as a map in the browser.",
    "report": "Write a result's HTML page.",
    "export": "Write a result as GeoTIFF, PNG, CSV, GeoJSON or GeoParquet.",
    "evaluate": "Score a result against a reference.",
}
"""Each is the attribute `command` of the module of its name."""
GROUPS = {
    "Start here": ("demo", "info"),
    "Map water and land cover": ("water", "coast", "classify", "cluster", "threshold"),
    "Find objects and lines": ("objects", "segments", "urban"),
    "Compute, clean and measure": ("mosaic", "calc", "relabel", "smooth", "regions", "zonal"),
    "Run several steps": ("run", "batch"),
    "See and use a result": ("view", "report", "export", "evaluate"),
}
"""For `--help`. A step that is in none is listed after them."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*METHODS, *COMMANDS]

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name in STEPS:
            return import_module(f"{__name__}.methods").method_command(name)
        return import_module(f"{__name__}.{name}").command if name in COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if {"-h", "--help"} & set(args[1:]) and (saved := Help.saved(args[0])):
            return args[0], saved, ["--help"]
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        lines = METHODS | COMMANDS
        width = max(map(len, lines))
        for title, names in (GROUPS | {"Other steps": tuple(METHODS)}).items():
            if rows := [(name.ljust(width), lines.pop(name)) for name in names if name in lines]:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", TilestreamWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except TilestreamError as error:
            click.echo(f"Error: {plain(error.message)}", err=True)
            ctx.exit(2)
        except KeyboardInterrupt as interrupt:
            click.echo(" ".join(["Stopped.", *getattr(interrupt, "__notes__", [])]), err=True)
            ctx.exit(130)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {plain(flag_text(message))}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="tilestream")
def cli() -> None:
    """Segment remote-sensing rasters of any size, with no seams and in bounded memory."""


def main() -> None:
    # dask does the parallel work. BLAS threads would only compete with it, and take memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Imports make many objects that are never freed. Searching them for cycles would take a fifth of a short run.
    gc.set_threshold(100_000)
    try:
        cli(prog_name="tilestream", windows_expand_args=False)  # It would take scene[1].tif for scene1.tif.
    finally:
        gc.freeze()
