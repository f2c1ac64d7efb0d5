"""dask-image's connected components, from a GeoTIFF to Zarr."""

import sys

import numpy as np
import rioxarray
from dask_image.ndmeasure import label

scene, output, side = sys.argv[1], sys.argv[2], int(sys.argv[3])
mask = rioxarray.open_rasterio(scene, chunks={"y": side, "x": side}, lock=False).data[0]
label(mask, np.ones((3, 3)))[0].to_zarr(output)
