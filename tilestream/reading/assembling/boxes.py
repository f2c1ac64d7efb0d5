"""Cropping a scene to --bbox."""

import re
from dataclasses import replace

from rasterio.crs import CRS
from rasterio.errors import CRSError

from tilestream.errors import TilestreamError
from tilestream.reading.combined import rolled
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.tiling.window import Window


def boxed(scene: Scene, reading: Reading) -> Scene:
    assert reading.bbox
    west, south, east, north = reading.bbox
    try:
        crs = (
            CRS.from_user_input(re.sub(r"^(?=\d+$)", "EPSG:", reading.bbox_crs)) if reading.bbox_crs else scene.grid.crs
        )
    except CRSError:
        raise TilestreamError(f"--bbox-crs {reading.bbox_crs} is no known CRS. Write it like EPSG:4326.") from None
    if crs and not scene.grid.crs:
        raise TilestreamError(f"{scene.name} has no CRS, so --bbox-crs cannot be used.")
    if south >= north or west == east or (west > east and not (crs and crs.is_geographic)):
        raise TilestreamError("--bbox is WEST,SOUTH,EAST,NORTH, with west below east and south below north.")
    windows = scene.grid.covers((west, south, east, north), crs)
    if not windows:
        span = ",".join(f"{edge:.10g}" for edge in scene.grid.bounds)
        advice = " For longitude and latitude add --bbox-crs EPSG:4326." if crs and crs.is_projected else ""
        raise TilestreamError(f"--bbox misses {scene.name}, which spans {span} in {scene.grid.crs_name}.{advice}")
    parts = [window.overlap(scene.raster.frame) for window in windows]
    whole = Window.around(parts)
    return scene.crop(whole) if sum(part.pixels for part in parts) >= whole.pixels else _joined_ends(scene, windows)


def _joined_ends(scene: Scene, windows: list[Window]) -> Scene:
    """Crop to a box that wraps around both ends of a global grid. The longitudes nearest to 0 are used."""
    turn = 360 / scene.grid.resolution[0]
    if scene.grid.rotated or abs(turn - round(turn)) > 0.1:
        raise TilestreamError(
            f"--bbox lies at both ends of {scene.name}, whose pixels do not line up across the meridian between them. "
            "Run each side with a box of its own."
        )
    windows = sorted(windows, key=lambda window: abs(sum(scene.grid.crop(window).bounds[::2])))
    filled = Window.around(scene.raster.frame.overlap(one).shifted(-one.top, -one.left) for one in windows)
    raster, clear = rolled(scene.raster, windows), scene.clear and rolled(scene.clear, windows)
    masks = scene.masks + ("gaps between parts",) * (scene.grid.shape[1] < round(turn))
    return replace(scene, raster=raster, clear=clear, grid=scene.grid.crop(windows[0]), masks=masks).crop(filled)
