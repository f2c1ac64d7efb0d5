"""An accuracy assessment for a client: each class by name, with its accuracies and its corrected area."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tilestream.errors import listing
from tilestream.methods.areas import stratified_estimates

CONDITION = (
    "The corrected areas and their 95% intervals hold only if the reference is a random or systematic sample of the "
    "whole map, or a random sample of each mapped class, and was not used to make the map."
)
CLUSTERED = " The pixels of one polygon or line count as one observation."
MIN_UNITS = 20
"""With fewer in a mapped class, a rare error is often missed altogether, and the intervals come out too narrow."""


def distinct_names(labels: Sequence[int], names: Mapping[int, str]) -> list[str]:
    given = [names.get(label, str(label)) for label in labels]
    uses = Counter(given)
    return [f"{name} ({label})" if uses[name] > 1 else name for label, name in zip(labels, given, strict=True)]


def assess(
    labels: Sequence[int], names: Sequence[str], confusion: np.ndarray, areas: np.ndarray, units: np.ndarray, unit: str
) -> dict[str, Any]:
    """`areas` are those of the classes on the whole map, and `units` the independent observations within each."""
    total, hits = areas.sum(), confusion.diagonal()
    estimates = stratified_estimates(confusion, areas / total, units)
    with np.errstate(invalid="ignore"):
        columns = {
            "reference": confusion.sum(axis=1),
            "users_accuracy": hits / confusion.sum(axis=0),
            "producers_accuracy": hits / confusion.sum(axis=1),
            "producers_accuracy_by_area": estimates.producers,
            "mapped_area": areas,
            "corrected_area": total * estimates.shares,
            "area_low": total * (estimates.shares - estimates.share_margins).clip(0),
            "area_high": total * (estimates.shares + estimates.share_margins).clip(max=1),
        }
    rows = [
        {"code": label, "name": name} | {key: _plain(column[place]) for key, column in columns.items()}
        for place, (label, name) in enumerate(zip(labels, names, strict=True))
    ]
    condition = CONDITION + CLUSTERED * bool((units < confusion.sum(axis=0) - 0.5).any())
    if thin := [name for name, area, count in zip(names, areas, units, strict=True) if area and count < MIN_UNITS]:
        condition += f" They are rough, as under {MIN_UNITS} observations lie in what is mapped as {listing(thin)}."
    return {
        "classes": rows,
        "area_unit": unit,
        "accuracy_by_area": estimates.accuracy,
        "accuracy_low": max(estimates.accuracy - estimates.accuracy_margin, 0),
        "accuracy_high": min(estimates.accuracy + estimates.accuracy_margin, 1),
        "condition": condition,
    }


def assessment_rows(scores: Mapping[str, Any]) -> list[dict[str, Any]]:
    """As one sheet: a row for each class with its row of the confusion matrix, and a last one for the whole map."""
    whole, confusion = dict(scores["assessment"]), scores["confusion"]
    classes, heads = whole.pop("classes"), [f"mapped_as_{name}" for name in confusion["names"]]
    counts = dict(zip(confusion["reference"], confusion["counts"], strict=True))
    rows = [
        {"code": row["code"], "name": row["name"], **dict(zip(heads, counts.get(row["code"], ()), strict=False)), **row}
        for row in classes
    ]
    rows = [{**dict.fromkeys(("code", "name")), **dict.fromkeys(heads, 0), **row} for row in rows]
    sums = {key: sum(row[key] for row in rows) for key in (*heads, "reference", "mapped_area", "corrected_area")}
    return [*rows, {"name": "all", **sums, "accuracy": scores["accuracy"], "kappa": scores["kappa"], **whole}]


def _plain(value: np.generic) -> Any:
    return None if np.isnan(value) else value.item()
