"""The heights whose contour is the coastline: a blurred band finds the shore, and a sharp one places it."""

import math
from dataclasses import dataclass

import numpy as np

from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.contours import below
from tilestream.methods.morphology import dilate, erode
from tilestream.steps.shared.water.mask import Surface
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

SHARPENING = 4
"""The band that places the line has a blur this many times narrower."""


def relief_halo(sigma: float, surf_pixels: int) -> int:
    return blur_radius(sigma) + (4 * math.ceil(sigma) + surf_pixels if surf_pixels else math.ceil(sigma)) + 1


@dataclass(frozen=True)
class Relief:
    raster: Raster
    sigma: float
    sign: int
    level: float
    """Water is below this in the first band times `sign`."""
    sharp: bool
    """Whether a sharp band decides within one sigma of the blurred shore."""
    surf_threshold: float | None
    """If the sharp band is the raster's second, which is MNDWI: its threshold."""
    surf_pixels: int
    """How far from broad water it then decides."""

    def __call__(self, tile: Window) -> Surface:
        block = self.raster.around(tile, relief_halo(self.sigma, self.surf_pixels))
        heights, valid, near = self._blurred(block, 0, self.sigma), block.valid, math.ceil(self.sigma)
        if self.sharp or self.surf_threshold is not None:
            water = below(heights, self.level) & valid
            if self.surf_threshold is None:
                shore = dilate(water, near)
            else:  # Only broad water counts, lest a speck of shaded snow spread over the snow round it.
                shore = dilate(erode(water, 2 * near), self.surf_pixels + 2 * near)
            shore &= ~erode(water | ~valid, near)
            if shore.any():
                np.copyto(heights, self._sharp(block), where=shore)
        return Surface(heights, self.level, valid, block.window)

    def _sharp(self, block: Block) -> np.ndarray:
        if self.surf_threshold is None:
            return self._blurred(block, 0, self.sigma / SHARPENING)
        return self._blurred(block, 1, self.sigma / SHARPENING) + np.float32(
            self.level - self.sign * self.surf_threshold
        )

    def _blurred(self, block: Block, band: int, sigma: float) -> np.ndarray:
        heights = blur(block.values[band], block.valid, sigma)
        return np.negative(heights, out=heights) if self.sign < 0 else heights
