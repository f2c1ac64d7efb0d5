"""Deciding which files are the bands of one scene, and which are scenes of their own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from tilestream.messages.guesses import guess
from tilestream.reading.bands import named
from tilestream.reading.options import Reading
from tilestream.reading.parts import Part, mismatch, same_footprint, stack
from tilestream.reading.products.loose_bands import warn_of_lost_offset
from tilestream.reading.scene import Scene
from tilestream.storage.paths import beside

COMPOSITE_ADVICE = "To make one scene of several dates, give --composite median, or first or last."


def scenes_among(parts: Sequence[Part], reading: Reading, name: str) -> list[Part]:
    """Whole parts, each with its date. Files of one ground are stacked, unless they are dates for a composite."""
    files = [replace(part.scene, date=part.date) for part in parts if not part.whole]
    split = _by_date if reading.composite else _as_bands
    groups = [group for ground in _by_footprint(files) for group in split(ground)]
    stacks = [Part(_stack_files(group, name if len(groups) == 1 else group[0].name)) for group in groups]
    if stacks:
        warn_of_lost_offset(stacks[0].scene, reading)
    return [*(replace(part, scene=replace(part.scene, date=part.date)) for part in parts if part.whole), *stacks]


def _as_bands(scenes: list[Scene]) -> list[list[Scene]]:
    several = [scene for scene in scenes if len(scene.bands) > 1]
    for first, other in pairwise(several):
        names = [[band.role or band.name for band in scene.bands] for scene in (first, other)]
        if set(names[0]) & set(names[1]) - {""} or (names[0] == names[1] and first.date != other.date):
            raise mismatch(first, other, "they have the same bands of the same ground", COMPOSITE_ADVICE)
        if names[0] == names[1]:
            guess(
                f"{first.name} and {other.name} are taken as further bands of one scene. If they are two dates of it, "
                "give --composite."
            )
            break
    return [scenes]


def _by_date(scenes: list[Scene]) -> list[list[Scene]]:
    """Files are one date's bands if they share a date or, with none, a folder, and each has another band."""
    dates: dict[str, list[Scene]] = {}
    for scene in scenes:
        dates.setdefault(scene.date or beside(str(scene.origins[0]), ""), []).append(scene)
    groups = []
    for files in dates.values():
        bands = _stack_files(files, "").bands if all(len(one.bands) == 1 for one in files) else ()
        roles, names = ({getattr(band, key) for band in bands} for key in ("role", "name"))
        distinct = len(roles - {None}) == len(files) or (len(dates) > 1 and len(names) == len(files) and not any(roles))
        groups += [files] if distinct else [[one] for one in files]
    return groups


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
