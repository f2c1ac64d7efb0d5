"""A level's contour by marching squares, as segments that are linked by the ids of their ends.

A vertex lies on the edge between a pixel's centre and that of its right or lower neighbour. Its id is twice that
pixel's number in raster order, plus 1 for a lower neighbour, so no coordinates are ever compared.
"""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

Segments = dict[str, np.ndarray]
"""The edges "tail" and "head", and how far along each the vertex lies: "tail_part" and "head_part"."""

_STEPS = 2**16
"""A part is a whole number of these steps, and never 0 or all of them, so that no two vertices coincide."""


def below(values: np.ndarray, level: float) -> np.ndarray:
    """`values < level` exactly, with no need to widen float32 values."""
    with np.errstate(over="ignore"):
        near = np.float32(level) if values.dtype == np.float32 else np.float64(level)
    return values <= near if float(near) < level else values < near


def march(values: np.ndarray, valid: np.ndarray, level: float, low: np.ndarray, rows: slice, cols: slice) -> Segments:
    """The contour through each square of four valid pixels in part of some C-contiguous arrays, with ids local to it.

    `low` marks the values `below` the level. With row 0 at the top they are on the right, and they are joined where
    they meet at a corner.
    """
    cells = _crossed(low.view(np.uint8), rows.start, rows.stop, cols.start, cols.stop)
    edges, parts = _march(values, valid, float(level), cells, rows.start, cols.start, cols.stop - cols.start)
    return {"tail": edges[0], "head": edges[1], "tail_part": parts[0], "head_part": parts[1]}


def pixels_of(edges: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column at which each edge starts, and 1 where it leads down rather than right."""
    rows, cols = np.divmod(edges >> 1, width)
    return rows, cols, edges & 1


def points_of(edges: np.ndarray, parts: np.ndarray, width: int) -> np.ndarray:
    """Vertices as (col, row), with pixel centres at .5."""
    rows, cols, down = pixels_of(edges, width)
    along = parts / _STEPS
    return np.stack([cols + 0.5 + along * (1 - down), rows + 0.5 + along * down], axis=1)


def placed(edges: np.ndarray, width: int, top: int, left: int, scene_width: int) -> np.ndarray:
    """Scene-wide ids for the edges of an array that starts at a given pixel of the scene."""
    edges = edges.astype(np.int64)
    return edges + 2 * (edges // (2 * width) * (scene_width - width) + top * scene_width + left)


def chain(tails: np.ndarray, heads: np.ndarray, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Link segments into lines: an order that goes along each, and where each starts in it and the last ends.

    A ring starts at its lowest edge. Segments of different `groups` are not linked.
    """
    order = np.argsort(tails).astype(np.int32)
    following = _successors(tails[order], heads[order])
    if groups is not None:
        following[groups[order[following]] != groups[order]] = -1
    path, starts = _follow(following)
    return order[path], starts


@inlined
def _corner(row: int, col: int, turn: int) -> tuple[int, int]:
    """A square's corners, clockwise from the top left."""
    return row + (turn >> 1 & 1), col + ((turn + 1) >> 1 & 1)


@kernel
def _crossed(low: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """The top left pixels, counted through the whole array, of the squares whose corners differ."""
    width, count = right - left - 1, 0
    cells, mixed = np.empty((bottom - top) * width, np.int32), np.zeros(width // 8 * 8 + 8, np.uint8)
    words = mixed.view(np.uint64)
    for row in range(top, bottom - 1):
        a, b, c, d = low[row, left:], low[row, left + 1 :], low[row + 1, left:], low[row + 1, left + 1 :]
        for col in range(width):
            mixed[col] = (a[col] ^ b[col]) | (a[col] ^ c[col]) | (a[col] ^ d[col])
        for word in range(words.size):
            if words[word]:
                for col in range(8 * word, 8 * word + 8):
                    if mixed[col]:
                        cells[count] = row * low.shape[1] + left + col
                        count += 1
    return cells[:count]


@kernel
def _march(
    values: np.ndarray, valid: np.ndarray, level: float, cells: np.ndarray, top: int, left: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    edges, parts = np.empty((2, 2 * cells.size), np.int32), np.empty((2, 2 * cells.size), np.uint16)
    count = 0
    for cell in cells:
        row, col = divmod(cell, values.shape[1])
        if not (valid[row, col] and valid[row, col + 1] and valid[row + 1, col] and valid[row + 1, col + 1]):
            continue
        for entry in range(4):
            if not values[_corner(row, col, entry)] < level <= values[_corner(row, col, entry + 1)]:
                continue
            leave = entry + 1
            while level <= values[_corner(row, col, leave + 1)]:
                leave += 1
            for end, side in enumerate((entry, leave % 4)):
                r, c, down = row + (side == 2), col + (side == 1), side % 2
                near, far = np.float64(values[r, c]), np.float64(values[r + down, c + 1 - down])
                edges[end, count] = 2 * ((r - top) * width + c - left) + down
                parts[end, count] = min(max(round(_STEPS * (level - near) / (far - near)), 1), _STEPS - 1)
            count += 1
    return edges[:, :count], parts[:, :count]


@kernel
def _successors(tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Where each head is among the sorted tails, or -1. It is near its own tail, so the search widens from there."""
    following = np.full(tails.size, -1, np.int32)
    for segment in range(tails.size):
        head, low, high, stride = heads[segment], segment, segment, 1
        while low > 0 and tails[low] > head:
            low, high, stride = max(low - stride, 0), low, 2 * stride
        while high < tails.size - 1 and tails[high] < head:
            low, high, stride = high, min(high + stride, tails.size - 1), 2 * stride
        place = low + np.searchsorted(tails[low:high], head)
        if tails[place] == head:
            following[segment] = place
    return following


@kernel
def _follow(following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    led, seen = np.zeros(following.size, np.bool_), np.zeros(following.size, np.bool_)
    for segment in following:
        if segment >= 0:
            led[segment] = True
    path, starts = np.empty(following.size, np.int32), np.zeros(following.size + 1, np.int32)
    count = lines = 0
    for rings in (False, True):
        for first in range(following.size):
            if seen[first] or led[first] != rings:
                continue
            segment = first
            while segment >= 0 and not seen[segment]:
                path[count], seen[segment] = segment, True
                segment = following[segment]
                count += 1
            lines += 1
            starts[lines] = count
    return path, starts[: lines + 1]
