"""Calling the user's function on a tile, and checking that its halo is wide enough."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tilestream.engine.passes import TileResult
from tilestream.errors import StoppedError, TilestreamError
from tilestream.steps.shared.computed_values import ValueSummary, as_stored
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling, Window

ROUNDING = 1e-6
"""A difference below this share of a tile's largest value comes from the order of a sum, not from a short halo."""


class MapSummary(NamedTuple):
    totals: ValueSummary
    gaps: bool
    """Whether the function was given nodata beside data."""
    checked: bool
    rounded: bool
    """Whether a check found the last digits to differ."""

    def merged(self, other: MapSummary) -> MapSummary:
        return MapSummary(self.totals.merged(other.totals), *map(max, self[1:], other[1:]))


@dataclass(frozen=True)
class MapTiles:
    function: Callable[..., Any]
    raster: Raster
    halo: int
    layer: Layer
    check: bool
    align: int
    padding: str

    @cached_property
    def asks_for_valid(self) -> bool:
        try:
            return "valid" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            return False

    def visit(self, tile: Window) -> TileResult:
        block = self.raster.read(self._window(tile).overlap(self.raster.frame))
        values, totals = self._stored(block, tile)
        checked = self.check and totals.pixels > 1 and self._is_probed(tile)
        rounded = checked and self._compare(block, tile, values)
        return TileResult(
            {"map": values if self.layer.bands else values[0]},
            MapSummary(totals, bool(totals.pixels) and not block.valid.all(), checked, rounded),
        )

    def _window(self, tile: Window) -> Window:
        """What the function is given. Only its alignment takes it beyond the scene, at the bottom and the right."""
        return tile.grown(self.halo).overlap(self.raster.frame).coarser(self.align).finer(self.align)

    def _padded(self, block: Block, tile: Window) -> Block:
        """A copy, since other steps share the block, and the function may write to what it is given."""
        window = self._window(tile)
        more = (0, window.bottom - block.window.bottom), (0, window.right - block.window.right)
        values = np.pad(block.values, ((0, 0), *more), "edge" if self.padding == "edge" else "constant")
        return Block(values, np.pad(block.valid, more), window)

    def _stored(self, block: Block, tile: Window) -> tuple[np.ndarray, ValueSummary]:
        """As (channel, row, col). A pixel that is nodata in one channel is so in all."""
        core = tile.inside(block.window)
        result, valid = np.zeros((self.layer.count, *tile.shape), bool), block.valid[core]
        if valid.any():
            result = self._call(self._padded(block, tile), tile)[:, *core]
            valid = valid & ~np.ma.getmaskarray(result).any(axis=0)
        if self.layer.count == 1:
            values, totals = as_stored(np.ma.getdata(result)[0], valid, self.layer, tile)
            return values[None], totals
        valid = valid & np.isfinite(np.ma.getdata(result)).all(axis=0)
        channels, each = zip(*(as_stored(one, valid, self.layer, tile) for one in np.ma.getdata(result)), strict=True)
        return np.stack(channels), reduce(ValueSummary.merged, each)._replace(pixels=each[0].pixels)

    def _call(self, block: Block, tile: Window) -> np.ndarray:
        mask = {"valid": block.valid} if self.asks_for_valid else {}
        try:
            returned = self.function(block.values, **mask)
        except Exception as error:
            failure = StoppedError(f"Map's function failed on the tile of {tile}: {error!r:.500}.")
            raise failure from _portable(error)
        result = np.asanyarray(returned)
        shape = (self.layer.count, *block.window.shape)
        asked = shape if self.layer.count > 1 else block.window.shape
        if result.dtype.kind not in "buif" or result.shape not in (shape, asked):
            advice = f" Or give --channels {len(result)}." if result.shape[1:] == block.window.shape else ""
            found = f"{result.dtype} of shape {result.shape}" if result.ndim else f"{returned!r:.60}"
            raise TilestreamError(
                f"Map's function was given pixels of shape {block.values.shape} for the tile of {tile}, and returned "
                f"{found}. It must return real numbers of shape {asked}, with the halo still on.{advice}"
            )
        return result.reshape(shape)

    def _is_probed(self, tile: Window) -> bool:
        """Whether it holds one of nine points that are spread over the scene."""
        spans = zip(tile[:2], tile[2:], self.raster.shape, strict=True)
        return all(any(start <= length * n // 6 < stop for n in (1, 3, 5)) for start, stop, length in spans)

    def _compare(self, block: Block, tile: Window, whole: np.ndarray) -> bool:
        """Compute a tile again in quarters. Raise if the result changes, and return whether only its last digits do."""
        # An odd cut shifts the windows against any stride.
        quarters = Tiling(tile.shape, (tile.shape[0] // 2 | 1, tile.shape[1] // 2 | 1))
        pieced = np.empty_like(whole)
        for quarter in quarters:
            part = quarter.shifted(tile.top, tile.left)
            pieced[:, *quarter.slices] = self._stored(block.crop(self._window(part).overlap(block.window)), part)[0]
        if np.array_equal(whole, pieced, equal_nan=True):
            return False
        slack = ROUNDING * float(np.nanmax(abs(whole))) if whole.dtype.kind == "f" else 0
        if wrong := np.count_nonzero(~np.isclose(whole, pieced, 0, slack, equal_nan=True).all(axis=0)):
            raise TilestreamError(
                f"A halo of {self.halo} is not enough: {wrong:,} pixels of the tile of {tile} change when it is cut in "
                "four. Raise --halo to the function's reach, and for a network give its total stride as --align. "
                "No halo serves a function that draws random numbers, or uses a statistic of all that it is given."
            )
        return True


def _portable(error: Exception) -> Exception:
    """The error or, if it could not be sent back from a worker, one that quotes its traceback."""
    try:
        cloudpickle.dumps(error)
    except Exception:
        return RuntimeError("".join(traceback.format_exception(error)))
    return error
