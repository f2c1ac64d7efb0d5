"""A map of classes within zones: each class's share, and the majority."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.joining.ordering import Ragged
from tilestream.methods.histogram import Histogram, count_values
from tilestream.reading.scene import Scene
from tilestream.steps.shared.classes import MAX_LISTED, require_whole
from tilestream.steps.shared.zones.statistics import Classes
from tilestream.tiling.raster import Block


def classes_in(block: Block, name: str) -> tuple[Classes, Histogram]:
    found = count_values(block.values[0], block.valid)
    labels = labels_of(found, name)
    codes = np.searchsorted(found.lows, block.values[0]).astype(np.uint16)
    codes[~block.valid] = len(labels)
    return Classes(labels, codes), found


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

    @classmethod
    def of(cls, found: Histogram, classes: Scene) -> Shares:
        return cls(labels_of(found, classes.name), classes.legend.names if classes.legend else {})

    @property
    def columns(self) -> dict[str, Any]:
        shares = (f"share_{label}".replace("-", "minus_") for label in self.labels)
        named = {"majority_name": str} if self.names else {}
        return {"majority": np.int64, **named} | dict.fromkeys(shares, np.float64)

    def rows(self, classes: Ragged) -> dict[str, Any]:
        """From each zone's (class, pixels). A tie goes to the lower class. A zone with no class has no majority."""
        counts, (labels, pixels) = np.zeros((len(self.labels) + 1, len(classes)), np.int64), classes.entries.T
        np.add.at(
            counts, (np.searchsorted(self.labels, labels), np.arange(len(classes)).repeat(classes.counts)), pixels
        )
        totals = counts.sum(axis=0)
        winners, known = np.where(totals > 0, counts.argmax(axis=0), -1), self.labels.tolist()
        columns = [np.array([*known, None], object)[winners]]
        if self.names:
            columns.append(np.array([*(self.names.get(label, str(label)) for label in known), None], object)[winners])
        return dict(zip(self.columns, [*columns, *counts[:-1] / np.where(totals > 0, totals, np.nan)], strict=True))
