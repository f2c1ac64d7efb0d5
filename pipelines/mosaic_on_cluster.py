"""Map the water of adjoining files on a dask cluster: python mosaic_on_cluster.py ADDRESS OUT.zarr FILE...

ADDRESS is a scheduler's, or "local". Every worker must reach the files and the output by the same paths.
"""

import sys

import tilestream as ts

# Worker processes started here import this file again.
if __name__ == "__main__":
    address, output, *files = sys.argv[1:]
    pipeline = ts.Pipeline([ts.Coast(), ts.Regions(source="water")], scheduler=address, memory="1GB")
    result = pipeline.run(files, output, progress=True)
    print(result.summary["regions"]["regions"], "bodies of water")
