"""A map of classes within zones: each class's share and area, and the majority."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.joining.ordering import Rows
from tilestream.methods.histogram import Histogram, count_values
from tilestream.methods.zonal.histograms import ZoneHistograms
from tilestream.methods.zonal.runs import count_classes
from tilestream.methods.zonal.sums import WHOLE
from tilestream.reading.scene import Scene
from tilestream.steps.shared.classes import MAX_LISTED, require_whole
from tilestream.steps.shared.zones.runs import Zones
from tilestream.steps.shared.zones.statistics import histogram_columns, histograms_in
from tilestream.steps.shared.zones.weights import WeightedRuns, weight_area
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window


class ClassCodes(NamedTuple):
    """A window of a map of classes."""

    found: Histogram
    labels: np.ndarray
    codes: np.ndarray
    """Each pixel's place among the labels as uint16, or their number where it has none."""

    @classmethod
    def of(cls, block: Block, name: str) -> ClassCodes:
        found = count_values(block.values[0], block.valid)
        labels = labels_of(found, name)
        codes = np.searchsorted(found.lows, block.values[0]).astype(np.uint16)
        codes[~block.valid] = len(labels)
        return cls(found, labels, codes)

    def sums_of(self, zones: Zones, valid: np.ndarray, grid: Grid, window: Window) -> dict[str, Any]:
        """The weight of each class in the valid part of each zone."""
        runs, _, weights = WeightedRuns.of(zones.runs, zones.shares, grid, window).within(valid)
        counts = count_classes(self.codes, runs, weights, len(zones.ids), len(self.labels))
        counts *= WHOLE if weights is None else 1
        values, sizes = self.labels[counts.nonzero()[1]].astype(float), np.count_nonzero(counts, axis=1)
        return histogram_columns("classes", ZoneHistograms(values, counts[counts > 0], sizes, 0 * sizes))

    @staticmethod
    def none(zones: int) -> dict[str, Any]:
        sizes = np.zeros(zones, np.int64)
        return histogram_columns("classes", ZoneHistograms(np.empty(0), sizes[:0], sizes, sizes))


def labels_of(found: Histogram, name: str) -> np.ndarray:
    require_whole(found.lows, name)
    if len(found.lows) > MAX_LISTED:
        raise TilestreamError(
            f"classes: {name} has over {MAX_LISTED} values, and each would be a column. Merge them with relabel."
        )
    return found.lows.astype(np.int64)


@dataclass(frozen=True)
class Shares:
    labels: np.ndarray
    names: Mapping[int, str]
    unit: float | None
    """If areas are wanted, the area that a weight of 1 stands for."""

    @classmethod
    def of(cls, found: Histogram | None, classes: Scene, grid: Grid, areas: bool) -> Shares:
        """`grid` is the one on which the classes were counted."""
        labels = labels_of(found, classes.name) if found else np.empty(0, np.int64)
        return cls(labels, classes.legend.names if classes.legend else {}, weight_area(grid) if areas else None)

    @property
    def areas(self) -> dict[str, np.ndarray]:
        """Each column of areas, with the labels that it holds. A class that has a name has one even if it is absent."""
        found: dict[str, list[int]] = {}
        named = self.names if len(self.names) <= MAX_LISTED else ()
        for label in sorted({*self.labels.tolist(), *named}) if self.unit else ():
            word = re.sub(r"\W+", "_", self.names.get(label, "")).strip("_").lower()[:48]
            found.setdefault(f"area_{word or label}".replace("-", "minus_"), []).append(label)
        return {name: np.flatnonzero(np.isin(self.labels, labels)) for name, labels in found.items()}

    @property
    def columns(self) -> dict[str, Any]:
        shares = (f"share_{label}".replace("-", "minus_") for label in self.labels)
        named = {"majority_name": str} if self.names else {}
        return {"majority": np.int64, **named} | dict.fromkeys([*shares, *self.areas], np.float64)

    def rows(self, whole: Rows) -> dict[str, Any]:
        """A tie goes to the lower class. A zone with no class has no majority."""
        labels, weights, sizes, _ = histograms_in(whole, "classes")
        counts, zones = np.zeros((len(self.labels) + 1, len(sizes)), np.int64), np.arange(len(sizes)).repeat(sizes)
        counts[np.searchsorted(self.labels, labels), zones] = weights
        totals = counts.sum(axis=0)
        winners, known = np.where(totals > 0, counts.argmax(axis=0), -1), self.labels.tolist()
        columns = [np.array([*known, None], object)[winners]]
        if self.names:
            columns.append(np.array([*(self.names.get(label, str(label)) for label in known), None], object)[winners])
        columns += [*counts[:-1] / np.where(totals > 0, totals, np.nan)]
        columns += [counts[places].sum(axis=0) * self.unit for places in self.areas.values()]
        return dict(zip(self.columns, columns, strict=True))
