"""`tilestream evaluate`."""

import json
from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.launching import verbosity_flags
from tilestream.cli.terminal import plain, show_facts, show_table
from tilestream.engine.resources import Running
from tilestream.evaluation.comparing import Comparing, evaluate

MAX_COLUMNS = 16
_TITLES = {"f1": "F1", "iou": "IoU", "ami": "AMI", "type_i": "type I error", "type_ii": "type II error"}
_ACCURACIES = {"users_accuracy": "user's", "producers_accuracy": "producer's", "producers_accuracy_by_area": "by area"}
_AREAS = {"mapped_area": "mapped", "corrected_area": "corrected", "area_low": "95% from", "area_high": "to"}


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
    kind, each, confusion, assessment = (
        scores.pop(key, None) for key in ("kind", "classes", "confusion", "assessment")
    )
    show_facts(f"Compared as {kind}", {_TITLES.get(key, key): _shown(value) for key, value in scores.items()})
    if each:
        heads = [_TITLES.get(key, key) for key in next(iter(each.values()))]
        rows = (map(_shown, one.values()) for one in each.values())
        show_table("Each class", heads, dict(zip(confusion["names"], rows, strict=True)))
    if confusion and len(confusion["result"]) <= MAX_COLUMNS:
        counts = dict(zip(confusion["names"], confusion["counts"], strict=True))
        show_table("Pixels: the reference down, the result across", confusion["names" if each else "result"], counts)
    if assessment:
        _show_assessment(assessment)


def _show_assessment(assessment: dict[str, Any]) -> None:
    unit, size = ("ha", 1e4) if assessment["area_unit"] == "m2" else ("pixels", 1)
    rows = {
        row["name"]: [_shown(row[key]) for key in _ACCURACIES] + [f"{row[key] / size:,.2f}" for key in _AREAS]
        for row in assessment["classes"]
    }
    show_table(f"Accuracy, and areas in {unit}", [*_ACCURACIES.values(), *_AREAS.values()], rows)
    overall = (_shown(assessment[f"accuracy_{key}"]) for key in ("by_area", "low", "high"))
    click.echo("  Accuracy by area: {}, 95% from {} to {}.".format(*overall))
    click.echo(click.wrap_text(plain(assessment["condition"]), 110, "  ", "  "))


def _shown(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}" if isinstance(value, float) else f"{value:,}"
