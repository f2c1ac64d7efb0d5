"""A scene as the steps see it: a raster, its georeferencing and its bands."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.geo.labels import Labels
from tilestream.messages.guesses import guess
from tilestream.reading import arithmetic
from tilestream.reading.bands import RGB, Band, describe, find
from tilestream.reading.compositing import cloudless
from tilestream.reading.empty_bands import empty_bands
from tilestream.reading.expressions.calculation import Calculation
from tilestream.reading.expressions.grammar import Name, parse
from tilestream.reading.expressions.terms import INDICES, Program, Terms, spelled_out
from tilestream.reading.legend import Legend
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

_DIFFERENCE = re.compile(r"nd\s*[(:]([^,:()*+]+)[,:]([^,:()*+]+)\)?", re.I)
_ARITHMETIC = re.compile(r"[-+*/%<>=!&|~^()'\"]|\s(and|or)\s|^not\s", re.I)
_NAME = re.compile(r"[\w.,: ]+((?<=\w)-\w[\w ]*)*( \([\w. ]*\))?")
"""As in near-infrared or B4 (red)."""


@dataclass(frozen=True, eq=False)
class Scene:
    name: str
    """For messages. It holds no credentials."""
    raster: Raster
    grid: Grid
    bands: tuple[Band, ...]
    origins: tuple[Any, ...] = ()
    """The files or arrays that it is read from."""
    form: str = "array"
    masks: tuple[str, ...] = ()
    """Other sources of nodata, in addition to each band's own value."""
    palette: np.ndarray | None = field(default=None, repr=False)
    clear: Raster | None = field(default=None, repr=False)
    """The cloud mask, on the scene's grid: 0 for cloud or cloud shadow, 1 for clear, nodata where unknown."""
    crs_from: str = ""
    """Where the CRS came from."""
    labels: Labels | None = field(default=None, repr=False)
    """The dimensions and coordinates that it came with."""
    guesses: tuple[str, ...] = ()
    """What was assumed on opening it. Each run that reads it repeats these warnings."""
    stated: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The reading options that describe its bands, and so also apply to the same imagery on another date."""
    legend: Legend | None = field(default=None, repr=False)
    """For a label map from a known step."""
    others: Mapping[str, Scene] = field(default_factory=dict, repr=False)
    """A step's auxiliary inputs, on the same grid."""
    date: str = ""
    """The day on which it was taken, as 2024-06-30, if that is known."""
    parts: Sequence[Scene] = field(default=(), repr=False)
    """What a mosaic is made of, each on its own grid."""
    series: Sequence[Scene] = field(default=(), repr=False)
    """For a step that takes several dates: a scene for each, of which this is the first."""

    def has(self, *roles: str) -> bool:
        own = {band.role for band in self.bands}
        return set(roles) <= (own | {"nir"} if "nir08" in own else own)

    def main(self) -> Scene:
        """The bands that are not set apart. No pixel is read."""
        return self._pick([n for n, band in enumerate(self.bands) if not band.apart] or range(len(self.bands)))

    def subset(self, wanted: Sequence[int | str] | None = None) -> Scene:
        """The bands with these numbers or names; by default, all that are neither set apart nor wholly nodata."""
        if wanted is not None:
            return self._pick([find(self.bands, one, self.name) for one in wanted])
        main = self.main()
        if named := listing(band.name for band in self.bands if band.apart and band.apart_by_name):
            guess(f"Left out of {self.name}, as their names are not those of ground bands: {named}. Use --bands.")
        if self._empty:
            names = listing(main.bands[n].name or f"band {n + 1}" for n in self._empty)
            guess(f"Left out of {self.name}, as no data was found in them: {names}. Choose the bands with --bands.")
        return main._pick([n for n in range(len(main.bands)) if n not in self._empty])

    @cached_property
    def _empty(self) -> list[int]:
        main = self.main()
        possible = main.raster.dtype.kind == "f" or self.masks or any(band.nodata is not None for band in main.bands)
        return empty_bands(main.raster) if possible and len(main.bands) > 1 else []

    def single(self, wanted: int | str | None = None) -> Scene:
        """One band, by number, name, index or expression. By default the only band, or else the grey of RGB."""
        if wanted is None:
            main = self.main()
            if len(main.bands) > 1 and not main.has(*RGB):
                choices = describe(self.bands) if any(band.name for band in self.bands) else f"1 to {len(self.bands)}"
                raise TilestreamError(
                    f"{self.name} has {len(main.bands)} bands and none is marked as grey or RGB. "
                    f"Choose one with --band ({choices})."
                    + " If the files are dates of one place, give --composite."
                    * self.form.endswith(" files")
                )
            return main if len(main.bands) == 1 else main.single("grey")
        word = str(wanted).strip().lower()
        if self._is_expression(word):
            return self._calculated(str(wanted).strip())
        if not any(band.answers_to(word) for band in self.bands):
            if word in ("grey", "gray"):
                return (rgb := self.subset(RGB))._averaged(arithmetic.grey(rgb.raster), "grey")
            match = _DIFFERENCE.fullmatch(word)
            if pair := match.groups() if match else INDICES.get(word):
                both = self.subset(pair)
                return self._derived(arithmetic.normalised_difference(both.raster, *both.bands), word)
        return self.subset([wanted])

    def operands(
        self, names: Sequence[Name], apart: bool, source: str = "", known: Collection[str] = ()
    ) -> tuple[Scene, dict[Name, Program]]:
        """The bands that some of an expression's names stand for, and each name in terms of them."""
        terms = Terms(source, self.name, self.bands, self.raster.dtype, known)
        for name in names:
            terms.add(name)
        bands = self._pick(terms.positions).bands if names else (Band(),)
        return replace(self, raster=terms.read_from(self.raster, apart), bands=bands), terms.programs

    def mean(self) -> Scene:
        """The mean of the bands, for a method that needs only some measure of brightness."""
        return self if len(self.bands) == 1 else self._averaged(arithmetic.mean(self.raster), "mean")

    def coloured(self) -> Scene:
        """The scene as brightness: a palette's colours rather than its indices, and a negative scale applied."""
        if self.palette is not None:
            raster = arithmetic.colours(self.raster, self.palette)
            return replace(self, raster=raster, bands=tuple(Band(role, role) for role in RGB), palette=None)
        if any(band.scale < 0 for band in self.bands):
            bands = tuple(replace(band, scale=1.0, offset=0.0, nodata=None) for band in self.bands)
            return replace(self, raster=arithmetic.physical(self.raster, self.bands), bands=bands)
        return self

    def crop(self, window: Window) -> Scene:
        clear = self.clear and self.clear.crop(window)
        return replace(self, raster=self.raster.crop(window), grid=self.grid.crop(window), clear=clear)

    def where(self, mask: Raster, reason: str) -> Scene:
        clear = self.clear.where(mask) if self.clear and not reason.startswith("clouds") else self.clear
        return replace(self, raster=self.raster.where(mask), clear=clear, masks=(*self.masks, reason))

    def without_clouds(self) -> Scene:
        """Where one part of a mosaic is marked as cloud or shadow, another that is clear shows through."""
        return replace(self, raster=cloudless(self.raster)).where(self.clear, "clouds") if self.clear else self

    def _is_expression(self, word: str) -> bool:
        """Band names are matched loosely, so without this test swir/2 would be taken for swir2."""
        if _DIFFERENCE.fullmatch(word) or not _ARITHMETIC.search(word):
            return False
        if any(word in (band.name.lower(), band.label.lower()) for band in self.bands):
            return False
        loosely = _NAME.fullmatch(word) and not re.search(r"\s(and|or)\s", word)
        return not (loosely and any(band.answers_to(word) for band in self.bands))

    def _calculated(self, text: str) -> Scene:
        expression = parse(text)
        if not expression.names or any(name.scene for name in expression.names):
            raise TilestreamError(f"An expression in --band is over the bands of {self.name}. For others, use calc.")
        read, programs = self.operands(expression.names, expression.sees_nodata)
        dtype = np.uint8 if expression.is_mask else np.float32
        raster = Calculation(spelled_out(expression.parts, programs), {"": read.raster}, dtype)
        return replace(self, raster=raster, bands=(Band(text),), palette=None, legend=None)

    def _pick(self, positions: Sequence[int]) -> Scene:
        if list(positions) == list(range(len(self.bands))):
            return self
        bands = tuple(
            replace(self.bands[n], name=self.bands[n].name or f"band {n + 1}", apart=False) for n in positions
        )
        return replace(self, raster=self.raster.pick(positions), bands=bands)

    def _averaged(self, raster: Raster, name: str) -> Scene:
        """A weighted mean of bands that share a scale has that scale."""
        first, mean = self.bands[0], self._derived(raster, name)
        if any((band.scale, band.offset) != (first.scale, first.offset) for band in self.bands):
            return mean
        return replace(mean, bands=(Band(name, name, first.scale, first.offset, scale_from=first.scale_from),))

    def _derived(self, raster: Raster, name: str) -> Scene:
        return replace(self, raster=raster, bands=(Band(name, name),), legend=None)
