"""What the names in an expression stand for: bands, or the arithmetic of an index."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.reading.arithmetic import _conversion
from tilestream.reading.bands import RGB, Band, code, describe, find, role_of
from tilestream.reading.combined import Stack
from tilestream.reading.expressions.grammar import Call, Name
from tilestream.reading.expressions.operations import CONSTANTS
from tilestream.tiling.raster import Block, Layout, Raster
from tilestream.tiling.window import Window

INDICES = {"ndwi": ("green", "nir"), "mndwi": ("green", "swir1"), "ndvi": ("nir", "red")}
GREY = 0.298936, 0.587043, 0.114021
_ELSEWHERE = {"nan": ["nodata"], "null": ["nodata"], "none": ["nodata"], "true": ["1"], "false": ["0"]}
"""Equivalents of other calculators' constants."""


class Term(NamedTuple):
    """The physical values of one of the bands that are read."""

    source: str
    band: int
    scale: float
    offset: float


Program = Sequence[float | Term | Call]


class Terms:
    """The bands that an expression takes from one scene, and each of its names in terms of them."""

    def __init__(self, source: str, scene: str, bands: Sequence[Band], dtype: np.dtype, known: Collection[str] = ()):
        self.source, self.scene, self.bands, self.dtype, self.known = source, scene, bands, dtype, known
        self.positions: list[int] = []
        self.programs: dict[Name, Program] = {}

    def add(self, name: Name) -> None:
        word = name.word.lower()
        if name.pair:
            self.programs[name] = self._index(name.pair)
        elif not name.scene and name.word == self.source:
            self.programs[name] = [self._term(self._only_band())]
        elif word in INDICES and not self._has(word):
            self.programs[name] = self._index(INDICES[word])
        elif word in ("grey", "gray") and not self._has(word):
            self.programs[name] = self._grey()
        else:
            self.programs[name] = [self._term(self._find(name.word))]

    def read_from(self, raster: Raster, apart: bool) -> Raster:
        """Read the bands together or, if `apart`, each with its own nodata."""
        if not self.positions:
            return _Unread(raster.shape, 1, np.uint8, Layout(0))
        if not apart or len(self.positions) == 1:
            return raster.pick(self.positions)
        dtype = np.result_type(raster.dtype, np.float32)
        bands = [raster.pick([position]).map(partial(_gaps_as_nan, dtype), dtype) for position in self.positions]
        return Stack(bands).map(_valid_where_any, dtype, count=len(bands))

    def _term(self, position: int) -> Term:
        if position not in self.positions:
            self.positions.append(position)
        band = self.bands[position]
        return Term(self.source, self.positions.index(position), float(band.scale), float(band.offset))

    def _index(self, pair: Sequence[str]) -> Program:
        program: list[float | Term | Call] = []
        for position in map(self._find, pair):
            minimum = _conversion(self.bands[position])[2]
            program.append(self._term(position))
            if np.isfinite(minimum):
                program += [minimum, Call("max", 2)]
        return [*program, Call("normalised", 2)]

    def _grey(self) -> Program:
        terms = [self._term(find(self.bands, role, self.scene)) for role in RGB]
        red, green, blue = ([term, weight, Call("*", 2)] for term, weight in zip(terms, GREY, strict=True))
        whole = self.dtype.kind != "f" and all((term.scale, term.offset) == (1, 0) for term in terms)
        return [*red, *green, Call("+", 2), *blue, Call("+", 2), *[Call("round", 1)] * whole]  # type: ignore[list-item]

    def _has(self, word: str) -> bool:
        return any(band.answers_to(word) for band in self.bands)

    def _only_band(self) -> int:
        main = [position for position, band in enumerate(self.bands) if not band.apart]
        if len(main) != 1:
            example = f"{self.source}.{self._words()[0]}"
            raise TilestreamError(f"'{self.source}' has several bands. Name one, as in {example}.")
        return main[0]

    def _find(self, word: str) -> int:
        if self._has(word) or word.isdecimal() or role_of(word) == "nir":
            return find(self.bands, word, self.scene)
        # If bands are called B2 and B3, b1 could be mistaken for a missing band B1.
        coded = any(code(band.name) for band in self.bands)
        if match := re.fullmatch(r"band[_ ]?([0-9]{1,9})" if coded else r"b(?:and[_ ]?)?([0-9]{1,9})", word, re.I):
            return find(self.bands, match[1], self.scene)
        words = [*self.known, *self._words(), *CONSTANTS]
        nearest = _ELSEWHERE.get(word.lower()) or difflib.get_close_matches(word.lower(), words, 1, 0.5)
        advice = f"Did you mean '{nearest[0]}'? " if nearest and not role_of(word) else ""
        raise TilestreamError(
            f"The expression names '{word:.60}', which is not known. {advice}{self.scene} has {describe(self.bands)}. "
            "Write band1, band2 and so on, or name the bands with --band-names."
        )

    def _words(self) -> list[str]:
        names = [word for band in self.bands for word in (band.role, band.name) if word]
        indices = [index for index, pair in INDICES.items() if all(map(self._has, pair))]
        return [
            *names,
            *indices,
            *["grey"] * all(map(self._has, RGB)),
            *(f"band{n + 1}" for n in range(len(self.bands))),
        ]


class _Unread(Raster):
    """A placeholder for a scene of which the expression uses no band."""

    def read(self, window: Window) -> Block:
        return Block(np.zeros((1, *window.shape), np.uint8), np.zeros(window.shape, bool), window)


def spelled_out(parts: Sequence[float | Name | Call], programs: Mapping[Name, Program]) -> Program:
    return [one for part in parts for one in (programs[part] if isinstance(part, Name) else [part])]


def _gaps_as_nan(dtype: np.dtype, block: Block) -> Block:
    values = block.values.astype(dtype)
    values[:, ~block.valid] = np.nan
    return Block(values, np.ones_like(block.valid), block.window)


def _valid_where_any(block: Block) -> Block:
    return block._replace(valid=~np.isnan(block.values).all(axis=0))
