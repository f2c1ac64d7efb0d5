"""A blur, a threshold, a sieve and contours in memory, with SciPy and scikit-image, written to Zarr and GeoPackage."""

import sys
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
import zarr
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.measure import find_contours

scene, output, min_land, min_water = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
with rasterio.open(scene) as file:
    levels = ndimage.gaussian_filter(file.read(1), 2, output=np.float32, truncate=3)
    transform, crs = file.transform, file.crs
threshold = threshold_otsu(levels)
water = levels < threshold
for value, least, structure in ((False, min_land, None), (True, min_water, np.ones((3, 3)))):
    parts = ndimage.label(water == value, structure)[0]
    small = np.bincount(parts.ravel()) < least
    small[0] = False
    flipped = small[parts]
    water ^= flipped
    levels[flipped] = threshold + (1 if value else -1)
del parts, flipped
zarr.create_array(output, data=water.view(np.uint8), chunks=(1024, 1024))
lines = [shapely.linestrings(*transform * (line[:, ::-1] + 0.5).T) for line in find_contours(levels, threshold)]
pyogrio.raw.write(output.with_suffix(".gpkg"), shapely.to_wkb(lines), [], [], geometry_type="LineString", crs=crs.wkt)
