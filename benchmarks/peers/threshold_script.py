"""SCENE OUT: rioxarray, np.bincount on each block, scikit-image's multi-Otsu on 256 bins, digitize, to_zarr."""

import sys

import dask
import numpy as np
import rioxarray
from skimage.filters import threshold_multiotsu

scene = rioxarray.open_rasterio(sys.argv[1], chunks={"y": 2048, "x": 2048}, lock=False).squeeze("band", drop=True)
count = dask.delayed(lambda block: np.bincount(block.ravel(), minlength=65536))
counts = sum(dask.compute(*map(count, scene.data.to_delayed().ravel())))
occupied = np.flatnonzero(counts)
coarse, edges = np.histogram(occupied, 256, weights=counts[occupied])
thresholds = threshold_multiotsu(classes=4, hist=(coarse, (edges[:-1] + edges[1:]) / 2))
classes = scene.data.map_blocks(lambda block: np.digitize(block, thresholds).astype("uint8"), dtype="uint8")
scene.copy(data=classes).drop_attrs(deep=False).to_dataset(name="classes").to_zarr(sys.argv[2], zarr_format=2)
