"""Object detection with a max-tree: connected components at all thresholds of a band, each taken at its best one."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from tilestream.drawing.colours import BRIGHT, Style, cycling
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job, Pass
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError
from tilestream.geo.ruler import Ruler
from tilestream.joining.numbering import Numbering
from tilestream.joining.ordering import SORTING_BYTES
from tilestream.methods.histogram import HISTOGRAM_BYTES
from tilestream.methods.levels import LEVELS, TOP, Scale
from tilestream.methods.objects.detection import BATCH_NODES, NODE_BYTES, ObjectDetector
from tilestream.methods.objects.selection import SelectionRules, peak
from tilestream.options.measures import Area, Length
from tilestream.reading.bands import RGB
from tilestream.reading.scene import Scene
from tilestream.steps.objects import tiles
from tilestream.steps.objects.charts import size_chart, threshold_chart
from tilestream.steps.objects.table import object_table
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
from tilestream.steps.shared.statistics import no_valid_pixel, scene_scale
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.tiling.raster import Raster

OVERLAPS, IDS = Pass("overlaps", reads_input=False), Pass("ids", reads_input=False)
ONE_THRESHOLD = ("area", "integration")
FILTERED = ("contrast", "largest")
"""These are filtered by default, or they would take noise for objects. The paper's criteria run unchanged."""
MAX_AREA = 4000
MIN_PERSISTENCE, MIN_SNR = 15, 1.5
CLIPPED = 0.0003
"""The share of pixels clipped at each end when scaling to 8 bits. It is small, since objects are rare and extreme."""
_ONLY_FOR = {
    "threshold": ONE_THRESHOLD,
    "maximise": ONE_THRESHOLD,
    "window": ("integration",),
    "quorum": ("integration",),
    "min_persistence": ("contrast", "largest", "perimeter", "axis"),
    "min_volume": ("contrast", "largest", "perimeter", "axis"),
}


@dataclass(frozen=True, eq=False)
class _Confined(Scene):
    whole: Scene = field(kw_only=True)


