"""Rasters: small picklable objects from which a task reads any window of pixels for itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tilestream.tiling.window import Shape, Window


class Block(NamedTuple):
    """Pixels in memory. Both arrays are C-contiguous and native, and may be shared: never write to them."""

    values: np.ndarray
    """(band, row, col). Where a pixel is not valid its value is arbitrary, and may be NaN."""
    valid: np.ndarray
    """(row, col), true where every band holds data."""
    window: Window

    def crop(self, window: Window) -> Block:
        if window == self.window:
            return self
        rows, cols = window.inside(self.window)
        return Block(self.values[:, rows, cols].copy(), self.valid[rows, cols].copy(), window)


class Access(IntEnum):
    """How freely a source's blocks can be read, from best to worst."""

    RANDOM = 0
    MEMORY = 1
    """Cheap, but in this process's memory, which a cluster cannot reach."""
    SLOW = 2
    """In any order, but worth decoding only once."""
    SEQUENTIAL = 3
    """From top to bottom only."""


class Cost(IntEnum):
    """What it costs to read a stored block a second time."""

    NONE = 0
    """Nothing that a cache would save: it is uncompressed, or can only be read sequentially."""
    LOW = 1
    """Less than writing it to scratch and reading it back."""
    HIGH = 2
    REMOTE = 3


@dataclass(frozen=True)
class Layout:
    """What it costs to read a raster."""

    pixel_bytes: float
    """Peak memory of a read, for each pixel of its window."""
    block: Shape = (1, 1)
    """The smallest unit that is decoded at once."""
    block_bytes: int = 0
    access: Access = Access.RANDOM
    task_bytes: int = 0
    """Further memory of a read, whatever its window."""

    @classmethod
    def of_all(cls, layouts: Sequence[Layout]) -> Layout:
        """The cost of reading several rasters one after another, and keeping the pixels."""
        return cls(
            sum(layout.pixel_bytes for layout in layouts),
            (max(layout.block[0] for layout in layouts), max(layout.block[1] for layout in layouts)),
            max(layout.block_bytes for layout in layouts),
            max(layout.access for layout in layouts),
            max(layout.task_bytes for layout in layouts),
        )

    def plus(self, pixel_bytes: float) -> Layout:
        return replace(self, pixel_bytes=self.pixel_bytes + pixel_bytes)


class Raster(ABC):
    """Bands of one dtype on one grid."""

    parent: Raster
    """The raster that it is made from, if it has just one."""
    key: Hashable = None
    """Equal for rasters that give the same pixels. Set it so that passes that run together share their reads."""

    def __init__(self, shape: Shape, count: int, dtype: DTypeLike, layout: Layout) -> None:
        self.shape, self.count, self.dtype, self.layout = shape, count, np.dtype(dtype), layout

    @abstractmethod
    def read(self, window: Window) -> Block:
        """Read a window that lies inside the raster's extent (its `frame`)."""

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        """The other rasters, and their windows, that are read for a window."""
        return [(self.parent, window)] if hasattr(self, "parent") else []

    def stored_bands(self, window: Window, peek: bool = False) -> Iterator[tuple[StoredBands, Window]]:
        """The stored bands that are decoded or fetched for a window. `peek` reads masks to skip masked windows."""
        for part, own in self.parts(window):
            yield from part.stored_bands(own, peek)

    def rebuilt(self, change: Callable[[Raster], Raster]) -> Raster:
        """A copy with `change` applied to each raster that it holds."""

        def changed(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: changed(one) for key, one in value.items()}
            if type(value) in (list, tuple) and any(isinstance(one, Raster) for one in value):
                return list(map(changed, value))
            return change(value) if isinstance(value, Raster) else value

        twin = copy(self)
        vars(twin).update(changed(vars(self)))
        return twin

    @property
    def frame(self) -> Window:
        return Window.whole(self.shape)

    @property
    def pixel_bytes(self) -> int:
        return self.count * self.dtype.itemsize

    def around(self, tile: Window, halo: int) -> Block:
        """Read a tile with its halo, clipped to the scene."""
        return self.read(tile.grown(halo).overlap(self.frame))

    def covering(self, window: Window) -> Block:
        """Read a block that contains a window. This avoids a copy if another pass has just read a larger one."""
        return self.read(window)

    def padded(self, window: Window) -> Block:
        """Read any window. Pixels outside the raster are zero and not valid."""
        known = window.overlap(self.frame)
        if known == window:
            return self.read(window)
        values, valid = np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool)
        if known.pixels:
            rows, cols = known.inside(window)
            values[:, rows, cols], valid[rows, cols], _ = self.read(known)
        return Block(values, valid, window)

    def pick(self, bands: Sequence[int]) -> Raster:
        """Select bands, counted from 0. A source overrides this to read and validate only those bands."""
        if list(bands) == list(range(self.count)):
            return self
        return self.map(_Picker(list(bands)), self.dtype, count=len(bands))

    def overview(self, factor: float) -> Raster | None:
        """The coarsest of its file's overviews whose pixels are at most so many times as wide as its own."""
        return None

    def map(
        self, function: Callable[[Block], Block], dtype: DTypeLike, *, count: int = 1, halo: int = 0, spare: float = 0
    ) -> Raster:
        """A raster computed on demand from this one.

        `function` gets the window with its halo, and returns a block that covers at least the window. It uses `spare`
        bytes per pixel in addition to its result.
        """
        return _Mapped(self, function, dtype, count, halo, spare)

    def crop(self, window: Window) -> Raster:
        return self if window == self.frame else _Cropped(self, window)

    def where(self, mask: Raster) -> Raster:
        """The same pixels, valid only where `mask` is valid and not zero. A fully masked window is not read."""
        return _Masked(self, mask)


