"""The legend of a label map: class names and colours."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

LEGEND_TAG = "TILESTREAM_LEGEND"
"""A GeoTIFF's tag for what its band's CLASS tags and its colour table do not say."""


class Legend(BaseModel, frozen=True, defer_build=True):
    """Plain data, so that a step can keep in its model the legend of the map that it read."""

    kind: Literal["classes", "mask", "ids"] = "classes"
    names: dict[int, str] = {}
    colours: dict[int, str] = {}
    """As "#rrggbb"."""
    chosen: bool = False
    """Whether the user gave the names. Tables then get a column for them."""

    def names_of(self, labels: np.ndarray) -> np.ndarray:
        found, places = np.unique(labels, return_inverse=True)
        return np.array([self.names.get(label, str(label)) for label in found.tolist()], object)[places]


def recorded_legend(entry: Mapping[str, Any] | None, array: str) -> Legend | None:
    """The legend of an array, from its step's entry in a result's record."""
    legends = entry.get("legends", {}) if entry else {}
    return Legend(**legends[array]) if array in legends else None


def legend_tags(legend: Legend | None) -> dict[str, str]:
    return {LEGEND_TAG: legend.model_dump_json(include={"kind", "chosen"})} if legend and legend.names else {}


def tagged_legend(tags: Mapping[str, str], palette: np.ndarray | None) -> Legend | None:
    """The legend of a file whose band has tags such as CLASS_1=water."""
    names = {int(key[6:]): name for key, name in tags.items() if re.fullmatch(r"CLASS_-?\d{1,18}", key)}
    if not names:
        return None
    names, rows = dict(sorted(names.items())), () if palette is None else palette
    colours = {label: "#" + bytes(rows[label][:3]).hex() for label in names if 0 <= label < len(rows)}
    with suppress(KeyError, ValueError, TypeError):
        return Legend(names=names, colours=colours, **json.loads(tags[LEGEND_TAG]))
    return Legend(names=names, colours=colours)
