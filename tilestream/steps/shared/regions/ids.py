"""Ids for connected regions, from 1 in the raster order of their first pixels, however many tiles they cross.

One pass labels each tile and records its `TileRegions`. `number_regions` joins those, and a later pass labels the tile
again and asks for the ids.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job
from tilestream.joining.numbering import Numbering, count_rows
from tilestream.joining.seams import Border, join_seams
from tilestream.steps.shared.regions.components import Labelled, join_regions, row_and_col
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.window import Window


class TileRegions(NamedTuple):
    border: Border
    inner_counts: np.ndarray
    """Row by row, the regions that are kept and touch no edge."""
    inner_before: np.ndarray
    """How many of those come before each region of the border, in raster order."""

    @classmethod
    def of(cls, found: Labelled, min_area: int = 1) -> TileRegions:
        inner = found.measures["area"] >= min_area
        inner[found.on_border] = False
        counts = count_rows(found.tile, row_and_col(found.measures["first"][inner])[0])
        return cls(found.border(), counts, inner.cumsum()[found.on_border])


@dataclass(frozen=True)
class RegionIds:
    """Small and picklable, so tasks may hold it."""

    numbering: Numbering
    wholes: Records
    """The measures of the whole regions on each tile's border."""
    shared: Records
    """Their ids."""
    min_area: int

    @property
    def total(self) -> int:
        return self.numbering.total

    def ids(self, found: Labelled) -> tuple[np.ndarray, np.ndarray]:
        """The id of each of a tile's regions, or 0, and whether the tile owns it. The regions are made whole."""
        owned = _owned(found.measures["first"].copy(), found.made_whole(self.wholes).measures, self.min_area)
        ids = np.zeros(len(owned), np.int64)
        ids[owned] = self.numbering.ids(found.tile, row_and_col(found.measures["first"][owned])[0])
        ids[found.on_border] = self.shared.load(found.tile)["id"]
        return ids, owned


def number_regions(surveys: Records, connectivity: int, min_area: int = 1) -> Job[RegionIds]:
    """Join the seams, number the regions, and pass each id from the tile that owns it to the others."""
    wholes = yield from join_regions(surveys, connectivity, partial(_border, surveys))
    owners = _Owners(surveys, wholes, min_area)
    numbering = yield from Numbering.of(surveys.beside("numbering"), owners.counts)
    # A region's id is the sum over its parts, of which only one knows it.
    shared = yield from join_seams(surveys.beside("ids"), partial(owners.ids, numbering), {}, corners=connectivity == 8)
    return RegionIds(numbering, wholes, shared, min_area)


def blank(layer: Layer, valid: np.ndarray) -> np.ndarray:
    """A canvas for ids: 0, and nodata where a pixel is not valid."""
    canvas = np.zeros(valid.shape, layer.dtype)
    if not valid.all():
        canvas[~valid] = layer.nodata
    return canvas


def _owned(firsts: np.ndarray, wholes: Mapping[str, np.ndarray], min_area: int) -> np.ndarray:
    """Which parts hold the first pixel of a region that is kept."""
    return (firsts == wholes["first"]) & (wholes["area"] >= min_area)


def _border(surveys: Records, tile: Window) -> Border:
    return surveys.load(tile).border


@dataclass(frozen=True)
class _Owners:
    """The regions whose first pixels each tile holds."""

    surveys: Records
    wholes: Records
    min_area: int

    def counts(self, tile: Window) -> np.ndarray:
        survey, _, rows = self._on_border(tile)
        return survey.inner_counts + count_rows(tile, rows)

    def ids(self, numbering: Numbering, tile: Window) -> Border:
        survey, which, rows = self._on_border(tile)
        ids = np.zeros(len(which), np.int64)
        ids[which] = numbering.ids(tile, rows, survey.inner_before[which] + np.arange(len(rows)))
        return survey.border._replace(measures={"value": survey.border.measures["value"], "id": ids})

    def _on_border(self, tile: Window) -> tuple[TileRegions, np.ndarray, np.ndarray]:
        survey = self.surveys.load(tile)
        which = _owned(survey.border.measures["first"], self.wholes.load(tile), self.min_area)
        return survey, which, row_and_col(survey.border.measures["first"][which])[0]
