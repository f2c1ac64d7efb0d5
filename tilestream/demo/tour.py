"""The demo's pipeline: the preset `demo`, and after it every step that the preset lacks.

Most of a first demo is compiling. So the added steps keep to what shares the preset's kernels: the index that
`coast` reads, and results that fit in a byte.
"""

from dataclasses import replace

import numpy as np

from tilestream.pipeline.config import presets, read_config
from tilestream.pipeline.request import Request
from tilestream.steps.calc.calc import Calc
from tilestream.steps.map.map import Map
from tilestream.steps.mosaic.mosaic import Mosaic
from tilestream.steps.relabel.relabel import Relabel
from tilestream.steps.segments.segments import Segments
from tilestream.steps.smooth.smooth import Smooth
from tilestream.steps.water.water import Water
from tilestream.steps.zonal.zonal import Zonal


def tour() -> Request:
    preset = read_config(presets()["demo"])
    extra = [
        Water(name="open_water", band="ndwi"),
        Calc("ndvi > 0.6", name="plants"),
        Map(is_rough, name="rough", band="nir", halo=1, dtype="bool"),
        Relabel(
            source="classes",
            mapping={0: 0, 1: 1, 2: 1, 3: 2},
            names={0: "dark", 1: "middling", 2: "bright"},
            colours={0: "steelblue", 1: "darkkhaki", 2: "ivory"},
        ),
        Smooth(source="relabelled", radius=4),
        Segments(band="nir", size=10_000),
        Zonal(zones="segments", band="nir"),
        Mosaic(bands=("red", "green", "blue")),
    ]
    return replace(preset, stages=[*preset.stages, *extra])


def is_rough(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Whether the band changes steeply, which is unknown beside nodata."""
    slope = np.hypot(*np.gradient(np.where(valid, pixels[0], np.nan)))
    return np.ma.masked_invalid(slope) > 150
