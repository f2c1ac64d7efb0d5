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
    """A raster's bands, followed by bands whose bits say where each is valid. A pixel is valid if any band is.

    As bands, the bits pass through masks and the block cache like any others.
    """

    def __init__(self, parent: Raster) -> None:
        count = parent.count + -(-parent.count // 8)
        layout = parent.layout.plus(count * parent.dtype.itemsize + parent.count + 16)
        super().__init__(parent.shape, count, parent.dtype, layout)
        self.parent, self.singles = parent, [parent.pick([band]) for band in range(parent.count)]

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return ((one, window) for one in (self.parent, *self.singles))

    def pick(self, bands: Sequence[int]) -> Raster:
        return self.parent.pick(bands) if max(bands) < self.parent.count else super().pick(bands)

    def read(self, window: Window) -> Block:
        count, values = self.parent.count, np.empty((self.count, *window.shape), self.dtype)
        values[:count], valid, _ = self.parent.read(window)
        if valid.all():
            values[count:] = np.array(255).astype(self.dtype)
            return Block(values, valid, window)
        bits = np.zeros((self.count - count, *window.shape), np.uint8)
        for band, single in enumerate(self.singles):
            values[band : band + 1], valid, _ = single.read(window)
            bits[band // 8] |= valid.view(np.uint8) << band % 8
        values[count:] = bits
        return Block(values, np.asarray(bits.any(axis=0)), window)


def chosen_bands(scene: Scene, band: int | str | None, bands: Sequence[int | str] | None) -> Scene:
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


def with_validity(scene: Scene) -> Scene:
    """The scene with `WithValidity` as its raster, if its bands can differ in where they are valid."""
    raster = scene.raster
    marked = raster.dtype.kind == "f" or "mask" in scene.masks or any(one.nodata is not None for one in scene.bands)
    if raster.count == 1 or not (marked or isinstance(raster, Stack)):
        return scene
    raster = WithValidity(raster)
    return replace(scene, raster=raster, bands=scene.bands + (VALIDITY,) * (raster.count - len(scene.bands)))


@dataclass(frozen=True)
class MeasuredBands:
    """The layout of a raster that `with_validity` gave: the bands of one date after another, and then any bits."""

    bands: tuple[Band, ...]
    apart: bool
    dates: int = 1

    @classmethod
    def of(cls, scene: Scene) -> MeasuredBands:
        bands = tuple(one for one in scene.bands if one != VALIDITY)
        return cls(bands, len(bands) < len(scene.bands))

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
