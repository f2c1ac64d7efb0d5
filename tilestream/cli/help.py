"""Each command's `--help`, saved as data, since building it from the declarations would import every library."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

SAVED = Path(__file__).with_name("help.json")
"""Made by `python -m docs.tables`. A test checks that it matches the declarations."""
HEADINGS = ("Options", "Input", "Output", "Running")


def described(commands: Mapping[str, click.Command]) -> dict[str, Any]:
    """What `SAVED` should hold. An option that several commands share is stored once."""
    options: dict[str, str] = {}
    pages = {}
    for name, command in commands.items():
        context, keys = click.Context(command), {heading: list[str]() for heading in HEADINGS}
        for one in command.params:
            if isinstance(one, click.Option) and (record := one.get_help_record(context)):
                flag, text = record
                options[key := flag if options.setdefault(flag, text) == text else f"{flag}\n{name}"] = text
                keys[getattr(one, "heading", HEADINGS[0])].append(key)
        pages[name] = {"usage": " ".join(command.collect_usage_pieces(context)), "help": command.help, "options": keys}
    return {"options": options, "commands": pages}


class Help(click.Command):
    """A stand-in that can only show a command's help, with its own options first."""

    def __init__(self, name: str, description: Mapping[str, Any]) -> None:
        page, self.texts = description["commands"][name], description["options"]
        super().__init__(name, help=page["help"], options_metavar=page["usage"])
        self.sections = page["options"]

    @classmethod
    def saved(cls, name: str) -> "Help | None":
        description = json.loads(SAVED.read_bytes())
        return cls(name, description) if name in description["commands"] else None

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, keys in self.sections.items():
            if keys:
                with formatter.section(heading):
                    formatter.write_dl([(key.partition("\n")[0], self.texts[key]) for key in keys])
