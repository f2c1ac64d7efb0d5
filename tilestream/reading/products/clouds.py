"""Cloud masks from a quality band."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tilestream.tiling.raster import Block, Raster

Decoder = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Decodes (band, row, col) flags into two masks: cloudy, and observed."""


def clear_in(flags: Raster, decode: Decoder) -> Raster:
    """1 where it is clear, 0 under cloud or cloud shadow, and nodata where nothing was observed."""
    return flags.map(partial(_clear, decode), np.uint8, spare=6)


def _clear(decode: Decoder, block: Block) -> Block:
    whole = np.where(block.valid, block.values, 0).astype(np.uint16) if block.values.dtype.kind == "f" else block.values
    cloudy, seen = decode(whole)
    return Block((~cloudy).view(np.uint8)[None], seen, block.window)
