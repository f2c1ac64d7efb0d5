"""Flags made from declared parameters. They pass on the text that was typed, and the declaration judges it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from tilestream.errors import TilestreamError
from tilestream.options.parameters import ParameterError, Parameters


def flags(
    declared: type[Parameters], *, only: Collection[str] | None = None, skip: Collection[str] = ()
) -> list[click.Parameter]:
    fields = declared.model_fields
    return [_flag(key, fields[key]) for key in (fields if only is None else only) if key not in skip]


def _flag(key: str, field: FieldInfo) -> click.Option:
    name, default = f"--{key.replace('_', '-')}", field.default
    if field.annotation is bool:
        spelling = f"{name}/--no-{name[2:]}" if default else name
        return click.Option([spelling], is_flag=True, default=None, help=field.description)
    if get_origin(field.annotation) is dict:
        return click.Option([name], metavar="KEY=VALUE,...", multiple=True, callback=_joined, help=field.description)
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
    suffix = "  [required]" if field.is_required() else "" if shown in (None, "") else f"  [default: {shown}]"
    return click.Option([name], metavar=_metavar(field.annotation), help=f"{field.description}{suffix}")


def _joined(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> str | None:
    return ",".join(given) or None


def _metavar(annotation: Any) -> str:
    return "|".join(dict.fromkeys(_forms(annotation)))


def _forms(annotation: Any) -> Iterator[str]:
    if get_origin(annotation) is Literal:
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
    """Report a refused parameter under its flag."""
    try:
        yield
    except ParameterError as error:
        raise TilestreamError(
            f"--{error.key.replace('_', '-')}: {error.problem}" if error.key else error.problem
        ) from None
