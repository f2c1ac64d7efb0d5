"""The borders and moments of segments, as integers that add up over any pieces."""

import numpy as np

from tilestream.methods.labelling import Runs, run_sums

_BITS = 31
"""A sum of squared coordinates outgrows int64, so it is kept as two digits."""


def border_sides(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel inside a one-pixel border: how many of its horizontal and vertical sides face another id."""
    own = ids[1:-1, 1:-1]
    level = (own != ids[:-2, 1:-1]).view(np.uint8) + (own != ids[2:, 1:-1])
    return level, (own != ids[1:-1, :-2]).view(np.uint8) + (own != ids[1:-1, 2:])


def shape_sums(runs: Runs, sides: tuple[np.ndarray, np.ndarray], top: int, left: int) -> np.ndarray:
    """(run, 10): the two kinds of side, the sums of row and col, and those of row², col² and row·col in two digits."""
    rows, starts = runs.rows + np.int64(top), runs.starts + np.int64(left)
    lengths = (runs.stops - runs.starts).astype(np.int64)
    steps = lengths * (lengths - 1) // 2
    cols = lengths * starts + steps
    squares = [lengths * rows**2, starts * (cols + steps) + steps * (2 * lengths - 1) // 3, rows * cols]
    digits = [digit for one in squares for digit in (one >> _BITS, one & (2**_BITS - 1))]
    return np.column_stack([*(run_sums(runs, one) for one in sides), lengths * rows, cols, *digits])


def centroids(sums: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column, with pixel centres at .5."""
    return sums[:, 2] / pixels + 0.5, sums[:, 3] / pixels + 0.5


def perimeters(sums: np.ndarray, widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The length along the edges of pixels of some size, including holes."""
    return sums[:, 0] * widths + sums[:, 1] * heights


def elongations(sums: np.ndarray, pixels: np.ndarray, widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The long axis over the short one, of the ellipse with the same moments. For a rectangle, length over width."""
    count, (rows, cols, *digits) = pixels.astype(object), sums[:, 2:].astype(object).T
    down, across, skew = (
        ((count * ((high << _BITS) + low) - product) / count**2).astype(float)
        for high, low, product in zip(digits[::2], digits[1::2], (rows * rows, cols * cols, rows * cols), strict=True)
    )
    down, across, skew = (down + 1 / 12) * heights**2, (across + 1 / 12) * widths**2, skew * heights * widths
    middle, spread = (down + across) / 2, np.sqrt((down - across) ** 2 / 4 + skew**2)
    return np.sqrt((middle + spread) / (middle - spread))