class StoredBands(Raster):
    """Bands of one file or array as they are stored, before nodata or masks are applied."""

    def __init__(
        self,
        file: Hashable,
        load: Callable[[tuple[int, ...], Window], np.ndarray],
        bands: Sequence[int],
        shape: Shape,
        dtype: DTypeLike,
        block: Shape,
        cost: Cost,
    ) -> None:
        """`file` is equal for any bands that `load` can read together. It gives them as (band, row, col)."""
        super().__init__(shape, len(bands), dtype, Layout(0, block))
        self.file, self.load, self.bands, self.cost = file, load, tuple(bands), cost

    def read(self, window: Window) -> Block:
        return Block(self.load(self.bands, window), np.broadcast_to(True, window.shape), window)

    def stored_bands(self, window: Window, peek: bool = False) -> Iterator[tuple[StoredBands, Window]]:
        yield from [(self, window)] if self.cost > Cost.NONE else []

    def whole_blocks(self, window: Window) -> Window:
        """The window expanded to whole blocks, which is what must be decoded."""
        (rows, cols), (top, left, bottom, right) = self.layout.block, window
        blocks = Window(top - top % rows, left - left % cols, bottom + -bottom % rows, right + -right % cols)
        return blocks.overlap(self.frame)


@dataclass(frozen=True)
class _Picker:
    bands: list[int]

    def __call__(self, block: Block) -> Block:
        return block._replace(values=block.values[self.bands])


class _Mapped(Raster):
    def __init__(
        self, parent: Raster, function: Callable[[Block], Block], dtype: DTypeLike, count: int, halo: int, spare: float
    ) -> None:
        result_bytes = (count * np.dtype(dtype).itemsize + 1) * (2 if halo else 1)
        super().__init__(parent.shape, count, dtype, parent.layout.plus(result_bytes + spare))
        self.parent, self.function, self.halo, self.key = parent, function, halo, object()

    def read(self, window: Window) -> Block:
        return self.function(self.parent.around(window, self.halo)).crop(window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        yield self.parent, window.grown(self.halo).overlap(self.frame)


class _Cropped(Raster):
    def __init__(self, parent: Raster, window: Window) -> None:
        super().__init__(window.shape, parent.count, parent.dtype, parent.layout)
        self.parent, self.window = parent, window

    def read(self, window: Window) -> Block:
        return self.parent.read(window.shifted(self.window.top, self.window.left))._replace(window=window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        yield self.parent, window.shifted(self.window.top, self.window.left)

    def pick(self, bands: Sequence[int]) -> Raster:
        return _Cropped(self.parent.pick(bands), self.window)


class _Masked(Raster):
    def __init__(self, parent: Raster, mask: Raster) -> None:
        super().__init__(parent.shape, parent.count, parent.dtype, Layout.of_all([parent.layout, mask.layout]).plus(2))
        self.parent, self.mask = parent, mask

    def read(self, window: Window) -> Block:
        inside = self._inside(window)
        if not inside.any():
            return Block(np.zeros((self.count, *window.shape), self.dtype), inside, window)
        block = self.parent.read(window)
        return block._replace(valid=block.valid & inside)

    def stored_bands(self, window: Window, peek: bool = False) -> Iterator[tuple[StoredBands, Window]]:
        masks = list(self.mask.stored_bands(window, peek))
        yield from masks
        # Reading a remote mask here would block.
        if not peek or any(stored.cost == Cost.REMOTE for stored, _ in masks) or self._inside(window).any():
            yield from self.parent.stored_bands(window, peek)

    def _inside(self, window: Window) -> np.ndarray:
        mask = self.mask.read(window)
        return mask.valid & (mask.values[0] != 0)

    def pick(self, bands: Sequence[int]) -> Raster:
        return _Masked(self.parent.pick(bands), self.mask)
