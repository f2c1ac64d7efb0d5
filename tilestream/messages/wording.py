"""Formatting values for people to read."""

from collections.abc import Mapping
from typing import Any

from tilestream.errors import listing


def brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {brief(one)}" for key, one in value.items())
    if isinstance(value, list | tuple):
        return (
            listing((f"({brief(one)})" if isinstance(one, list | tuple | Mapping) else brief(one) for one in value), 10)
            or "none"
        )
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "none"}[value]
    return (
        f"{value:.{max(5, len(f'{value:.0f}')) if abs(value) < 1e12 else 5}g}"
        if isinstance(value, float)
        else str(value)
    )
