"""The bands that are measured: each with its own valid pixels, on each date, in stored or physical values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from tilestream.errors import listing
from tilestream.messages.guesses import guess
from tilestream.reading.bands import Band
from tilestream.reading.combined import Stack
from tilestream.reading.expressions.terms import INDICES
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

VALIDITY = Band("validity", apart=True)


class WithValidity(Raster):
    """The bands of some rasters, then bands whose bits say where each is valid. A pixel is valid if any band is.

    As bands, the bits pass through masks and the block cache like any others.
    """

    def __init__(self, members: Sequence[Raster]) -> None:
        whole = Stack(members)
        count = whole.count + -(-whole.count // 8)
        super().__init__(whole.shape, count, whole.dtype, whole.layout.plus(whole.count + 24))
        self.members, self.measured = list(members), whole.count
        self.singles = [one.pick([band]) if one.count > 1 else one for one in members for band in range(one.count)]

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return ((one, window) for one in (*self.members, *self.singles))

    def pick(self, bands: Sequence[int]) -> Raster:
        return Stack(self.members).pick(bands) if max(bands) < self.measured else super().pick(bands)

    def read(self, window: Window) -> Block:
        values, start = np.empty((self.count, *window.shape), self.dtype), 0
        bits = np.zeros((self.count - self.measured, *window.shape), np.uint8)
        for member in self.members:
            values[start : start + member.count], valid, _ = member.read(window)
            alike = member.count == 1 or valid.all()
            for band in range(start, start := start + member.count):
                if not alike:
                    values[band : band + 1], valid, _ = self.singles[band].read(window)
                bits[band // 8] |= valid.view(np.uint8) << band % 8
        values[self.measured :] = bits
        return Block(values, np.asarray(bits.any(axis=0)), window)


def _chosen(scene: Scene, band: int | str | None, bands: Sequence[int | str] | None) -> Scene:
    if bands is None:
        return scene.subset() if band is None else scene.single(band)
    parts: list[Scene] = []
    # Stored bands that follow one another are read together.
    for stored, run in groupby(bands, partial(_is_stored, scene)):
        words = list(run)
        parts += [scene.subset(words)] if stored else map(scene.single, words)
    if len(parts) == 1:
        return parts[0]
    return replace(scene, raster=Stack([part.raster for part in parts]), bands=sum((one.bands for one in parts), ()))


def measured_scene(scene: Scene, band: int | str | None, bands: Sequence[int | str] | None) -> Scene:
    """The chosen bands of each date in turn, as `WithValidity` if they can differ in where they are valid."""
    every = band is None and bands is None  # On one date of a series, a band may well be empty.
    dates = [one.main() if every else _chosen(one, band, bands) for one in scene.series] or [
        _chosen(scene, band, bands)
    ]
    first, later = dates[0], tuple(replace(band, apart=True) for one in dates[1:] for band in one.bands)
    scene = replace(first, origins=scene.origins, series=scene.series, labels=scene.labels)
    members = [part for one in dates for part in (one.raster.members if type(one.raster) is Stack else [one.raster])]
    marked = first.raster.dtype.kind == "f" or first.masks or any(one.nodata is not None for one in first.bands)
    if len(members) == 1 and (first.raster.count == 1 or not marked):
        return scene
    raster = WithValidity(members)
    return replace(scene, raster=raster, bands=first.bands + later + (VALIDITY,) * (raster.count - raster.measured))


@dataclass(frozen=True)
class MeasuredBands:
    """The layout of a raster that `measured_scene` gave: the bands of one date after another, and then any bits."""

    bands: tuple[Band, ...]
    apart: bool
    dates: int = 1

    @classmethod
    def of(cls, scene: Scene) -> MeasuredBands:
        bands = tuple(one for one in scene.bands if one != VALIDITY)
        return cls(bands, len(bands) < len(scene.bands), len(scene.series) or 1)

    @property
    def count(self) -> int:
        """On each date."""
        return len(self.bands) // self.dates

    def on_date(self, block: Block, date: int) -> tuple[Block, np.ndarray | None]:
        """A date's bands, valid where all are. Also where each is valid, if that differs."""
        own = range(date * self.count, (date + 1) * self.count)
        values = block.values[own.start : own.stop]
        if not self.apart:
            return block._replace(values=values), None
        first = own.start // 8
        bits = block.values[len(self.bands) :][first : (own.stop + 7) // 8].astype(np.uint8)
        valid = np.stack([(bits[band // 8 - first] >> band % 8 & 1).view(bool) & block.valid for band in own])
        common = np.asarray(valid.all(axis=0))
        return Block(values, common, block.window), None if (valid == common).all() else valid

    def physical(self, asked: str | None) -> list[bool]:
        """Which bands are converted. By default an index is, and so are dates, whose offsets may differ."""
        by_default = [self.dates > 1 or band.role in INDICES for band in self.bands]
        return by_default if asked is None else [asked == "physical"] * len(self.bands)

    def scales(self, asked: str | None) -> np.ndarray:
        """(date, band, 2): the scale and offset to apply."""
        pairs = [(band.scale, band.offset) for band in self.bands]
        return np.where(np.c_[self.physical(asked)], pairs, (1.0, 0.0)).reshape(self.dates, self.count, 2)

    def described(self, asked: str | None, keys: Sequence[str]) -> str | None:
        """What the table holds, in words, or None if no band has a scale. A choice made by default is warned of."""
        kinds = {
            keys[number % self.count]: "physical" if physical else "stored"
            for number, (band, physical) in enumerate(zip(self.bands, self.physical(asked), strict=True))
            if (band.scale, band.offset) != (1, 0)
        }
        if asked is None and (stored := [key for key, kind in kinds.items() if kind == "stored"]):
            guess(
                f"The statistics of {listing(stored)} are in stored values, without the scale and offset. "
                "Choose with --band-values physical or --band-values stored."
            )
        if len(set(kinds.values())) > 1:
            return ", ".join(f"{key} {kind}" for key, kind in kinds.items())
        return next(iter(kinds.values()), asked)


def _is_stored(scene: Scene, word: int | str) -> bool:
    return str(word).strip().isdecimal() or scene.single(word).bands[0].name in {band.name for band in scene.bands}
