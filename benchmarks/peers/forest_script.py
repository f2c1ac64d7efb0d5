"""SCENE FOREST OUT: a pickled scikit-learn forest and its spectral axes, applied with dask to Zarr.

It writes the classes alone, where tilestream also writes a confidence.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import rioxarray

scene = rioxarray.open_rasterio(sys.argv[1], chunks={"band": -1, "y": 512, "x": 512}, lock=False)
forest, centre, weights = pickle.loads(Path(sys.argv[2]).read_bytes())


def predict(block):
    roots = np.sqrt(block.reshape(len(block), -1).T, dtype="float32")
    return forest.predict((roots - centre) @ weights.T).astype("uint8").reshape(block.shape[1:])


labels = scene.data.map_blocks(predict, drop_axis=0, dtype="uint8", meta=np.empty((0, 0), "uint8"))
result = scene.isel(band=0, drop=True).copy(data=labels).drop_attrs(deep=False)
result.to_dataset(name="classified").to_zarr(sys.argv[3], zarr_format=2)