class Objects(Step):
    """Find compact bright or dark objects, and give each an id, an outline and a row of measurements."""

    sees_outside: ClassVar[bool] = True
    compared_as: ClassVar = "objects"

    criterion: Literal["contrast", "largest", "perimeter", "axis", "area", "integration"] = Field(
        default="contrast",
        description="Which version of each object to take: that of most contrast, the largest, or the least elongated "
        "by perimeter or axis. area cuts the whole scene at one threshold, and integration does so after a vote in a "
        "window.",
    )
    polarity: Literal["bright", "dark", "both"] = Field(
        default="bright", description="Whether objects are brighter or darker than their surroundings."
    )
    min_area: Area = Field(default=30, description="The minimum area.")
    max_area: Area | None = Field(
        default=None, description=f"The maximum area. By default {MAX_AREA} pixels, or 10 times min_area if more."
    )
    max_extent: Length[int | None] = Field(
        default=None,
        ge=1,
        description="The longest side of an object's box, which sets the halo. By default 3 times the "
        "square root of max_area.",
    )
    min_elongation: float | None = Field(default=None, gt=0, description="The minimum elongation, for long objects.")
    max_elongation: float | None = Field(
        default=None,
        ge=1,
        description="The maximum elongation, by axis: 1 for a disc, 1.57 for a square. The criterion perimeter limits "
        "its own instead: 1 for a disc, 1.27 for a square.",
    )
    min_persistence: int | None = Field(
        default=None,
        ge=0,
        le=LEVELS,
        description="The fewest of the 256 grey levels at which a version of the object must pass the limits. By "
        f"default {MIN_PERSISTENCE} for contrast and largest.",
    )
    min_volume: float = Field(
        default=0,
        ge=0,
        description="The minimum sum of the object's pixels over those levels. It needs more persistence of small "
        "objects, which noise makes more often.",
    )
    min_snr: float | None = Field(
        default=None,
        description="How many standard deviations an object's mean must stand out from its surroundings. By default "
        f"{MIN_SNR} for contrast and largest.",
    )
    blur: Length[float] = Field(default=0, ge=0, le=100, description="The sigma of a Gaussian blur against speckle.")
    neighbourhood: Length[Radius] = Field(
        default=RADIUS,
        description="For contrast and largest: the radius over which grey levels are scaled to the local "
        "contrast. 0 uses the whole scene, as the other criteria do.",
    )
    threshold: float | None = Field(
        default=None, description="For area and integration: the threshold, in the band's values. By default the best."
    )
    maximise: Literal["objects", "pixels"] = Field(
        default="objects", description="For area and integration: what the best threshold maximises."
    )
    window: Length[int] = Field(default=7, ge=3, le=255, description="For integration: the odd side of the window.")
    quorum: float = Field(
        default=0.5, gt=0, le=1, description="For integration: the share of the window that must reach the threshold."
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.measures.keys() & {"neighbourhood", "window"}:
            return self
        for key, criteria in _ONLY_FOR.items():
            if self.criterion not in criteria and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} needs the criterion {' or '.join(criteria)}, not {self.criterion}")
        if self.criterion not in FILTERED and self.neighbourhood not in (0, RADIUS):
            raise ValueError(f"neighbourhood needs the criterion {' or '.join(FILTERED)}, not {self.criterion}")
        if self.window % 2 == 0:
            raise ValueError(f"A window of {self.window} has no centre. Give an odd number")
        if (self.min_elongation or 0) > (self.max_elongation or math.inf):
            raise ValueError("min_elongation is above max_elongation")
        return self

    def array_names(self) -> tuple[str, ...]:
        return ("objects",)

    def table_names(self) -> tuple[str, ...]:
        return ("objects",)

    @property
    def polarities(self) -> tuple[str, ...]:
        return ("bright", "dark") if self.polarity == "both" else (self.polarity,)

    @property
    def side(self) -> int:
        """The side of the cells that local grey levels come from, or 0."""
        return cell_side(self.neighbourhood) if self.criterion in FILTERED else 0

    @property
    def _gauges_noise(self) -> bool:
        """Whether 8-bit data needs local levels too: blurred noise can outlast the default persistence."""
        return bool(self.side and self.blur and self.min_persistence is None)

    def select(self, scene: Scene) -> Scene:
        chosen = scene.subset(self.bands)
        return chosen.mean() if self.band is None and not chosen.has(*RGB) else super().select(scene)

    def confine(self, scene: Scene, inside: Raster) -> Scene:
        """Keep reading the pixels outside. As nodata they would cut off a shore's fringe, making false objects."""
        return _Confined(**vars(super().confine(scene, inside)), whole=scene)

    def demand(self, scene: Scene) -> Demand:
        passes = [local_histogram(self.side)] * self._is_scaled(scene)
        passes += [self._counting(scene)] * (self.criterion in ONE_THRESHOLD)
        return Demand(
            [*passes, self.searching(scene), *[OVERLAPS] * (self.polarity == "both"), IDS],
            closing_bytes=SORTING_BYTES,
            advice=f"lower --max-extent (now {self._rules(scene).max_extent:,}) or --max-area",
        )

    def searching(self, scene: Scene, title: str = "objects") -> Pass:
        detector, whole = self.detector(scene), _whole(scene)
        # The max-tree takes 32 bytes a pixel. Thin bars need more for their runs, and a checkerboard for its objects.
        pixel_bytes = len(self.polarities) * max(42, 20 + 660 / (detector.rules.min_area + 1))
        pixel_bytes += 14 * bool(self._is_scaled(scene) and self.side)
        pixel_bytes += (whole is not scene) * (8 + whole.raster.layout.pixel_bytes)
        nodes = BATCH_NODES + min(detector.rules.max_area, math.prod(scene.grid.shape))
        return Pass(
            title, halo=detector.reach, pixel_bytes=pixel_bytes, task_bytes=3 * HISTOGRAM_BYTES + NODE_BYTES * nodes
        )

    def _counting(self, scene: Scene) -> Pass:
        return self.searching(scene, "count")

    def _is_scaled(self, scene: Scene) -> bool:
        return _whole(scene).raster.dtype != np.uint8 or self._gauges_noise

    def learn(self, scene: Scene) -> Job[ObjectsModel]:
        scale = yield from scene_scale(_whole(scene), CLIPPED)
        if self.criterion not in ONE_THRESHOLD:
            return ObjectsModel(step=self, scale=scale)
        search = _search(scene, GreyLevels.even(scale), self.detector(scene))
        outcome = yield self._counting(scene).doing(partial(tiles.count_tile, search), tiles.add_counts)
        counts, valid = outcome.summary
        if not valid:
            raise no_valid_pixel(scene)
        cuts = {one: self._cut(one, curves, scale) for one, curves in zip(self.polarities, counts, strict=True)}
        return ObjectsModel(step=self, scale=scale, cuts=cuts)

    def perform(self, scene: Scene) -> Job[StepResult]:
        if not self.side:
            return (yield from super().perform(scene))
        greys = yield from local_grey_levels(_whole(scene), self.side, self.blur, CLIPPED, self._gauges_noise)
        return (yield from ObjectsModel(step=self, scale=greys.scale)._find(scene, greys))

    def detector(self, scene: Scene, slices: tuple[int, ...] = ()) -> ObjectDetector:
        window = self.window if self.criterion == "integration" else 1
        return ObjectDetector(self._rules(scene), self.polarities, self.blur, window, self.quorum, slices)

    def _rules(self, scene: Scene) -> SelectionRules:
        min_area = max(self.min_area, 1)
        max_area = max(MAX_AREA, 10 * min_area) if self.max_area is None else self.max_area
        if min_area > max_area:
            raise TilestreamError(
                f"min_area is {min_area:,} pixels and max_area {max_area:,}. Lower the one or raise the other."
            )
        extent = min(self.max_extent or math.ceil(3 * math.sqrt(max_area)), max_area, max(scene.grid.shape))
        if self.max_elongation and self.criterion != "perimeter":
            # No side of the box is longer than the chord, so a smaller halo gives the same objects.
            extent = math.ceil(min(extent, math.sqrt(4 * max_area * self.max_elongation / math.pi)))
        persistence, snr = (MIN_PERSISTENCE, MIN_SNR) if self.criterion in FILTERED else (0, -math.inf)
        return SelectionRules(
            self.criterion,
            min_area=min(min_area, 2**31),
            max_area=min(max_area, 2**31),
            max_extent=extent,
            min_elongation=self.min_elongation or 0,
            max_elongation=self.max_elongation or math.inf,
            min_persistence=persistence if self.min_persistence is None else self.min_persistence,
            min_volume=self.min_volume,
            min_snr=snr if self.min_snr is None else self.min_snr,
            ground=self.threshold is not None,
        )

    def _cut(self, polarity: str, curves: np.ndarray, scale: Scale) -> GlobalThreshold:
        objects, pixels = curves
        if self.threshold is None:
            level = peak(objects if self.maximise == "objects" else pixels)
        else:
            place = (self.threshold - scale.low) / scale.step
            level = math.ceil(round(np.clip(TOP - place if polarity == "dark" else place, 0, LEVELS), 6))
        return GlobalThreshold(level=level, objects=objects.tolist(), pixels=pixels.tolist())


