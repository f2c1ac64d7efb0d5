"""Deciding whether several scenes are the bands of one, or the parts of a mosaic."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.assembling.radiometry import on_one_scale
from tilestream.reading.bands import describe
from tilestream.reading.combined import Mosaic, Stack, aligned
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


def same_ground(first: Grid, second: Grid) -> bool:
    """Whether two grids cover the same ground, at whatever resolution."""
    if first.crs != second.crs:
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
        if not same_ground(grid, scene.grid):
            raise _misfit(next(other for other in scenes if other.grid is grid), scene, "they cover different ground")
    raster = Stack([aligned(scene.raster, scene.grid, grid) for scene in scenes])
    bands = tuple(chain.from_iterable(scene.bands for scene in scenes))
    joined = _joined(scenes, name, f"{len(scenes)} {scenes[0].form} files")
    clear = next((aligned(scene.clear, scene.grid, grid) for scene in scenes if scene.clear), None)
    return replace(joined, raster=raster, grid=grid, bands=bands, palette=None, clear=clear)


def mosaic(scenes: Sequence[Scene], name: str, *, passes: Sequence[str] = ()) -> Scene:
    """The scenes side by side on the first one's grid.

    Products come with the `passes` that they are parts of. Only they may overlap widely, or need warping.
    """
    if len(scenes) == 1:
        return scenes[0]
    scenes = _shared_bands(scenes) if passes else scenes
    for scene in scenes:
        _check_bands(scenes[0], scene)
    scenes = on_one_scale(scenes)
    first = scenes[0]
    places = []
    for scene in scenes:
        if not scene.grid.placed:
            raise _misfit(first, scenes[1] if scene is first else scene, "nothing says where they lie")
        place = first.grid.locate(scene.grid)
        if place is None and not passes:
            raise _misfit(first, scene, "their pixels do not line up")
        places.append(place or first.grid.cover(scene.grid.bounds, scene.grid.crs))
    edges = np.array(places)
    _check_overlaps(scenes, edges, passes)
    whole = Window(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())

    def laid_out(rasters: Sequence[Raster]) -> Raster:
        parts = zip(rasters, scenes, places, strict=True)
        warped = [aligned(raster, scene.grid, first.grid.crop(place)) for raster, scene, place in parts]
        return Mosaic(whole.shape, warped, [place.shifted(-whole.top, -whole.left) for place in places])

    raster = laid_out([scene.raster for scene in scenes])
    clear = laid_out([_clear_where_seen(scene) for scene in scenes]) if any(one.clear for one in scenes) else None
    joined = _joined(scenes, name, f"mosaic of {len(scenes)} parts ({first.form})")
    masks = (*joined.masks, "gaps between parts")
    return replace(joined, raster=raster, grid=first.grid.crop(whole), masks=masks, clear=clear)


def _clear_where_seen(scene: Scene) -> Raster:
    """A part's cloud marks must lie on top just where its pixels do. A part with no marks is clear."""
    seen = scene.raster.pick([0]).map(_ones, np.uint8)
    return scene.clear.where(seen) if scene.clear else seen


def _ones(block: Block) -> Block:
    return block._replace(values=np.ones((1, *block.window.shape), np.uint8))


def by_ground(scenes: Sequence[Scene]) -> list[list[Scene]]:
    """Group the scenes that cover the same ground."""
    groups: list[list[Scene]] = []
    corners = np.empty((len(scenes), 4))
    for scene in scenes:
        bounds, reach = scene.grid.bounds, (scene.grid.bounds[2] - scene.grid.bounds[0]) / 2
        near = np.flatnonzero(abs(corners[: len(groups)] - bounds).max(axis=1, initial=0) <= reach)
        home = next((groups[n] for n in near if same_ground(groups[n][0].grid, scene.grid)), None)
        if home is None:
            corners[len(groups)] = bounds
            groups.append(home := [])
        home.append(scene)
    return groups


def _joined(scenes: Sequence[Scene], name: str, form: str) -> Scene:
    origins = tuple(chain.from_iterable(scene.origins for scene in scenes))
    masks = tuple(dict.fromkeys(chain.from_iterable(scene.masks for scene in scenes)))
    return replace(scenes[0], name=name, form=form, origins=origins, masks=masks)


def _check_bands(first: Scene, other: Scene) -> None:
    roles = [[band.role for band in scene.bands] for scene in (first, other)]
    if len(roles[0]) != len(roles[1]) or any(a and b and a != b for a, b in zip(*roles, strict=True)):
        raise _misfit(first, other, f"one has {describe(first.bands)}; the other has {describe(other.bands)}")
    palettes = {None if scene.palette is None else scene.palette.tobytes() for scene in (first, other)}
    if len(palettes) > 1:
        raise _misfit(first, other, "their palettes differ")


def _shared_bands(scenes: Sequence[Scene]) -> list[Scene]:
    """Products keep the bands that all have, in the first one's order."""
    keys = [[band.role or band.name for band in scene.bands] for scene in scenes]
    shared = [key for key in keys[0] if all(key in own for own in keys)]
    if not shared:
        return list(scenes)
    lost = {
        key
        for scene, own in zip(scenes, keys, strict=True)
        for key, band in zip(own, scene.bands, strict=True)
        if not band.apart
    }
    if lost := lost - set(shared):
        guess(f"The bands {listing(sorted(lost))} are left out of the mosaic, as some of its parts lack them.")
    places = [[own.index(key) for key in shared] for own in keys]
    return [
        replace(scene, raster=scene.raster.pick(own), bands=tuple(scene.bands[n] for n in own))
        for scene, own in zip(scenes, places, strict=True)
    ]


def _check_overlaps(scenes: Sequence[Scene], edges: np.ndarray, passes: Sequence[str]) -> None:
    """Files that mostly coincide were meant as bands or dates; as a mosaic, one would silently hide the other.

    A tile may be delivered in parts, which are of one pass.
    """
    areas = (edges[:, 2:] - edges[:, :2]).prod(axis=1)
    for later in range(1, len(scenes)):
        sides = np.minimum(edges[:later, 2:], edges[later, 2:]) - np.maximum(edges[:later, :2], edges[later, :2])
        shares = sides.clip(0).prod(axis=1) / np.minimum(areas[:later], areas[later])
        if passes and passes[later]:
            shares[np.array(passes[:later]) == passes[later]] = 0
        if shares.max() > (0.9 if passes else 0.5):
            raise _misfit(scenes[shares.argmax()], scenes[later], f"they overlap by {shares.max():.0%}")


def _misfit(first: Scene, other: Scene, reason: str) -> TilestreamError:
    return TilestreamError(
        f"{first.name} and {other.name} are neither bands of one scene nor parts of a mosaic: {reason}. "
        f"The first is {first.grid}; the second is {other.grid}. "
        "Run them apart, or bring them to one grid with gdalbuildvrt or gdalwarp."
    )
