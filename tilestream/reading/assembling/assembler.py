"""Assembling parts into a Scene. Files with the same footprint are stacked as bands, and the rest are mosaicked."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilestream.errors import listing
from tilestream.messages.guesses import guess
from tilestream.reading.assembling.radiometry import as_stated, on_one_scale
from tilestream.reading.bands import describe, named
from tilestream.reading.combined import Mosaic, aligned
from tilestream.reading.options import Reading
from tilestream.reading.parts import Part, joined, mismatch, same_footprint, stack
from tilestream.reading.products.loose_bands import warn_of_lost_offset
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


def assemble(parts: Sequence[Part], reading: Reading, name: str) -> Scene:
    groups = _by_footprint([part.scene for part in parts if not part.whole])
    stacks = [Part(_stack_files(group, name if len(groups) == 1 else group[0].name)) for group in groups]
    if stacks:
        warn_of_lost_offset(stacks[0].scene, reading)
    parts = [*(part for part in parts if part.whole), *stacks]
    return _mosaic([as_stated(part.scene, reading) for part in parts], name, [part.overpass for part in parts])


def _stack_files(scenes: Sequence[Scene], name: str) -> Scene:
    """Stack files as bands. Single-band files are named after the part of the file name that differs."""
    scene = stack(scenes, name)
    if len(scenes) == 1 or len(scene.bands) > len(scenes) or all(band.role for band in scene.bands):
        return scene
    words = [re.split(r"[_\-. ]", Path(one.name).stem) for one in scenes]
    common = set.intersection(*map(set, words))
    names = ["_".join(word for word in own if word not in common) for own in words]
    # A bare number would be taken for a band's position.
    names = [Path(one.name).stem if own.isdecimal() else own for own, one in zip(names, scenes, strict=True)]
    return replace(scene, bands=named(scene.bands, names, "its file's name"))


def _mosaic(scenes: Sequence[Scene], name: str, passes: Sequence[str]) -> Scene:
    """The scenes side by side on the first one's grid."""
    if len(scenes) == 1:
        return scenes[0]
    scenes = _shared_bands(scenes)
    for scene in scenes:
        _check_bands(scenes[0], scene)
    scenes = on_one_scale(scenes)
    first = scenes[0]
    places = []
    for scene in scenes:
        if not scene.grid.placed:
            raise mismatch(first, scenes[1] if scene is first else scene, "nothing says where they lie")
        places.append(first.grid.locate(scene.grid) or first.grid.cover(scene.grid.bounds, scene.grid.crs))
    edges = np.array(places)
    _check_overlaps(scenes, edges, passes)
    whole = Window(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())

    def laid_out(rasters: Sequence[Raster]) -> Raster:
        parts = zip(rasters, scenes, places, strict=True)
        warped = [aligned(raster, scene.grid, first.grid.crop(place)) for raster, scene, place in parts]
        return Mosaic(whole.shape, warped, [place.shifted(-whole.top, -whole.left) for place in places])

    raster = laid_out([scene.raster for scene in scenes])
    clear = laid_out([_clear_where_seen(scene) for scene in scenes]) if any(one.clear for one in scenes) else None
    both = joined(scenes, name, f"mosaic of {len(scenes)} parts ({first.form})")
    masks = (*both.masks, "gaps between parts")
    return replace(both, raster=raster, grid=first.grid.crop(whole), masks=masks, clear=clear)


def _clear_where_seen(scene: Scene) -> Raster:
    """A part's cloud mask, valid only where its pixels are, so that both mosaic alike. No mask means clear."""
    seen = scene.raster.pick([0]).map(_ones, np.uint8)
    return scene.clear.where(seen) if scene.clear else seen


def _ones(block: Block) -> Block:
    return block._replace(values=np.ones((1, *block.window.shape), np.uint8))


def _by_footprint(scenes: Sequence[Scene]) -> list[list[Scene]]:
    """Group the scenes that have the same footprint."""
    groups: list[list[Scene]] = []
    corners = np.empty((len(scenes), 4))
    for scene in scenes:
        bounds, reach = scene.grid.bounds, (scene.grid.bounds[2] - scene.grid.bounds[0]) / 2
        near = np.flatnonzero(abs(corners[: len(groups)] - bounds).max(axis=1, initial=0) <= reach)
        home = next((groups[n] for n in near if same_footprint(groups[n][0].grid, scene.grid)), None)
        if home is None:
            corners[len(groups)] = bounds
            groups.append(home := [])
        home.append(scene)
    return groups


def _check_bands(first: Scene, other: Scene) -> None:
    roles = [[band.role for band in scene.bands] for scene in (first, other)]
    if len(roles[0]) != len(roles[1]) or any(a and b and a != b for a, b in zip(*roles, strict=True)):
        raise mismatch(first, other, f"one has {describe(first.bands)}; the other has {describe(other.bands)}")
    palettes = {None if scene.palette is None else scene.palette.tobytes() for scene in (first, other)}
    if len(palettes) > 1:
        raise mismatch(first, other, "their palettes differ")


def _shared_bands(scenes: Sequence[Scene]) -> list[Scene]:
    """Parts keep the bands that all have, in the first one's order."""
    keys = [[band.role or band.name for band in scene.bands] for scene in scenes]
    shared = [key for key in keys[0] if all(key in own for own in keys)]
    if not shared or not all(all(own) and len(set(own)) == len(own) for own in keys):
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
    """Refuse files that mostly overlap. They were meant as bands or dates, and a mosaic would hide one.

    Parts from the same overpass are exempt, since a satellite tile may be delivered in several.
    """
    areas = (edges[:, 2:] - edges[:, :2]).prod(axis=1)
    for later in range(1, len(scenes)):
        sides = np.minimum(edges[:later, 2:], edges[later, 2:]) - np.maximum(edges[:later, :2], edges[later, :2])
        shares = sides.clip(0).prod(axis=1) / np.minimum(areas[:later], areas[later])
        if passes[later]:
            shares[np.array(passes[:later]) == passes[later]] = 0
        if shares.max() > 0.9:
            raise mismatch(scenes[shares.argmax()], scenes[later], f"they overlap by {shares.max():.0%}")
