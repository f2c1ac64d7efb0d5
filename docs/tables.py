"""Rewrite the tables of parameters, the API page and the saved --help from the declarations: python -m docs.tables"""

import inspect
import json
import re
from pathlib import Path
from types import FunctionType

import tilestream as ts
from tilestream.cli import cli
from tilestream.cli.help import SAVED, described
from tilestream.engine.resources import Running
from tilestream.evaluation.comparing import Comparing
from tilestream.messages.wording import brief
from tilestream.pipeline.batch import Batch
from tilestream.pipeline.options import Writing
from tilestream.pipeline.result import Result
from tilestream.reading.options import BandChoice, Reading
from tilestream.steps import STEPS, step_class
from tilestream.steps.shared.base import Model, Step

DOCS = Path(__file__).parent
PLACE = re.compile(r"<!-- parameters -->.*?<!-- /parameters -->", re.S)


def without(declared, inherited):
    return {key: field for key, field in declared.model_fields.items() if key not in inherited.model_fields}


FIELDS = {kind: without(step_class(kind), Step) for kind in STEPS} | {
    "inputs": BandChoice.model_fields | Reading.model_fields,
    "output": Writing.model_fields,
    "pipelines": without(Step, BandChoice),
    "scaling": Running.model_fields,
    "results": Comparing.model_fields,
}


def api():
    """Each public call, with its own arguments and its docstring."""
    calls = {"Step.fit": Step.fit, "Model.apply": Model.apply, "Model.save": Model.save, "Pipeline": ts.Pipeline}
    calls |= {f"Pipeline.{name}": getattr(ts.Pipeline, name) for name in vars(ts.Pipeline) if name[0] != "_"}
    calls |= {f"result.{name}": getattr(Result, name) for name in ("table", "plot", "summary", "models")}
    calls |= {"batch.table": Batch.table}
    calls |= {name: getattr(ts, name) for name in ts.__all__ if inspect.isfunction(getattr(ts, name))}
    lines = [
        "# API",
        "",
        "Made from the docstrings by `python -m docs.tables`. [Python](python.md) shows them in use.",
        "",
    ]
    lines += ["| step | does |", "|---|---|"]
    lines += [
        f"| [`{kind.title()}`]({kind}.md) | {inspect.getdoc(step_class(kind)).splitlines()[0]} |" for kind in STEPS
    ]
    for name, call in calls.items():
        lines += ["", f"### `{name}{arguments(call)}`", "", inspect.getdoc(call)]
    return "\n".join(lines) + "\n"


def arguments(call):
    """As they are written, without types, and with `**options` not spelled out."""
    if isinstance(call, property):
        return ""
    function = call.__init__ if isinstance(call, type) else getattr(call, "__func__", call)
    written = FunctionType(function.__code__, {}, None, function.__defaults__, function.__closure__)
    written.__kwdefaults__ = function.__kwdefaults__
    return re.sub(r"^\((self|cls)(, )?", "(", str(inspect.signature(written)))


def saved_help():
    document = described({name: cli.get_command(None, name) for name in cli.list_commands(None)})
    # A line for each option and each command.
    parts = {
        key: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for key, part in document.items()
    }
    return "{\n" + ",\n".join(f'"{key}": {{\n{part}\n}}' for key, part in parts.items()) + "\n}\n"


def refreshed(page):
    rows = ["| key | default | meaning |", "|---|---|---|"]
    for key, field in FIELDS[page].items():
        default = "needed" if field.is_required() else "" if field.default in (None, (), {}) else brief(field.default)
        rows.append(f"| `{key}` | {default} | {field.description} |")
    table = "\n".join(["<!-- parameters -->", *rows, "<!-- /parameters -->"])
    return PLACE.sub(lambda _: table, (DOCS / f"{page}.md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api(), encoding="utf-8")
    SAVED.write_text(saved_help(), encoding="utf-8")
    for page in FIELDS:
        (DOCS / f"{page}.md").write_text(refreshed(page), encoding="utf-8")
