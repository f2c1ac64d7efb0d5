"""Detecting NetCDF files that xarray can read, and correcting GDAL's georeferencing of the others."""

import ctypes
import mmap
import re
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from affine import Affine

from tilestream.reading.gdal.handles import open_dataset
from tilestream.reading.gdal.settings import settings
from tilestream.reading.scene import Scene


def is_netcdf(path: str) -> bool:
    """Detect a local NetCDF file under any name. GDAL would ignore its coordinates' units, or take it for HDF5."""
    with suppress(OSError, ValueError), Path(path).open("rb") as file:
        start = file.read(2**16)
        if start[:4] in (b"CDF\1", b"CDF\2", b"CDF\5") or Path(path).suffix.lower() in (".nc", ".nc4"):
            return True
        return start.startswith(b"\x89HDF") and b"_NCProperties" in start and b"grid_mapping" in start
    return False


def open_netcdf_file(path: str) -> Any:
    """On Windows netCDF4 needs an ASCII path. Use the 8.3 short name if there is one, or else map the file."""
    from netCDF4 import Dataset

    if sys.platform == "win32" and not path.isascii():
        short = ctypes.create_unicode_buffer(2**15)
        if ctypes.windll.kernel32.GetShortPathNameW(path, short, len(short)) and short.value.isascii():
            return Dataset(short.value)
        with Path(path).open("rb") as file:
            return Dataset("mapped", memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return Dataset(path)


def in_crs_units(scene: Scene, path: str) -> Scene:
    """GDAL leaves coordinates in kilometres where the CRS is written out in metres."""
    grid = scene.grid
    if scene.form != "netCDF" or not (grid.crs and grid.crs.is_projected) or max(map(abs, grid.bounds)) > 5e4:
        return scene
    with settings(path), open_dataset(path) as dataset:
        tags = dataset.tags()
    axes = [key.partition("#")[0] for key, value in tags.items() if value in ("projection_x_coordinate", "X")]
    if not any(re.fullmatch(r"km|kilomet(er|re)s?", tags.get(f"{axis}#units", ""), re.I) for axis in [*axes, "x"]):
        return scene
    return replace(scene, grid=replace(grid, transform=Affine.scale(1000 / grid.crs.units_factor[1]) @ grid.transform))
