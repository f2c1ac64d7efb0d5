"""Opening any input as a scene: it is located, described as parts, assembled, and then masked and cropped."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError, if_imported
from tilestream.geo.grid import Grid
from tilestream.geo.labels import Labels
from tilestream.messages.guesses import guess, noting_guesses
from tilestream.reading.arrays.cubes import open_array
from tilestream.reading.assembling.assembler import assemble, resampled, series
from tilestream.reading.assembling.boxes import boxed, cropped
from tilestream.reading.dates import SeveralTimes, is_range, is_within, on_date
from tilestream.reading.describing import describe_files, describe_items
from tilestream.reading.gdal.handles import forget_remote_files
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.reading.locating.locate import locate, name_of
from tilestream.reading.options import InMemory, Reading
from tilestream.reading.parts import Part
from tilestream.reading.products.stac import items_of
from tilestream.reading.products.stac_search import of_search
from tilestream.reading.resampling import Resampling
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.masks import open_area
from tilestream.tiling.raster import Access
from tilestream.tiling.window import Window

MAX_PIXELS = 10**13
MAX_SIDE = 50_000_000
MAX_BANDS = 4096
MAX_COLLARS = 256
"""Of a mosaic with more parts, so many are looked at for a collar."""


def as_scene(source: Any, reading: Reading | None = None) -> Scene:
    """Open a path or URL, a list of them, a STAC item, a DataArray or Dataset, or a NumPy or dask array."""
    reading = reading or Reading()
    with noting_guesses() as guesses, files_kept_open():
        (name, parts), like = _dated_parts(source, reading, bool(reading.composite)), _like(reading)
        scene = _as_asked(assemble(parts, reading, name, like.grid if like else None), reading, like)
    return replace(scene, guesses=tuple(guesses)) if guesses else scene


def as_series(source: Any, reading: Reading | None = None) -> list[Scene]:
    """Open dated scenes, or a cube, as a scene for each date. They are in order, and on one grid."""
    reading = reading or Reading()
    with noting_guesses(), files_kept_open():
        parts, like = _dated_parts(source, reading, every_date=True)[1], _like(reading)
        return [_as_asked(scene, reading, like) for scene in series(parts, reading, like.grid if like else None)]


def _dated_parts(source: Any, reading: Reading, every_date: bool) -> tuple[str, list[Part]]:
    """With `every_date`, or a range that leaves one, each step of a time axis is a part."""
    several = isinstance(source, list | tuple) and len(source) > 1
    try:
        if several and (hasattr(source[0], "dims") or hasattr(source[0], "ndim")):
            return f"{len(source)} arrays", [
                part for one in source for part in _dated_parts(one, reading, every_date)[1]
            ]
        return _describe(source, reading)
    except SeveralTimes as cube:
        time = reading.time if is_range(reading.time) else None
        steps = [(n, word) for n, word in enumerate(cube.words, 1) if not time or is_within(word[:10], time)]
        if several and (every_date or time):
            found = [_dated_parts(one, reading, every_date) for one in source]
            return name_of([name for name, _ in found]), [part for _, parts in found for part in parts]
        if len(steps) > 1 and not every_date:
            raise
        steps = steps or [(1, cube.words[0]), (len(cube.words), cube.words[-1])]  # They show what the range has missed.
        found = [_describe(source, reading.model_copy(update={"time": str(number)})) for number, _ in steps]
        dated = zip(steps, found, strict=True)
        return found[0][0], [
            replace(part, whole=True, stated_date=word) for (_, word), (_, own) in dated for part in own
        ]


def _like(reading: Reading) -> Scene | None:
    if reading.like is None:
        return None
    try:
        with warnings.catch_warnings(action="ignore"), noting_guesses() as guesses:  # Only its grid matters.
            before, like = (
                len(guesses),
                _first_date(reading.like.value if isinstance(reading.like, InMemory) else reading.like),
            )
            del guesses[before:]
    except TilestreamError as error:
        raise TilestreamError(f"--like: {error.message}") from None
    return like


def _first_date(source: Any) -> Scene:
    try:
        return as_scene(source)
    except SeveralTimes:
        return as_scene(source, Reading(time="1"))


def _as_asked(scene: Scene, reading: Reading, like: Scene | None) -> Scene:
    _check_limits(scene)
    for message in scene.guesses:
        guess(message)
    keys = {"nodata", "band_names", "band_scale", "band_offset", "mask_clouds", "variable", "match", "resampling"}
    if stated := reading.model_dump(include=keys, exclude_defaults=True):
        scene = replace(scene, stated=stated)
    scene = replace(scene, origins=scene.origins + like.origins) if like else scene
    scene = boxed(scene, reading) if reading.bbox and reading.crop else scene
    if reading.mask:
        mask = open_onto(reading.mask, scene.grid, getattr(reading, "scratch", None), scene.labels)
        scene = replace(scene.where(mask.raster, mask.name), origins=scene.origins + mask.origins)
        if reading.crop:
            return cropped(scene, mask)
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


def on_grid(other: Scene, grid: Grid, resampling: Resampling = "nearest") -> Scene:
    same_size = other.grid.shape == grid.shape
    if not (other.grid.placed and grid.placed):
        if not same_size:
            raise TilestreamError(f"{other.name} cannot be laid on the scene: it is {other.grid}; the scene is {grid}.")
        return replace(other, grid=grid)
    if not other.grid.covers(grid.bounds, grid.crs) and not grid.covers(other.grid.bounds, other.grid.crs):
        raise TilestreamError(f"{other.name} does not meet the scene: it is {other.grid}; the scene is {grid}.")
    return replace(other, raster=resampled(other, grid, resampling), grid=grid, clear=None)


def warn_of_collar(scene: Scene, threads: int = 1) -> None:
    """Warn of a collar: black or white in the corners of a scene, or of a mosaic's part, that has no nodata value."""
    parts = [part.main() for part in scene.parts[:: len(scene.parts) // MAX_COLLARS + 1]]
    for part in parts if len(parts) > 1 or "gaps between parts" in scene.masks else [scene]:
        if (value := _collar(part, threads)) is not None:
            shade = "white" if value else "zeros"
            guess(
                f"{part.name} has {shade} in its corners and no nodata value. "
                f"If they are a collar, give --nodata {value}."
            )
            return


def _collar(scene: Scene, threads: int) -> int | None:
    rows, cols = scene.grid.shape
    if scene.masks or min(rows, cols) < 32 or any(band.nodata is not None for band in scene.bands):
        return None
    tops = [0] if scene.raster.layout.access == Access.SEQUENTIAL else [0, rows - 4]
    windows = [Window(top, left, top + 4, left + 4) for top in tops for left in (0, cols - 4)]
    with ThreadPoolExecutor(threads) as pool:
        corners = [corner.values for corner in pool.map(scene.raster.read, windows) if corner.valid.all()]
    whites = [int(np.iinfo(scene.raster.dtype.name).max)] if scene.raster.dtype.kind == "u" else []
    return next((value for value in (0, *whites) if sum((one == value).all() for one in corners) >= 2), None)


def _describe(source: Any, reading: Reading) -> tuple[str, list[Part]]:
    """The name of a source, and its parts."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(one, str | os.PathLike) for one in source):
        forget_remote_files()
        found = locate(list(map(os.fspath, source)), getattr(reading, "scratch", None), bool(reading.variable))
        return describe_files(found, reading)
    if items := of_search(source) if hasattr(source, "items_as_dicts") else items_of(source):
        forget_remote_files()
        return describe_items(items, reading)
    scene = _open_object(source, reading)
    coords = scene.labels.coords.values() if scene.labels else ()
    times = [str(value)[:10] for dims, value, _ in coords if not dims and value.dtype.kind == "M"]
    return scene.name, [Part(scene, stated_date="".join(times[:1]))]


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
