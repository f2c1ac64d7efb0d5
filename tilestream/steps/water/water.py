"""A water mask from the physics of whichever bands a scene has."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from tilestream.drawing.colours import WATER, Style, cycling
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError
from tilestream.methods import sar
from tilestream.methods.blur import blur_radius
from tilestream.methods.water.limits import LIMITS
from tilestream.options.measures import Area, GroundLength, Length
from tilestream.reading.bands import RADAR, describe
from tilestream.reading.options import Mask
from tilestream.reading.scene import Scene
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.regions.finder import RegionFinder
from tilestream.steps.shared.sar import SPECKLE
from tilestream.steps.shared.statistics import scene_histogram
from tilestream.steps.shared.water import optical, radar
from tilestream.steps.shared.water.bands import WATER_INDICES, Sensor, choose_bands
from tilestream.steps.shared.water.mask import Surface, mask_demand, write_water_mask
from tilestream.steps.shared.water.optical import Index, Optical, OpticalScene
from tilestream.steps.shared.water.radar import Radar
from tilestream.steps.shared.water.sieve import WaterSieve
from tilestream.steps.shared.water.terrain import slopes_input
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

_USED_BY = {
    "threshold": ("radar", "index"),
    "blur": ("radar",),
    "shore": ("optical",),
    "pixel_size": ("optical",),
    "units": ("optical", "radar"),
    "keep_clouds": ("optical", "index"),
}
"""The options that only some kinds of band have a use for."""


class Water(Step):
    """Find seas, lakes, rivers and floods, in optical or SAR scenes."""

    compared_as: ClassVar = "mask"
    locations: ClassVar = frozenset({"dem"})

    sensor: Sensor = Field(
        default="auto", description="The kind of scene. auto goes by the bands' names, then speckle."
    )
    units: Literal["auto", "db", "power", "amplitude", "raw"] = Field(
        default="auto", description="The units of SAR values, or raw for uncalibrated numbers of either sensor."
    )
    pixel_size: Annotated[
        float | None, BeforeValidator(lambda value: str(value).removesuffix("m") if value else value)
    ] = Field(default=None, gt=0, description="An optical pixel's width in metres, where the CRS does not give it.")
    shore: float = Field(
        default=0.65, gt=0, lt=1, description="An optical pixel on a shore is water if less than this share is land."
    )
    threshold: float | None = Field(
        default=None,
        allow_inf_nan=False,
        description="Your own threshold for an index, or for blurred SAR in dB. It alone decides each pixel.",
    )
    blur: Length[float | None] = Field(
        serialization_alias="sigma",
        default=None,
        ge=0,
        le=sar.MAX_SIGMA,
        description="The sigma of the Gaussian blur for SAR. By default it suits the speckle.",
    )
    dem: Mask | None = Field(default=None, description="A height model in metres, on any grid, to rule out slopes.")
    keep_clouds: bool = Field(default=False, description="Also classify cloud and its shadow, instead of masking it.")
    min_area: Area | None = Field(
        default=None,
        serialization_alias="min_water",
        description="Smaller water becomes land. By default only speckle-sized patches in SAR do.",
    )
    min_land: Area | None = Field(default=None, description="Smaller land becomes water, with the same default.")
    polygons: bool = Field(default=False, description="Write the layer bodies: each one's outline and area.")
    coastline: bool = Field(default=False, description="Write the layer coastline, traced to a fraction of a pixel.")
    min_length: GroundLength[float] = Field(
        default=0, ge=0, description="Leave out shorter lines. A bare number is in metres, if there is a CRS."
    )
    max_vertices: int = Field(
        default=500_000, ge=16, description="A line or outline with more is written in parts that share its id."
    )

    def array_names(self) -> tuple[str, ...]:
        return ("water",)

    def table_names(self) -> tuple[str, ...]:
        return ("bodies",) * self.polygons + ("coastline",) * self.coastline

    def select(self, scene: Scene) -> Scene:
        chosen = self.water_bands(scene)
        self._check_use(_kind(chosen), scene.name)
        return chosen

    def water_bands(self, scene: Scene) -> Scene:
        scene = scene.subset(self.bands) if self.band is None else scene.single(self.band)
        chosen = choose_bands(scene, "radar" if self._radar_units else self.sensor)
        return chosen if self.keep_clouds else chosen.without_clouds()

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        return {"slopes": slopes_input(self.dem, self.pixel_size)} if self.dem else {}

    def demand(self, scene: Scene) -> Demand:
        survey = [optical.BAND_HISTOGRAMS] * (self.units == "raw" or not optical.is_stated(scene))
        fitting = [SPECKLE, radar.CELLS] if _kind(scene) == "radar" else survey
        return Demand.in_turn([Demand(fitting), self.masking(scene)])

    def masking(self, scene: Scene) -> Demand:
        metres = self.pixel_size or optical.stated_pixel_size(scene) or 1
        mask = mask_demand(self, scene, radar.CELLS.halo if _kind(scene) == "radar" else optical.optical_halo(metres))
        return Demand.in_turn([mask, RegionFinder(self.max_vertices).demand(scene)]) if self.polygons else mask

    def learn(self, scene: Scene) -> Job[WaterModel]:
        return (yield from self._learn(scene, keep=False))[0]

    def perform(self, scene: Scene) -> Job[StepResult]:
        model, levels = yield from self._learn(scene, keep=True)
        return (yield from model.predict(scene, levels))

    @property
    def _radar_units(self) -> bool:
        return self.units not in ("auto", "raw")

    def _check_use(self, kind: str, name: str) -> None:
        for key, kinds in _USED_BY.items():
            unused = kind not in kinds and not (key == "pixel_size" and self.dem)
            if unused and getattr(self, key) != Water.model_fields[key].default:
                raise TilestreamError(
                    f"--{key.replace('_', '-')} is for {' or '.join(kinds)} bands, and {name} is "
                    f"{'an index' if kind == 'index' else kind}. Leave it out."
                )
        if self.sensor == "optical" and self._radar_units:
            raise TilestreamError(f"--units {self.units} is for radar, and --sensor is optical. Leave one out.")
        if self.min_length and not self.coastline:
            raise TilestreamError("--min-length is for the coastline. Give --coastline too, or leave it out.")

    def _learn(self, scene: Scene, keep: bool) -> Job[tuple[WaterModel, Raster | None]]:
        rule: Optical | Index | Radar
        levels, first = None, scene.bands[0]
        if _kind(scene) == "optical":
            rule = yield from Optical.learn(scene, self.units == "raw")
        elif _kind(scene) == "index":
            values = yield from scene_histogram(scene)
            if max(abs(values.quantile(share) * first.scale + first.offset) for share in (0.05, 0.95)) > 1:
                raise TilestreamError(
                    f"The {first.role} of {scene.name} is not from -1 to 1. Give its --band-scale and --band-offset."
                )
            rule = Index(threshold=self.threshold or 0)
        else:
            units: Any = {"auto": first.quantity or None, "db": "dB"}.get(self.units, self.units)
            unconfirmed = self.sensor != "radar" and not self._radar_units and first.role not in RADAR
            rule = yield from radar.measure_speckle(scene, units, self.blur, unconfirmed)
            rule, levels = yield from radar.find_threshold(rule, scene, self.threshold, keep)
        roles = [band.role for band in scene.bands]
        return WaterModel(step=self, rule=rule, roles=roles, counts=_are_counts(scene)), levels


def _kind(scene: Scene) -> str:
    """The rule that suits the bands that `choose_bands` chose."""
    if scene.has("green") and len(scene.bands) > 1:
        return "optical"
    return "index" if scene.bands[0].role in WATER_INDICES else "radar"


def _are_counts(scene: Scene) -> bool:
    return scene.raster.dtype.kind != "f" and scene.bands[0].scale == 1


class WaterModel(Model):
    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {
        *("pixel_size", "shore", "keep_clouds", "dem", "min_area", "min_land"),
        *("polygons", "coastline", "min_length", "max_vertices"),
    }
    later: ClassVar = frozenset({"dem"})
    in_stored_values: ClassVar = False

    step: Water
    rule: Optical | Index | Radar = Field(discriminator="kind")
    roles: list[str | None]
    """The roles of the bands that it was fitted on."""
    counts: bool
    """Whether they were digital numbers with no scale of their own, so that the rule's scale was used."""

    def select(self, scene: Scene) -> Scene:
        chosen = self.step.water_bands(scene)
        # A SAR threshold is valid only for the mean of the same polarisations.
        roles = [band.role for band in chosen.bands]
        unlike = len(roles) != len(self.roles) or (all([*roles, *self.roles]) and roles != self.roles)
        if _kind(chosen) != self.rule.kind or (self.rule.kind == "radar" and unlike):
            fitted = ", ".join(role or "a nameless band" for role in self.roles)
            raise TilestreamError(
                f"The model was fitted on {self.rule.kind} bands ({fitted}), and {scene.name} has "
                f"{describe(scene.bands)}. Choose the same with --bands, or fit it anew."
            )
        if _are_counts(chosen) != self.counts:
            raise TilestreamError(
                f"The model was fitted on {'bare counts' if self.counts else 'physical values'}, and {scene.name} is "
                "stored otherwise. Give --band-scale and --band-offset to match, or fit it anew."
            )
        return chosen

    def demand(self, scene: Scene) -> Demand:
        return self.step.masking(scene)

    def style(self, array: str) -> Style:
        return Style(cycling(WATER), ("land", "water"))

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        return self.rule.figures()

    def predict(self, scene: Scene, levels: Raster | None = None) -> Job[StepResult]:
        step, rule = self.step, self.rule
        summary = rule.summary(scene) | {"bands": [band.label or "1" for band in scene.bands]}
        relief: Callable[[Window], Surface]
        slopes, speck = scene.others["slopes"].raster if step.dem else None, 0
        if isinstance(rule, Radar):
            exact, halo = step.threshold is not None, blur_radius(rule.sigma) + sar.REACH + 1
            relief = partial(rule.relief, levels or rule.levels(scene), exact, slopes)
            speck = 0 if exact else round(20 * max(rule.sigma**2, 2))  # A few correlation areas of the blurred speckle.
        elif isinstance(rule, Optical):
            metres = summary["pixel_size"] = step.pixel_size or rule.pixel_size(scene)
            judged = OpticalScene(scene.raster, scene.bands, metres, step.shore, step.keep_clouds, slopes)
            relief, halo = partial(rule.relief, judged), optical.optical_halo(metres)
        else:
            relief, halo = partial(rule.relief, scene.raster, scene.bands, slopes), 1
        land, water = (speck if area is None else area for area in (step.min_land, step.min_area))
        mask = yield from write_water_mask(step, scene, relief, halo, WaterSieve(land, water, True, LIMITS.sure_share))
        summary |= {"water_share": mask.share, "water_area": mask.area, "min_land": land, "min_water": water}
        summary["hidden_share"] = mask.hidden_share
        if not step.polygons:
            return StepResult(self, summary, mask.tables)
        found, bodies = yield from RegionFinder(step.max_vertices).find(
            replace(scene, raster=mask.water), publish=False
        )
        return StepResult(self, summary | {"bodies": found["regions"]}, {"bodies": bodies, **mask.tables})
