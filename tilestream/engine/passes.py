"""Passes over the tiles. A step is a generator that yields passes, and is sent the result of each.

A step therefore does no scheduling. The engine can run the passes of several steps together, and can load a pass from
its checkpoints on resuming. So what a step yields must depend only on its scene, parameters and results.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from tilestream.storage.chunks import SCRATCH, ChunkedArray, Encoding, Layer
from tilestream.storage.folder import Folder
from tilestream.storage.records import Records
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling, Window

Result = TypeVar("Result")


@dataclass(frozen=True)
class TileResult:
    """The output of one task for one tile."""

    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The tile's pixels of each array that the pass declares."""
    summary: Any = None
    """Plain data, merged with the other tiles' in a tree."""
    record: Any = None
    """Plain data, kept on disk under this tile."""


def _no_work(tile: Window) -> TileResult:
    return TileResult()


@dataclass(frozen=True)
class Pass:
    """One visit to every tile.

    A step declares it once, with its title, halo and bytes. It lists that in its `Demand`, from which the run is
    planned, and yields it with its work filled in by `doing`.
    """

    title: str
    work: Callable[[Window], TileResult] = _no_work
    """Reads what it needs for a tile. It must be picklable, and safe to repeat."""
    merge: Callable[[Any, Any], Any] | None = None
    """Joins the summaries of two neighbouring runs of tiles, the earlier first. It must not change either."""
    arrays: Mapping[str, Layer] = field(default_factory=dict)
    publish: bool = False
    """Whether the arrays are the step's result rather than scratch. A step has one such pass."""
    halo: int = 0
    """How far beyond a tile it reads. Passes that run together share the widest read. With 1 or more, tiles are square,
    which joins across seams need."""
    pixel_bytes: float = 0
    """Worst-case peak memory for each pixel of a tile with its halo, not counting the pixels that it reads."""
    task_bytes: int = 0
    """Peak memory for each running task that does not depend on the tile size."""
    summary_bytes: int = 0
    """Its largest summary, of which the merge tree holds several."""
    reads_input: bool = True
    """If false, it reads only the output of earlier passes."""

    # The rest is set by the engine's own layers, not by steps.
    reduces: bool = False
    """True for reduce tasks, which work only on records, as in joins and tables. Other jobs wait, to stay in step."""
    homes: Mapping[str, Folder] = field(default_factory=dict)
    encoding: Encoding = SCRATCH
    tiling: Tiling | None = None
    in_order: bool = False
    in_process: bool = False

    def doing(
        self,
        work: Callable[[Window], TileResult],
        merge: Callable[[Any, Any], Any] | None = None,
        arrays: Mapping[str, Layer] | None = None,
        publish: bool = False,
        tiling: Tiling | None = None,
    ) -> "Pass":
        return replace(self, work=work, merge=merge, arrays=arrays or {}, publish=publish, tiling=tiling)


@dataclass(frozen=True)
class PassResult:
    """The output of a finished pass."""

    tiling: Tiling
    summary: Any
    records: Records
    arrays: Mapping[str, ChunkedArray]


Job: TypeAlias = Generator[Pass, PassResult, Result]


def reduce_tasks(title: str, work: Callable[[int], Any], count: int) -> Pass:
    """A pass of `count` reduce tasks, which have no tiles. Each is given its number, and returns its summary."""
    return Pass(title, partial(_numbered, work), tiling=Tiling((1, count), (1, 1)), reduces=True)


def _numbered(work: Callable[[int], Any], place: Window) -> TileResult:
    return TileResult(summary=work(place.left))


def summarise(
    task: Pass, raster: Raster, function: Callable[[Block], Result], merge: Callable[[Result, Result], Result]
) -> Job[Result]:
    """Reduce a raster to one value. `merge` must be exact, so that the result does not depend on the tiling."""
    outcome = yield task.doing(partial(_summarise_tile, raster, function), merge)
    return outcome.summary


def _summarise_tile(raster: Raster, function: Callable[[Block], Any], tile: Window) -> TileResult:
    return TileResult(summary=function(raster.read(tile)))
