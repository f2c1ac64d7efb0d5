"""Text for a person at a terminal."""

from collections.abc import Mapping
from typing import Any

import click

from tilestream.errors import listing, redact


def plain(text: object) -> str:
    """Names come from files, so control characters in them are shown rather than obeyed."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in redact(str(text)))


def show_facts(title: str, facts: Mapping[str, Any], *, err: bool = False) -> None:
    click.secho(plain(title), bold=True, err=err)
    width = max(map(len, facts), default=0)
    for key, value in facts.items():
        click.echo(f"  {plain(key):<{width}}  {plain(_brief(value))}", err=err)


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return "(" + ", ".join(f"{key} {_brief(one)}" for key, one in value.items()) + ")"
    if isinstance(value, list | tuple):
        return listing(map(_brief, value), 10) or "none"
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)
