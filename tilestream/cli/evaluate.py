"""`tilestream evaluate`."""

import json
from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.launching import verbosity_flags
from tilestream.cli.terminal import show_facts, show_table
from tilestream.engine.resources import Running
from tilestream.evaluation.comparing import Comparing, evaluate

MAX_COLUMNS = 16
_TITLES = {"f1": "F1", "iou": "IoU", "ami": "AMI", "type_i": "type I error", "type_ii": "type II error"}


@click.command("evaluate", params=[*flags(Comparing), *flags(Running, skip={"progress"}), *verbosity_flags()])
@click.argument("result")
@click.argument("reference")
def command(result: str, reference: str, as_json: bool, quiet: bool, **values: Any) -> None:
    """Score RESULT, such as OUT.zarr/water, against a REFERENCE raster or vector file.

    A reference on another grid is resampled to the result's. Nodata in either is left out.
    """
    with naming_flags():
        scores = evaluate(result, reference, progress=not quiet, **typed(values))
    if as_json:
        click.echo(json.dumps(scores, indent=2))
        return
    kind, each, confusion = scores.pop("kind"), scores.pop("classes", None), scores.pop("confusion", None)
    show_facts(f"Compared as {kind}", {_TITLES.get(key, key): _shown(value) for key, value in scores.items()})
    if each:
        heads = [_TITLES.get(key, key) for key in next(iter(each.values()))]
        show_table("Each class", heads, {label: map(_shown, one.values()) for label, one in each.items()})
    if confusion and len(confusion["result"]) <= MAX_COLUMNS:
        rows = dict(zip(confusion["reference"], confusion["counts"], strict=True))
        show_table("Pixels: the reference down, the result across", confusion["result"], rows)


def _shown(value: float) -> str:
    return f"{value:.4f}" if isinstance(value, float) else f"{value:,}"
