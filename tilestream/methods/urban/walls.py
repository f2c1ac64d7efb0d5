"""How like a wall an edge is: straight, with others at right angles near it, a step and not a stripe, and not green.

A tree's edges are crooked and green. A kerb or a field's boundary has nothing across it. A road mark is a
bright stripe.
"""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide
from tilestream.methods.blur import blur, blur_radius

ALONG, ACROSS = 9, 4
"""How far an edge is followed each way to see that it is straight, and crossed to see that it is no stripe."""
NEAR = 10.0
"""The sigma of the surroundings that are searched for edges at right angles."""
PATCH = 4
"""They are summed in squares of this side, fixed to the scene."""
MIN_CROSSING = 0.3
"""The middle of a long wall has none, and must keep enough to be followed from the corners."""
STRIPE = 0.7
"""What an edge loses if its bright side falls again just as steeply."""
WALL = 1.7
"""Brings the weight of a usual wall to about 1."""
GREEN = 8
WALL_REACH = PATCH * (blur_radius(NEAR / PATCH) + 1)


def wall_weights(slopes: np.ndarray, valid: np.ndarray, ridges: np.ndarray, corner: tuple[int, int]) -> np.ndarray:
    """A weight for each pixel of the ridges, about 1 on a wall, from the `gradient` within `WALL_REACH` of it.

    `corner` is the scene's row and column of the first pixel.
    """
    (rows, cols), shift = valid.shape, (corner[0] % PATCH, corner[1] % PATCH)
    field = np.zeros((rows + 2 * ALONG, cols + 2 * ALONG, 2), np.float32)
    patches = np.zeros((3, rows // PATCH + 2, cols // PATCH + 2), np.float32)
    _gather(slopes, valid, shift, field, patches)
    # Patches beyond the arrays are empty, and must count as such rather than be left out.
    reach = blur_radius(NEAR / PATCH)
    everywhere = np.ones((patches.shape[1] + 2 * reach, patches.shape[2] + 2 * reach), bool)
    orientations = np.stack(
        [blur(np.pad(one, reach), everywhere, NEAR / PATCH)[reach:-reach, reach:-reach] for one in patches]
    )
    weights = np.zeros(valid.shape, np.float32)
    _weigh(field, orientations, shift, ridges, weights)
    return weights


def leaf_weights(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    """1 where there is no excess green (ExG), and about a half on leaves. The colours are balanced 8-bit levels."""
    excess = np.maximum(2 * green - red - blue, 0) / (red + green + blue + 30)
    return 1 / (1 + GREEN * excess)


@kernel
def _gather(
    slopes: np.ndarray, valid: np.ndarray, shift: tuple[int, int], field: np.ndarray, patches: np.ndarray
) -> None:
    """Lay each pixel's two slopes side by side within a border, and add them up in patches, with the magnitude.

    With its angle doubled, a slope adds to those parallel to it and takes from those at right angles.
    """
    for row in range(valid.shape[0]):
        across, down, magnitudes, known = slopes[0, row], slopes[1, row], slopes[2, row], valid[row]
        line, band = field[row + ALONG, ALONG:], (row + shift[0]) // PATCH
        cosines, sines, sizes = patches[0, band], patches[1, band], patches[2, band]
        for col in range(known.size):
            x, y, magnitude, patch = (
                across[col],
                down[col],
                magnitudes[col],
                np.uint64(col + shift[1]) // np.uint64(PATCH),
            )
            if known[col] and magnitude > 0:
                line[col, 0], line[col, 1] = x, y
                cosines[patch] += (x * x - y * y) / magnitude
                sines[patch] += (x * y + x * y) / magnitude
                sizes[patch] += magnitude


@kernel
def _weigh(
    field: np.ndarray, orientations: np.ndarray, shift: tuple[int, int], ridges: np.ndarray, weights: np.ndarray
) -> None:
    flat, width = field.reshape(-1), field.shape[1]
    for row in range(ridges.shape[0]):
        for col in np.flatnonzero(ridges[row]):
            here = (row + ALONG) * width + col + ALONG
            x, y = flat[2 * here], flat[2 * here + 1]
            magnitude = max(np.sqrt(x * x + y * y), np.float32(1e-18))
            x, y, along, fall = x / magnitude, y / magnitude, magnitude, np.float32(0)
            for step in range(3, ALONG + 1, 3):
                away = _offset(-y, x, step, width)
                along += abs(_slope(flat, here + away, x, y)) + abs(_slope(flat, here - away, x, y))
            for step in range(2, ACROSS + 1):
                fall = max(fall, -_slope(flat, here + _offset(x, y, step, width), x, y))
            band, patch = (row + shift[0]) // PATCH, (col + shift[1]) // PATCH
            parallel = orientations[0, band, patch] * (x * x - y * y) + orientations[1, band, patch] * 2 * x * y
            crossing = max(1 - parallel / max(orientations[2, band, patch], 1e-30), MIN_CROSSING)
            straight = along / ((2 * ALONG // 3 + 1) * magnitude)
            stripe = (min(fall, magnitude) / max(fall, magnitude)) ** 8
            weights[row, col] = WALL * straight * crossing * (1 - STRIPE * stripe)


@inlined
def _offset(x: np.float32, y: np.float32, steps: int, width: int) -> int:
    return wide(np.rint(y * np.float32(steps))) * width + wide(np.rint(x * np.float32(steps)))


@inlined
def _slope(flat: np.ndarray, pixel: int, x: np.float32, y: np.float32) -> np.float32:
    """A pixel's slope in the direction (x, y)."""
    return flat[np.uint64(2 * pixel)] * x + flat[np.uint64(2 * pixel + 1)] * y
