"""Copying a raster to scratch once, when reading it tile by tile would decode it many times."""

from functools import partial

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.storage.chunks import ChunkedArray, Layer
from tilestream.tiling.raster import Access, Block, Layout, Raster, Source
from tilestream.tiling.window import Tiling, Window


def stage(raster: Raster, tiling: Tiling) -> Job[Raster]:
    outcome = yield Pass(
        "staging",
        partial(_copy_tile, raster),
        arrays={"values": Layer(raster.dtype, count=raster.count), "valid": Layer(np.uint8)},
        tiling=tiling,
        in_order=raster.layout.access == Access.SEQUENTIAL,
        in_process=raster.layout.access == Access.MEMORY,
    )
    return _Staged(outcome.arrays["values"], outcome.arrays["valid"])


def _copy_tile(raster: Raster, tile: Window) -> TileResult:
    block = raster.read(tile)
    return TileResult({"values": block.values, "valid": block.valid.view(np.uint8)})


class _Staged(Source):
    def __init__(self, values: ChunkedArray, valid: ChunkedArray) -> None:
        super().__init__(values.shape, values.count, values.dtype, Layout(values.pixel_bytes + 1))
        self.values, self.valid, self.key = values, valid, values.key

    def decode(self, window: Window) -> Block:
        return Block(self.values.values(window), self.valid.values(window)[0].view(bool), window)
