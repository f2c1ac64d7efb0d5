"""What the held-out examples say of a model: its accuracy, the warnings that it deserves, and a chart."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from tilestream.drawing.svg import Axis, Chart
from tilestream.errors import listing, warn
from tilestream.methods.agreement import kappa
from tilestream.steps.shared.classes import ClassName, Colour, Label

MIN_FEATURES, MIN_PIXELS = 3, 5
"""A class with fewer of either is too thinly known, to the trees or to the held-out test."""
CONFUSED = 0.25
"""The share of a class's held-out pixels that one other class may take without a warning."""
MAX_CHARTED = 16
_LOSSES = {
    "off_scene": "off the scene, or too small to hold a pixel's centre",
    "on_nodata": "on nodata",
    "without_class": "with no class",
    "in_conflict": "in conflict with another class, whose shared pixels are not used",
}


class FittedClass(BaseModel, frozen=True, extra="forbid", defer_build=True):
    code: Label
    name: ClassName
    colour: Colour
    features: int = Field(ge=1)
    """The points, polygons or patches that were learnt from."""
    pixels: int = Field(ge=1)
    held_out: list[int]
    """How many of those pixels went to each class while they were held out."""


def confusion_of(classes: Sequence[FittedClass]) -> np.ndarray:
    return np.array([one.held_out for one in classes], float)


def accuracy_of(classes: Sequence[FittedClass]) -> dict[str, Any]:
    """None, if no class has a second feature to hold out."""
    confusion = confusion_of(classes)
    if not confusion.any():
        return {"accuracy": None, "kappa": None}
    return {"accuracy": float(confusion.trace() / confusion.sum()), "kappa": kappa(confusion)}


def class_accuracies(classes: Sequence[FittedClass]) -> dict[str, np.ndarray]:
    """NaN for a class that could not be held out."""
    confusion = confusion_of(classes)
    hits = np.where(confusion.any(axis=1), confusion.diagonal(), np.nan)
    with np.errstate(invalid="ignore"):
        return {"users_accuracy": hits / confusion.sum(axis=0), "producers_accuracy": hits / confusion.sum(axis=1)}


def losses(counts: Mapping[str, int]) -> str:
    """The examples that could not be used in full, in words."""
    unit, given = next(iter(counts.items()))
    lost = [f"{counts[key]:,} {words}" for key, words in _LOSSES.items() if counts.get(key)]
    return f"Of the {given:,} example {unit}: {'; '.join(lost)}." if lost else ""


def warn_of_weak_classes(classes: Sequence[FittedClass], unit: str) -> None:
    if few := [one for one in classes if one.features < MIN_FEATURES or one.pixels < MIN_PIXELS]:
        counts = (f"{one.name} ({unit} {one.features}, pixels {one.pixels})" for one in few)
        untested = " A class with one cannot be held out, so the accuracy leaves it out."
        warn(
            f"Too few examples of {listing(counts)}. Give each class at least "
            f"{MIN_FEATURES} separate {unit} and {MIN_PIXELS} pixels.{untested * any(one.features == 1 for one in few)}"
        )
    confusion = confusion_of(classes)
    shares = confusion / confusion.sum(axis=1, keepdims=True).clip(1) * (1 - np.eye(len(classes)))
    if pairs := np.argwhere(shares > CONFUSED).tolist():
        words = (f"{shares[true, found]:.0%} of {classes[true].name} as {classes[found].name}" for true, found in pairs)
        warn(f"Held-out examples were confused: {listing(words, 8)}. Check those examples, add more, or merge classes.")


def confusion_chart(classes: Sequence[FittedClass]) -> Iterator[Chart]:
    shown, confusion = classes[:MAX_CHARTED], confusion_of(classes)
    if confusion.any():
        names = {float(place): one.name[: 64 // len(shown)] for place, one in enumerate(shown)}
        note = "Each bar has the colours of the classes that its held-out pixels were given, its own at the bottom."
        note += f" The first {MAX_CHARTED} classes are shown." * (len(classes) > MAX_CHARTED)
        across = Axis("true class", -0.5, len(shown) - 0.5, labels=names)
        chart = Chart("Held-out examples", across, Axis("% of its pixels", 0, 100), note)
        for true, counts in enumerate(confusion[: len(shown)]):
            order = sorted(np.flatnonzero(counts).tolist(), key=lambda found: found != true)
            for found, top in reversed(list(zip(order, counts[order].cumsum(), strict=True))):
                chart.bars([true - 0.4, true + 0.4], [100 * top / counts.sum()], classes[found].colour)
        yield chart
