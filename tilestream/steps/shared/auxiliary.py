"""Auxiliary inputs: earlier steps' arrays and other scenes that a step reads, resampled to its grid."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError, suggestion
from tilestream.geo.crs import transformer
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.assembling.brightness import matched_to
from tilestream.reading.assembling.harmonising import states_scale
from tilestream.reading.options import InMemory, Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import MAX_SIDE, as_scene, on_grid
from tilestream.reading.vectors.masks import open_area

MIN_FINER = 1.25
"""Pixels count as finer if the scene's are this many times as long. A change of projection alone gives less."""


def _first_band(scene: Scene) -> Scene:
    return scene.subset([1])


@dataclass(frozen=True)
class AuxiliaryInput:
    """One auxiliary input. The step finds it in `Scene.others`, under the key that `Step.auxiliary` gave it."""

    parameter: str
    """The parameter that names it, for messages."""
    source: Any
    """An earlier array's name, vector features, or anything that can be opened as a scene."""
    select: Callable[[Scene], Scene] = _first_band
    alike: bool = False
    """Whether it may be the same imagery on another date, to be read with the scene's own options."""
    rasterize: Callable[[Any, Grid], Scene | None] = open_area
    """Rasterizes vector features, and returns None for anything else."""
    finer: bool = False
    """Whether one with smaller pixels keeps its detail, on a subdivision of the scene's grid."""

    def is_among(self, earlier: Collection[str]) -> bool:
        return isinstance(self.source, str) and self.source in earlier

    def opened(self, scene: Scene, earlier: Collection[str]) -> Scene:
        source = self.source.value if isinstance(self.source, InMemory) else self.source
        try:
            other = self.rasterize(source, scene.grid) or self._as_stated(source, scene)
        except TilestreamError as error:
            missing = isinstance(self.source, str) and self.source.isidentifier() and earlier
            advice = f" Nor does an earlier step make it. {suggestion(self.source, earlier)}" if missing else ""
            raise TilestreamError(f"{self.parameter}: {error.message}{advice}") from None
        # A lone band or a map of classes is no imagery of the scene's kind.
        imagery = self.alike and other.form != "vector" and len(other.main().bands) == len(scene.main().bands)
        resampling: Any = scene.stated.get("resampling", "nearest") if imagery else "nearest"
        if scene.stated.get("match") and (imagery or (self.alike and any(band.role for band in other.bands))):
            other = matched_to(scene, on_grid(other, scene.grid, resampling))
        if other.grid is scene.grid:
            return self.select(other)
        grid = scene.grid.subdivided(_subdivision(scene.grid, other) if self.finer else 1)
        return on_grid(self.select(other), grid, resampling)

    def _as_stated(self, source: Any, scene: Scene) -> Scene:
        """What the user said of the scene holds for another of its kind, in whatever that one does not state itself."""
        stated = dict(scene.stated) if self.alike else {}
        source, time = _with_time(source)
        other = as_scene(source, Reading(variable=stated.get("variable"), time=time))
        if any(band.nodata is not None for band in other.bands):
            stated.pop("nodata", None)
        if any(band.role for band in other.bands if band.role_from != "its colour tag"):
            stated.pop("band_names", None)
        if states_scale(other) or (other.raster.dtype.kind == "f") != (scene.raster.dtype.kind == "f"):
            stated = {key: value for key, value in stated.items() if key not in ("band_scale", "band_offset")}
        if len(other.main().bands) != len(scene.main().bands):
            stated = {key: stated[key] for key in stated.keys() & {"variable", *["mask_clouds"] * bool(other.clear)}}
        elif not other.clear and stated.pop("mask_clouds", False):
            guess(f"{other.name} has no quality band, so its clouds are not masked. Leave them out with --within.")
        return as_scene(source, Reading(**stated, time=time)) if stated else other


def _with_time(source: Any) -> tuple[Any, str | None]:
    """The file and the date in "cube.nc@2024-06-30"."""
    match = re.fullmatch(r"(.+)@([\d:T -]+)", source) if isinstance(source, str) else None
    return (match[1], match[2]) if match and not Path(source).exists() else (source, None)


def _subdivision(grid: Grid, other: Scene) -> int:
    """Into how many parts to divide the sides of a grid's pixels, so that none is larger than another scene's."""
    if not (grid.placed and other.grid.placed):
        return 1
    x, y = grid.to_map(grid.shape[0] / 2 + np.array([0, 0, 1]), grid.shape[1] / 2 + np.array([0, 1, 0]))
    if grid.crs and other.grid.crs and grid.crs != other.grid.crs:
        x, y = transformer(grid.crs, other.grid.crs).transform(x, y)
    a, b, _, d, e, _ = (~other.grid.transform)[:6]
    ratio = np.hypot(a * (x - x[0]) + b * (y - y[0]), d * (x - x[0]) + e * (y - y[0])).max()
    if not MIN_FINER < ratio < np.inf:
        return 1
    # A division that fits both grids, such as 10 m for 30 m and 20 m, splits no pixel of either.
    fitting = (round(ratio * n) for n in (1, 2, 3) if abs(ratio * n - round(ratio * n)) < 1e-4)
    return min(next(fitting, math.ceil(ratio)), max(MAX_SIDE // max(grid.shape), 1))
