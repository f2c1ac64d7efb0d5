"""Otsu's method (1979): the split of a histogram that maximises the between-class variance."""

import numpy as np

from tilestream.kernels.compiling import kernel


@kernel
def otsu_split(values: np.ndarray, counts: np.ndarray) -> tuple[int, float, float, float]:
    """The last bin of the lower class, the means of both classes, and the share of the variance that lies between them.

    `values` are sorted. With one occupied bin both means are its value.
    """
    pixels = total = squares = 0.0
    for place in range(counts.size):
        amount = counts[place] * values[place]
        pixels, total, squares = pixels + counts[place], total + amount, squares + amount * values[place]
    last, low, high = 0, total / pixels, total / pixels
    best = below = lower = 0.0
    for place in range(counts.size):
        below, lower = below + counts[place], lower + counts[place] * values[place]
        if counts[place] and below < pixels:
            dark, bright = lower / below, (total - lower) / (pixels - below)
            between = below * (pixels - below) * (bright - dark) * (bright - dark)
            if between > best:
                best, last, low, high = between, place, dark, bright
    return last, low, high, best / (pixels * squares - total * total) if best else 0.0
