"""Putting parts, or two scenes, on one brightness; and warning of a seam where that was not asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.messages.guesses import guess
from tilestream.reading.assembling import matching
from tilestream.reading.assembling.harmonising import shared_bands
from tilestream.reading.assembling.radiometry import Rescaled, rescaled
from tilestream.reading.bands import describe
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

MAX_CHECKED_OVERLAPS = 8


def matched(
    scenes: Sequence[Scene],
    rasters: list[Raster],
    marks: Sequence[Raster | None],
    places: Sequence[Window],
    reading: Reading,
) -> list[Raster]:
    """The rasters on one brightness, with --match. Without it, a seam that would show is warned of."""
    main = [number for number, band in enumerate(scenes[0].bands) if not band.apart] or [0]
    if not reading.match and reading.composite not in (None, "first", "last"):
        return rasters
    picks = (raster.pick(main if reading.match else main[:4]) for raster in rasters)
    clear = [pick.where(mark) if mark else pick for pick, mark in zip(picks, marks, strict=True)]
    if not reading.match:
        with suppress(TilestreamError):  # A damaged file is reported by the step that reads it.
            for overlap in islice(matching.overlaps(clear, places, patches=2), MAX_CHECKED_OVERLAPS):
                if step := matching.plain_step(overlap):
                    guess(
                        f"{scenes[overlap.second].name} is {abs(step):.0%} {'brighter' if step > 0 else 'darker'} than "
                        f"{scenes[overlap.first].name} where they overlap, so a seam may show. Give --match."
                    )
                    break
        return rasters
    gains, offsets = np.ones((len(rasters), rasters[0].count)), np.zeros((len(rasters), rasters[0].count))
    found = list(matching.overlaps(clear, places, patches=6))
    gains[:, main], offsets[:, main], unmoved = matching.fit(found, len(rasters), len(main))
    if others := [scenes[number].name for number in unmoved[1:]]:
        guess(f"--match leaves {listing(others, 6)} as they are: no clear overlap links them to {scenes[0].name}.")
    return list(map(rescaled, rasters, gains, offsets))


def matched_to(scene: Scene, other: Scene) -> Scene:
    """Another scene of the same grid and bands, with its values fitted to this one's."""
    pair = shared_bands([one.without_clouds().main() for one in (scene, other)], quiet=True)
    if len(pair[0].bands) != len(pair[1].bands):
        raise TilestreamError(f"--match needs the same bands, and {other.name} has {describe(other.bands)}.")
    found = list(matching.overlaps([one.raster for one in pair], [scene.raster.frame] * 2, patches=6))
    if not found:
        guess(f"--match leaves {other.name} as it is: it has no clear ground in common with {scene.name}.")
        return other
    fitted = matching.fit(found, 2, len(pair[0].bands))
    gains, offsets, bands = np.ones(len(other.bands)), np.zeros(len(other.bands)), list(other.bands)
    keys = [(band.role or band.name or f"band {number}") for number, band in enumerate(bands, 1)]
    for number, (ours, theirs) in enumerate(zip(pair[0].bands, pair[1].bands, strict=True)):
        own = keys.index(theirs.role or theirs.name) if theirs.role or theirs.name else number
        gains[own], offsets[own] = fitted[0][1, number], fitted[1][1, number]
        bands[own] = replace(bands[own], scale=ours.scale, offset=ours.offset, scale_from=ours.scale_from, nodata=None)
    raster = Rescaled(other.raster, gains, offsets, np.float32)
    return replace(other, raster=raster, bands=tuple(bands), masks=(*other.masks, "its own nodata"))
