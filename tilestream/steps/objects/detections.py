"""The objects that touch one tile, kept on disk between the passes of `Objects`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.methods.labelling import Runs, paint
from tilestream.methods.objects.runs import run_totals
from tilestream.methods.objects.selection import salience
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window


class Detections(NamedTuple):
    """The whole of each object that touches a tile, in the raster order of first pixels, in the scene's coordinates."""

    firsts: np.ndarray
    """Flat indices into the scene."""
    own: np.ndarray
    """Which have their first pixel in the tile."""
    objects: np.ndarray
    means: np.ndarray
    runs: Runs
    """Grouped by object."""
    gaps: np.ndarray | None = None
    """A bit for each of the tile's pixels, set where it was not searched, if there is any such."""

    @classmethod
    def of(cls, objects: np.ndarray, runs: Runs, block: Block, tile: Window, width: int) -> Detections:
        """From the detections in a block around the tile. It changes the arrays in place."""
        top, left = block.window.top, block.window.left
        shapes = objects["shape"]
        means = np.bincount(runs.regions, run_totals(runs, block.values[0]), len(objects)) / shapes["area"]
        # Shapes are measured on an image with a border of one pixel.
        rows, cols = np.divmod(shapes["first"].astype(np.int64), block.window.shape[1] + 2)
        rows, cols = rows + top - 1, cols + left - 1
        shapes["top"] += top - 1
        shapes["left"] += left - 1
        runs = Runs(runs.rows + top, runs.starts + left, runs.stops + left, runs.regions)
        touching = np.bincount(runs.regions[tile.meets(*runs[:3])], minlength=len(objects)) > 0
        return cls(rows * width + cols, tile.meets(rows, cols, cols + 1), objects, means, runs).only(touching)

    @property
    def bounds(self) -> Window:
        rows, starts, stops, _ = self.runs
        if not rows.size:
            return Window(0, 0, 0, 0)
        return Window(int(rows.min()), int(starts.min()), int(rows.max()) + 1, int(stops.max()))

    def only(self, wanted: np.ndarray) -> Detections:
        return self if wanted.all() else self._take(np.flatnonzero(wanted))

    def joined(self, other: Detections) -> Detections:
        others = other.runs._replace(regions=other.runs.regions + len(self.firsts))
        runs = Runs(*map(np.concatenate, zip(self.runs, others, strict=True)))
        firsts, own, objects, means = map(np.concatenate, zip(self[:4], other[:4], strict=True))
        return Detections(firsts, own, objects, means, runs, self.gaps)._take(np.argsort(firsts))

    def paint(self, colours: np.ndarray, canvas: np.ndarray, tile: Window) -> np.ndarray:
        inside = tile.meets(*self.runs[:3])
        rows, starts, stops, regions = (part[inside] for part in self.runs)
        starts, stops = (cols.clip(tile.left, tile.right) - tile.left for cols in (starts, stops))
        return paint(Runs(rows - tile.top, starts, stops, regions), colours, canvas)

    def _take(self, which: np.ndarray) -> Detections:
        places = np.full(len(self.firsts), -1, np.int32)
        places[which] = np.arange(len(which))
        runs = self.runs._replace(regions=places[self.runs.regions])
        runs = Runs(*(part[runs.regions >= 0] for part in runs))
        columns = self.firsts[which], self.own[which], self.objects.take(which), self.means[which]
        return Detections(*columns, runs, self.gaps)


def overlap_losers(bright: Detections, dark: Detections, tile: Window) -> tuple[np.ndarray, np.ndarray]:
    """The first pixels of the bright and of the dark objects that overlap a more salient one within a tile."""
    ones, others = (
        seen.paint(np.arange(len(seen.firsts)), np.full(tile.shape, -1, np.int32), tile) for seen in (bright, dark)
    )
    shared = (ones >= 0) & (others >= 0)
    ones, others = ones[shared], others[shared]
    wins = salience(bright.objects["shape"])[ones] >= salience(dark.objects["shape"])[others]
    return bright.firsts[np.unique(ones[~wins])], dark.firsts[np.unique(others[wins])]
