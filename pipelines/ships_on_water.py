"""Find the ships in an optical scene, on the water alone: python ships_on_water.py SCENE OUT.zarr"""

import sys

import tilestream as ts

scene, output = sys.argv[1:]
ships = ts.Objects(name="ships", band="nir", within="water", criterion="contrast", min_area=40)
result = ts.Pipeline([ts.Coast(), ships]).run(scene, output, vectors="geojson", progress=True)
print(result.summary["ships"]["objects"], "ships")
