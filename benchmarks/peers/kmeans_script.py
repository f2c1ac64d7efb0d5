"""SCENE OUT: scikit-learn's k-means with 16 clusters, fitted on 100,000 pixels and applied with dask to Zarr.

The sample is a regular grid over the whole scene, which is the cheapest to gather. With a third argument it comes from
16 windows instead, which spares a reading of the file and sees 0.04% of a 16384 x 16384 scene.
"""

import math
import sys

import numpy as np
import rasterio
import rioxarray
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

scene = rioxarray.open_rasterio(sys.argv[1], chunks={"band": -1, "y": 2048, "x": 2048}, lock=False)
bands, rows, cols = scene.shape
if sys.argv[3:]:
    with rasterio.open(sys.argv[1]) as file:
        corners = [(row * rows // 4, col * cols // 4) for row in range(4) for col in range(4)]
        sample = np.hstack([file.read(window=((top, top + 80), (left, left + 80))) for top, left in corners])
else:
    stride = int(math.sqrt(rows * cols / 100_000))
    sample = scene.data[:, ::stride, ::stride].compute()
kmeans = KMeans(16, random_state=0).fit(sample.reshape(bands, -1).T[:100_000].astype("float32"))


def predict(block):
    pixels = np.ascontiguousarray(block.reshape(bands, -1).T, "float32")
    # dask's threads fill the cores already.
    with threadpool_limits(1, "openmp"):
        return kmeans.predict(pixels).astype("uint8").reshape(block.shape[1:])


labels = scene.data.map_blocks(predict, drop_axis=0, dtype="uint8", meta=np.empty((0, 0), "uint8"))
result = scene.isel(band=0, drop=True).copy(data=labels).drop_attrs(deep=False)
result.to_dataset(name="clusters").to_zarr(sys.argv[2], zarr_format=2)
