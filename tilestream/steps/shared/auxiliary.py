"""Auxiliary inputs: earlier steps' arrays and other scenes that a step reads, resampled to its grid."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from tilestream.errors import TilestreamError, suggestion
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.options import InMemory, Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, on_grid
from tilestream.reading.vectors.masks import open_area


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
        return self.select(other) if other.grid is scene.grid else on_grid(self.select(other), scene.grid)

    def _as_stated(self, source: Any, scene: Scene) -> Scene:
        """The scene's reading options also apply to another with as many bands, unless it has its own nodata."""
        stated = dict(scene.stated) if self.alike else {}
        other = as_scene(source, Reading(variable=stated.get("variable")))
        if any(band.nodata is not None for band in other.bands):
            stated.pop("nodata", None)
        if len(other.main().bands) != len(scene.main().bands):
            stated = {"mask_clouds": True} if stated.get("mask_clouds") and other.clear else {}
        elif not other.clear and stated.pop("mask_clouds", False):
            guess(f"{other.name} has no quality band, so its clouds are not masked. Leave them out with --within.")
        return as_scene(source, Reading(**stated)) if stated else other
