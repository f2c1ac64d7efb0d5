"""Trace the coastline of a Landsat folder, with its clouds masked: python landsat_coastline.py FOLDER OUT.zarr"""

import sys

import tilestream as ts

folder, output = sys.argv[1:]
result = ts.Pipeline([ts.Coast()]).run(folder, output, vectors="geojson", progress=True)
print(f"{result.summary['water']['water_share']:.0%} water")
