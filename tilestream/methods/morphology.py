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
    """The greatest and the least of booleans are booleans."""
    result = np.empty(values.shape, bool if values.dtype == bool and how != _SUM else np.uint16)
    source, target = (one.view(np.uint8) if one.dtype == bool else one for one in (values, result))
    _slide(source, radius, how, target.dtype.type(np.iinfo(target.dtype).max * (how == _MIN)), target)
    return result


@kernel
def _slide(values: np.ndarray, radius: int, how: int, neutral: np.unsignedinteger, result: np.ndarray) -> None:
    height, width = values.shape
    side = 2 * radius + 1
    line, spare = np.full(width + side - 1, neutral), np.full(width + side - 1, neutral)
    for row in range(height):
        _fill(line, neutral)
        for other in range(max(row - radius, 0), min(row + radius + 1, height)):
            _gather(line[radius : radius + width], values[other], how)
        span = 1
        while how != _SUM and 2 * span < side:  # Extremes may overlap, so each step doubles the span.
            _pair(spare[: line.size - span], line, line[span:], how)
            line, spare, span = spare, line, 2 * span
        if how == _SUM:
            _fill(result[row], neutral)
            for step in range(side):
                _gather(result[row], line[step:], how)
        else:
            _pair(result[row], line, line[side - span :], how)


@inlined
def _fill(out: np.ndarray, value: np.unsignedinteger) -> None:
    for col in range(out.size):
        out[col] = value


@inlined
def _pair(out: np.ndarray, first: np.ndarray, second: np.ndarray, how: int) -> None:
    if how == _MAX:
        for col in range(out.size):
            out[col] = max(first[col], second[col])
    else:
        for col in range(out.size):
            out[col] = min(first[col], second[col])


@inlined
def _gather(out: np.ndarray, more: np.ndarray, how: int) -> None:
    if how == _MAX:
        for col in range(out.size):
            out[col] = max(out[col], more[col])
    elif how == _MIN:
        for col in range(out.size):
            out[col] = min(out[col], more[col])
    else:
        for col in range(out.size):
            out[col] += more[col]
