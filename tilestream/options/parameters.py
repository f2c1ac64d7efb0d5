"""Parameters declared once, for Python, the command line and YAML alike."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeAlias, TypeVar, get_args, get_origin

from pydantic import BeforeValidator, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from tilestream.errors import TilestreamError, suggestion
from tilestream.options.measures import BARE_UNITS, Measure, length
from tilestream.options.signatures import Presented, fields_own_first, short

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.I)


class ParameterError(TilestreamError):
    """An invalid value. It carries its key, so that the message can name a flag or a config line instead."""

    def __init__(self, key: str | None, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.key, self.problem = key, problem

    def __reduce__(self) -> tuple[type, tuple[str | None, str]]:
        return type(self), (self.key, self.problem)


class Parameters(Presented):
    """An immutable set of checked values. Each field gives its type, range, default and help."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    heading: ClassVar[str] = "Options"
    """The heading under which `--help` lists its fields."""

    @classmethod
    def former_names(cls) -> dict[str, str]:
        """Maps the earlier name of each renamed field to its present one. Records and models keep the earlier."""
        return {one.serialization_alias: key for key, one in cls.model_fields.items() if one.serialization_alias}

    @classmethod
    def spelled(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values under the fields' present names."""
        names = cls.former_names()
        for former in (key for key in values if names.get(key) in values):
            raise ParameterError(former, f"this is another name for {names[former]}. Give one of them.")
        return {names.get(key, key): value for key, value in values.items()}

    @field_validator("*", mode="wrap")
    @classmethod
    def _may_have_a_unit(cls, value: Any, check: Callable[[Any], Any], about: ValidationInfo) -> Any:
        bare = bare_unit(cls.model_fields[about.field_name or ""])
        return length(value, bare, check) if bare else check(value)

    @property
    def measures(self) -> dict[str, Any]:
        """The values that have units, and so cannot be checked against each other until there is a scene."""
        values = {key: one if isinstance(one, tuple) else (one,) for key, one in self.given().items()}
        return {
            key: getattr(self, key) for key, some in values.items() if any(isinstance(one, Measure) for one in some)
        }

    def converted(self, pixels_in: Callable[[float], float]) -> Self:
        """A copy with lengths and areas as plain numbers. `pixels_in` converts square metres to pixels."""

        def number(key: str, value: Any) -> Any:
            field = type(self).model_fields[key]
            whole = float not in (field.annotation, *get_args(field.annotation))
            if isinstance(value, Measure):
                return value.converted(key, whole, pixels_in, bare_unit(field) == "m")
            return tuple(number(key, one) for one in value) if isinstance(value, tuple) else value

        if not (measures := self.measures):
            return self
        try:
            return type(self)(**self.given() | {key: number(key, value) for key, value in measures.items()})
        except ParameterError as error:
            given = f" That is {measures[error.key]} in this scene's pixels." if error.key in measures else ""
            raise ParameterError(error.key, error.problem + given) from None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            present = None if name.startswith("_") else type(self).former_names().get(name)
            return getattr(self, present) if present else super().__getattr__(name)

    def __init__(self, /, *first: Any, **values: Any) -> None:
        known, values = type(self).model_fields, self.spelled(values)
        unnamed = [key for key, field in known.items() if field.kw_only is False and key not in values]
        if len(first) > len(unnamed):
            raise TypeError(f"{type(self).__name__} takes its parameters by name, and got {first[-1]!r:.60} with none.")
        values |= zip(unnamed, first, strict=False)
        for key in sorted(values.keys() - known.keys()):
            raise ParameterError(key, f"no such parameter. {suggestion(key, known)}")
        values = {key: _as_declared(value, known[key].annotation) for key, value in values.items()}
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _explain(error, values) from None

    def given(self) -> dict[str, Any]:
        """The values that were set, without the defaults."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}

    def __repr__(self) -> str:
        values = {key: (getattr(self, key), field.default) for key, field in fields_own_first(type(self)).items()}
        changed = (f"{key}={short(one)}" for key, (one, default) in values.items() if not _same(one, default))
        return f"{type(self).__name__}({', '.join(changed)})"


def bare_unit(field: FieldInfo) -> str | None:
    """If a field is a length, the unit of a number that has none."""
    return next((unit for unit, mark in BARE_UNITS.items() if any(one is mark for one in field.metadata)), None)


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | float | int | tuple) and value == default)


def _as_declared(value: Any, annotation: Any) -> Any:
    """A word from a fixed list may be written in any case."""
    return value.lower() if isinstance(value, str) and value.lower() in words_of(annotation) else value


def words_of(annotation: Any) -> set[Any]:
    parts = get_args(annotation)
    return set(parts) if get_origin(annotation) is Literal else set().union(*map(words_of, parts))


def _explain(error: ValidationError, values: dict[str, Any]) -> ParameterError:
    faults = error.errors()
    place = faults[0]["loc"][:1]
    # A value of a union type fails once for each alternative.
    reasons = dict.fromkeys(fault["msg"].removeprefix("Value error, ") for fault in faults if fault["loc"][:1] == place)
    problem = " or ".join(reason.removeprefix("Input should be ").split(", unable")[0] for reason in reasons)
    key = str(place[0]) if place else None
    if faults[0]["type"] == "missing":
        problem = "this is needed, and has no default"
    elif faults[0]["msg"].startswith("Input should be "):
        problem = f"should be {problem}" + (f", not {values[key]!r:.60}" if key in values else "")
    return ParameterError(key, problem.rstrip(".") + "." * (not problem.endswith("?")))


def _split(value: Any) -> Any:
    if isinstance(value, str):
        return [word.strip() for word in value.split(",")]
    return [value] if isinstance(value, int | float) else value


def _pairs(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    pairs = [
        re.fullmatch(r"\s*([^=:]+?)\s*[=:](.*)", one, re.S)
        for one in re.split(r",(?=\s*[\w -]+(?:=|:(?![/\\])))", value)
    ]
    found = {pair[1]: pair[2].strip() for pair in pairs if pair}
    if len(found) < len(pairs):
        raise ValueError(f"should be pairs such as KEY=VALUE,KEY=VALUE, with each key once, not {value!r:.60}")
    return found


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    match = _SIZE.fullmatch(value)
    if not match:
        raise ValueError(f"{value!r:.60} is not a size. Write it like 600MB, 2GB or 2GiB")
    number, prefix, binary = match.groups()
    return int(float(number) * (1024 if binary else 1000) ** (" kmgt".index((prefix or " ").lower())))


def _number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


CommaSeparated = BeforeValidator(_split)
"""Marks a tuple that may also be given as one value, or as text such as "2,4,6"."""

Paired = BeforeValidator(_pairs)
"""Marks a dict that may also be given as text such as "1=forest,2=water"."""

_Item = TypeVar("_Item")
if TYPE_CHECKING:
    Several = Sequence[_Item]
    OneOrSeveral: TypeAlias = _Item | Sequence[_Item]
else:
    Several = OneOrSeveral = Annotated[tuple[_Item, ...], CommaSeparated]
    """Such a tuple as a step's parameter. Type checkers accept a list, and for `OneOrSeveral` a single value too."""

Size = Annotated[int, BeforeValidator(_bytes)]
"""A number of bytes, which may be written as "2GB", "2 gb" or "2GiB"."""

Connectivity = Annotated[Literal[4, 8], BeforeValidator(_number)]
"""How many neighbours a pixel has."""

Location = Annotated[str, BeforeValidator(_text)]
"""A path or URL."""
