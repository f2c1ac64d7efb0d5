"""Configs: a pipeline's steps and options in YAML, in a file or as a named preset."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tilestream.errors import TilestreamError, listing, suggestion
from tilestream.options.parameters import ParameterError
from tilestream.pipeline.document import Section, read_document
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request, with_parameters
from tilestream.pipeline.schedule import array_names, check_names
from tilestream.steps import STEPS, named_step
from tilestream.steps.shared.base import Model, Step, load_model
from tilestream.steps.shared.inputs import parse_within
from tilestream.storage.paths import local_path, matching, plain_path, system_path

_KEYS = ("steps", "input", "output", "band", "bands", *RunOptions.model_fields)


def presets() -> dict[str, Path]:
    """The preset configs: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {file.stem: file for file in map(Path, matching(str(folder / "*.yaml")))}


def read_config(name: str | os.PathLike[str]) -> Request:
    path = Path(system_path(local_path(os.fspath(name))))
    if not path.is_file():
        preset = presets().get(os.fspath(name).removesuffix(".yaml"))
        if preset is None and name in STEPS:
            return Request([named_step(str(name))()])
        if preset is None:
            raise TilestreamError(f"There is no config file or preset '{name}'. The presets are: {listing(presets())}.")
        path = preset
    return _Config(path.absolute()).request()


class _Config:
    def __init__(self, path: Path) -> None:
        self.path = path

    def request(self) -> Request:
        document = read_document(self.path)
        if not isinstance(document, Section):
            raise TilestreamError(f"{self.path.name} is no config: it should hold 'steps:' and a list of steps.")
        with self._lines(document, 1):
            values = _keyed(document)
            for key in values.keys() - set(_KEYS):
                advice = "Put it in the list under 'steps:'." if key in STEPS else suggestion(key, _KEYS)
                raise ParameterError(key, f"no such key. {advice}")
            entries = values.pop("steps", None)
            if not entries or not isinstance(entries, list):
                raise ParameterError("steps", "should be a list, with a line such as '- threshold: {classes: 4}'.")
        stages: list[Step | Model] = []
        for entry in entries:
            stages.append(self._stage(entry, document.lines["steps"], stages))
        with self._lines(document, 1):
            check_names(stages)
            values |= {
                key: self._paths(key, values[key])
                for key in values.keys() & {"input", "output", "mask", "like", "scratch"}
            }
            return Request(stages).updated(values.pop("input", None), **values)

    def _stage(self, entry: Any, line: int, earlier: list[Step | Model]) -> Step | Model:
        with self._lines(entry, line):
            if isinstance(entry, str):
                return named_step(entry)()
            if not isinstance(entry, Section) or len(entry) != 1:
                raise TilestreamError("A step is its name and a colon, with its parameters indented beneath it.")
            ((kind, given),) = entry.items()
            step = named_step(kind)
            if not isinstance(given, Section | None):
                raise TilestreamError(f"The parameters of {kind} should be 'key: value' pairs.")
        with self._lines(given, entry.lines[kind]):
            values = _keyed(given or {})
            arrays = {name for stage in earlier for name in array_names(stage)}
            if isinstance(values.get("within"), str) and parse_within(values["within"])[0] not in arrays:
                beside = self._paths("within", values["within"])
                values["within"] = beside if Path(parse_within(beside)[0]).exists() else values["within"]
            for key in values.keys() & step.locations:
                values[key] = self._auxiliary(key, values[key], arrays)
            if "model" in values:
                return fitted(kind, self._paths("model", values.pop("model")), values)
            return step(**values)

    def _auxiliary(self, key: str, value: Any, arrays: set[str]) -> Any:
        """Resolve one or several auxiliary inputs, each an earlier array or a path."""
        if isinstance(value, dict):
            return {name: self._auxiliary(key, one, arrays) for name, one in value.items()}
        if isinstance(value, list):
            return [self._auxiliary(key, one, arrays) for one in value]
        path = self._paths(key, value)
        return value if value in arrays or (value.isidentifier() and not Path(path).exists()) else path

    def _paths(self, key: str, value: Any) -> Any:
        """Paths in a config are relative to it."""
        if key == "input" and isinstance(value, list):
            return [self._paths("input ", one) for one in value]
        if not isinstance(value, str):
            raise ParameterError(key.strip(), "should be a path.")
        return value if "://" in value else plain_path(str(self.path.parent / local_path(value)))

    @contextmanager
    def _lines(self, section: Any, line: int) -> Iterator[None]:
        """Say where in the file an error lies."""
        lines = _keyed(section.lines) if isinstance(section, Section) else {}
        try:
            yield
        except TilestreamError as error:
            line = lines.get(getattr(error, "key", None) or "", min(lines.values(), default=line))
            raise TilestreamError(f"{self.path.name}, line {line}: {error.message}") from None


def _keyed(section: dict[str, Any]) -> dict[str, Any]:
    """Keys may be spelled as the flags are, with hyphens. One with no value keeps its default."""
    return {key.replace("-", "_"): value for key, value in section.items() if value is not None}


def fitted(kind: str, path: str, values: dict[str, Any]) -> Step | Model:
    """A saved model, with new values for the parameters that do not affect its fit."""
    model = load_model(path)
    if model.step.kind != kind:
        raise ParameterError("model", f"{Path(path).name} is a model of {model.step.kind}, not of {kind}.")
    changed = with_parameters(
        model, **{"band": None, "bands": None} | values if values.keys() & {"band", "bands"} else values
    )
    for key in model.step.spelled(values).keys() - model.adjustable:
        raise ParameterError(key, "the saved model has settled this. Leave it out, or fit again.")
    return changed
