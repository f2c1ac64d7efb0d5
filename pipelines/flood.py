"""Map a flood as the water of one date minus that of another: python flood.py BEFORE AFTER FOLDER

Each scene may be optical or SAR, on a grid of its own. FOLDER/flood.zarr and flood.gpkg hold the flooded parts.
Lasting water is nodata there, and so is what either date leaves unseen, as under cloud.
"""

import sys

import pyogrio

import tilestream as ts

before, after, folder = sys.argv[1:]
ts.Pipeline([ts.Water()]).run(before, f"{folder}/before.zarr", progress=True)
flood = ts.Regions(name="flood", source="water", within=f"{folder}/before.zarr/water=0", polygons=True)
ts.Pipeline([ts.Water(), flood]).run(after, f"{folder}/flood.zarr", progress=True)
rows = pyogrio.read_arrow(f"{folder}/flood.gpkg", layer="flood", read_geometry=False)[1].to_pydict()
areas = dict(zip(rows["id"], rows["area"], strict=True))  # A huge outline has several rows, with one id.
print(f"{sum(areas.values()) / 1e4:,.1f} ha flooded")
