"""From a measure of wetness to the sieved mask and its coastline. `Coast` and `Water` differ only in the measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.geo.ruler import Ruler
from tilestream.joining.ordering import SORTING_BYTES
from tilestream.joining.seams import seam_bytes
from tilestream.methods.contours import below, march
from tilestream.reading.scene import Scene
from tilestream.steps.shared.regions.components import LABEL_BYTES
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.steps.shared.water.coastline import (
    SEGMENT_BYTES,
    TRACING,
    VERTEX_BYTES,
    Shores,
    squares_of,
    trace_coastline,
)
from tilestream.steps.shared.water.sieve import PAINTING, SIEVING, Split, WaterSieve
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Tiling, Window
from tilestream.writing.vectors import Table

FEW_SHORES = 2**15
"""This many segments fit in any task."""


class Surface(NamedTuple):
    """A tile and its halo as heights, with water below a level. They must be right for a pixel beyond the tile."""

    heights: np.ndarray
    level: float
    valid: np.ndarray
    window: Window
    sure: np.ndarray | None = None
    """The pixels that are certainly water, for a sieve that requires some."""
    cloud: np.ndarray | None = None
    """The pixels that are not valid because the rule found cloud there."""

    def without(self, land: np.ndarray | None) -> "Surface":
        """With these pixels as land."""
        if land is None:
            return self
        return self._replace(heights=np.where(land, np.maximum(self.heights, self.level + 1), self.heights))

    @classmethod
    def dry(cls, valid: np.ndarray, window: Window) -> "Surface":
        return cls(np.ones(valid.shape, np.float32), 0, valid, window, np.zeros(valid.shape, bool))


class Tracing(Protocol):
    """A step, as far as its coastline depends on it."""

    coastline: bool
    min_length: float
    max_vertices: int


@dataclass(frozen=True)
class Mask:
    water: Raster
    share: float
    """Of the valid pixels."""
    area: float
    tables: dict[str, Table]
    hidden_share: float
    """Of the scene's valid pixels, those in which the rule found cloud."""


def _threshold_pass(step: Tracing, halo: int, smooth: bool) -> Pass:
    worst = 2 * SEGMENT_BYTES if step.coastline else LABEL_BYTES
    return Pass("threshold", halo=halo, pixel_bytes=worst / 4 + 4 if smooth else worst)


def mask_demand(step: Tracing, scene: Scene, halo: int, smooth: bool = False) -> Demand:
    return Demand(
        [_threshold_pass(step, halo, smooth), SIEVING, PAINTING] + [TRACING] * step.coastline,
        joining_bytes=seam_bytes(scene.grid.shape, 6),
        closing_bytes=step.coastline * (SORTING_BYTES + step.max_vertices * VERTEX_BYTES),
        advice="lower --max-vertices" if step.coastline else "",
    )


def write_water_mask(
    step: Tracing, scene: Scene, relief: Callable[[Window], Surface], halo: int, sieve: WaterSieve, smooth: bool = False
) -> Job[Mask]:
    """Publish the array `water`. `relief` is picklable, and reads `halo` beyond its tile.

    A `smooth` relief is planned for a quarter of a checkerboard's shores, which allows larger tiles. If any tile has
    more, all are done again in quarters.
    """
    task, work = _threshold_pass(step, halo, smooth), partial(_split, relief, scene.raster.frame, step.coastline)
    split = yield task.doing(partial(work, smooth), np.add)
    if split.summary[0]:
        quarters = Tiling(split.tiling.shape, Window.whole(split.tiling.tile).coarser(2).shape)
        split = yield task.doing(partial(work, False), np.add, tiling=quarters)
    ruler = Ruler(scene.grid)
    sieved = yield from sieve.publish(split.records, ruler)
    water, valid, steps = sieved.summary.tolist()
    hidden = int(split.summary[1])
    if not valid:
        raise no_valid_pixel(replace(scene, masks=("clouds",)) if hidden else scene)
    mask, tables = sieved.arrays["water"], {}
    if step.coastline:
        lines = trace_coastline(split.records, mask, scene.grid, step.min_length, step.max_vertices)
        tables["coastline"] = yield from lines
    return Mask(mask, water / valid, steps * ruler.area_step, tables, hidden / (hidden + valid))


def _split(relief: Callable[[Window], Surface], frame: Window, trace: bool, wary: bool, tile: Window) -> TileResult:
    """The summary counts the tiles that a `wary` task skipped for having too many shores, and the cloud pixels."""
    heights, level, valid, window, sure, cloud = relief(tile)
    low = below(heights, level)
    if wary and _changes(low) + (not valid.all() and _changes(valid)) > max(low.size / 4, FEW_SHORES):
        return TileResult(summary=np.array([1, 0]))
    split = Split.of(low, valid, sure, window, tile)
    segments = march(heights, valid, level, low, *squares_of(tile, frame).inside(window)) if trace else None
    hidden = 0 if cloud is None else np.count_nonzero(cloud[tile.inside(window)])
    return TileResult(summary=np.array([0, hidden]), record=Shores(split, split.land(tile).border(), segments))


def _changes(mask: np.ndarray) -> int:
    """About how many pairs of neighbours differ."""
    flat = mask.reshape(-1)
    return sum(int(np.count_nonzero(flat[step:] != flat[:-step])) for step in (1, mask.shape[1]))
