"""Text for a person at a terminal."""

from collections.abc import Iterable, Mapping
from typing import Any

import click

from tilestream.errors import redact
from tilestream.messages.wording import brief


def plain(text: object) -> str:
    """Names come from files, so control characters in them are escaped."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in redact(str(text)))


def show_facts(title: str, facts: Mapping[str, Any], *, err: bool = False) -> None:
    click.secho(plain(title), bold=True, err=err)
    width = max(map(len, facts), default=0)
    for key, value in facts.items():
        click.echo(f"  {plain(key):<{width}}  {plain(brief(value))}", err=err)


def show_table(title: str, heads: Iterable[object], rows: Mapping[Any, Iterable[object]]) -> None:
    cells = [[plain(cell) for cell in line] for line in (["", *heads], *([key, *row] for key, row in rows.items()))]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    click.secho(plain(title), bold=True)
    for line in cells:
        click.echo("".join(f"  {cell:>{width}}" for cell, width in zip(line, widths, strict=True)))
