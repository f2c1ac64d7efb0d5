"""The user's own function on each tile. It comes from Python alone: a record keeps only a digest of it."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, PlainSerializer, PlainValidator, model_validator

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Job, Pass
from tilestream.engine.plan import MB, Demand
from tilestream.errors import TilestreamError, warn
from tilestream.options.measures import Length
from tilestream.reading.scene import Scene
from tilestream.steps.map.digest import digest
from tilestream.steps.map.tiles import MapSummary, MapTiles
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.computed_values import MASK_STYLE, Stored, check_for_collar, layer_of
from tilestream.storage.chunks import Layer

LIBRARY_BYTES = 100 * MB
"""For what the function has imported, such as SciPy or scikit-learn."""


class FunctionDigest(BaseModel, frozen=True, extra="forbid", defer_build=True):
    """What a record holds in place of the function."""

    digest: str


def _function(value: Any) -> Any:
    if callable(value) or isinstance(value, FunctionDigest):
        return value
    if isinstance(value, dict) and value.keys() == {"digest"}:
        return FunctionDigest(**value)
    raise ValueError(f"should be a Python function, not {value!r:.60}")


def _recorded(function: Any) -> dict[str, str]:
    return {"digest": function.digest if isinstance(function, FunctionDigest) else digest(function)}


class Map(Step):
    """Apply your own function to each tile, with a halo of the pixels around it."""

    categorical: ClassVar[bool] = True

    function: Annotated[Callable[..., Any], PlainValidator(_function), PlainSerializer(_recorded)] = Field(
        kw_only=False,
        description="It takes stored pixels as (band, row, col), and the mask if it has a parameter called valid. It "
        "returns (row, col), or (channel, row, col).",
    )
    halo: Length[int] = Field(default=0, ge=0, le=10**6, description="How far around a pixel the function reads.")
    channels: int = Field(default=1, ge=1, le=4096, description="How many it returns. Several are stored as bands.")
    align: int = Field(
        default=1,
        ge=1,
        le=4096,
        description="Each window's corner and sides are multiples of this, such as a network's total stride.",
    )
    padding: Literal["edge", "zero"] = Field(
        default="edge", description="What fills an aligned window beyond the scene: its last row and column, or zeros."
    )
    dtype: Stored = Field(default="float32", description="The result's type. bool is a mask.")
    labels: Literal["auto", "classes", "ids", "no"] = Field(
        default="auto", description="Whether an unsigned result is shown as labels; auto takes uint8 for classes."
    )
    pixel_bytes: float | None = Field(
        default=None,
        ge=0,
        description="The function's peak memory for each pixel that it is given; by default 32 a band or channel.",
    )
    check_halo: bool = Field(
        default=False, description="Compute up to nine tiles again in quarters, and stop if the two differ."
    )

    @model_validator(mode="after")
    def _labels_are_unsigned(self) -> Self:
        if self.labels in ("classes", "ids") and not self.dtype.startswith("uint"):
            raise ValueError(f"Labels need an unsigned dtype such as uint16, not {self.dtype}")
        if self.channels > 1 and (self.dtype == "bool" or self.labels in ("classes", "ids")):
            raise ValueError("A mask or a map of labels has one channel. For several, choose a dtype of numbers")
        return self

    def array_names(self) -> tuple[str, ...]:
        return ("map",)

    def select(self, scene: Scene) -> Scene:
        if isinstance(self.function, FunctionDigest):
            raise TilestreamError("A result does not keep Map's function. Make the step again, with ts.Map(function).")
        return scene.subset(self.bands) if self.band is None else scene.single(self.band)

    def demand(self, scene: Scene) -> Demand:
        advice = "lower --pixel-bytes or --halo if the function needs less"
        return Demand([self.mapping(scene)], solve_bytes=LIBRARY_BYTES, advice=advice)

    def mapping(self, scene: Scene) -> Pass:
        function = 32 * (len(scene.bands) + self.channels) if self.pixel_bytes is None else self.pixel_bytes
        stored = (3 + 3 * self.check_halo) * np.dtype(self.dtype).itemsize
        own = 2 * scene.raster.pixel_bytes + 12 + stored + (self.channels - 1) * (stored + 2)
        return Pass("map", halo=self.halo + self.align - 1, pixel_bytes=function + own)

    def learn(self, scene: Scene) -> Job[MapModel]:
        yield from ()
        return MapModel(step=self)


class MapModel(Model):
    """There is nothing to fit, so the model is its step."""

    later: ClassVar = frozenset({"channels", "align", "padding"})
    in_stored_values: ClassVar = False

    step: Map

    def save(self, path: str | os.PathLike[str]) -> None:
        raise TilestreamError("Map is code, which a model's file never holds. Keep the function in your own program.")

    def style(self, array: str) -> Style:
        return MASK_STYLE if self.step.dtype == "bool" else Style()

    def predict(self, scene: Scene) -> Job[StepResult]:
        check_for_collar(scene)
        step = self.step
        layer = layer_of(step.dtype, "the result of a Python function")
        if step.labels != "auto" and layer.kind != "mask":
            layer = Layer(layer.dtype, layer.description, "values" if step.labels == "no" else step.labels)
        if step.channels > 1:
            layer = Layer(layer.dtype, layer.description, count=step.channels, bands=[""] * step.channels)
        tiles = MapTiles(step.function, scene.raster, step.halo, layer, step.check_halo, step.align, step.padding)
        outcome = yield step.mapping(scene).doing(tiles.visit, MapSummary.merged, {"map": layer}, publish=True)
        seen: MapSummary = outcome.summary
        summary = seen.totals.summary(scene, layer)
        if seen.gaps and (step.halo or step.align > 1) and not tiles.asks_for_valid:
            warn(
                f"{scene.name} has nodata, which Map's function saw as ordinary pixels, so its result may be wrong "
                "beside them. Give the function a parameter called valid, and use that mask."
            )
        if step.check_halo and not seen.checked:
            warn("The halo was not checked: the tiles chosen for that hold too little data. Try a --bbox inside it.")
        if seen.rounded:
            warn("The halo is wide enough, but the function's last digits depend on the tiling, as running sums do.")
        return StepResult(self, summary)
