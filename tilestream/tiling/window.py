"""Rectangles of pixels, and the grid of tiles that covers a scene."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

Shape = tuple[int, int]


class Window(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right` of the scene. `bottom` and `right` are exclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: Shape) -> Window:
        return cls(0, 0, *shape)

    @classmethod
    def around(cls, windows: Iterable[Window]) -> Window:
        """The bounding box of some windows."""
        tops, lefts, bottoms, rights = zip(*windows, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, halo: int) -> Window:
        return Window(self.top - halo, self.left - halo, self.bottom + halo, self.right + halo)

    def shifted(self, rows: int, cols: int) -> Window:
        return Window(self.top + rows, self.left + cols, self.bottom + rows, self.right + cols)

    def coarser(self, factor: int) -> Window:
        """The window on a grid that is `factor` times coarser, rounded outward."""
        return Window(self.top // factor, self.left // factor, -(-self.bottom // factor), -(-self.right // factor))

    def finer(self, factor: int) -> Window:
        return Window(*(edge * factor for edge in self))

    def overlap(self, other: Window) -> Window:
        """The intersection. It has no pixels if the windows are disjoint."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def meets(self, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Which of some runs of pixels along rows have a pixel in the window."""
        return (rows >= self.top) & (rows < self.bottom) & (starts < self.right) & (stops > self.left)

    def inside(self, outer: Window) -> tuple[slice, slice]:
        """Where this window lies in an array that holds `outer`."""
        return self.shifted(-outer.top, -outer.left).slices

    def strips(self, count: int) -> list[Window]:
        """Horizontal strips whose heights differ by a row at most. Some are empty if there are too few rows."""
        tops = (self.top + self.shape[0] * number // count for number in range(count + 1))
        return [self._replace(top=top, bottom=bottom) for top, bottom in pairwise(tops)]

    def __str__(self) -> str:
        return f"rows {self.top} to {self.bottom}, columns {self.left} to {self.right}"


@dataclass(frozen=True)
class Tiling:
    """Tiles of one size from the scene's origin, numbered in raster order. The last row and column may be cut."""

    shape: Shape
    tile: Shape

    @classmethod
    def squares(cls, shape: Shape, pixels: int) -> Tiling:
        """Squares of at most this many pixels, unless their count times the scene's pixels would exceed 61 bits."""
        side = max(math.isqrt(pixels), math.prod(shape) >> 30, 1)
        return cls(shape, (side, side))

    @property
    def counts(self) -> Shape:
        """The number of tiles down and across."""
        return -(-self.shape[0] // self.tile[0]), -(-self.shape[1] // self.tile[1])

    def __len__(self) -> int:
        return self.counts[0] * self.counts[1]

    def __getitem__(self, number: int) -> Window:
        return self.at(*divmod(number, self.counts[1]))

    def __iter__(self) -> Iterator[Window]:
        return (self[number] for number in range(len(self)))

    def at(self, row: int, col: int) -> Window:
        top, left = row * self.tile[0], col * self.tile[1]
        return Window(top, left, min(top + self.tile[0], self.shape[0]), min(left + self.tile[1], self.shape[1]))

    def position(self, tile: Window) -> Shape:
        """The row and column of a tile in the grid."""
        return tile.top // self.tile[0], tile.left // self.tile[1]

    def number(self, tile: Window) -> int:
        row, col = self.position(tile)
        return row * self.counts[1] + col

    def numbers_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The number of the tile that holds each pixel."""
        return rows.astype(np.int64) // self.tile[0] * self.counts[1] + cols // self.tile[1]

    def rows(self) -> Iterator[list[Window]]:
        """The tiles, a row at a time."""
        down, across = self.counts
        return ([self.at(row, col) for col in range(across)] for row in range(down))

    def touching(self, window: Window) -> list[Window]:
        """The tiles that share a pixel with a window, in raster order."""
        window = window.overlap(Window.whole(self.shape))
        if not window.pixels:
            return []
        rows = range(window.top // self.tile[0], (window.bottom - 1) // self.tile[0] + 1)
        cols = range(window.left // self.tile[1], (window.right - 1) // self.tile[1] + 1)
        return [self.at(row, col) for row in rows for col in cols]
