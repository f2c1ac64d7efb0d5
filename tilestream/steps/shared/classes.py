"""What the steps that read a map of classes, and write another, share."""

from typing import Any

import numpy as np

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Pass
from tilestream.errors import TilestreamError
from tilestream.methods.histogram import Histogram
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene

HIGHEST_CLASS = Pass("classes")
MAX_LISTED = 256
"""With more classes than this, the summary does not count each."""


def require_whole(values: np.ndarray, scene: str) -> None:
    if values.dtype.kind == "f" and (odd := values[(values != np.rint(values)) | (abs(values) >= 2.0**63)]).size:
        raise TilestreamError(f"{scene} holds {odd[0]:.6g}, so it is no map of classes. Threshold it first.")


def chosen_legend(scene: Scene) -> Legend | None:
    return scene.legend if scene.legend and scene.legend.chosen else None


def style_of(legend: Legend | None) -> Style:
    return Style.of(legend) if legend and legend.kind != "ids" else Style(names=("background", "ids"))


def class_counts(counts: Histogram, legend: Legend) -> dict[str, Any]:
    """The summary of a map, from the histogram of its classes."""
    summary: dict[str, Any] = {"valid_pixels": counts.total}
    if legend.kind != "ids" and len(labels := counts.lows.astype(int).tolist()) <= MAX_LISTED:
        names = list(map(style_of(legend).name, labels))
        summary |= {"classes": len(labels), "labels": labels, "names": names, "pixels": counts.counts.tolist()}
    return summary
