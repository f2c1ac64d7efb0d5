"""One raster file, read through GDAL."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, starmap
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from tilestream.errors import StoppedError, TilestreamError, warn
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.bands import RGB, ROLES, Band, code, named, radar_quantity, with_quality_apart
from tilestream.reading.combined import Stack
from tilestream.reading.files.provenance import files_of
from tilestream.reading.gdal import remote, vsi
from tilestream.reading.gdal.handles import borrowed, new_token, open_dataset, prefetch_sidecars
from tilestream.reading.gdal.settings import settings
from tilestream.reading.legend import tagged_legend
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.validity import with_validity, working_dtype
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote, short_name
from tilestream.tiling.raster import Access, Block, Cost, Layout, Raster, StoredBands
from tilestream.tiling.window import Shape, Window

MAX_PROBES = 16
_SEQUENTIAL = {"PNG", "JPEG", "GIF", "BIGGIF", "AAIGrid", "XYZ"}
_SLOW = {"JP2OpenJPEG", "JP2KAK", "JP2ECW", "WEBP", "GRIB"}
_COLOURS = {*RGB, "nir", "pan", "coastal"}


@dataclass(frozen=True)
class _File:
    path: str
    token: str
    shape: Shape
    storage: Layout
    alpha: int | None
    masked: bool
    """Whether it has a GDAL mask band, internal or in a .msk file."""
    direct: bool
    """Whether to read from plain strips only the pixels that are asked for."""
    remote: bool
    cost: Cost

    def load(self, method: str, indexes: Sequence[int], window: Window) -> np.ndarray:
        """Call a dataset's `read` or `read_masks`."""
        ranges = (window.top, window.bottom), (window.left, window.right)
        options = {"GTIFF_DIRECT_IO": "YES"} if self.direct else {}
        for _ in remote.attempts():
            suspects: dict[str, list[int]] = {}
            try:
                with borrowed(self.path, self.token, **options) as dataset:
                    try:
                        return getattr(dataset, method)(list(indexes), window=ranges)
                    except RasterioError as error:
                        suspects = _suspects(dataset, self.path, indexes[0], window, error) if self.remote else {}
                        raise
            except RasterioError as error:
                cause = _cause(error)
            failure = next(filter(None, starmap(remote.diagnose, suspects.items())), None)
            if failure and failure.status == remote.WHOLE_FILES and self.path.startswith("http"):
                remote.copy_of(self.path, make=True)
            elif not self.remote or (failure and failure.final):
                break
            for path in suspects:
                remote.forget(path)
        if failure:
            raise StoppedError(f"Cannot read {window} of {self.path}: {failure}")
        # libtiff gives a row of 4294967295 for any tile.
        cause = re.sub(r" at (row|scanline) 4294967295(, col \d+)?,?", " in", cause)
        raise StoppedError(f"Cannot read {window} of {self.path}, which may be cut short or damaged: {cause}")

    def bands(self, method: str, indexes: Sequence[int], dtype: str) -> StoredBands:
        load = partial(self.load, method)
        return StoredBands((self.token, method, dtype), load, indexes, self.shape, dtype, self.storage.block, self.cost)


@dataclass(frozen=True)
class _Channel:
    index: int
    dtype: np.dtype
    fills: tuple[float, ...]


class GdalRaster(Raster):
    """Bands of one dtype in one file, read in one call."""

    def __init__(self, file: _File, channels: Sequence[_Channel]) -> None:
        stored, count = channels[0].dtype, len(channels)
        dtype = working_dtype(stored)
        size = stored.itemsize * (count + bool(file.alpha)) + (dtype != stored) * dtype.itemsize * count
        super().__init__(file.shape, count, dtype, file.storage.plus(size + 2 + file.masked * count))
        self.file, self.channels = file, channels
        self.key = (file.token, *(channel.index for channel in channels))
        indexes = [channel.index for channel in channels]
        self.stored = file.bands("read", [*indexes, file.alpha] if file.alpha else indexes, stored.name)
        self.masks = file.bands("read_masks", indexes, "uint8") if file.masked else None

    def pick(self, bands: Sequence[int]) -> Raster:
        return GdalRaster(self.file, [self.channels[band] for band in bands])

    def overview(self, factor: float) -> Raster | None:
        file = self.file
        if file.path.startswith("vrt://"):
            return None
        with borrowed(file.path, file.token) as dataset:
            levels = [level for level, one in enumerate(dataset.overviews(1)) if one <= factor * 1.01]
        if not levels or "?" in file.path:  # An address with a query cannot take another.
            return None
        path = f"vrt://{vsi.gdal_name(file.path)}?ovr={levels[-1]}"
        with borrowed(path, token := f"{file.token}/{levels[-1]}") as dataset:
            return GdalRaster(replace(file, path=path, token=token, shape=dataset.shape), self.channels)

    def parts(self, window: Window) -> list[tuple[Raster, Window]]:
        return [(bands, window) for bands in (self.stored, self.masks) if bands]

    def read(self, window: Window) -> Block:
        stored = self.stored.read(window).values
        valid = np.asarray(self.masks.read(window).values.all(axis=0)) if self.masks else None
        if self.file.alpha:
            stored, valid = stored[:-1], stored[-1] != 0 if valid is None else valid & (stored[-1] != 0)
        return with_validity(stored, [channel.fills for channel in self.channels], window, valid)


