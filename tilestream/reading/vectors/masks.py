"""Masks and zones from vector features, in a file or in memory."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError, listing, suggestion
from tilestream.geo.crs import parse_crs
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading import delimited
from tilestream.reading.bands import Band
from tilestream.reading.combined import Stack
from tilestream.reading.gdal import vsi
from tilestream.reading.gdal.settings import settings
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.features import (
    SHAPEFILE_PARTS,
    Features,
    Geometries,
    VectorLayer,
    layers_of,
    local_copy,
)
from tilestream.reading.vectors.points import read_points
from tilestream.reading.vectors.rasterize import VECTOR_SUFFIXES, NoOverlapError, Rasterized
from tilestream.storage.folder import Folder
from tilestream.storage.paths import is_remote, local_path, short_name, system_path
from tilestream.tiling.raster import Block

_PARQUET = (".parquet", ".geoparquet")
_RASTERS = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".nc", ".zarr", ".img")
_ALSO_RASTERS = (".gpkg", ".zip", ".json")


def split_layer(text: str) -> tuple[str, str | None]:
    """The file and the layer in "areas.gpkg:lakes"."""
    file, _, layer = (text := local_path(text)).rpartition(":")
    known = file.lower().endswith(VECTOR_SUFFIXES) if is_remote(file) else file and Folder.at(file).exists()
    return (file, layer) if known and (is_remote(text) or not Folder.at(text).exists()) else (text, None)


def open_area(source: Any, grid: Grid, scratch: str | None = None) -> Scene | None:
    """A scene that is 1 where a pixel's centre lies in a feature, or None if the source is no vector."""
    layers, files = _opened(source, scratch)
    if len(layers) > 1:
        name, names = layers[0].name, [one.layer for one in layers if isinstance(one, VectorLayer)]
        guess(f"All the layers of {name} make the mask: {listing(names)}. Choose one as in {name}:{names[0]}.")
    return _rasterized(layers[0].name, layers, grid, files) if layers else None


def open_zones(source: Any, grid: Grid, crs: str | None = None, flag: str = "--zones-crs") -> Scene | None:
    """A scene of rasterized feature ids, or None if the source is not a vector. `flag` is the one that gives `crs`."""
    layers, files = _opened(source, None)
    stated = parse_crs(crs, flag) if crs else None
    if not layers and isinstance(source, str) and Path(short_name(source)).suffix.lower() in delimited.SUFFIXES:
        path = source if is_remote(source) else system_path(local_path(source))
        if is_remote(path) or Path(path).suffix.lower() != ".txt" or not _is_ascii_grid(path):
            layers, files = [read_points(path, grid, stated, flag)], (path,)
    if not layers:
        return None
    name, names = layers[0].name, [one.layer for one in layers if isinstance(one, VectorLayer)]
    if len(layers) > 1:
        raise TilestreamError(f"{name} has the layers {listing(names)}. Choose one as in {name}:{names[0]}.")
    if not layers[0].bounds:
        raise TilestreamError(f"{name} has no features.")
    if stated and isinstance(layers[0], Geometries):
        layers[0] = replace(layers[0], crs=stated)
    elif stated and isinstance(layers[0], VectorLayer):
        layers[0].crs = stated
    return Scene(name, Rasterized(layers[0], grid, "ids"), grid, (Band(),), files, "vector")


def _is_ascii_grid(path: str) -> bool:
    """Esri's grids of text are often called .txt."""
    with suppress(OSError), Path(path).open("rb") as file:
        return file.read(5).lower() == b"ncols"
    return False


def _opened(source: Any, scratch: str | None) -> tuple[list[Features], tuple[str, ...]]:
    """The selected layers, and the files that hold them."""
    if not isinstance(source, str):
        held = Geometries.of(source)
        return [held] if held else [], ()
    path, layer = split_layer(source)
    if not is_remote(path) and not path.startswith("/vsi"):
        path = system_path(path)
    layers = _layers(path, layer, scratch)
    return layers, _files(path) if layers else ()


def _layers(path: str, layer: str | None, scratch: str | None) -> list[Features]:
    suffix = Path(short_name(path)).suffix.lower()
    if suffix in _PARQUET:
        return [Geometries.from_parquet(path)]
    if suffix in _RASTERS or (is_remote(path) and suffix not in (*VECTOR_SUFFIXES, ".zip", ".kmz")):
        return []
    fetched = Folder.temporary(scratch)
    try:
        found = [(path, name) for name in layers_of(local_copy(path, fetched))]
    except TilestreamError:
        if suffix in VECTOR_SUFFIXES and suffix not in _ALSO_RASTERS and (is_remote(path) or Path(path).exists()):
            raise
        files = _zipped(path) if suffix in (".zip", ".kmz") else []
        found = [(file, name) for file in files for name in layers_of(local_copy(file, fetched))]
    if found and layer is not None and layer not in (names := [name for _, name in found]):
        raise TilestreamError(f"{short_name(path)} has no layer '{layer}'. {suggestion(layer, names)}")
    return [VectorLayer(file, name, scratch) for file, name in found if layer in (None, name)]


def _zipped(path: str) -> list[str]:
    """The vector files in a zip. OGR finds by itself only a shapefile at its top."""
    root = f"/vsizip/{{{vsi.gdal_name(path)}}}"
    with settings(root):
        names = [name for name in vsi.walk(root) if not Path(name).name.startswith(".")]
    return [f"{root}/{name}" for name in names if Path(name).suffix.lower() in set(VECTOR_SUFFIXES) - {".json"}]


def _files(path: str) -> tuple[str, ...]:
    if is_remote(path) or Path(path).suffix.lower() != ".shp":
        return (path, *filter(lambda file: Path(file).exists(), [f"{path}-wal"]))
    parts = (Path(path).with_suffix(end) for suffix in SHAPEFILE_PARTS for end in (suffix, suffix.upper()))
    return (path, *(str(part) for part in parts if part.exists()))


def _rasterized(name: str, layers: list[Features], grid: Grid, origins: tuple[str, ...]) -> Scene:
    drawn = [layer for layer in layers if layer.bounds]
    if not drawn:
        raise TilestreamError(f"{name} has no features, so as a mask it would leave out every pixel.")
    rasters, misses = [], []
    for layer in drawn:
        try:
            rasters.append(Rasterized(layer, grid))
        except NoOverlapError as miss:
            misses.append(miss)
    if not rasters:
        raise misses[0]
    raster = (Stack(rasters) if len(rasters) > 1 else rasters[0]).map(_any, np.uint8)
    return Scene(name, raster, grid, (Band(),), origins, "vector")


def _any(block: Block) -> Block:
    return block._replace(values=np.logical_or.reduce(block.values, keepdims=True).view(np.uint8))
