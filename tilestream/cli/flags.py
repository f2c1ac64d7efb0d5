"""Flags made from declared parameters. They pass on the text that was typed, and the declaration validates it."""

import inspect
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, get_args, get_origin

import click

from tilestream.errors import TilestreamError
from tilestream.options.measures import AREA
from tilestream.options.parameters import ParameterError, Parameters, bare_unit


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *arguments: Any, heading: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.heading = heading


def flags(
    declared: type[Parameters], *, only: Collection[str] | None = None, skip: Collection[str] = ()
) -> list[click.Parameter]:
    keys = [key for key in (declared.model_fields if only is None else only) if key not in skip]
    former = [name for name, key in declared.former_names().items() if key in keys]
    return [*(_flag(declared, key) for key in keys), *(click.Option([_spelling(one)], hidden=True) for one in former)]


def _spelling(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _flag(declared: type[Parameters], key: str) -> click.Option:
    field, name = declared.model_fields[key], _spelling(key)
    owner = next(one for one in declared.__mro__ if key in inspect.get_annotations(one))
    flag, default = partial(Flag, heading=vars(owner).get("heading", Parameters.heading)), field.default
    if field.annotation is bool:
        return flag(
            [f"{name}/--no-{name[2:]}" if default else name], is_flag=True, default=None, help=field.description
        )
    if get_origin(field.annotation) is dict:
        return flag([name], metavar="KEY=VALUE,...", multiple=True, callback=_joined, help=field.description)
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
    suffix = "  [required]" if field.is_required() else "" if shown in (None, "") else f"  [default: {shown}]"
    metavar = "LENGTH" if bare_unit(field) else "AREA" if AREA in field.metadata else _metavar(field.annotation)
    return flag([name], metavar=metavar, help=f"{field.description}{suffix}")


def _joined(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> str | None:
    return ",".join(given) or None


def _metavar(annotation: Any) -> str:
    return "|".join(dict.fromkeys(_forms(annotation)))


def _forms(annotation: Any) -> Iterator[str]:
    if AREA in getattr(annotation, "__metadata__", ()):
        yield "AREA"
    elif get_origin(annotation) is Literal:
        yield from map(str, get_args(annotation))
    elif get_origin(annotation) is tuple:
        yield f"{_metavar(get_args(annotation)[0])},..."
    elif annotation in (int, float, str):
        yield {int: "N", float: "X", str: "TEXT"}[annotation]
    else:
        for part in get_args(annotation):
            yield from _forms(part)


def typed(values: dict[str, Any], keys: Collection[str] | None = None) -> dict[str, Any]:
    """Take out of `values` those of these keys that were given on the command line."""
    taken = {key: values.pop(key) for key in list(values) if keys is None or key in keys}
    return {key: value for key, value in taken.items() if value is not None}


@contextmanager
def naming_flags() -> Iterator[None]:
    """Report an invalid parameter under its flag."""
    try:
        yield
    except ParameterError as error:
        raise TilestreamError(f"{_spelling(error.key)}: {error.problem}" if error.key else error.problem) from None
