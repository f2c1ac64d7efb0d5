"""Cropping a scene to --bbox."""

from dataclasses import replace

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.crs import parse_crs
from tilestream.reading.combined import rolled
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Tiling, Window

CROP_SIDE = 1024


def boxed(scene: Scene, reading: Reading) -> Scene:
    assert reading.bbox
    west, south, east, north = reading.bbox
    crs = parse_crs(reading.bbox_crs, "--bbox-crs") if reading.bbox_crs else scene.grid.crs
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


def cropped(scene: Scene, mask: Scene) -> Scene:
    """The smallest part of a scene that holds all of its mask. Strips are read from each side until one has any."""

    def inside(window: Window) -> Window | None:
        found = []
        for part in Tiling(scene.grid.shape, (CROP_SIDE, CROP_SIDE)).touching(window):
            values, valid, own = mask.raster.read(part.overlap(window))
            rows, cols = (np.flatnonzero((valid & (values[0] != 0)).any(axis)).tolist() for axis in (1, 0))
            found += [Window(rows[0], cols[0], rows[-1] + 1, cols[-1] + 1).shifted(own.top, own.left)] if rows else []
        return Window.around(found) if found else None

    edges = list(Window.around(_reach(mask.raster) or [scene.raster.frame]))
    for side, step in enumerate((CROP_SIDE, CROP_SIDE, -CROP_SIDE, -CROP_SIDE)):
        while True:
            strip = Window(*(edges[side] + step if n == side ^ 2 else edge for n, edge in enumerate(edges))).overlap(
                Window(*edges)
            )
            if not strip.pixels:
                raise TilestreamError(f"{mask.name} holds no pixel of {scene.name}, so --crop would leave nothing.")
            found = inside(strip)
            edges[side] = found[side] if found else edges[side] + step
            if found:
                break
    return scene.crop(Window(*edges))


def _reach(mask: Raster) -> list[Window]:
    """Where vector features may lie."""
    return getattr(mask, "reach", None) or [one for part, _ in mask.parts(mask.frame) for one in _reach(part)]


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
