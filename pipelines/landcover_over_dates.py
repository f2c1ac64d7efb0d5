"""Map several dates with the clusters of the first: python landcover_over_dates.py FOLDER SCENE...

A cluster then means the same on every date, provided that the scenes are surface reflectance on one scale.
"""

import sys

import tilestream as ts

folder, *scenes = sys.argv[1:]
model = ts.Cluster(max_clusters=12).fit(scenes[0], progress=True)
model.save(f"{folder}/model.json")
for item in ts.Pipeline([model]).run_batch(scenes, folder, progress=True):
    print(item.name, item.error or ts.open_result(item.output).summary["clusters"]["pixels"])
