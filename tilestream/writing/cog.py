"""Cloud-Optimised GeoTIFFs, written in bounded memory."""

import shutil
import warnings
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.engine.progress import progress_bar
from tilestream.errors import StoppedError
from tilestream.geo.grid import GdalError, Grid
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.gdal.handles import open_dataset
from tilestream.reading.gdal.settings import settings
from tilestream.storage.chunks import Layer
from tilestream.storage.folder import Folder
from tilestream.storage.integrity import DamageError, reading_back
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling
from tilestream.writing.downsampling import pooled, side_for

RECORD_TAG = "TILESTREAM"
"""A run whose output is a GeoTIFF keeps its record there, as JSON."""
STEP_TAG = "TILESTREAM_STEP"
CACHE_BYTES = 48 * 10**6
WRITER_BYTES = CACHE_BYTES + 50 * 10**6
TILE = 1024
BLOCK = 512


def write_cog(
    path: Path,
    raster: Raster,
    layer: Layer,
    grid: Grid,
    *,
    palette: np.ndarray | None,
    names: Mapping[int, str],
    thin: bool,
    tags: Mapping[str, str],
    progress: bool,
) -> None:
    """GDAL makes a COG only by copying, so temporary tiled files of the raster and its overviews are written first."""
    plain, tiling = path.with_name(f"{path.name}.plain"), Tiling(grid.shape, (TILE, TILE))
    place = {"crs": grid.crs, "transform": grid.transform} if grid.placed else {}
    # rasterio passes nodata as a float, which cannot hold the largest 64-bit integer.
    masked = raster.dtype in (np.uint64, np.int64) and layer.fill is None
    nodata = None if masked or not layer.marks_nodata else layer.nodata
    # Those get a mask instead, and GDAL's own overviews of both. It takes FILE.ovr.ovr as the overview of FILE.ovr.
    count = 0 if masked else min((max(grid.shape) - 1) // BLOCK, TILE - 1).bit_length()
    drafts = {2**power: Path(f"{plain}{'.ovr' * power}") for power in range(count + 1)}
    try:
        # A CRS that GeoTIFF's keys cannot hold goes into FILE.aux.xml.
        with (
            cache_limit(CACHE_BYTES),
            settings(str(path)),
            rasterio.Env(GDAL_PAM_ENABLED="YES", GDAL_DISABLE_READDIR_ON_OPEN="FALSE"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with ExitStack() as stack:
                files = {
                    factor: stack.enter_context(_create(draft, raster, factor, nodata, place if factor == 1 else {}))
                    for factor, draft in drafts.items()
                }
                files[1].descriptions = layer.bands or [layer.description]
                if layer.scales:
                    files[1].scales, files[1].offsets = zip(*layer.scales, strict=True)
                files[1].update_tags(**tags)
                files[1].update_tags(1, **{f"CLASS_{label}": name for label, name in names.items()})
                if len(layer.shown) == 3:
                    colours = dict(
                        zip(layer.shown, (ColorInterp.red, ColorInterp.green, ColorInterp.blue), strict=True)
                    )
                    files[1].colorinterp = [colours.get(band, ColorInterp.undefined) for band in range(layer.count)]
                if palette is not None:
                    files[1].write_colormap(1, dict(enumerate(map(tuple, palette.tolist()))))
                checksums = dict.fromkeys(files, 0)
                advance = stack.enter_context(progress_bar("GeoTIFF", tiling, progress))
                for tile in tiling:
                    for factor, pixels in _write_levels(files, raster.read(tile), layer, thin, masked).items():
                        checksums[factor] = zlib.crc32(np.ascontiguousarray(pixels).data, checksums[factor])
                    advance()
            # libtiff crashes if the disk fills before the copy's directories are written. The drafts bound their size.
            directories = min(sum(draft.stat().st_size for draft in drafts.values()), 2**20 + 128 * len(tiling))
            if shutil.disk_usage(path.parent).free <= directories + 2**13:
                raise OSError("No space left on device")
            options = {"compress": "deflate", "level": 3, "bigtiff": "if_safer", "num_threads": 2}
            options |= {"predictor": "yes"} if layer.bands and layer.kind == "values" else {}
            rasterio.shutil.copy(plain, path, driver="COG", resampling="nearest", **options)
            if names and palette is not None:
                _name_categories(Path(f"{path}.aux.xml"), names)
            _check(path, checksums, grid, tags)
    except (RasterioError, GdalError, OSError, SystemError, ElementTree.ParseError) as error:
        raise StoppedError(f"Cannot write the GeoTIFF: {error.__cause__ or error}.") from None
    finally:
        for draft in (*drafts.values(), Path(f"{plain}.aux.xml")):
            draft.unlink(missing_ok=True)


def _create(path: Path, raster: Raster, factor: int, nodata: float | None, place: Mapping[str, Any]) -> Any:
    """Create a temporary GeoTIFF in which a tile fills whole blocks, as far as TIFF allows."""
    (rows, cols), block = raster.frame.coarser(factor).shape, min(max(TILE // factor, 16), BLOCK)
    profile = {"dtype": raster.dtype, "tiled": True, "blockxsize": block, "blockysize": block, "bigtiff": "if_safer"}
    profile |= {"interleave": "band", "photometric": "minisblack"}
    return rasterio.open(
        path, "w", "GTiff", cols, rows, raster.count, nodata=nodata, compress="zstd", zstd_level=1, **place, **profile
    )


def _write_levels(
    files: Mapping[int, Any], block: Block, layer: Layer, thin: bool, masked: bool
) -> dict[int, np.ndarray]:
    levels = {1: block.values}
    for factor, file in files.items():
        if factor > 1:
            levels[factor] = pooled(levels[factor // side_for(factor)], side_for(factor), layer, thin)
        top, left, bottom, right = block.window.coarser(factor)
        file.write(levels[factor], window=((top, bottom), (left, right)))
        if masked:
            file.write_mask(block.valid, window=((top, bottom), (left, right)))
    return levels


def _check(path: Path, checksums: Mapping[int, int], grid: Grid, tags: Mapping[str, str]) -> None:
    """Raise unless the file holds what was written, at each factor."""
    with reading_back(path):
        with rasterio.open(path) as file:
            if not tags.items() <= file.tags().items() or (grid.placed and grid.crs and not file.crs):
                raise DamageError(path.name, "its tags or its CRS are missing")
        found = checksums_of(path)
        if any(found.get(factor) != checksum for factor, checksum in checksums.items()):
            raise DamageError(path.name, "its pixels are not those that were written")


def checksums_of(path: Path) -> dict[int, int]:
    """Read all of a GeoTIFF, and give the CRC-32 of its tiles at each factor."""
    with rasterio.open(path) as file:
        tiling, levels = Tiling(file.shape, (TILE, TILE)), len(file.overviews(1))
    checksums = {}
    for power in range(levels + 1):
        with rasterio.open(path, **{"overview_level": power - 1} if power else {}) as file:
            checksum = 0
            for top, left, bottom, right in (tile.coarser(2**power) for tile in tiling):
                checksum = zlib.crc32(file.read(window=((top, bottom), (left, right))), checksum)
                if file.nodata is None:
                    file.read_masks(window=((top, bottom), (left, right)))
            checksums[2**power] = checksum
    return checksums


def category_names(names: Mapping[int, str]) -> list[ElementTree.Element]:
    """Class names as GDAL's XML lists them for a band, with one for each label from 0."""
    element = ElementTree.Element("CategoryNames")
    for label in range(max(names, default=-1) + 1):
        ElementTree.SubElement(element, "Category").text = names.get(label, "")
    return [element] if names else []


def _name_categories(companion: Path, names: Mapping[int, str]) -> None:
    """A TIFF has no place for the names that a GIS shows in its legend."""
    root = ElementTree.parse(companion).getroot() if companion.exists() else ElementTree.Element("PAMDataset")
    ElementTree.SubElement(root, "PAMRasterBand", band="1").extend(category_names(names))
    companion.write_bytes(ElementTree.tostring(root, encoding="utf-8"))


def read_tag(path: str, tag: str) -> str | None:
    try:
        with settings(path), open_dataset(Folder.at(path).location) as file:
            return file.tags().get(tag)
    except RasterioError:
        return None
