"""Connected-component labelling across tiles, with each region measured as a whole.

One pass labels each tile and records what touches its edges. The seams are joined, and a later pass labels the tile
again, which costs less than storing labels, and finds each region with the measures of the whole. For hysteresis:

    def weak_regions(raster, tile):
        block = raster.read(tile)
        return Labelled.of(block.values[0] > 0, block.valid, tile, sums={"strong": block.values[0] == 2})

    components = yield from find_components(LINKING, partial(weak_regions, raster))
    ...
    found = components.at(tile)  # in a later pass
    edges = found.paint(found.measures["strong"] > 0, np.zeros(tile.shape, np.uint8))

A step that has a pass anyway can skip the first: it records `Labelled.border()` there, and calls `join_regions`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.seams import Border, join_seams, touching
from tilestream.methods import labelling
from tilestream.methods.labelling import Runs
from tilestream.storage.records import Records
from tilestream.tiling.window import Window

LABEL_BYTES = 64
"""Per pixel, if each is its own region. A mask with a background needs half, and each extra measure 8."""

_COL_BITS = 31
_REDUCTIONS = {"first": np.minimum, "left": np.minimum, "bottom": np.maximum, "right": np.maximum}


def position(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """One int64 for a pixel of the scene, which sorts in raster order."""
    return (rows.astype(np.int64) << _COL_BITS) + cols


def row_and_col(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return positions >> _COL_BITS, positions & (2**_COL_BITS - 1)


@dataclass(frozen=True)
class Labelled:
    """The regions of one tile."""

    tile: Window
    runs: Runs
    """In the tile's own rows and columns."""
    measures: Mapping[str, np.ndarray]
    """One row per region: its "value", its "area" in pixels, the `position` of its "first" pixel, and any others."""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        valid: np.ndarray,
        tile: Window,
        *,
        connectivity: int = 8,
        background: float | None = 0,
        sums: Mapping[str, np.ndarray] | None = None,
    ) -> Labelled:
        """Label a tile's (row, col) pixels. Each of `sums`, an array of integers or booleans, becomes a measure."""
        runs, leaders = labelling.find_regions(values, valid, connectivity, background)
        rows, cols = runs.rows[leaders], runs.starts[leaders]
        found = cls(tile, runs, {"value": values[rows, cols], "first": position(rows + tile.top, cols + tile.left)})
        found = found.measuring("area", runs.stops - runs.starts)
        for name, weights in (sums or {}).items():
            found = found.measuring(name, labelling.run_sums(runs, weights))
        return found

    def measuring(self, name: str, amounts: np.ndarray) -> Labelled:
        """With one more measure: the sum of an integer for each run."""
        column = np.zeros(len(self.measures["first"]), np.int64)
        # A Numba array's dtype is equal but not the same object, which would make this many times slower.
        np.add.at(column, self.runs.regions, amounts.astype(np.int64, copy=False).view(column.dtype))
        return replace(self, measures={**self.measures, name: column})

    def with_extents(self) -> Labelled:
        """With the measures "left", "bottom", "right", "row_sum" and "col_sum", in the scene's rows and columns."""
        extents = labelling.extents(self.runs, len(self.measures["first"]), self.tile.top, self.tile.left)
        return replace(self, measures={**self.measures, **extents})

    def paint(self, colours: np.ndarray, canvas: np.ndarray) -> np.ndarray:
        """Give each region's pixels its colour on a C-contiguous canvas of the tile's shape, and return the canvas."""
        return labelling.paint(self.runs, colours, canvas)

    def border(self) -> Border:
        return Border.of(self._sides, self.measures)

    def made_whole(self, wholes: Records) -> Labelled:
        """Give the regions the measures of the whole, in place, from what `join_regions` made of their borders."""
        for name, column in wholes.load(self.tile).items():
            self.measures[name][self.on_border] = column
        return self

    @cached_property
    def on_border(self) -> np.ndarray:
        """The regions that are the rows of `border`."""
        return touching(self._sides)

    @cached_property
    def _sides(self) -> tuple[np.ndarray, ...]:
        return labelling.sides(self.runs, self.tile.shape)


def join_regions(records: Records, connectivity: int, border: Callable[[Window], Border] | None = None) -> Job[Records]:
    """Join the borders that a pass recorded, for `Labelled.made_whole`. It needs `seam_bytes` of memory.

    If the records hold more than borders, `border` gives a tile's, and is picklable.
    """
    return join_seams(records.beside("wholes"), border or records.load, _REDUCTIONS, corners=connectivity == 8)


@dataclass(frozen=True)
class Components:
    """A scene's regions, joined. It is small and picklable, so tasks may hold it."""

    label: Callable[[Window], Labelled]
    wholes: Records

    def at(self, tile: Window) -> Labelled:
        """A tile's regions, each with the measures of the whole."""
        return self.label(tile).made_whole(self.wholes)


def find_components(task: Pass, label: Callable[[Window], Labelled], connectivity: int = 8) -> Job[Components]:
    """Label every tile and join the seams. `label` is picklable, and uses the same `connectivity`."""
    outcome = yield task.doing(partial(_survey, label))
    return Components(label, (yield from join_regions(outcome.records, connectivity)))


def _survey(label: Callable[[Window], Labelled], tile: Window) -> TileResult:
    return TileResult(record=label(tile).border())
