"""Drawn buildings, whose outlines are known."""

import numpy as np


def rectangle(centre, length, width, degrees):
    """The four corners, as col + i row with whole numbers at the corners of pixels."""
    return centre + np.exp(1j * np.radians(degrees)) * (
        np.array([1, -1, -1, 1]) * length / 2 + np.array([1j, 1j, -1j, -1j]) * width / 2
    )


def sides(corners):
    return list(zip(corners, np.roll(corners, -1), strict=True))


def depth(corners, shape):
    """How far inside a rectangle each pixel's centre lies. It is negative outside."""
    rows, cols = np.indices(shape) + 0.5
    return np.min([((cols + 1j * rows - a) / (b - a)).imag * abs(b - a) for a, b in sides(corners)], axis=0)


def photograph(buildings, shape, contrasts=100, noise=0, seed=0):
    """8-bit pixels of buildings on a ground of 100, with white noise."""
    image = 100 + np.random.default_rng(seed).normal(0, noise, shape)
    for corners, contrast in zip(buildings, np.broadcast_to(contrasts, len(buildings)), strict=True):
        image += contrast * (depth(corners, shape) + 0.5).clip(0, 1)
    return image.round().clip(1, 255).astype("uint8")


def town(plots=3, noise=8, seed=0):
    """A building of random size, angle and brightness on each square plot. Returns the pixels and the outlines."""
    rng, shape = np.random.default_rng(seed), (56 * plots, 56 * plots)
    centres = [complex(col, row) * 56 + 28 + 28j for row, col in np.ndindex(plots, plots)]
    buildings = [rectangle(centre, *rng.uniform(14, 36, 2), rng.uniform(0, 90)) for centre in centres]
    contrasts = rng.uniform(30, 90, len(centres)) * rng.choice([-1, 1], len(centres))
    outlines = np.any([abs(depth(corners, shape)) < 0.5 for corners in buildings], axis=0)
    return photograph(buildings, shape, contrasts, noise, seed), outlines
