"""Numbering features in the raster order of their first pixels, without gathering them in one place.

A feature belongs to the tile that holds its first pixel. Each tile counts its features row by row (`count_rows`). The
counts are summed up a tree, which passes down the first id of each row (`Numbering.of`). A later pass looks up the ids
(`ids`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.engine.passes import Job
from tilestream.joining.tree import JoinNode, climb, descend
from tilestream.storage.records import Records
from tilestream.tiling.window import Window


def count_rows(tile: Window, rows: np.ndarray) -> np.ndarray:
    """How many first pixels lie in each row of a tile, given their rows in the scene."""
    return np.bincount(rows - tile.top, minlength=tile.shape[0])


@dataclass(frozen=True)
class Numbering:
    """Small and picklable, so tasks may hold it."""

    shifts: Records
    """For each row of a tile, the offset from a feature's index in the tile to its id."""
    total: int
    """The number of features, and so the highest id."""

    @classmethod
    def of(cls, store: Records, counts: Callable[[Window], np.ndarray]) -> Job[Numbering]:
        """Number from 1. `counts` gives a tile's `count_rows`, and is picklable.

        `store` is for the result: `outcome.records.beside("ids")`, say.
        """
        tree = yield from climb("numbering", store, counts, _add_rows)
        shifts = yield from descend(tree, _share_rows)
        return cls(shifts, tree.top)

    def ids(self, tile: Window, rows: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """The int64 ids of a tile's features, given the scene rows of their first pixels, in raster order.

        To ask for only some of them, give their `places` in that order, from 0.
        """
        return self.shifts.load(tile)[rows - tile.top] + (np.arange(len(rows)) if places is None else places)

    def ids_at(self, firsts: np.ndarray, owned: Callable[[Window], np.ndarray]) -> np.ndarray:
        """The ids of the features with these first pixels, which are flat indices into the scene.

        `owned` gives the sorted first pixels of a tile's own features, and is asked once for each tile that owns any.
        """
        tiling = self.shifts.tiling
        rows, cols = np.divmod(firsts, tiling.shape[1])
        owners = tiling.numbers_at(rows, cols)
        ids = np.empty(len(firsts), np.int64)
        for number in np.unique(owners).tolist():
            its, tile = owners == number, tiling[number]
            ids[its] = self.ids(tile, rows[its], np.searchsorted(owned(tile), firsts[its]))
        return ids


def _add_rows(node: JoinNode, children: dict[Window, np.ndarray]) -> tuple[Any, Any]:
    counts = np.zeros(node.window.shape[0], np.int64)
    for child, its in children.items():
        counts[child.inside(node.window)[0]] += its
    return int(counts.sum()) if node.is_root else counts, (counts, children)


def _share_rows(node: JoinNode, kept: tuple[np.ndarray, dict[Window, np.ndarray]], shifts: Any) -> Iterator[np.ndarray]:
    counts, children = kept
    following = counts.cumsum() - counts + (1 if node.is_root else shifts)
    for child, its in children.items():
        rows = child.inside(node.window)[0]
        yield following[rows] - (its.cumsum(dtype=np.int64) - its)
        following[rows] += its
