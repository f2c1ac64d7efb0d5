"""Binary integration: a pixel is marked where at least k of the n pixels in a window around it reach a threshold.

That holds just when the window's k-th highest level reaches the threshold. So one rank filter serves every threshold,
and the threshold can be chosen by its result, as for the plain image.
"""

import math

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.levels import LEVELS


def integrate(levels: np.ndarray, valid: np.ndarray, side: int, quorum: float) -> np.ndarray:
    """The highest level that the share `quorum` of the valid pixels reach, in an odd square around each valid pixel."""
    # The margin keeps a product such as 0.28 x 25 from being rounded up past 7.
    votes = np.array([max(math.ceil(quorum * count - 1e-9), 1) for count in range(side * side + 1)])
    result = np.zeros_like(levels)
    _slide(levels, valid.view(np.uint8), side // 2, votes, result)
    return result


@kernel
def _slide(levels: np.ndarray, valid: np.ndarray, radius: int, votes: np.ndarray, result: np.ndarray) -> None:
    """Huang's filter: the window's histogram changes by a column at each step, and its rank moves little."""
    height, width = levels.shape
    counts = np.zeros(LEVELS, np.int64)
    for row in range(height):
        top, bottom = max(row - radius, 0), min(row + radius + 1, height)
        counts[:] = 0
        level = present = reaching = 0
        for col in range(-radius, width):
            for edge, sign in ((col + radius, 1), (col - radius - 1, -1)):
                if 0 <= edge < width:
                    for line in range(top, bottom):
                        weight = sign * valid[line, edge]
                        counts[levels[line, edge]] += weight
                        present += weight
                        reaching += weight * (levels[line, edge] >= level)
            if col >= 0 and valid[row, col]:
                level, reaching = _settle(counts, level, reaching, votes[present])
                result[row, col] = level


@inlined
def _settle(counts: np.ndarray, level: int, reaching: int, votes: int) -> tuple[int, int]:
    """The highest level that enough pixels reach, and how many do."""
    while reaching < votes:
        level -= 1
        reaching += counts[level]
    while reaching - counts[level] >= votes:
        reaching -= counts[level]
        level += 1
    return level, reaching
