"""Connected regions of equal value, numbered in raster order, with their table and outlines."""

from __future__ import annotations

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from tilestream.drawing.colours import DISTINCT, Style, cycling
from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.options.measures import Area
from tilestream.options.parameters import Connectivity
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.regions.finder import RegionFinder


class Regions(Step):
    """Label the connected components (regions of equal value) of a mask or a map of classes."""

    compared_as: ClassVar = "objects"
    categorical: ClassVar[bool] = True

    connectivity: Connectivity = Field(
        default=8, description="8 joins pixels that meet at a corner; 4 only those that share a side."
    )
    background: int | float | Literal["none"] | None = Field(
        default=0, description="The value that belongs to no region, or none."
    )
    min_area: Area = Field(default=1, description="Smaller regions become background.")
    table: bool = Field(default=True, description="Write each region's value, area, box and centroid.")
    polygons: bool = Field(default=False, description="Give the table each region's outline, with its holes.")
    max_vertices: int = Field(
        default=500_000,
        ge=16,
        description="An outline that may have more is written in square parts that share its id, to bound memory.",
    )

    @model_validator(mode="after")
    def _polygons_have_a_table(self) -> Self:
        if self.polygons and not self.table:
            raise ValueError("The polygons go in the table. Keep the table, or do without them")
        return self

    def array_names(self) -> tuple[str, ...]:
        return ("regions",)

    def table_names(self) -> tuple[str, ...]:
        return ("regions",) if self.table else ()

    def demand(self, scene: Scene) -> Demand:
        return self.finder.demand(scene)

    @property
    def finder(self) -> RegionFinder:
        background = None if self.background == "none" else self.background
        return RegionFinder(self.max_vertices, self.connectivity, background, self.min_area, self.table, self.polygons)

    def learn(self, scene: Scene) -> Job[RegionsModel]:
        yield from ()
        return RegionsModel(step=self)


class RegionsModel(Model):
    """There is nothing to fit, so the model is its step."""

    adjustable: ClassVar[frozenset[str]] = frozenset(Regions.model_fields)

    step: Regions

    def style(self, array: str) -> Style:
        return Style(cycling(*DISTINCT), ("background", "regions"))

    def predict(self, scene: Scene) -> Job[StepResult]:
        summary, table = yield from self.step.finder.find(scene, publish=True)
        return StepResult(self, summary, {"regions": table} if self.step.table else {})
