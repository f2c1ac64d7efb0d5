"""The strips of small numbers along the edges of a Sentinel-1 GRD from before processor version 2.90."""

from collections.abc import Iterable

import numpy as np

from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

MAX_AMPLITUDE = 30
"""In stored numbers. The receiver's own noise keeps even calm water above this, in the co-polarised band."""
MAX_WIDTH = 1000
REACH = 8
"""Amplitudes are averaged this many pixels each way along the edge, so that speckle does not end a strip."""


class InsideBorder(Raster):
    """0 where an unbroken run of low amplitudes leads to an edge of the swath, and 1 elsewhere."""

    def __init__(self, amplitudes: Raster) -> None:
        super().__init__(amplitudes.shape, 1, np.uint8, amplitudes.layout.plus(24))
        self.parent = amplitudes

    def read(self, window: Window) -> Block:
        inside = np.ones(window.shape, bool)
        for axis, step, strip in self._strips(window):
            wide = self._with_reach(strip, axis)
            values = np.moveaxis(self.parent.read(wide).values[0], axis, 0)
            low = np.moveaxis(_is_low(values), 0, axis)[strip.inside(wide)]
            inward = (slice(None),) * axis + (slice(None, None, step),)
            noise, shared = np.logical_and.accumulate(low[inward], axis)[inward], strip.overlap(window)
            inside[shared.inside(window)] &= ~noise[shared.inside(strip)]
        return Block(inside.view(np.uint8)[None], np.ones(window.shape, bool), window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return [(self.parent, self._with_reach(strip, axis)) for axis, _, strip in self._strips(window)]

    def _strips(self, window: Window) -> list[tuple[int, int, Window]]:
        """For each edge that is near: the axis and the direction inward, and the strip from it across the window."""
        (rows, cols), (top, left, bottom, right) = self.shape, window
        strips = [
            (0, 1, Window(0, left, min(bottom, MAX_WIDTH), right)),
            (1, 1, Window(top, 0, bottom, min(right, MAX_WIDTH))),
            (0, -1, Window(max(top, rows - MAX_WIDTH), left, rows, right)),
            (1, -1, Window(top, max(left, cols - MAX_WIDTH), bottom, cols)),
        ]
        return [one for one in strips if one[2].overlap(window).pixels]

    def _with_reach(self, strip: Window, axis: int) -> Window:
        top, left, bottom, right = strip
        down, across = (REACH, 0) if axis else (0, REACH)
        return Window(top - down, left - across, bottom + down, right + across).overlap(self.frame)


def _is_low(values: np.ndarray) -> np.ndarray:
    """For lines that run along the edge. Zeros belong to the border too, but are left out of the mean."""
    excess = np.where(values > 0, values.astype(np.int32) - MAX_AMPLITUDE, 0)
    sums = np.pad(excess, ((0, 0), (REACH + 1, REACH))).cumsum(axis=1)
    return (values < MAX_AMPLITUDE) | (sums[:, 2 * REACH + 1 :] < sums[:, : -2 * REACH - 1])
