"""Cells: squares fixed to the scene's origin, whose size is a method's parameter and does not depend on the tiles.

A cell belongs to the tile that holds its top left pixel.
"""

import numpy as np

from tilestream.joining.tree import JoinNode
from tilestream.tiling.window import Window


def cells_of(tile: Window, side: int) -> Window:
    """The window that a tile's cells fill. It may be empty, and reaches less than `side` beyond the tile."""
    return Window(*(-(-edge // side) * side for edge in tile))


def on_seams(node: JoinNode, rows: np.ndarray, cols: np.ndarray, side: int) -> np.ndarray:
    """Which of a node's cells, given by their top left pixels, may have a neighbour in another node."""
    top, left, bottom, right = cells_of(node.window, side)
    outermost = np.stack([rows == top, rows + side == bottom, cols == left, cols + side == right])
    return np.asarray(outermost[list(node.seams)].any(axis=0))
