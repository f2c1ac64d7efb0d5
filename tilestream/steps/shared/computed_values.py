"""Storing values that the user computes in the requested dtype, without overflow."""

from __future__ import annotations

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from tilestream.drawing.colours import YELLOW, Style, cycling
from tilestream.errors import TilestreamError, warn
from tilestream.reading.scene import Scene
from tilestream.reading.sources import warn_of_collar
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.storage.chunks import Layer
from tilestream.tiling.window import Window


def _by_name(value: Any) -> Any:
    return np.dtype(value).name if isinstance(value, type | np.dtype) else value


Stored = Annotated[
    Literal["bool", "uint8", "uint16", "uint32", "int8", "int16", "int32", "int64", "float32", "float64"],
    BeforeValidator(_by_name),
]
MASK_STYLE = Style(cycling(YELLOW), ("false", "true"))


def layer_of(dtype: str, description: str) -> Layer:
    if dtype == "bool":
        return Layer(np.uint8, description, "mask")
    return Layer(dtype, description, "classes" if dtype == "uint8" else "values")


def check_for_collar(scene: Scene) -> None:
    """Warn of a collar only with several bands. A single band may be a class map, where zero is a value."""
    if len(scene.bands) > 1 and "nodata" not in scene.stated:
        warn_of_collar(scene)


class ValueSummary(NamedTuple):
    pixels: int = 0
    minimum: float = np.inf
    maximum: float = -np.inf
    true: int = 0
    clashes: int = 0
    """Valid pixels whose value is the one that marks nodata."""

    def merged(self, other: ValueSummary) -> ValueSummary:
        extremes = min(self.minimum, other.minimum), max(self.maximum, other.maximum)
        return ValueSummary(self.pixels + other.pixels, *extremes, self.true + other.true, self.clashes + other.clashes)

    def summary(self, scene: Scene, layer: Layer) -> dict[str, Any]:
        if not self.pixels:
            raise TilestreamError(f"{no_valid_pixel(scene).message} A result that is no finite number is nodata too.")
        if self.clashes:
            warn(
                f"{self.clashes:,} pixels have the value {layer.nodata}, which marks nodata in their type. "
                "To keep them, choose a wider type with --dtype."
            )
        if layer.kind == "mask":
            return {"valid_pixels": self.pixels, "true_pixels": self.true, "true_share": self.true / self.pixels}
        return {"valid_pixels": self.pixels, "least": self.minimum, "greatest": self.maximum}


def as_stored(values: np.ndarray, valid: np.ndarray, layer: Layer, tile: Window) -> tuple[np.ndarray, ValueSummary]:
    """A tile's values in the layer's dtype. Invalid and non-finite values become its nodata."""
    dtype = np.dtype(layer.dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = values.astype(dtype, copy=False)
    if values.dtype.kind == "f":
        valid = valid & np.isfinite(values)
    if layer.kind == "mask":
        values = (values != 0).view(np.uint8)
    elif dtype.kind != "f" and values.dtype.kind == "f":
        values = np.rint(values)
    whole = valid.all()
    known = values if whole else values[valid]
    if not known.size:
        return np.full(tile.shape, layer.nodata, dtype), ValueSummary()
    # Adding zero turns -0.0 into 0.0, and true into 1.
    minimum, maximum = known.min().item() + 0, known.max().item() + 0
    if dtype.kind != "f":
        _check_range(minimum, maximum, dtype, tile)
        minimum, maximum = int(minimum), int(maximum)
    true = int(np.count_nonzero(known)) if layer.kind == "mask" else 0
    clashes = int(np.count_nonzero(known == maximum)) if maximum == layer.nodata else 0
    with np.errstate(invalid="ignore"):
        stored = values.astype(dtype, copy=not whole)
    if not whole:
        stored[~valid] = layer.nodata
    return stored, ValueSummary(known.size, minimum, maximum, true, clashes)


def _check_range(minimum: float, maximum: float, dtype: np.dtype, tile: Window) -> None:
    limits = np.iinfo(dtype)
    if minimum < limits.min or maximum > limits.max:
        raise TilestreamError(
            f"The result reaches {minimum if minimum < limits.min else maximum:.10g} in {tile}, and {dtype} holds "
            f"{limits.min} to {limits.max - 1}. Clip the values, or choose a wider type with --dtype."
        )
