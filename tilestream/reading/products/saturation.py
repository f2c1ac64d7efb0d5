"""Pixels at which a detector was saturated. They hold no measurement, and become nodata."""

from collections.abc import Iterable

import numpy as np

from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


class Unsaturated(Raster):
    """A band of unsigned integers without its type's highest value, nor the pixels at which `flags` has `bit` set."""

    def __init__(self, band: Raster, fill: float, flags: Raster | None, bit: int) -> None:
        more = flags.layout.pixel_bytes + 3 if flags else 0
        super().__init__(band.shape, 1, band.dtype, band.layout.plus(more + 1))
        self.band, self.fill, self.flags, self.bit = band, fill, flags, bit

    def read(self, window: Window) -> Block:
        block, ceiling = self.band.read(window), np.iinfo(self.dtype.name).max
        flags = self.flags.read(window).values[0] if self.flags else None
        if block.values.max(initial=0) < ceiling and (flags is None or not flags.any()):
            return block
        saturated = block.values[0] == ceiling
        if flags is not None:
            saturated |= flags >> self.bit & 1 == 1
        return Block(
            np.where(saturated, np.array(self.fill).astype(self.dtype), block.values), block.valid & ~saturated, window
        )

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return [(one, window) for one in (self.band, self.flags) if one]
