"""What the steps that read a map of classes, and write another, share."""

import re
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from tilestream.drawing.colours import Style, css
from tilestream.engine.passes import Pass
from tilestream.errors import TilestreamError
from tilestream.methods.histogram import MAX_BINS, Histogram
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene

HIGHEST_CLASS = Pass("classes")
MAX_LISTED = 256
"""With more classes than this, the summary does not count each."""


def as_css(colour: Any) -> str:
    if isinstance(colour, list | tuple) and len(colour) == 3 and all(part in range(256) for part in colour):
        return css(np.array(colour))
    if isinstance(colour, str) and re.fullmatch(r"#?[0-9a-f]{6}", colour, re.I):
        return f"#{colour[-6:].lower()}"
    from PIL import ImageColor

    try:
        return css(np.array(ImageColor.getrgb(str(colour))))
    except ValueError:
        raise ValueError(f"{colour!r:.40} is no colour. Write a name such as green, or '#228833' in quotes") from None


def printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 200:
        raise ValueError(f"a name is one line of up to 200 characters, not {name!r:.40}")
    return name.strip()


Label = Annotated[int, Field(ge=0, lt=2**32 - 1)]
ClassName = Annotated[str, AfterValidator(printable)]
Colour = Annotated[str, BeforeValidator(as_css)]


def require_whole(values: np.ndarray, scene: str) -> None:
    if values.dtype.kind == "f" and (odd := values[(values != np.rint(values)) | (abs(values) >= 2.0**63)]).size:
        raise TilestreamError(f"{scene} holds {odd[0]:.6g}, so it is no map of classes. Threshold it first.")


def chosen_legend(scene: Scene) -> Legend | None:
    return scene.legend if scene.legend and scene.legend.chosen else None


def plain_legend(palette: np.ndarray | None, highest: int) -> Legend:
    """For a map from another program, which gives at most its colours."""
    colours = {} if palette is None else dict(enumerate(map(css, palette[: highest + 1])))
    names = {label: str(label) for label in colours}
    return Legend(kind="ids" if highest >= MAX_BINS - 1 else "classes", names=names, colours=colours)


def style_of(legend: Legend | None) -> Style:
    return Style.of(legend) if legend and legend.kind != "ids" else Style(names=("background", "ids"))


def class_counts(counts: Histogram, legend: Legend) -> dict[str, Any]:
    """The summary of a map, from the histogram of its classes."""
    summary: dict[str, Any] = {"valid_pixels": counts.total}
    if legend.kind != "ids" and len(labels := counts.lows.astype(int).tolist()) <= MAX_LISTED:
        names = list(map(style_of(legend).name, labels))
        summary |= {"classes": len(labels), "labels": labels, "names": names, "pixels": counts.counts.tolist()}
    return summary
