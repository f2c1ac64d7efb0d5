"""Zonal statistics: each tile's partial sums for a zone, how they are combined, and the statistics that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import Ragged, Rows
from tilestream.methods.labelling import Runs
from tilestream.methods.zonal import sums
from tilestream.methods.zonal.runs import count_classes, valid_parts
from tilestream.methods.zonal.sums import Sums
from tilestream.reading.bands import band_keys
from tilestream.reading.scene import Scene
from tilestream.steps.shared.zones.runs import Zones
from tilestream.tiling.raster import Block, Raster

MAX_COLUMNS = 1600
"""The maximum number of statistics. A GeoPackage table holds 2,000 columns in all."""
SLAB_RUNS = 2**16
SUMS_BYTES = 400 * SLAB_RUNS
_REDUCTIONS = {"parent": np.maximum}


class Classes(NamedTuple):
    """A tile of a map of classes."""

    labels: np.ndarray
    codes: np.ndarray
    """Each pixel's place among the labels as uint16, or their number where it has none."""


@dataclass(frozen=True)
class ZoneStatistics:
    raster: Raster
    grid: Grid
    bands: Sequence[str]
    statistics: Sequence[str]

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
        return [f"{statistic}_{band}" for band in self.bands for statistic in self.statistics]

    def partial_sums(
        self,
        zones: Zones,
        block: Block,
        classes: Classes | None = None,
        extra: Callable[[Runs], Mapping[str, np.ndarray]] | None = None,
    ) -> Iterator[Rows]:
        """Partial sums for each zone, in batches. `extra` gives integers for each run, to be summed too."""
        ruler, (top, left, _, _) = Ruler(self.grid), block.window
        for slab in zones.slabs(1 + len(self.bands) + (len(classes.labels) // 8 if classes else 0), SLAB_RUNS):
            runs, count = valid_parts(slab.runs, block.valid), len(slab.ids)
            amounts = {"pixels": runs.stops - runs.starts, **(extra(runs) if extra else {})}
            if not ruler.uniform:
                amounts["ground"] = ruler.run_steps(runs.rows + top, runs.starts + left, runs.stops + left)
            rows: dict[str, Any] = {"key": slab.ids, "id": slab.ids, **sums.add_up(block.values, runs, count)._asdict()}
            rows |= {name: _by_zone(name, one, runs.regions, count) for name, one in amounts.items()}
            if classes:
                counts = count_classes(classes.codes, runs, count, len(classes.labels))
                entries = np.column_stack([classes.labels[counts.nonzero()[1]], counts[counts > 0]])
                rows["classes"] = Ragged(entries, np.count_nonzero(counts, axis=1))
            if slab.weights is not None:
                entries = np.column_stack(slab.runs[:3]) + np.array([top, left, left], np.int32)
                rows |= {"weight": slab.weights, "runs": Ragged(entries, np.bincount(slab.runs.regions))}
            yield rows

    def rows(self, whole: Rows) -> dict[str, np.ndarray]:
        """The finished rows of whole zones."""
        ruler, pixels = Ruler(self.grid), whole["pixels"]
        area = whole["ground"] * ruler.area_step if "ground" in whole else pixels * ruler.pixel_areas(0, 0)
        found = sums.describe(Sums(*(whole[name] for name in Sums._fields)), pixels)
        columns = (found[one][:, band].copy() for band in range(len(self.bands)) for one in self.statistics)
        return {"id": whole["id"], "pixels": pixels, "area": area, **dict(zip(self.columns, columns, strict=True))}


def added_up(partial_sums: Rows) -> dict[str, Any]:
    """Combine partial sums, which come sorted by key, into one row for each key."""
    starts = np.flatnonzero(np.append(True, partial_sums["key"][1:] != partial_sums["key"][:-1]))
    whole: dict[str, Any] = sums.combine(Sums(*(partial_sums[name] for name in Sums._fields)), starts)._asdict()
    whole |= {name: partial_sums[name][starts] for name in ("key", "id")}
    for name, column in partial_sums.items():
        if isinstance(column, Ragged):
            whole[name] = Ragged(column.entries, np.add.reduceat(column.counts, starts))
        elif name not in whole:
            whole[name] = _REDUCTIONS.get(name, np.add).reduceat(column, starts)
    return whole


def _by_zone(name: str, amounts: np.ndarray, zones: np.ndarray, count: int) -> np.ndarray:
    """The sums over runs that come by zone."""
    totals, starts = np.zeros((count, *amounts.shape[1:]), np.int64), np.flatnonzero(np.diff(zones, prepend=-1))
    totals[zones[starts]] = _REDUCTIONS.get(name, np.add).reduceat(amounts, starts, dtype=np.int64)
    return totals
