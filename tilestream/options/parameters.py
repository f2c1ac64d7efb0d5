"""Parameters declared once, for Python, the command line and YAML alike."""

import os
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypeVar, get_args, get_origin

from pydantic import BeforeValidator, ConfigDict, ValidationError

from tilestream.errors import SWITCHES, WORDS, TilestreamError, suggestion
from tilestream.options.signatures import Presented, fields_own_first, short

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.I)
_AREA = re.compile(r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:px|(k?m(?=\^?2|²)|ha)(?:(?<=m)\^?[2²])?)?\s*", re.I)
_SQUARE_METRES = {"m": 1, "ha": 10**4, "km": 10**6}


class ParameterError(TilestreamError):
    """A refused value. It knows its key, so that a flag or a line of a config can be named in its place."""

    def __init__(self, key: str | None, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.key, self.problem = key, problem

    def __reduce__(self) -> tuple[type, tuple[str | None, str]]:
        return type(self), (self.key, self.problem)


class Parameters(Presented):
    """An immutable set of checked values. Each field gives its type, range, default and help."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        for key, field in cls.model_fields.items():
            WORDS.setdefault(key, set()).update(_words(field.annotation))
            if field.annotation is bool:
                SWITCHES.add(key)

    def __init__(self, /, *first: Any, **values: Any) -> None:
        known = type(self).model_fields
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


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | float | int | tuple) and value == default)


def _as_declared(value: Any, annotation: Any) -> Any:
    """A word from a fixed list may be written in any case."""
    return value.lower() if isinstance(value, str) and value.lower() in _words(annotation) else value


def _words(annotation: Any) -> set[Any]:
    parts = get_args(annotation)
    return set(parts) if get_origin(annotation) is Literal else set().union(*map(_words, parts))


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


def _area(value: Any) -> int | str:
    match = _AREA.fullmatch(str(value))
    if not match or not (match[2] or float(match[1]).is_integer()):
        raise ValueError(
            f"{value!r:.60} is not an area. Write whole pixels like 40, or an area like 400m2, 2ha or 1km2"
        )
    if not match[2]:
        return int(float(match[1]))
    return f"{Decimal(match[1]) * _SQUARE_METRES[match[2].lower()]:f}m2"


def in_pixels(area: int | str, convert: Callable[[float], float]) -> float:
    """An `Area` in pixels, given what turns square metres into them."""
    # Rounding keeps an exact number of pixels from falling just short of itself.
    return round(convert(float(area.removesuffix("m2"))), 6) if isinstance(area, str) else area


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
    """Such a tuple, for a step's parameter: a type checker lets a user pass a list, or for the second one value."""

Size = Annotated[int, BeforeValidator(_bytes)]
"""A number of bytes, which may be written as "2GB", "2 gb" or "2GiB"."""

Area = Annotated[int | str, BeforeValidator(_area)]
"""A number of pixels, or an area such as "400m2", "2ha" or "1km2", which is kept in square metres."""

Connectivity = Annotated[Literal[4, 8], BeforeValidator(_number)]
"""How many neighbours a pixel has."""

Location = Annotated[str, BeforeValidator(_text)]
"""A path or URL."""
