"""SCENE OUT ARRAY.npy...: decode a file once, and write finished arrays as chunks, on every core."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rasterio
from numcodecs.zstd import Zstd

SIDE = 1024
local = threading.local()
arrays = [np.load(path, mmap_mode="r") for path in sys.argv[3:]]
output = Path(sys.argv[2])
output.mkdir()


def copy(corner):
    if not hasattr(local, "file"):
        local.file = rasterio.open(sys.argv[1])
    top, left = corner
    local.file.read(window=((top, top + SIDE), (left, left + SIDE)))
    for number, array in enumerate(arrays):
        chunk = array[top : top + SIDE, left : left + SIDE].copy()
        (output / f"{number}.{top}.{left}").write_bytes(Zstd(1).encode(chunk))


with rasterio.Env(GDAL_CACHEMAX=16_000_000), ThreadPoolExecutor(os.cpu_count()) as pool:
    rows, cols = arrays[0].shape
    list(pool.map(copy, [(top, left) for top in range(0, rows, SIDE) for left in range(0, cols, SIDE)]))
