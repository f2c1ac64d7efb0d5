"""Zonal statistics: each tile's partial sums for a zone, how they are combined, and the statistics that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Ragged, Rows
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal import histograms, sums
from tilestream.methods.zonal.histograms import ZoneHistograms
from tilestream.methods.zonal.sums import WHOLE, Sums
from tilestream.reading.bands import band_keys
from tilestream.reading.scene import Scene
from tilestream.steps.shared.zones.runs import Zones
from tilestream.steps.shared.zones.weights import WeightedRuns, weight_area
from tilestream.tiling.raster import Block, Raster

MAX_COLUMNS = 1600
"""The maximum number of statistics. A GeoPackage table holds 2,000 columns in all."""
SLAB_RUNS = 2**16
SUMS_BYTES = 400 * SLAB_RUNS
RUN_PIXELS = 8
"""With percentiles, this many pixels of one band take as much memory as a run."""
_REDUCTIONS = {"parent": np.maximum, "dropped": np.maximum}


def percent_of(statistic: str) -> float | None:
    """50 for "median", 2.5 for "p2.5", and None for a statistic that is no percentile."""
    return 50.0 if statistic == "median" else float(statistic[1:]) if statistic[0] == "p" else None


@dataclass(frozen=True)
class ZoneStatistics:
    raster: Raster
    grid: Grid
    bands: Sequence[str]
    statistics: Sequence[str]
    by_area: bool = False
    """Whether pixels count by their area on the ground."""
    fractional: bool = False
    """Whether zones come with the share of each pixel that they cover."""
    bands_apart: bool = False
    """Whether each band may have its own valid pixels."""
    factor: int = 1
    """The grid divides each side of the scene's pixels into this many."""
    scales: np.ndarray = field(default_factory=lambda: np.array([[[1.0, 0.0]]]))
    """(date, band, 2): the scale and offset to apply. With several dates, an id is that of a zone on a date."""

    @classmethod
    def of(cls, scene: Scene, statistics: Sequence[str]) -> ZoneStatistics:
        if len(scene.bands) * len(statistics) > MAX_COLUMNS:
            raise TilestreamError(
                f"A table has room for {MAX_COLUMNS // len(statistics)} bands, and {scene.name} has "
                f"{len(scene.bands):,}. Choose some with --bands."
            )
        return cls(scene.raster, scene.grid, band_keys(scene.bands), statistics)

    @property
    def columns(self) -> list[str]:
        return [f"{statistic.replace('.', '_')}_{band}" for band in self.bands for statistic in self.statistics]

    @property
    def percents(self) -> dict[str, float]:
        return {one: percent for one in self.statistics if (percent := percent_of(one)) is not None}

    def slabs(self, zones: Zones, more: int = 0) -> Iterator[Zones]:
        """As many zones at a time as take some megabytes. Each has `more` numbers beside those of its bands."""
        pixel_weight = len(self.bands) / RUN_PIXELS if self.percents else 0
        return zones.slabs(1 + len(self.bands) + more // 8, SLAB_RUNS, pixel_weight)

    def partial_sums(
        self, zones: Zones, block: Block, extra: Callable[[Runs], Mapping[str, np.ndarray]] | None = None
    ) -> Iterator[Rows]:
        """Partial sums for each zone, in batches."""
        return (self.sums_of(slab, block, extra=extra) for slab in self.slabs(zones))

    def sums_of(
        self,
        zones: Zones,
        block: Block,
        own_valid: np.ndarray | None = None,
        date: int = 0,
        extra: Callable[[Runs], Mapping[str, np.ndarray]] | None = None,
    ) -> dict[str, Any]:
        """`own_valid` is (band, row, col), if the bands differ. `extra` gives integers for each run, to be summed."""
        ruler, (top, left, _, _), count = Ruler(self.grid), block.window, len(zones.ids)
        weighted = WeightedRuns.of(zones.runs, zones.shares, self.grid if self.by_area else None, block.window)
        common = weighted.within(block.valid)
        runs, ids = common.runs, zones.ids * len(self.scales) + date
        # Each group of bands, with its valid part of the zones.
        groups = [(block.values, common)]
        if own_valid is not None:
            groups = [(band[None], weighted.within(valid)) for band, valid in zip(block.values, own_valid, strict=True)]
        rows: dict[str, Any] = {"key": ids, "id": ids, **self._sums(groups, count)}
        amounts = dict(extra(runs) if extra else {})
        if not ruler.uniform and not self.fractional:
            amounts["ground"] = ruler.run_steps(runs.rows + top, runs.starts + left, runs.stops + left)
        rows |= {name: _by_zone(name, one, runs.regions, count) for name, one in amounts.items()}
        each = [common.amounts(count)]
        each += each * len(self.bands) if own_valid is None else [part.amounts(count) for _, part in groups]
        if self.bands_apart or weighted.weights is not None or self.fractional:
            rows["amounts"] = np.stack(each, axis=1)
        rows["pixels"] = each[0][:, 0].copy()
        if self.percents:
            rows |= self._histograms(groups, zones.whole, [one[:, 0] for one in each[1:]], date)
        if zones.weights is not None:
            entries = np.column_stack(zones.runs[:3]) + np.array([top, left, left], np.int32)
            rows |= {"weight": zones.weights, "runs": Ragged(entries, np.bincount(zones.runs.regions))}
        return rows

    def _sums(self, groups: Sequence[tuple[np.ndarray, WeightedRuns]], count: int) -> dict[str, np.ndarray]:
        parts = [sums.add_up(values, part.runs, count, part.weights) for values, part in groups]
        found = Sums(*(np.concatenate(one, axis=1) for one in zip(*parts, strict=True)))._asdict()
        if "sum" in self.statistics and groups[0][1].weights is not groups[0][1].shares:  # A sum ignores areas.
            parts = [sums.add_up(values, part.runs, count, part.shares) for values, part in groups]
            found["plain_totals"] = np.concatenate([one.totals for one in parts], axis=1)
        return found

    def _histograms(
        self,
        groups: Sequence[tuple[np.ndarray, WeightedRuns]],
        whole: np.ndarray | None,
        pixels: Sequence[np.ndarray],
        date: int,
    ) -> dict[str, Any]:
        """A zone that lies wholly in the tile gets its percentiles at once, and so needs to keep no histogram."""
        count, rows = len(pixels[0]), dict[str, Any]()
        rows["percentiles"] = np.zeros((count, len(self.bands), len(self.percents)))
        bands = ((band, part) for values, part in groups for band in values)
        for number, (band, part) in enumerate(bands):
            top, bottom = int(part.runs.rows.min(initial=len(band))), int(part.runs.rows.max(initial=0)) + 1
            runs = part.runs._replace(rows=part.runs.rows - top)
            found = histograms.count_runs(band[top:bottom], runs, part.weights, count)
            if whole is not None:
                rows["percentiles"][whole, number] = self._percentiles(found, pixels[number], number, date)[whole]
                kept = np.repeat(~whole, found.sizes)
                found = ZoneHistograms(found.values[kept], found.weights[kept], found.sizes * ~whole, found.dropped)
            rows |= histogram_columns(str(number), found)
        return rows

    def _percentiles(self, found: ZoneHistograms, pixels: np.ndarray, band: int, dates: Any) -> np.ndarray:
        """Of the stored values. A negative scale will reverse their order."""
        shares, pixels = np.array(list(self.percents.values())) / 100, pixels / self.factor**2
        rising = histograms.percentiles(found, pixels, shares.tolist())
        falling = np.reshape(self.scales[dates, band % self.scales.shape[1], 0] < 0, (-1, 1))
        return np.where(falling, histograms.percentiles(found, pixels, 1 - shares), rising) if falling.any() else rising

    def rows(self, whole: Rows) -> dict[str, np.ndarray]:
        """The finished rows of whole zones."""
        ruler, pixels = Ruler(self.grid), whole["pixels"]
        amounts = whole["amounts"] if "amounts" in whole else pixels[:, None, None] * np.array([1, WHOLE, WHOLE])
        counts = amounts[..., 1] / WHOLE / self.factor**2
        if self.fractional:
            area = amounts[:, 0, 2] * weight_area(self.grid)
        else:
            area = whole["ground"] * ruler.area_step if "ground" in whole else pixels * ruler.pixel_areas(0, 0)
        own = np.s_[:, -len(self.bands) :]
        found = self._described(whole, amounts[own], np.broadcast_to(counts[own], whole["lows"].shape))
        columns = (found[one][:, band].copy() for band in range(len(self.bands)) for one in self.statistics)
        pixels = counts[:, 0].astype(self.count_type)
        return {"id": whole["id"], "pixels": pixels, "area": area, **dict(zip(self.columns, columns, strict=True))}

    @property
    def count_type(self) -> type:
        return np.float64 if self.fractional or self.factor > 1 else np.int64

    def _described(self, whole: Rows, amounts: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Each statistic as (zone, band)."""
        parts, dates = Sums(*(whole[name] for name in Sums._fields)), whole["id"] % len(self.scales)
        found = sums.describe(parts, amounts[..., 2] / WHOLE)
        if self.percents:
            pixels, ranked = np.broadcast_to(amounts[..., 0], counts.shape), whole["percentiles"].copy()
            for band in range(len(self.bands)):
                ranked[:, band] += self._percentiles(histograms_in(whole, str(band)), pixels[:, band], band, dates)
            found |= {one: ranked[..., n].clip(found["min"], found["max"]) for n, one in enumerate(self.percents)}
        scale, offset = np.moveaxis(self.scales[dates], -1, 0)
        if (scale != 1).any() or offset.any():
            found = {name: one * abs(scale) if name == "std" else one * scale + offset for name, one in found.items()}
            found["min"], found["max"] = np.minimum(found["min"], found["max"]), np.maximum(found["min"], found["max"])
        if "sum" in self.statistics:
            total = sums.total(parts._replace(totals=whole.get("plain_totals", parts.totals))) / self.factor**2
            found["sum"] = np.where(counts > 0, total * scale + offset * counts, np.nan)
        return found | {"count": counts.astype(self.count_type)}


def histogram_columns(name: str, found: ZoneHistograms) -> dict[str, Any]:
    values, weights = Ragged(found.values, found.sizes), Ragged(found.weights, found.sizes)
    return {f"values {name}": values, f"weights {name}": weights, f"dropped {name}": found.dropped}


def histograms_in(rows: Rows, name: str) -> ZoneHistograms:
    values, weights = rows[f"values {name}"], rows[f"weights {name}"]
    return ZoneHistograms(values.entries, weights.entries, values.counts, rows[f"dropped {name}"])


def added_up(partial_sums: Rows) -> dict[str, Any]:
    """Combine partial sums, which come sorted by key, into one row for each key."""
    starts = np.flatnonzero(np.append(True, partial_sums["key"][1:] != partial_sums["key"][:-1]))
    if len(starts) == len(partial_sums["key"]):
        return dict(partial_sums)
    parts = Sums(*(partial_sums[name] for name in Sums._fields))
    whole: dict[str, Any] = sums.combine(parts, starts)._asdict()
    if "plain_totals" in partial_sums:
        whole["plain_totals"] = sums.combine(parts._replace(totals=partial_sums["plain_totals"]), starts).totals
    whole |= {name: partial_sums[name][starts] for name in ("key", "id")}
    for name, column in partial_sums.items():
        if isinstance(column, Ragged):
            whole[name] = Ragged(column.entries, np.add.reduceat(column.counts, starts))
        elif name not in whole:
            whole[name] = _REDUCTIONS.get(name.split()[0], np.add).reduceat(column, starts)
    for name in [name.split()[1] for name in partial_sums if name.startswith("values ")]:
        whole |= histogram_columns(name, histograms.merged(histograms_in(whole, name)))
    return whole


def _by_zone(name: str, amounts: np.ndarray, zones: np.ndarray, count: int) -> np.ndarray:
    """The sums over runs that come by zone."""
    totals, starts = np.zeros((count, *amounts.shape[1:]), np.int64), np.flatnonzero(np.diff(zones, prepend=-1))
    totals[zones[starts]] = _REDUCTIONS.get(name, np.add).reduceat(amounts, starts, dtype=np.int64)
    return totals
