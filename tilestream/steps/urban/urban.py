"""Buildings and roads: edges by an ant colony or by Canny's method, then straight lines by the Hough transform."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tilestream.drawing.colours import PINK, YELLOW, Style, cycling
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.joining.seams import seam_bytes
from tilestream.methods.levels import Scale
from tilestream.methods.urban.ants import ColonyRules, attractiveness
from tilestream.methods.urban.hough import Voting
from tilestream.methods.urban.ridges import edge_threshold
from tilestream.options.measures import Length
from tilestream.reading.bands import RGB
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.neighbourhood import (
    RADIUS,
    GreyLevels,
    Radius,
    cell_side,
    local_grey_levels,
    local_histogram,
    scene_wide_unless_stated,
)
from tilestream.steps.shared.statistics import scene_scale
from tilestream.steps.urban.charts import urban_charts
from tilestream.steps.urban.edges import (
    EDGES,
    LINKING,
    NO_EDGE,
    PHEROMONE,
    EdgeDetector,
    EdgeStrengths,
    LocalThreshold,
    link_edges,
    survey,
)
from tilestream.steps.urban.joining import joining_bytes
from tilestream.steps.urban.lines import draw_tile, find_lines, hough_pass
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

LINES = Pass("lines", reads_input=False)
LAYERS = {
    "edges": Layer(np.uint8, "1 on an edge", "mask"),
    "lines": Layer(np.uint8, "1 on a straight line", "mask"),
    "pheromone": PHEROMONE,
}


class Urban(Step):
    """Find the edges of buildings and roads, and the straight lines among them."""

    compared_as: ClassVar = "edges"

    edges: Literal["ants", "canny"] = Field(
        default="ants", description="The edge detector: the paper's ant colony, or Canny's method, which is quicker."
    )
    blur: Length[float] = Field(default=1.0, ge=0, le=20, description="The sigma of the Gaussian blur applied first.")
    strictness: float = Field(
        default=2.0,
        gt=0,
        le=100,
        description="The threshold as a multiple of Otsu's. Raise it for fewer, stronger edges.",
    )
    threshold: float | None = Field(
        default=None,
        gt=0,
        le=4000,
        description="In place of strictness: the strength that an edge must reach somewhere, in grey levels per pixel. "
        "It holds for the whole scene, on one scale of levels.",
    )
    neighbourhood: Length[Radius] = Field(
        default=RADIUS,
        description="The radius over which the threshold and grey levels adapt to each place. 0 takes them "
        "from the whole scene.",
    )
    hysteresis: float = Field(
        default=0.35, gt=0, le=1, description="The share of the threshold down to which an edge is followed."
    )
    walls: bool = Field(default=False, description="Favour the walls of buildings over trees, kerbs and road marks.")

    iterations: int = Field(default=50, ge=1, le=500, description="The steps that each ant takes.")
    alpha: float = Field(default=2.0, ge=0, le=4, description="The exponent of the pheromone in an ant's choice.")
    beta: float = Field(default=1.0, ge=0, le=4, description="The exponent of a step's attractiveness.")
    attractiveness: Literal["inverse", "damped", "logistic"] = Field(
        default="inverse",
        description="Of a step of length D: 1/D, 1/(1 + D/d0), or 1/(1 + exp(-D/d0)), which alone rises with D.",
    )
    k: float = Field(default=0.1, ge=0, le=10, description="A step's length D is 1 + k times its change in grey level.")
    d0: float = Field(default=1.0, ge=0.1, description="The scale of D in the damped and logistic attractiveness.")
    momentum: float = Field(
        default=10.0, ge=0.01, le=100, description="The factor by which an ant prefers going straight on to a turn."
    )
    first_pheromone: float = Field(default=0.01, ge=1e-6, le=1, description="The pheromone on every pixel at first.")
    deposit: float = Field(
        default=1e-5, ge=1e-6, le=1, description="The pheromone that an ant lays for each unit of gradient."
    )
    evaporation: float = Field(default=0.001, ge=0, le=1, description="The share of pheromone lost in an iteration.")
    seed: int = Field(default=0, ge=0, lt=2**24, description="The seed of the ants' random numbers.")
    pheromone: bool = Field(default=False, description="Also write the array pheromone.")

    min_length: Length[float] = Field(default=10.0, ge=2, description="The length of the shortest line.")
    max_gap: Length[int] = Field(default=2, ge=0, le=64, description="The longest gap that a line bridges.")
    min_votes: int = Field(default=5, ge=2, le=1000, description="The Hough votes that a line needs in a cell.")
    theta_step: float = Field(default=1.0, ge=0.1, le=15, description="The Hough transform's angle step, in degrees.")
    rho_step: Length[float] = Field(default=1.0, ge=0.5, le=32, description="The Hough transform's distance step.")
    cell: Length[int] = Field(default=64, ge=16, le=224, description="The side of the Hough transform's cells.")

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.pheromone and self.edges == "canny":
            raise ValueError("Only the ants lay pheromone. Leave out pheromone, or set edges to ants")
        if self.threshold is not None and self.strictness != type(self).model_fields["strictness"].default:
            raise ValueError("Give strictness or threshold, not both")
        if self.measures:
            return self
        if self.threshold is not None and self.neighbourhood not in (0, RADIUS):
            raise ValueError("A threshold holds for the whole scene. Give it or a neighbourhood, not both")
        if self.max_gap >= self.cell:
            raise ValueError("A gap must be shorter than a cell. Lower max_gap, or raise cell")
        return self

    @property
    def voting(self) -> Voting:
        return Voting(**self.model_dump(include=set(Voting._fields)))

    @property
    def rules(self) -> ColonyRules:
        pulls = attractiveness(self.attractiveness, self.k, self.d0, self.beta)
        deposit = self.deposit / self.first_pheromone
        return ColonyRules(self.iterations, self.alpha, self.evaporation, deposit, self.k, self.momentum, pulls)

    @property
    def detector(self) -> EdgeDetector:
        rules = self.rules if self.edges == "ants" else None
        side = 0 if self.threshold else cell_side(self.neighbourhood)
        return EdgeDetector(
            self.blur, rules, self.seed, self.first_pheromone if self.pheromone else None, side, self.walls
        )

    def array_names(self) -> tuple[str, ...]:
        return ("edges", "lines", "pheromone") if self.pheromone else ("edges", "lines")

    def table_names(self) -> tuple[str, ...]:
        return ("lines",)

    def select(self, scene: Scene) -> Scene:
        """The bands that were asked for, or else red, green and blue, or the only one."""
        if self.bands is not None:
            return scene.subset(self.bands)
        return scene.subset(RGB) if self.band is None and scene.has(*RGB) else scene.single(self.band)

    def demand(self, scene: Scene) -> Demand:
        ants, shape = self.edges == "ants", scene.grid.shape
        scaling = [local_histogram(self.detector.side // 2)] * (scene.raster.dtype != np.uint8)
        return Demand(
            [*scaling, self.detector.detecting, LINKING, EDGES, hough_pass(self.voting), LINES],
            joining_bytes=max(seam_bytes(shape, 4), joining_bytes(shape, self.voting)),
            side=1024,
            advice="lower --iterations" if ants else "",
        )

    def learn(self, scene: Scene) -> Job[UrbanModel]:
        return (yield from self._explore(scene))[0]

    def perform(self, scene: Scene) -> Job[StepResult]:
        model, greys, found = yield from self._explore(scene)
        return (yield from model.trace(scene, greys, found))

    def _explore(self, scene: Scene) -> Job[tuple[UrbanModel, GreyLevels, EdgeStrengths]]:
        side = self.detector.side
        greys = (
            (yield from local_grey_levels(scene, side, self.blur))
            if side
            else GreyLevels.even((yield from scene_scale(scene)))
        )
        found = yield from survey(scene, greys, self.detector)
        threshold = self.threshold or edge_threshold(found.strengths, self.strictness, self.walls)
        return UrbanModel(step=self, scale=greys.scale, threshold=threshold, objective=found.objective), greys, found


class UrbanModel(Model):
    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {"hysteresis", "pheromone", *Voting._fields}

    step: Urban
    scale: Scale
    threshold: float = Field(gt=0, le=1e9)
    """The strength that an edge must reach somewhere, in grey levels per pixel. With a neighbourhood this and `scale`
    are only summaries: each place has its own."""
    objective: list[float]
    """The paper's objective in each iteration, over the number of ants: the mean expected length of a step."""

    _as_saved = model_validator(mode="before")(scene_wide_unless_stated)

    def style(self, array: str) -> Style:
        return Style(cycling(YELLOW if array == "edges" else PINK), ("other", array), opacity=90, thin=True)

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        return urban_charts(summary["length_by_angle"], self.objective)

    def predict(self, scene: Scene) -> Job[StepResult]:
        if self.step.detector.side:  # With local thresholds, nothing fitted on another scene applies.
            return (yield from self.step.perform(scene))
        greys = GreyLevels.even(self.scale)
        found = yield from survey(scene, greys, self.step.detector)
        return (yield from self.trace(scene, greys, found))

    def trace(self, scene: Scene, greys: GreyLevels, found: EdgeStrengths) -> Job[StepResult]:
        """From the detector's edge strengths to edges and lines."""
        detector = self.step.detector
        local = LocalThreshold.of(found, greys, detector, self.step.strictness) if detector.side else None
        normals, edge_pixels = yield from link_edges(found.ridges, local or self.threshold, self.step.hysteresis)
        lines, crossing = yield from find_lines(normals, self.step.voting)
        layers = {name: LAYERS[name] for name in self.step.array_names()}
        yield LINES.doing(partial(_paint, normals, crossing, found.pheromone), arrays=layers, publish=True)
        summary: dict[str, Any] = {
            "bands": [band.label or "1" for band in scene.bands],
            "threshold": self.threshold,
            **({"neighbourhood": self.step.neighbourhood} if local else {}),
            "edge_pixels": edge_pixels,
            "lines": lines.count,
            "length_by_angle": np.rint(lines.lengths).astype(int).tolist(),
        }
        return StepResult(self, summary, {"lines": lines.table(scene.grid)})


def _paint(normals: Raster, crossing: Records, pheromone: Raster | None, tile: Window) -> TileResult:
    block = normals.read(tile)
    masks = {"edges": block.values[0] < NO_EDGE, "lines": draw_tile(crossing, tile)}
    arrays = {name: np.where(block.valid, mask, np.uint8(LAYERS[name].nodata)) for name, mask in masks.items()}
    return TileResult(arrays | ({"pheromone": pheromone.read(tile).values} if pheromone else {}))
