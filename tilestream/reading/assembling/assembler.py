"""The one way from a list of parts to a Scene.

Files of one ground become bands. The parts are then chosen by date, put on one grid and one radiometric scale, and
reduced to one. A lone file is a list of one.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.assembling.brightness import matched
from tilestream.reading.assembling.grouping import COMPOSITE_ADVICE, scenes_among
from tilestream.reading.assembling.harmonising import alike, described
from tilestream.reading.assembling.output_grid import output_grid
from tilestream.reading.combined import Stack, aligned
from tilestream.reading.compositing import Composite
from tilestream.reading.dates import is_range, is_within
from tilestream.reading.options import Reading
from tilestream.reading.parts import Part, joined, mismatch
from tilestream.reading.resampling import Resampling
from tilestream.reading.scene import Scene
from tilestream.reading.warping import Reprojection, scale_of
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


def assemble(parts: Sequence[Part], reading: Reading, name: str, like: Grid | None = None) -> Scene:
    parts = _chosen(scenes_among(parts, reading, name), reading)
    scenes = described(parts, reading)
    if len(scenes) == 1 and not (reading.crs or reading.resolution or like):
        return scenes[0].without_clouds() if reading.composite else scenes[0]
    if not reading.composite:
        _refuse_dates(parts)
    scenes = list(alike(scenes))
    return _mosaic(scenes, _grid_for(scenes, reading, like), reading, scenes[0].name if len(scenes) == 1 else name)


def series(parts: Sequence[Part], reading: Reading, like: Grid | None = None) -> list[Scene]:
    """A scene for each date, in order, all with the same bands on one grid. The parts of one date are a mosaic."""
    parts = _chosen(scenes_among(parts, reading.model_copy(update={"composite": "last"}), ""), reading, dated=True)
    scenes = sorted(alike(described(parts, reading)), key=attrgetter("date"))
    grid, days = _grid_for(scenes, reading, like), [list(day) for _, day in groupby(scenes, attrgetter("date"))]
    return [_mosaic(day, grid, reading, day[0].name) for day in days]


def _chosen(parts: list[Part], reading: Reading, dated: bool = False) -> list[Part]:
    """Those within --time. A step of a time axis has been chosen already."""
    time = (
        reading.time if is_range(reading.time) or (len(parts) > 1 and reading.time and len(reading.time) > 3) else None
    )
    for part in parts if time or dated else ():
        if not part.date:
            raise TilestreamError(
                f"The date of {part.scene.name} is not known. Put it in the file's name, year first, as in 2024-06-30."
            )
    if not time or (chosen := [part for part in parts if is_within(part.date, time)]):
        return chosen if time else parts
    raise TilestreamError(
        f"No scene lies within --time {time}. Their dates are {listing(sorted({one.date for one in parts}))}."
    )


def _grid_for(scenes: Sequence[Scene], reading: Reading, like: Grid | None) -> Grid:
    first = scenes[0]
    for scene in scenes[1:]:
        if not (scene.grid.placed and first.grid.placed) and (scene.grid != first.grid):
            raise mismatch(first, scene, "nothing says where they lie")
        if bool(scene.grid.crs) != bool(first.grid.crs):
            raise mismatch(first, scene, "only one has a CRS", "Give the other one its own.")
    if like and bool(like.crs) != bool(first.grid.crs):
        raise TilestreamError(f"--like is {like}, and {first.name} is {first.grid}. Both need a CRS, or neither.")
    return like or output_grid([scene.grid for scene in scenes], reading.crs, reading.resolution)


def _mosaic(scenes: Sequence[Scene], grid: Grid, reading: Reading, name: str) -> Scene:
    if reading.composite and all(scene.date for scene in scenes):
        scenes = sorted(scenes, key=attrgetter("date"))
    placed = [(scene, place) for scene in scenes for place in _places(scene.grid, grid)]
    if not placed:
        raise TilestreamError(f"{name} does not meet the grid to work on: it is {scenes[0].grid}; that is {grid}.")
    places, first = [place for _, place in placed], scenes[0]
    # Clouds are left out before pixels are mixed, whether across dates or by resampling.
    sources = [scene.without_clouds() if reading.composite else scene for scene, _ in placed]
    rasters = [resampled(one, grid.crop(place), reading.resampling) for one, place in zip(sources, places, strict=True)]
    marks = [one.clear and aligned(one.clear, one.grid, grid.crop(place)) for one, place in placed]
    if len(scenes) > 1 and first.palette is None:
        rasters = matched(sources, rasters, marks, places, reading)
    _warn_of_thinning(first, grid, reading)
    both = joined(sources, name, first.form if len(scenes) == 1 else f"mosaic of {len(scenes)} parts ({first.form})")
    both = replace(both, grid=grid, labels=None, parts=scenes, date=first.date * (first.date == scenes[-1].date))
    if places == [Window.whole(grid.shape)] and grid.locate(first.grid) == places[0]:
        return replace(both, raster=rasters[0], clear=marks[0])
    raster = Composite(grid.shape, rasters, places, reading.composite or "last", () if reading.composite else marks)
    clear = None
    if any(marks):  # The ground is clear where any part sees it so. A part with no marks is clear.
        seen = [aligned(one.raster.pick([0]), one.grid, grid.crop(place)).map(_ones, np.uint8) for one, place in placed]
        clear = Composite(
            grid.shape, [one.where(own) if one else own for one, own in zip(marks, seen, strict=True)], places, "max"
        )
    return replace(both, raster=raster, clear=clear, masks=(*both.masks, "gaps between parts"))


def _places(part: Grid, grid: Grid) -> list[Window]:
    """Where a part lies. One whose pixels coincide with the grid's keeps its own window, and so needs no warping."""
    frame, windows = Window.whole(grid.shape), grid.covers(part.bounds, part.crs)
    if (place := grid.locate(part)) and windows in ([place], []):
        return [place] if place.overlap(frame).pixels else []
    return [window.grown(1).overlap(frame) for window in windows]


