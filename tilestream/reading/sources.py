"""Opening any input as a scene: it is located, described as parts, assembled, and then masked and cropped."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from tilestream.errors import TilestreamError, if_imported, listing
from tilestream.geo.grid import Grid
from tilestream.geo.labels import Labels
from tilestream.messages.guesses import guess, noting_guesses
from tilestream.reading.arrays.cubes import open_array
from tilestream.reading.assembling.assembler import assemble
from tilestream.reading.assembling.boxes import boxed
from tilestream.reading.bands import named
from tilestream.reading.combined import aligned
from tilestream.reading.dates import SeveralTimes, on_date
from tilestream.reading.describing import describe_files, describe_items
from tilestream.reading.gdal.handles import forget_remote_files
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.reading.locating.locate import locate
from tilestream.reading.options import InMemory, Reading
from tilestream.reading.parts import Part
from tilestream.reading.products.loose_bands import with_clouds
from tilestream.reading.products.stac import items_of
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.masks import open_area
from tilestream.tiling.raster import Access
from tilestream.tiling.window import Window

MAX_PIXELS = 10**13
MAX_SIDE = 50_000_000
MAX_BANDS = 4096


def as_scene(source: Any, reading: Reading | None = None) -> Scene:
    """Open a path or URL, a list of them, a STAC item, a DataArray or Dataset, or a NumPy or dask array."""
    reading = reading or Reading()
    with noting_guesses() as guesses, files_kept_open():
        name, parts = _describe(source, reading)
        scene = assemble(parts, reading, name)
        for message in scene.guesses:
            guess(message)
        scene = _as_asked(scene, reading)
    return replace(scene, guesses=tuple(guesses)) if guesses else scene


def _as_asked(scene: Scene, reading: Reading) -> Scene:
    _check_limits(scene)
    keys = {"nodata", "band_names", "band_scale", "band_offset", "mask_clouds", "variable"}
    if stated := reading.model_dump(include=keys, exclude_defaults=True):
        scene = replace(scene, stated=stated)
    scene = with_clouds(scene)
    if reading.mask_clouds and not any(mask.startswith("clouds") for mask in scene.masks):
        if not scene.clear:
            raise TilestreamError(
                f"--mask-clouds needs a Landsat, Sentinel-2 or HLS product, and {scene.name} is none. Use --mask."
            )
        scene = scene.where(scene.clear, "clouds")
    if reading.band_names:
        scene = _renamed(scene, reading.band_names)
    if reading.mask:
        mask = open_onto(reading.mask, scene.grid, getattr(reading, "scratch", None), scene.labels)
        scene = replace(scene.where(mask.raster, mask.name), origins=scene.origins + mask.origins)
    return boxed(scene, reading) if reading.bbox else scene


def open_onto(source: Any, grid: Grid, scratch: str | None = None, labels: Labels | None = None) -> Scene:
    """A mask on a scene's grid: vector features rasterized as 1 on 0, or else the first band of a raster."""
    source = source.value if isinstance(source, InMemory) else source
    try:
        return open_area(source, grid, scratch) or on_grid(as_scene(on_date(source, labels)).subset([1]), grid)
    except SeveralTimes as cube:
        raise TilestreamError(
            f"The mask has {len(cube.words)} times, and none of them is the scene's alone. Select one of them first."
        ) from None


def on_grid(other: Scene, grid: Grid) -> Scene:
    same_size = other.grid.shape == grid.shape
    if not (other.grid.placed and grid.placed):
        if not same_size:
            raise TilestreamError(f"{other.name} cannot be laid on the scene: it is {other.grid}; the scene is {grid}.")
        return replace(other, grid=grid)
    if not other.grid.covers(grid.bounds, grid.crs) and not grid.covers(other.grid.bounds, other.grid.crs):
        raise TilestreamError(f"{other.name} does not meet the scene: it is {other.grid}; the scene is {grid}.")
    return replace(other, raster=aligned(other.raster, other.grid, grid), grid=grid, clear=None)


def warn_of_collar(scene: Scene, threads: int = 1) -> None:
    """Warn of a collar (a black border, as around a tilted swath): zeros in the corners, and no nodata value."""
    rows, cols = scene.grid.shape
    if scene.masks or min(rows, cols) < 32 or any(band.nodata is not None for band in scene.bands):
        return
    tops = [0] if scene.raster.layout.access == Access.SEQUENTIAL else [0, rows - 4]
    windows = [Window(top, left, top + 4, left + 4) for top in tops for left in (0, cols - 4)]
    with ThreadPoolExecutor(threads) as pool:
        corners = list(pool.map(scene.raster.read, windows))
    if sum(corner.valid.all() and not corner.values.any() for corner in corners) >= 2:
        guess(f"{scene.name} has zeros in its corners and no nodata value. If they are a collar, give --nodata 0.")


def _describe(source: Any, reading: Reading) -> tuple[str, list[Part]]:
    """The name of a source, and its parts."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(one, str | os.PathLike) for one in source):
        forget_remote_files()
        found = locate(list(map(os.fspath, source)), getattr(reading, "scratch", None), bool(reading.variable))
        return describe_files(found, reading)
    if items := items_of(source):
        forget_remote_files()
        return describe_items(items, reading)
    scene = _open_object(source, reading)
    return scene.name, [Part(scene)]


def _open_object(source: Any, reading: Reading) -> Scene:
    if isinstance(source, Scene):
        return source
    if (xarray := if_imported("xarray")) and isinstance(source, xarray.DataArray | xarray.Dataset):
        from tilestream.reading.arrays.datasets import from_xarray

        scene, file = from_xarray(source, reading), source.encoding.get("source")
        # The file that xarray reads is an input too.
        return replace(scene, origins=(*scene.origins, file)) if isinstance(file, str) and file else scene
    if hasattr(source, "ndim") and hasattr(source, "dtype"):
        return open_array(source, reading)
    raise TilestreamError(
        f"A scene is a path, a list of paths, a STAC item, a DataArray or an array, not {source!r:.60}."
    )


def _check_limits(scene: Scene) -> None:
    rows, cols = scene.grid.shape
    if rows * cols > MAX_PIXELS or max(rows, cols) > MAX_SIDE:
        limits = f"{MAX_PIXELS:,} pixels and {MAX_SIDE:,} on a side"
        raise TilestreamError(f"{scene.name} is {cols:,} x {rows:,} pixels, and the limits are {limits}.")
    if len(scene.bands) > MAX_BANDS:
        raise TilestreamError(f"{scene.name} has {len(scene.bands):,} bands, and the limit is {MAX_BANDS:,}.")


def _renamed(scene: Scene, names: Sequence[str]) -> Scene:
    names = [name for name in names if name.lower() != "alpha"]
    main = [band for band in scene.bands if not band.apart]
    if len(names) not in (len(scene.bands), len(main)):
        raise TilestreamError(
            f"--band-names gives {len(names)} ({listing(names)}), and {scene.name} has {len(main)} bands."
        )
    renamed = named(
        [replace(band, role=None, role_from="") for band in scene.bands[: len(names)]], names, "--band-names"
    )
    return replace(scene, bands=renamed + scene.bands[len(names) :])
