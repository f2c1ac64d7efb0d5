"""A command for each step, made from the step's declaration."""

from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.launching import output_flags, run_flags, start
from tilestream.errors import TilestreamError
from tilestream.options.signatures import HEADING
from tilestream.pipeline.config import fitted
from tilestream.pipeline.request import Request
from tilestream.steps import named_step
from tilestream.steps.shared.base import Step, parse_model
from tilestream.writing.destination import locate


def method_command(kind: str) -> click.Command:
    step = named_step(kind)

    def callback(model: str | None, save_model: str | None, **values: Any) -> None:
        given = typed(values, [*step.model_fields, *step.former_names()])
        with naming_flags():
            stage = fitted(kind, model, given) if model else step(**given)
        if save_model and locate(save_model).exists():
            _check_replaceable(save_model, values["overwrite"])
        record = start(Request([stage]), **values)
        if save_model and record:
            parse_model(record["steps"][0]["model"]).save(save_model)

    parameters = [
        click.Argument(["scenes"], metavar="SCENE...", nargs=-1, required=True),
        *flags(step, skip=Step.model_fields),
        *output_flags(),
        *flags(step, only=Step.model_fields, skip={"source"}),
        click.Option(["--model"], metavar="FILE.json", help="Apply a saved model instead of fitting one."),
        click.Option(["--save-model"], metavar="FILE.json", help="Save the fitted model, to apply it to other scenes."),
        *run_flags(),
    ]
    scenes = "SCENE is a raster file or URL, a product's folder, or several files that are bands or parts of a mosaic."
    if any(one.metavar == "LENGTH" or "AREA" in (one.metavar or "") for one in parameters):
        scenes += "\n\nWrite a LENGTH like 50m or 5px, and an AREA like 1ha, 400m2 or 40px. A bare number is in pixels."
    purpose = step.__doc__.partition(HEADING)[0]
    return click.Command(kind, callback=callback, params=parameters, help=f"{purpose}\n\n{scenes}")


def _check_replaceable(path: str, overwrite: bool | None) -> None:
    if not path.lower().endswith(".json"):
        raise TilestreamError(f"--save-model: {path} exists and is no .json file. Choose another name.")
    if not overwrite:
        raise TilestreamError(f"{path} exists already. Give --overwrite to replace it.")
