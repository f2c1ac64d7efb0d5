"""OUT.zarr SCENE...: the median of some dates, as an xarray user writes it."""

import sys

import rioxarray
import xarray as xr

output, *paths = sys.argv[1:]
scenes = (rioxarray.open_rasterio(path, masked=True, lock=False, chunks=(1, 1024, 1024)) for path in paths)
cube = xr.concat(list(scenes), "time").chunk(time=-1)
cube.median("time").fillna(0).round().astype("uint16").to_dataset(name="mosaic").to_zarr(output, consolidated=False)
