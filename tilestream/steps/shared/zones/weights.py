"""How much each pixel counts in a zone: by the share of it that the zone covers, and by its area on the ground."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tilestream.geo.grid import Grid
from tilestream.geo.ruler import AREA_STEPS, Ruler
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal.runs import valid_parts, weigh_runs
from tilestream.methods.zonal.sums import WHOLE
from tilestream.tiling.window import Window

AREA_TOLERANCE = 1e-4
"""Pixels along a row share one weight while their areas differ by less than this."""


class WeightedRuns(NamedTuple):
    """Both amounts are int32, for each pixel of a run. None means that all are `WHOLE`."""

    runs: Runs
    shares: np.ndarray | None = None
    weights: np.ndarray | None = None
    """The share times the pixel's area, relative to the grid's largest."""

    @classmethod
    def of(cls, runs: Runs, shares: np.ndarray | None, grid: Grid | None, window: Window) -> WeightedRuns:
        """For runs in a window's own rows and columns. Areas count only if a grid is given."""
        if grid is None or (ruler := Ruler(grid)).uniform:
            return cls(runs, shares, shares)
        span, starts, stops = _even_span(grid), runs.starts + window.left, runs.stops + window.left
        counts = np.where(stops > starts, (stops - 1) // span - starts // span + 1, 0)
        run = np.repeat(np.arange(len(counts)), counts)
        lefts = (starts[run] // span + np.arange(len(run)) - (counts.cumsum() - counts)[run]) * span
        rights, shares = np.minimum(lefts + span, grid.shape[1]), None if shares is None else shares[run]
        areas = ruler.run_steps(runs.rows[run] + window.top, lefts, rights) / (rights - lefts) / AREA_STEPS
        weights = np.rint(areas * (WHOLE if shares is None else shares)).clip(1).astype(np.int32)
        ends = (
            (one - window.left).astype(np.int32)
            for one in (np.maximum(starts[run], lefts), rights.clip(max=stops[run]))
        )
        return cls(Runs(runs.rows[run], next(ends), next(ends), runs.regions[run]), shares, weights)

    def within(self, valid: np.ndarray) -> WeightedRuns:
        """Cut down to the valid pixels. No run is empty."""
        if self.weights is None:
            return WeightedRuns(valid_parts(self.runs, valid))
        if valid.all():
            return self
        parts = valid_parts(self.runs._replace(regions=np.arange(len(self.weights), dtype=np.int32)), valid)
        run = parts.regions
        shares = None if self.shares is None else self.shares[run]
        return WeightedRuns(parts._replace(regions=self.runs.regions[run]), shares, self.weights[run])

    def amounts(self, zones: int) -> np.ndarray:
        """(zone, 3): the number of pixels, the sum of their shares, and the sum of their weights."""
        pixels = weigh_runs(self.runs, None, zones)
        shares = pixels * WHOLE if self.shares is None else weigh_runs(self.runs, self.shares, zones)
        weights = shares if self.weights is self.shares else weigh_runs(self.runs, self.weights, zones)
        return np.column_stack([pixels, shares, weights])


def weight_area(grid: Grid) -> float:
    """The ground area that a weight of 1 stands for."""
    ruler = Ruler(grid)
    return (float(ruler.pixel_areas(0, 0)) if ruler.uniform else ruler.area_step * AREA_STEPS) / WHOLE


@lru_cache(maxsize=8)
def _even_span(grid: Grid) -> int:
    """The number of columns over which a pixel's area hardly changes."""
    rows, cols = grid.shape
    areas = Ruler(grid).pixel_areas(np.linspace(0.5, rows - 0.5, 33)[:, None], np.linspace(0.5, cols - 0.5, 33))
    with np.errstate(all="ignore"):
        change = np.nan_to_num(abs(np.diff(areas)) / areas[:, 1:], posinf=0).max() * 32 / cols
    return int(max(AREA_TOLERANCE / max(change, AREA_TOLERANCE / cols), 1))