class GlobalThreshold(BaseModel, frozen=True):
    """One threshold for the scene, and the curves that it was chosen on. Dark objects' levels count down from white."""

    level: Annotated[int, Field(ge=0, le=LEVELS)]
    objects: list[int]
    pixels: list[int]


class ObjectsModel(Model):
    step: Objects
    scale: Scale
    """With a neighbourhood it serves only `by_threshold`, and each scene gets its own."""
    cuts: dict[str, GlobalThreshold] = Field(default_factory=dict)
    """For each polarity, if the criterion takes one threshold."""
    by_threshold: dict[str, list[int]] = Field(default_factory=dict)
    """Set by `predict`: for each polarity, the number of objects with their threshold at each level of the scale."""
    by_size: list[int] = Field(default_factory=list)
    """Set by `predict`: the number of objects of 1 pixel, of 2 or 3, of 4 to 7, ..."""

    _as_saved = model_validator(mode="before")(scene_wide_unless_stated)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if tuple(self.cuts) != (self.step.polarities if self.step.criterion in ONE_THRESHOLD else ()):
            raise ValueError("the cuts do not match the criterion and polarity")
        if not (math.isfinite(self.scale.low) and 0 < self.scale.step < math.inf):
            raise ValueError("the scale must be finite, and rise")
        return self

    @property
    def thresholds(self) -> dict[str, float]:
        """For each polarity, the one threshold in the band's values."""
        levels = {polarity: TOP - cut.level if polarity == "dark" else cut.level for polarity, cut in self.cuts.items()}
        return {polarity: float(self.scale.values(level)) for polarity, level in levels.items()}

    def style(self, array: str) -> Style:
        return Style(cycling(*BRIGHT), ("background", "objects"), opacity=90)

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        sliced = {key: cut.objects[:LEVELS][:: -1 if key == "dark" else 1] for key, cut in self.cuts.items()}
        yield threshold_chart(sliced or self.by_threshold, self.scale, summary["band"], [*self.thresholds.values()])
        if any(self.by_size):
            yield size_chart(self.by_size)

    def predict(self, scene: Scene) -> Job[StepResult]:
        return self.step.perform(scene) if self.step.side else self._find(scene, GreyLevels.even(self.scale))

    def _find(self, scene: Scene, greys: GreyLevels) -> Job[StepResult]:
        search = _search(scene, greys, self.step.detector(scene, tuple(cut.level for cut in self.cuts.values())))
        found = yield self.step.searching(scene).doing(partial(tiles.find_tile, search), operator.add)
        if not found.summary:
            raise no_valid_pixel(scene)
        records = found.records
        if self.step.polarity == "both":
            records = (yield OVERLAPS.doing(partial(tiles.settle_tile, records))).records
        firsts = records.beside("firsts")
        numbering = yield from Numbering.of(records.beside("ids"), partial(tiles.own_counts, records, firsts))
        layer = Layer(label_dtype(numbering.total), "object id, from 1 in the raster order of first pixels", "ids")
        paint = partial(tiles.paint_tile, records, firsts, numbering, layer, greys)
        totals = tiles.ObjectCounts(
            *(yield IDS.doing(paint, tiles.add_counts, {"objects": layer}, publish=True)).summary
        )
        table = object_table(records, numbering, greys.fine, Ruler(scene.grid))
        return StepResult(self._with(totals), self._summary(scene, totals), {"objects": table})

    def _with(self, totals: tiles.ObjectCounts) -> ObjectsModel:
        counts = {"bright": totals.by_level[0], "dark": totals.by_level[1, ::-1]}
        by_threshold = {polarity: counts[polarity].tolist() for polarity in self.step.polarities}
        by_size = np.trim_zeros(totals.by_size, "b").tolist()
        return self.model_copy(update={"by_threshold": by_threshold, "by_size": by_size})

    def _summary(self, scene: Scene, totals: tiles.ObjectCounts) -> dict[str, Any]:
        bright, dark = totals.by_level.sum(axis=1).tolist()
        summary: dict[str, Any] = {"band": scene.bands[0].label or "1", "objects": bright + dark}
        if self.step.polarity == "both":
            summary |= {"bright": bright, "dark": dark}
        if self.cuts:
            summary["threshold"] = self.thresholds.get(self.step.polarity, self.thresholds)
        return summary | {"cut": totals.cut, "pixels": totals.pixels, "unit": Ruler(scene.grid).unit}


def _whole(scene: Scene) -> Scene:
    return scene.whole if isinstance(scene, _Confined) else scene


def _search(scene: Scene, greys: GreyLevels, detector: ObjectDetector) -> tiles.Search:
    return tiles.Search(_whole(scene).raster, scene.raster if isinstance(scene, _Confined) else None, greys, detector)
