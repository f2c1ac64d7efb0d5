"""SCENE TIMES: decode a file on every core and do nothing else, which is the floor for any method."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import rasterio

SIDE = 2048
local = threading.local()


def read(corner):
    if not hasattr(local, "file"):
        local.file = rasterio.open(sys.argv[1])
    local.file.read(window=((corner[0], corner[0] + SIDE), (corner[1], corner[1] + SIDE)))


with (
    rasterio.Env(GDAL_CACHEMAX=16_000_000),
    rasterio.open(sys.argv[1]) as file,
    ThreadPoolExecutor(os.cpu_count()) as pool,
):
    corners = [(row, col) for row in range(0, file.height, SIDE) for col in range(0, file.width, SIDE)]
    list(pool.map(read, corners * int(sys.argv[2])))
