"""Stored bands whose blocks cost something to decode or to fetch, and which a run may therefore keep."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from tilestream.tiling.window import Shape, Window

keeper: ContextVar[Callable[[StoredBands, Window], np.ndarray] | None] = ContextVar("keeper", default=None)
"""What serves this task's reads, if its run keeps blocks."""


@dataclass(frozen=True)
class StoredBands:
    key: Hashable
    """Equal for any bands of one file that `load` can read together."""
    bands: tuple[int, ...]
    load: Callable[[tuple[int, ...], Window], np.ndarray]
    """Reads any of those bands as they are stored, as (band, row, col)."""
    shape: Shape
    dtype: np.dtype
    block: Shape
    remote: bool = False
    quick: bool = False
    """Whether to decode it a second time costs less than to write it to scratch and read it back."""

    def read(self, window: Window) -> np.ndarray:
        serve = keeper.get()
        return serve(self, window) if serve else self.load(self.bands, window)

    def whole_blocks(self, window: Window) -> Window:
        """What is decoded for a window's sake."""
        (rows, cols), (top, left, bottom, right) = self.block, window
        blocks = Window(top - top % rows, left - left % cols, bottom + -bottom % rows, right + -right % cols)
        return blocks.overlap(Window.whole(self.shape))
