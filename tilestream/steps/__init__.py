"""A package for each step: NAME/NAME.py declares `Name` and `NameModel`, beside its passes, table and charts."""

import pkgutil
from importlib import import_module
from typing import Any

from tilestream.errors import TilestreamError, suggestion

STEPS = {
    one.name: import_module(f"{__name__}.{one.name}").__doc__ or ""
    for one in pkgutil.iter_modules(__path__)
    if one.name != "shared"
}
"""Each step's command, with its line in `--help`. A package's `__init__.py` holds that line alone, so this is quick."""
PYTHON_ONLY = {kind for kind in STEPS if hasattr(import_module(f"{__name__}.{kind}"), "PYTHON_ONLY")}
"""The steps that run code, which no command, config or model's file may name."""


def step_class(kind: str, suffix: str = "") -> Any:
    if kind not in STEPS:
        raise TilestreamError(f"There is no step '{kind:.60}'. {suggestion(kind, STEPS)}")
    return getattr(import_module(f"{__name__}.{kind}.{kind}"), kind.title() + suffix)


def named_step(kind: str) -> Any:
    """The step that a command or a file names."""
    if kind in PYTHON_ONLY:
        raise TilestreamError(
            f"{kind} runs code, which no command or file can name. Use ts.{kind.title()} in Python, or else calc."
        )
    return step_class(kind)
