"""Parts, the common description of every source, and the stacking of scenes with the same footprint as bands."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.crs import same_crs
from tilestream.geo.grid import Grid
from tilestream.reading.combined import Stack, aligned
from tilestream.reading.dates import date_in
from tilestream.reading.scene import Scene
from tilestream.tiling.window import Window


@dataclass(frozen=True)
class Part:
    """A file, a product, a STAC item or an array, on its own grid."""

    scene: Scene
    whole: bool = True
    """If false, it is a file that may hold only some bands, with the rest in other files of the same footprint."""
    overpass: str = ""
    """Its date and level, if one satellite overpass may be delivered as several overlapping parts."""
    stated_date: str = ""
    """Where a STAC item or a time axis gives one."""

    @property
    def date(self) -> str:
        """As 2024-06-30, or empty. Failing its product's word, that in its name, its file's or its folder's."""
        files = [one for one in self.scene.origins[:1] if isinstance(one, str)]
        names = [name for file in files for name in re.split(r"[/\\]", file.partition("?")[0])[:-3:-1]]
        return next(
            filter(None, map(date_in, (self.stated_date, self.scene.date, self.overpass, self.scene.name, *names))), ""
        )


def same_footprint(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same footprint, at any resolution."""
    if not same_crs(first.crs, second.crs):
        return False
    if first.locate(second) is not None or not first.placed or not second.placed:
        return first.locate(second) == Window.whole(first.shape)
    finer, coarser = sorted([max(first.resolution), max(second.resolution)])
    return coarser > 1.01 * finer and np.allclose(first.bounds, second.bounds, rtol=0, atol=0.51 * coarser)


def stack(scenes: Sequence[Scene], name: str) -> Scene:
    """The scenes as bands of one, on the finest grid among those that are not set apart."""
    if len(scenes) == 1:
        return scenes[0]
    grid = min(scenes, key=lambda scene: (scene.bands[0].apart, scene.grid.resolution)).grid
    for scene in scenes:
        if not same_footprint(grid, scene.grid):
            raise mismatch(next(other for other in scenes if other.grid is grid), scene, "they cover different ground")
    raster = Stack([aligned(scene.raster, scene.grid, grid) for scene in scenes])
    bands = tuple(chain.from_iterable(scene.bands for scene in scenes))
    whole = joined(scenes, name, f"{len(scenes)} {scenes[0].form} files")
    clear = next((aligned(scene.clear, scene.grid, grid) for scene in scenes if scene.clear), None)
    return replace(whole, raster=raster, grid=grid, bands=bands, palette=None, clear=clear, legend=None)


def joined(scenes: Sequence[Scene], name: str, form: str) -> Scene:
    origins = tuple(chain.from_iterable(scene.origins for scene in scenes))
    masks = tuple(dict.fromkeys(chain.from_iterable(scene.masks for scene in scenes)))
    legend = scenes[0].legend if all(scene.legend == scenes[0].legend for scene in scenes) else None
    return replace(scenes[0], name=name, form=form, origins=origins, masks=masks, legend=legend)


def mismatch(first: Scene, other: Scene, reason: str, advice: str = "Run them apart.") -> TilestreamError:
    return TilestreamError(
        f"{first.name} and {other.name} are neither bands of one scene nor parts of a mosaic: {reason}. "
        f"The first is {first.grid}; the second is {other.grid}. {advice}"
    )