def resampled(scene: Scene, grid: Grid, method: Resampling) -> Raster:
    """A scene's raster on another grid. Bands that are set apart may hold flags, and are never interpolated."""
    if method in ("nearest", "mode") or grid.locate(scene.grid):
        return aligned(scene.raster, scene.grid, grid, method)
    if scene.palette is not None or scene.legend:
        raise TilestreamError(f"{scene.name} holds classes, which cannot be mixed. Give --resampling nearest or mode.")
    runs = groupby(enumerate(scene.bands), lambda one: one[1].apart and not one[1].role)
    picks = [(flags, [number for number, _ in run]) for flags, run in runs]
    parts = [aligned(scene.raster.pick(own), scene.grid, grid, "nearest" if flags else method) for flags, own in picks]
    return parts[0] if len(parts) == 1 else Stack(parts)


def _warn_of_thinning(scene: Scene, grid: Grid, reading: Reading) -> None:
    if "resampling" in reading.model_fields_set or not (reading.resolution or reading.like):
        return
    if min(scale := scale_of(Reprojection(scene.grid, grid))) >= 1.99:
        guess(
            f"One pixel in {scale[0] * scale[1]:.0f} of {scene.name} is taken, by nearest neighbour. To use them all, "
            "give --resampling average or, for classes, --resampling mode."
        )


def _ones(block: Block) -> Block:
    return block._replace(values=np.ones((1, *block.window.shape), np.uint8))


def _refuse_dates(parts: Sequence[Part]) -> None:
    """Of two scenes of the same ground, one would silently hide the other. But one pass may come in parts."""
    systems = {part.scene.grid.crs: None for part in parts}
    for crs in systems:
        own = [part for part in parts if part.scene.grid.crs == crs] if len(systems) > 1 else parts
        edges = np.array([part.scene.grid.bounds for part in own])
        areas, passes = (edges[:, 2:] - edges[:, :2]).prod(axis=1), np.array([part.overpass for part in own])
        for later in range(1, len(own)):
            sides = np.minimum(edges[:later, 2:], edges[later, 2:]) - np.maximum(edges[:later, :2], edges[later, :2])
            shares = sides.clip(0).prod(axis=1) / np.maximum(areas[:later], areas[later])
            shares[(passes[:later] == passes[later]) & bool(passes[later])] = 0
            dated = own[later].date != own[shares.argmax()].date
            if shares.max() > (0.9 if dated else 0.999):
                reason = f"they overlap by {shares.max():.0%}"
                raise mismatch(own[shares.argmax()].scene, own[later].scene, reason, COMPOSITE_ADVICE)
