"""Find bright objects in speckle, such as ships in SAR: python filter_before_objects.py SCENE BAND OUT.zarr

scikit-image's median filter takes the speckle out first, and keeps the objects' edges.
"""

import sys

import numpy as np
from scipy.ndimage import distance_transform_edt
from skimage.filters import median
from skimage.morphology import disk

import tilestream as ts

RADIUS = 2


def despeckle(pixels, valid):
    band = pixels[0]
    if not valid.all():  # Nodata takes the nearest valid value, so that it does not darken its neighbours.
        band = band[*distance_transform_edt(~valid, return_distances=False, return_indices=True)]
    return median(band.astype(np.float32), disk(RADIUS))


scene, band, output = sys.argv[1:]
# The filter reaches a pixel of nodata, whose value comes from as far again.
filtered = ts.Map(despeckle, name="filtered", band=band, halo=2 * RADIUS, check_halo=True)
objects = ts.Objects(source="filtered", criterion="contrast", min_area=40)
result = ts.Pipeline([filtered, objects]).run(scene, output, progress=True)
print(result.summary["objects"]["objects"], "objects")
