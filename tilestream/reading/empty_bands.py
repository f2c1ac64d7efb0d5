"""Finding the bands that hold nothing but nodata, such as a spectrometer's water-absorption bands."""

import math

import numpy as np

from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.tiling.raster import Access, Raster
from tilestream.tiling.window import Tiling, Window

WINDOW_BYTES = 8 * 10**6
SEARCH_BYTES = 256 * 10**6
"""A larger scene is judged by windows that are spread evenly over it."""


@files_kept_open()
def empty_bands(raster: Raster) -> list[int]:
    """The bands with no valid pixel, if others have some. An ordinary scene costs one small read."""
    unseen = list(range(raster.count))
    with cache_limit(4 * WINDOW_BYTES):
        for window in _windows(raster):
            if raster.pick(unseen).read(window).valid.any():
                return []
            unseen = [band for band in unseen if not raster.pick([band]).read(window).valid.any()]
            if not unseen:
                break
    return unseen if len(unseen) < raster.count else []


def _windows(raster: Raster) -> list[Window]:
    pixels, cols = int(min(WINDOW_BYTES / max(raster.layout.pixel_bytes, 1), 256**2)), raster.shape[1]
    width = min(cols, pixels) if raster.layout.block[1] >= cols else math.isqrt(pixels)
    tiling = Tiling(raster.shape, (max(pixels // width, 1), width))
    count = min(len(tiling), max(SEARCH_BYTES // (pixels * raster.pixel_bytes), 32))
    windows = [tiling[number] for number in np.linspace(0, len(tiling) - 1, count).round().astype(int).tolist()]
    if raster.layout.access == Access.SEQUENTIAL:
        return windows
    middle = tiling.at(tiling.counts[0] // 2, tiling.counts[1] // 2)  # Borders are often nodata.
    corner = middle._replace(bottom=middle.top + 1, right=middle.left + 1)  # One block is often enough.
    return [corner, middle, *(window for window in windows if window != middle)]
