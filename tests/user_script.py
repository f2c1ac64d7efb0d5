# mypy: warn-unused-ignores
"""A user's script, for mypy in `make lint`. Each mistake must be caught, or its ignore is reported as unused."""

from typing import assert_type

import tilestream as ts

model = ts.Threshold(classes=3, band="nir", pictures=[2, 4]).fit("scene.tif", memory="1GB", tile=512)
assert_type(model.thresholds, list[float])
pipeline = ts.Pipeline([model, ts.Coast(blur=1.5), ts.Regions(source="classes", min_area=40)], workers=2)
result = pipeline.run("scene.tif", "out.zarr", overwrite=True, bbox=(0, 0, 10, 10), vectors=["geojson"])
print(result.water.mean(), result.table("coastline"), result.summary, model.apply("scene.tif", masked=True).table())

ts.Coast(sigmaa=2)  # type: ignore[call-arg]
ts.Coast(method="otso")  # type: ignore[arg-type]
ts.Objects(min_aera=40)  # type: ignore[call-arg]
ts.Treshold()  # type: ignore[attr-defined]
ts.Coast().fit("scene.tif", memroy="1GB")  # type: ignore[call-arg]
model.apply("scene.tif", maskd=True)  # type: ignore[call-arg]
pipeline.run("scene.tif", "out.zarr", overwite=True)  # type: ignore[call-arg]
ts.open_scene("scene.tif", no_data=0)  # type: ignore[call-arg]
ts.evaluate("out.zarr", "truth.tif", tolerence=2)  # type: ignore[call-arg]
