"""median|warp OUT.zarr SCENE...: odc-stac's median of some dates, or its bilinear mosaic in EPSG:3035."""

import sys
from datetime import datetime, timedelta

import odc.stac
import pystac
import rasterio
import shapely
from rasterio.warp import transform_bounds

job, output, *paths = sys.argv[1:]
items = []
for number, path in enumerate(paths):
    with rasterio.open(path) as file:
        box = transform_bounds(file.crs, 4326, *file.bounds)
        place = {"proj:epsg": file.crs.to_epsg(), "proj:shape": file.shape, "proj:transform": file.transform[:6]}
        bands = [{"nodata": 0, "data_type": "uint16"}] * file.count
    taken = datetime(2024, 1, 1) + timedelta(number * (job == "median"))
    item = pystac.Item(str(number), shapely.geometry.mapping(shapely.box(*box)), box, taken, place)
    item.stac_extensions = [
        f"https://stac-extensions.github.io/{one}/v1.1.0/schema.json" for one in ("projection", "raster")
    ]
    item.add_asset("image", pystac.Asset(path, None, None, pystac.MediaType.COG, ["data"], {"raster:bands": bands}))
    items.append(item)

names = [f"image.{number}" for number in range(1, len(bands) + 1)]
if job == "median":
    cube = odc.stac.load(items, names, chunks={"time": -1, "x": 1024, "y": 1024})
    result = cube.where(cube != 0).median("time").fillna(0).round().astype("uint16")
else:
    options = {"crs": "EPSG:3035", "resolution": 10, "resampling": "bilinear", "chunks": {"x": 2048, "y": 2048}}
    result = odc.stac.load(items, names, **options).isel(time=0, drop=True)
result.to_zarr(output, consolidated=False)
