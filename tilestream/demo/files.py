"""The synthetic scene and its truth as GeoTIFFs, written a tile at a time."""

from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from tilestream.demo.landscape import BANDS, COVERS, NO_COVER, SHIP, paint
from tilestream.engine.plan import CACHE_BYTES
from tilestream.engine.progress import progress_bar
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.storage.integrity import reading_back
from tilestream.tiling.window import Tiling
from tilestream.writing.cog import checksums_of

MARK = {"SOURCE": "tilestream demo"}
"""The tag by which the demo knows its own files."""

_PROFILE = {
    "driver": "GTiff",
    "crs": "EPSG:32633",
    "transform": Affine(2, 0, 500_000, 0, -2, 4_100_000),
    "tiled": True,
    "compress": "zstd",
    "zstd_level": 1,
    "bigtiff": "if_safer",
}


def write_scene(scene: Path, truth: Path, size: int, *, progress: bool = False) -> None:
    """Write six bands of reflectance, and the truth: each pixel's cover, and whether it is water."""
    tiling, shape = Tiling((size, size), (512, 512)), {"width": size, "height": size}
    with (
        cache_limit(CACHE_BYTES),
        rasterio.open(scene, "w", count=len(BANDS), dtype="uint16", nodata=0, **shape, **_PROFILE) as image,
        rasterio.open(truth, "w", count=2, dtype="uint8", nodata=NO_COVER, **shape, **_PROFILE) as labels,
        progress_bar("scene", tiling, progress) as advance,
    ):
        image.descriptions, labels.descriptions = BANDS, ("cover", "water")
        image.update_tags(**MARK)
        labels.update_tags(**MARK)
        labels.update_tags(1, **{str(number): name for number, name in enumerate(COVERS)})
        for tile in tiling:
            bands, cover = paint(tile.top, tile.left, tile.shape, size)
            window = (tile.top, tile.bottom), (tile.left, tile.right)
            image.write(bands, window=window)
            labels.write(np.stack([cover, np.where(cover == NO_COVER, cover, cover <= SHIP)]), window=window)
            advance()
    for path in (scene, truth):
        with cache_limit(CACHE_BYTES), reading_back(path):
            checksums_of(path)


def is_own(path: Path) -> bool:
    try:
        with rasterio.open(path) as file:
            return MARK.items() <= file.tags().items()
    except rasterio.RasterioIOError:
        return False
