"""Draw the README's picture from the demo, whose scene is synthetic: python -m docs.picture [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import tilestream as ts

PANELS = {
    "threshold": ["classes"],
    "coast": ["water"],
    "objects": ["ships", "tanks"],
    "cluster": ["clusters"],
    "urban": ["edges"],
}

folder = Path(sys.argv[1] if sys.argv[1:] else "demo")
result = ts.open_result(folder / "result.zarr")
colours = ts.open_scene(folder / "scene.tif").sel(band=[3, 2, 1]).to_numpy()
figure, axes = pyplot.subplots(2, 3, figsize=(10.8, 7.7), layout="constrained")
axes.flat[0].imshow(np.dstack(np.sqrt(np.clip(colours / np.percentile(colours, 99), 0, 1))))
for ax, (title, names) in zip(axes.flat, {"scene": [], **PANELS}.items(), strict=True):
    for name in names:
        result.plot(name, ax)
    ax.set(title=title, xticks=[], yticks=[], facecolor="black")
    ax.legend_ = None
figure.savefig(Path(__file__).with_name("demo.jpg"), dpi=110, pil_kwargs={"quality": 85})
