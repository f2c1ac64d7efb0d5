"""Morphology (dilation, erosion, closing) and box sums with a square window, on a C-contiguous uint16 or bool array.

The window is clipped at the array's edge. All values are integers, so any tiling with enough halo gives the same.
"""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

HIGHEST = np.uint16(65535)
_MAX, _MIN, _SUM = range(3)


def dilate(values: np.ndarray, radius: int) -> np.ndarray:
    return _over_squares(values, radius, _MAX)


def erode(values: np.ndarray, radius: int) -> np.ndarray:
    return _over_squares(values, radius, _MIN)


def box_sum(values: np.ndarray, radius: int) -> np.ndarray:
    """The sums must fit in 16 bits."""
    return _over_squares(values, radius, _SUM)


def closing(values: np.ndarray, radius: int) -> np.ndarray:
    """Morphological closing: fill every dip that is narrower than the square. It reaches twice the radius."""
    return erode(dilate(values, radius), radius)


def _over_squares(values: np.ndarray, radius: int, how: int) -> np.ndarray:
    result = np.empty(values.shape, np.uint16)
    _slide(values.view(np.uint8) if values.dtype == bool else values, radius, how, result)
    return result


@kernel
def _slide(values: np.ndarray, radius: int, how: int, result: np.ndarray) -> None:
    height, width = values.shape
    neutral = HIGHEST if how == _MIN else np.uint16(0)
    line = np.full(width + 2 * radius, neutral)
    middle = line[radius : radius + width]
    for row in range(height):
        middle[:], result[row] = neutral, neutral
        for other in range(max(row - radius, 0), min(row + radius + 1, height)):
            _gather(middle, values[other], how)
        for step in range(2 * radius + 1):
            _gather(result[row], line[step:], how)


@inlined
def _gather(out: np.ndarray, more: np.ndarray, how: int) -> None:
    if how == _MAX:
        for col in range(out.size):
            out[col] = max(out[col], np.uint16(more[col]))
    elif how == _MIN:
        for col in range(out.size):
            out[col] = min(out[col], np.uint16(more[col]))
    else:
        for col in range(out.size):
            out[col] += more[col]
