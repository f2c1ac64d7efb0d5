"""Results that align with stackstac's arrays, whose coordinates are pixel corners, and are still georeferenced.

rioxarray assumes that coordinates are pixel centres, so these results get their own `rio` accessor.
"""

from collections.abc import Callable
from typing import Any

import xarray as xr
from affine import Affine
from rioxarray.raster_array import RasterArray
from rioxarray.raster_dataset import RasterDataset
from rioxarray.rioxarray import XRasterBase

from tilestream.geo.grid import Bounds, Grid
from tilestream.geo.labels import CORNERS
from tilestream.reading.arrays.placement import place_of


def _has_corners(layers: Any) -> bool:
    return "spatial_ref" in layers.coords and CORNERS in layers.coords.variables["spatial_ref"].attrs


def marked(layers: Any) -> Any:
    layers.coords["spatial_ref"] = layers.coords.variables["spatial_ref"].copy()
    layers.coords.variables["spatial_ref"].attrs[CORNERS] = 1
    return layers


def placed(found: Any) -> Any:
    """One of a result's arrays, in the class that its coordinates call for."""
    if not (isinstance(found, xr.DataArray) and found.ndim >= 2 and _has_corners(found)):
        return found
    array = _CornerArray(found)
    array.encoding = found.encoding
    return array


def _accessor(make: Callable[[Any], Any]) -> Any:
    """`rio` for one class, kept in its slot `_rio`. xarray registers an accessor only for all classes at once."""

    def rio(layers: Any) -> Any:
        if not hasattr(layers, "_rio"):
            layers._rio = make(layers)
        return layers._rio

    return property(rio)


class _ByCorners(XRasterBase):
    def __init__(self, layers: Any) -> None:
        super().__init__(layers)
        self.layers = layers

    def transform(self, recalc: bool = False) -> Affine:
        array: Any = next(iter(self.layers.values())) if isinstance(self.layers, xr.Dataset) else self.layers
        return place_of(array, self.y_dim, self.x_dim).grid.transform

    def bounds(self, *, recalc: bool = False) -> Bounds:
        return Grid(self.shape, self.transform()).bounds

    def write_crs(self, *args: Any, **options: Any) -> Any:
        """rioxarray replaces the grid mapping, so the corner mark must be restored."""
        cornered, written = _has_corners(self.layers), super().write_crs(*args, **options)
        return marked(written) if cornered else written


class _ArrayByCorners(_ByCorners, RasterArray):
    def clip(self, *args: Any, **options: Any) -> xr.DataArray:
        clipped = placed(marked(super().clip(*args, **options)))
        return clipped.rio.write_transform()


class _DatasetByCorners(_ByCorners, RasterDataset):
    pass


class _CornerArray(xr.DataArray):
    __slots__ = ("_rio",)

    rio = _accessor(_ArrayByCorners)


DATASET_RIO = _accessor(lambda own: (_DatasetByCorners if _has_corners(own) else RasterDataset)(own))