def _suspects(dataset: DatasetReader, path: str, band: int, window: Window, error: Exception) -> dict[str, list[int]]:
    """The remote files that a failed read may have needed, each with the offsets of the blocks that it wanted."""
    if dataset.driver == "VRT":
        sources, text = list(filter(is_remote, dataset.files)), f"{error.__cause__} {_cause(error)}"
        return {source: [] for source in [one for one in sources if short_name(one) in text] or sources[:MAX_PROBES]}
    if stored_at(path) != path and vsi.gdal_name(stored_at(path)) != path:  # Its offsets are not its archive's.
        return {path: []}
    height, width = dataset.block_shapes[0]
    rows = range(window.top // height, (window.bottom - 1) // height + 1)
    cols = range(window.left // width, (window.right - 1) // width + 1)
    offsets = (dataset.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", bidx=band) for row in rows for col in cols)
    return {path: [int(offset) for offset in islice(offsets, MAX_PROBES) if offset]}


def _cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return str(error).rstrip(".") + "."


def subdatasets(path: str) -> dict[str, str]:
    """The rasters inside a container that has none of its own, by name."""
    with settings(path), _open(path) as dataset:
        names = [] if dataset.count else [v for k, v in dataset.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
    return {name.rsplit(":", 1)[-1].strip("/"): name for name in names}


def open_file(path: str, reading: Reading, fill: float | None = None, *, swath: bool = False) -> Scene:
    """Open a file. `fill` is the nodata value that its kind of product is known to use without saying so.

    A `swath` is a file that its product will georeference, and so reads in small windows.
    """
    name = short_name(path)
    with settings(path), _open(path) as dataset:
        if not dataset.count:
            raise TilestreamError(f"{name} has no bands.")
        _check_length(dataset, name)
        alpha = _alpha(dataset, reading, name)
        indexes = [index for index in dataset.indexes if index != alpha]
        tags, masks = _nodata(dataset, reading)
        # To list a remote file's sidecars would take thirty requests, one after another.
        (storage, codec), served = _storage(dataset), is_remote(path) or any(map(is_remote, dataset.files))
        cost = Cost.REMOTE if served else Cost.LOW if codec == "ZSTD" else Cost.HIGH if codec else Cost.NONE
        cost, direct = Cost.NONE if storage.access == Access.SEQUENTIAL else cost, swath and Path(path).is_file()
        file = _File(path, new_token(), dataset.shape, storage, alpha, bool(masks), direct, served, cost)
        sources = ["--nodata" if reading.nodata is not None else "" if tag is None else "the file" for tag in tags]
        fill = 0 if fill is None and dataset.tags().get("SPECIAL_VALUE_NODATA") == "0" else fill
        tags = [fill if tag is None else tag for tag in tags]
        channels = [_Channel(n, _dtype(dataset, n), reading.fills(tags[n - 1])) for n in indexes]
        if any(channel.dtype.kind == "c" for channel in channels):
            warn(f"{name} holds complex numbers, so their amplitude is used.")
        alike = len({channel.dtype for channel in channels}) == 1
        return Scene(
            name,
            GdalRaster(file, channels) if alike else Stack([GdalRaster(file, [channel]) for channel in channels]),
            Grid.plain(dataset.shape) if swath and dataset.transform.is_identity else _grid(dataset, name),
            _bands(dataset, channels, sources),
            origins=files_of(dataset, path),
            form=dataset.driver,
            masks=("alpha band",) * bool(alpha) + masks,
            crs_from="the file" if dataset.crs else "",
            palette=(palette := _palette(dataset)),
            legend=tagged_legend(dataset.tags() | dataset.tags(1), palette) if dataset.count == 1 else None,
        )


def control_points(path: str) -> np.ndarray:
    """Rows of (row, col, longitude, latitude)."""
    with settings(path), _open(path) as dataset:
        points, crs = dataset.gcps
    return np.reshape([(one.row, one.col, one.x, one.y) for one in points if not crs or crs.is_geographic], (-1, 4))


def _open(path: str) -> DatasetReader:
    prefetch_sidecars(path)
    try:
        return open_dataset(path)
    except RasterioError as error:
        raise TilestreamError(f"Cannot open {short_name(path)} as a raster: {_hdf4(path) or _cause(error)}") from None


def _hdf4(path: str) -> str | None:
    with suppress(OSError), Path(path).open("rb") as file:
        if file.read(4) == b"\x0e\x03\x13\x01":
            return (
                "it is HDF4, for which this GDAL has no driver. Install rasterio and libgdal-hdf4 with conda, "
                "or convert it with a gdal_translate that has the driver."
            )
    return None


def _nodata(dataset: DatasetReader, reading: Reading) -> tuple[Sequence[float | None], tuple[str, ...]]:
    """Each band's nodata value, and what GDAL's own mask must be read for."""
    flags, none = [set(one) for one in dataset.mask_flag_enums], [None] * dataset.count
    if any(not one & {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} for one in flags):
        return dataset.nodatavals, ("mask",)
    if reading.nodata is None and flags[0] >= {MaskFlags.per_dataset, MaskFlags.nodata}:
        return none, (f"the colour {dataset.tags().get('NODATA_VALUES')}",)
    # rasterio gives nodata as a float, which holds no more than 53 bits.
    vast = any(tag is None or abs(tag) >= 2**53 for tag in dataset.nodatavals)
    if reading.nodata is None and vast and "int64" in dataset.dtypes[0] and MaskFlags.nodata in flags[0]:
        return none, ("a 64-bit nodata value",)
    return dataset.nodatavals, ()


def _dtype(dataset: DatasetReader, index: int) -> np.dtype:
    return np.dtype(dataset.dtypes[index - 1].replace("complex_int16", "complex64"))


def _check_length(dataset: DatasetReader, name: str) -> None:
    """GDAL reads the missing end of an ENVI file as zeros."""
    if dataset.driver != "ENVI" or not Path(dataset.name).is_file():
        return
    header = dataset.tags(ns="ENVI")
    needed = dataset.height * dataset.width * dataset.count * _dtype(dataset, 1).itemsize
    needed += int(header.get("header_offset", 0))
    if header.get("file_compression") != "1" and (size := Path(dataset.name).stat().st_size) < needed:
        raise TilestreamError(f"{name} is cut short: it has {size:,} bytes, and its header calls for {needed:,}.")


def _storage(dataset: DatasetReader) -> tuple[Layout, str | None]:
    """The file's block layout and compression."""
    if dataset.driver == "VRT" and len(dataset.files) > 1:
        # A VRT's own blocks say nothing of what its sources cost.
        with _open(dataset.files[1]) as source:
            if source.count:
                return _storage(source)
    codec = dataset.driver if dataset.driver in _SLOW else dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION")
    return _layout(dataset), codec


def _layout(dataset: DatasetReader) -> Layout:
    rows, cols = dataset.block_shapes[0]
    samples = rows * cols * (1 if dataset.interleaving == Interleaving.band else dataset.count)
    size = samples * _dtype(dataset, 1).itemsize
    if dataset.driver in _SLOW:
        return Layout(0, (rows, cols), size + 4 * samples, Access.SLOW)
    if dataset.driver == "GTiff" and dataset.compression and rows == 1 < dataset.height:
        # GDAL presents a single strip of bytes as rows. It holds the compressed strip, and decodes it from the top.
        first, second = (dataset.get_tag_item(f"BLOCK_SIZE_0_{row}", "TIFF", bidx=1) for row in (0, 1))
        if first and int(first) > 2 * size and second in (None, first):
            return Layout(0, (rows, cols), max(size, int(first) // 2), Access.SEQUENTIAL)
    return Layout(0, (rows, cols), size, Access.SEQUENTIAL if dataset.driver in _SEQUENTIAL else Access.RANDOM)


def _alpha(dataset: DatasetReader, reading: Reading, name: str) -> int | None:
    """The alpha band, unless it is infrared that a TIFF writer's defaults have tagged as alpha."""
    index = dataset.count
    if index == 1 or dataset.colorinterp[-1] != ColorInterp.alpha:
        return None
    if reading.band_names and len(reading.band_names) == index:
        return index if reading.band_names[-1].lower() == "alpha" else None
    if dataset.driver not in ("GTiff", "VRT"):
        return index
    rows, cols = (np.unique(np.linspace(0, max(length - 32, 0), 5).astype(int)) for length in dataset.shape)
    try:
        patches = [dataset.read(index, window=((row, row + 32), (col, col + 32))) for row in rows for col in cols]
    except RasterioError as error:
        raise TilestreamError(f"Cannot read {name}, which may be cut short or damaged: {_cause(error)}") from None
    seen = np.concatenate([patch[patch != 0] for patch in patches])
    if not seen.size or (seen == seen.max()).mean() > 0.25:
        return index
    guess(
        f"Band {index} of {name} is tagged as alpha but looks like imagery, so it is read as a band. "
        "Settle it with --band-names red,green,blue,nir or red,green,blue,alpha."
    )
    return None


def _grid(dataset: DatasetReader, name: str) -> Grid:
    if dataset.transform.is_identity and (dataset.gcps[0] or dataset.tags(ns="RPC")):
        kind = "ground control points" if dataset.gcps[0] else "RPCs"
        warn(f"{name} is placed by {kind}, which are dropped. To put the result on a map, rectify it with gdalwarp.")
        return Grid.plain(dataset.shape)
    if dataset.transform.is_degenerate:
        warn(f"The pixels of {name} have no size on the map, so its georeferencing is dropped.")
        return Grid.plain(dataset.shape)
    return Grid(dataset.shape, dataset.transform, dataset.crs or None)


def _bands(dataset: DatasetReader, channels: Sequence[_Channel], nodata_from: Sequence[str]) -> tuple[Band, ...]:
    positions = [channel.index - 1 for channel in channels]
    scales, offsets, descriptions, colours = dataset.scales, dataset.offsets, dataset.descriptions, dataset.colorinterp
    plain = [
        Band("", None, scales[n], offsets[n], next(iter(one.fills), None), nodata_from=nodata_from[n])
        for n, one in zip(positions, channels, strict=True)
    ]
    plain = [replace(band, scale_from="the file") if band.scaled else band for band in plain]
    plain = [_in_unit(band, dataset.units[n] or "") for n, band in zip(positions, plain, strict=True)]
    bands = named(plain, [descriptions[n] for n in positions], "its description")
    bands = tuple(_as_sentinel_2(dataset, n + 1, band) for n, band in zip(positions, bands, strict=True))
    # Writers tag any three byte bands as RGB, so colour tags count only if the descriptions give no role.
    if any(band.role for band in bands):
        return with_quality_apart(bands)
    roles = [colours[n].name if colours[n].name in _COLOURS else None for n in positions]
    return tuple(
        replace(band, name=band.name or role or "", role=role, role_from="its colour tag" if role else "")
        for band, role in zip(bands, roles, strict=True)
    )


def _in_unit(band: Band, unit: str) -> Band:
    return replace(band, quantity=radar_quantity(unit)) if unit else band


def _as_sentinel_2(dataset: DatasetReader, index: int, band: Band) -> Band:
    """GDAL's Sentinel-2 driver, and any copy made through it, gives the radiometry in tags alone."""
    own, whole = dataset.tags(index), dataset.tags()
    steps = whole.get("BOA_QUANTIFICATION_VALUE") or whole.get("QUANTIFICATION_VALUE", "")
    name = code(own.get("BANDNAME", "")) or ""
    if name not in ROLES["MSI"] or not steps.isdecimal() or not int(steps):
        return band
    band = replace(band, name=band.name or name, role=ROLES["MSI"][name], role_from="its tags")
    if band.scaled or dataset.dtypes[index - 1] != "uint16":
        return band
    offset = float(own.get("BOA_ADD_OFFSET") or own.get("RADIO_ADD_OFFSET") or 0)
    return replace(
        band, scale=1 / int(steps), offset=offset / int(steps), scale_from="its tags", quantity="reflectance"
    )


def _palette(dataset: DatasetReader) -> np.ndarray | None:
    if dataset.colorinterp != (ColorInterp.palette,):
        return None
    try:
        table = dataset.colormap(1)
    except ValueError:
        return None
    return np.array([table[index] for index in range(len(table))], np.uint8)
