"""The share of a scene that a step left out as cloud or shadow. Without it, a lake under cloud reads as a drought."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from tilestream.engine.passes import Job, Pass, summarise
from tilestream.errors import warn
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block, Raster

CLOUDS = Pass("clouds", reads_input=False, pixel_bytes=2)
"""It reads the quality band alone, together with the step's first pass."""
LARGE_SHARE = 0.2


def cloud_marks(scene: Scene) -> Raster | None:
    """The product's cloud marks, if the scene is masked by them."""
    return scene.clear if any(mask.startswith("clouds") for mask in scene.masks) else None


def marked_share(marks: Raster) -> Job[float]:
    """The share of the imaged ground that is marked."""
    imaged, clear = yield from summarise(CLOUDS, marks, _count, operator.add)
    return float((imaged - clear) / max(imaged, 1))


def hidden_share(marked: float, summary: Mapping[str, Any]) -> float:
    """The whole share, given that of the remaining ground in which the step itself found cloud."""
    return marked + (1 - marked) * summary.get("hidden_share", 0.0)


def warn_if_much_is_hidden(share: float, name: str) -> None:
    if share >= LARGE_SHARE:
        warn(f"Cloud or its shadow hides {share:.0%} of {name}. That ground is nodata, and no area includes it.")


def _count(block: Block) -> np.ndarray:
    return np.array([np.count_nonzero(block.valid), np.count_nonzero(block.valid & (block.values[0] != 0))])
