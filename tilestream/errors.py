"""tilestream's errors and warnings, and the wording that their messages share."""

import difflib
import re
import sys
import threading
import warnings
from collections.abc import Iterable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

_PASSWORD = re.compile(r"(?<=://)[^/\s'\"]*@")
# GDAL may quote only the last part of a URL, so a bare ?key=value is matched as a query too.
_QUERY = re.compile(r"(://[^\s?'\"]*)\?(?:(?!\}/)[^\s'\"])+|\?[\w%.~-]+=(?:(?!\}/)[^\s'\"])*")
_FLAG = re.compile(r"(?<![^\s(])(?:--([a-z]+(?:-[a-z]+)*)|(?<=with )-o)(?![\w/-]|\.\w)(?: ([\w:,./-]*\w))?")

FILTERS = threading.RLock()
"""Held by a task that changes the warning filters, as rasterio does to warp or rasterize.

They are process-wide, and two threads that each restore them would leave every later warning ignored.
"""
SWITCHES = frozenset(
    {
        "overwrite",
        "refresh",
        "report",
        "partitioned",
        "mask_clouds",
        "keep_clouds",
        "polygons",
        "coastline",
        "points",
        "by_date",
        "crop",
        "match",
    }
)
"""The flags in messages that take no value."""
WORDS = frozenset(
    "none all raw bright dark radar optical local exact physical stored median first last average mode".split()  # noqa: SIM905
)
"""Words that count as a flag's value when they follow it in a message."""


class _Advice(Exception):
    """Its `message` names command-line flags. `str()` replaces them with the Python arguments."""

    @property
    def message(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return _FLAG.sub(_as_argument, self.message)


def _as_argument(match: re.Match[str]) -> str:
    key, following = (match[1] or "output").replace("-", "_"), match[2] or ""
    rest = f" {following}" * bool(following)
    if key.removeprefix("no_") in SWITCHES:
        return f"{key.removeprefix('no_')}={key in SWITCHES}{rest}"
    if re.fullmatch(r"-?[\d.]+", following):
        return f"{key}={following}"
    return f'{key}="{following}"' if following in WORDS or re.search(r"[\d:,.]", following) else f"`{key}`{rest}"


def flag_text(error: object) -> str:
    """The text of any error or warning, as the command shows it."""
    return error.message if isinstance(error, _Advice) else str(error)


class TilestreamError(_Advice, ValueError):
    """A job that cannot be done as asked. The message names the cause and what to change."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class StoppedError(TilestreamError):
    """A read, a write or a worker failed. The job itself is valid, so its finished tiles are kept for resuming."""


class TilestreamWarning(_Advice, UserWarning):
    """The job continues, but its result may not be the intended one."""


def warn(message: str) -> None:
    warnings.warn(redact(message), TilestreamWarning, stacklevel=2)


def redact(text: str) -> str:
    """Remove the password and the query, which may be a signature, from every URL in a text."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text))


def redacted(document: Any) -> Any:
    """A copy of JSON-like data with every text in it redacted."""
    if isinstance(document, Mapping):
        return {key: redacted(value) for key, value in document.items()}
    if isinstance(document, list | tuple):
        return [redacted(value) for value in document]
    return redact(document) if isinstance(document, str) else document


def listing(names: Iterable[object], limit: int = 16) -> str:
    """Join names for a message, leaving out the middle of a long list."""
    words = [str(name) for name in names]
    return ", ".join(words if len(words) <= limit else [*words[: limit - 2], "...", words[-1]])


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known word, or else lists them all."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"The choices are: {listing(known, 40)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise TilestreamError(f'This needs {module}. Install it with: pip install "tilestream[{extra}]"') from None


def if_imported(module: str) -> ModuleType | None:
    """A module, only if it is already imported. `sys.modules` may give one that another thread is still loading."""
    return import_module(module) if sys.modules.get(module) else None
