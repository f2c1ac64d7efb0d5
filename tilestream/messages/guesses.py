"""Reporting a guess about the input: in a warning, in `info`, and under "guesses" in the run's record."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tilestream.errors import redact, warn

_noted: ContextVar[list[str] | None] = ContextVar("guesses", default=None)


def guess(message: str) -> None:
    """Warn of an assumption, and name the option that overrides it. Call it while opening or solving, not in a task."""
    with noting_guesses() as noted:
        if redact(message) not in noted:
            noted.append(redact(message))
            warn(message)


@contextmanager
def noting_guesses() -> Iterator[list[str]]:
    """Collect the guesses made since the outermost such context began. Each is reported once."""
    noted = _noted.get()
    noted = [] if noted is None else noted
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
