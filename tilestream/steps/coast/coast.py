"""A water mask and a coastline, from a threshold that the scene's strips vote for."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tilestream.drawing.colours import WATER, Style, cycling
from tilestream.drawing.svg import BLUE, GREY, Chart
from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.geo.ruler import Ruler
from tilestream.messages.guesses import guess
from tilestream.methods.coast import bilevel
from tilestream.methods.coast.waterline import Cover, Evidence, is_constant
from tilestream.methods.histogram import Histogram
from tilestream.methods.modes import even_counts
from tilestream.methods.water.limits import LIMITS
from tilestream.options.measures import Area, GroundLength, Length
from tilestream.reading.bands import RGB, Band
from tilestream.reading.scene import INDICES, Scene
from tilestream.steps.coast.bands import INFRARED, choose_bands, with_mndwi
from tilestream.steps.coast.charts import vote_charts
from tilestream.steps.coast.indices import nameless_index, sign_threshold
from tilestream.steps.coast.relief import Relief, relief_halo
from tilestream.steps.coast.strips import Strips, Vote, strip_histograms, strips_pass
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.sar import in_decibels, is_linear_radar
from tilestream.steps.shared.statistics import Counts, no_valid_pixel
from tilestream.steps.shared.water.bands import WATER_INDICES, with_likely_roles
from tilestream.steps.shared.water.mask import mask_demand, write_water_mask
from tilestream.steps.shared.water.optical import stated_pixel_size
from tilestream.steps.shared.water.sieve import WaterSieve

SHIP_SQUARE_METRES = 100_000
"""Four times the deck of the largest ship, which leaves room for its wake and the blur."""
SURF_PIXELS = 20
"""The most by which MNDWI may move a shore landward, and how far it may with no CRS."""
_BRIGHT_WATER = re.compile(r"m?ndwi|nd\s*[(:](?!\s*(nir|swir)).*")


class Coast(Step):
    """Separate water from land, and trace the coastline between them."""

    compared_as: ClassVar = "mask"

    method: Literal["ifpa", "otsu", "mean", "kapur"] = Field(
        default="ifpa", description="How the threshold is found: by the strips' vote, or by a classic rule."
    )
    threshold: float | None = Field(default=None, description="A threshold of your own, in the band's stored values.")
    water: Literal["auto", "dark", "bright"] = Field(
        default="auto", description="How water looks in the band. auto is bright in a water index, and otherwise dark."
    )
    blur: Length[float] = Field(
        default=2, ge=0, le=50, serialization_alias="sigma", description="The sigma of the Gaussian blur."
    )
    strips: int = Field(default=15, ge=1, le=256, description="The number of horizontal strips that vote.")
    candidates: int = Field(default=11, ge=2, le=1000, description="The number of thresholds that they vote on.")
    trim: float = Field(
        default=0.01, ge=0, lt=0.5, description="The share of a strip's pixels at each end that its range ignores."
    )
    valley: bool = Field(
        default=True,
        description="Move the ifpa threshold into a valley of the histogram, and find no coast if there is one mode.",
    )
    shore: float = Field(
        default=0.5,
        gt=0,
        lt=1,
        description="Where in the valley, from 0 at water's level to 1 at land's. Lower values count mud as land.",
    )
    min_land: Area | None = Field(
        default=None,
        description="Smaller land, such as a ship, becomes water. By default 10 ha and at least 250 pixels, "
        "or 2000 pixels with no CRS, but at most 2% of the scene.",
    )
    min_area: Area | None = Field(
        default=None,
        serialization_alias="min_water",
        description="Smaller water becomes land. By default 100 pixels, but at most 2% of the scene.",
    )
    keep_clouds: bool = Field(default=False, description="Also classify pixels that are marked as cloud or shadow.")
    lakes: bool = Field(default=True, description="Keep water that reaches neither the scene's edge nor nodata.")
    coastline: bool = Field(default=True, description="Write the coastline, as well as the mask.")
    min_length: GroundLength[float] = Field(
        default=0, ge=0, description="Leave out shorter lines. A bare number is in metres, if there is a CRS."
    )
    max_vertices: int = Field(
        default=500_000, ge=16, description="A line with more is written in parts that share its id, to bound memory."
    )

    def _halo(self, scene: Scene) -> int:
        return relief_halo(self.blur, _surf_pixels(scene))

    @property
    def _smooth(self) -> bool:
        """Whether the blur makes it unlikely that a quarter of the pixels lie on a shore."""
        return self.blur >= 1

    def array_names(self) -> tuple[str, ...]:
        return ("water",)

    def table_names(self) -> tuple[str, ...]:
        return ("coastline",) if self.coastline else ()

    @property
    def _automatic(self) -> bool:
        """Whether it is free to improve on the user's threshold and on the paper's procedure."""
        return self.threshold is None and self.valley

    def select(self, scene: Scene) -> Scene:
        self._check_use()
        return self.coast_bands(scene)

    def coast_bands(self, scene: Scene, role: str | None = None, surf: bool = False) -> Scene:
        """A fitted model asks for the `role` that it was fitted on, and with `surf` for MNDWI too."""
        scene = scene if self.keep_clouds else scene.without_clouds()
        if self.band is not None:
            return scene.single(self.band)
        if role is None or len(scene.bands) == 1:
            return choose_bands(scene.subset(self.bands), self._automatic)
        scene = scene if self.bands is None else scene.subset(self.bands)
        scene = scene if role == "grey" else with_likely_roles(scene)
        if len(scene.bands) == 1 or not (surf and (scene.has("mndwi") or scene.has(*INDICES["mndwi"]))):
            return scene.single(role if len(scene.bands) > 1 else None)
        return with_mndwi(scene.single(role), scene)

    def _check_use(self) -> None:
        if self.threshold is None and self.method == "ifpa":
            return
        cause = f"--method {self.method}" if self.threshold is None else "--threshold"
        for key in ("strips", "candidates", *["method"] * (self.threshold is not None)):
            if getattr(self, key) != Coast.model_fields[key].default:
                raise TilestreamError(f"--{key} has no effect with {cause}. Leave one out.")

    def demand(self, scene: Scene) -> Demand:
        voting = [Demand([strips_pass(self.blur, self.strips)])] * (self.threshold is None) * len(scene.bands)
        return Demand.in_turn([*voting, mask_demand(self, scene, self._halo(scene), self._smooth)])

    def learn(self, scene: Scene) -> Job[CoastModel]:
        first = scene.subset([1])
        if self.band is None and first.bands[0].role in ("grey", *RGB):
            warn(
                f"{scene.name} is read in visible light, in which muddy water can pass for land. If it has an "
                "infrared band, choose that with --band, or name the bands with --band-names."
            )
        if self.threshold is not None:
            if self.water == "auto" and not first.bands[0].role and abs(self.threshold) < 1:
                guess(f"The water of {scene.name} is taken to lie below the threshold. In NDWI, give --water bright.")
            return CoastModel(
                step=self, role=first.bands[0].role, water=self._water_tone(first), threshold=self.threshold
            )
        model, index = yield from self._vote(first)
        if model.all and index and model.water == "bright" and self.valley:
            model = yield from _checked_by_sign(model, scene)
        if model.all:
            warn(f"{scene.name} shows no coast: it seems to be all {model.all}. If that is wrong, give --threshold.")
        # A band of unknown kind may have speckle, which only the whole blur calms.
        sharp = self._automatic and not model.all and (index or model.role in (*WATER_INDICES, *INFRARED))
        model = model.model_copy(update={"sharp": bool(sharp and self.blur)})
        if sharp and len(scene.bands) > 1 and model.role == first.bands[0].role and self.method == "ifpa":
            short_wave, _ = yield from self._vote(scene.subset([2]))
            return model.model_copy(update={"surf_threshold": short_wave.threshold})
        return model

    def _water_tone(self, scene: Scene) -> Literal["dark", "bright"]:
        if self.water != "auto":
            return self.water
        return "bright" if _BRIGHT_WATER.fullmatch(scene.bands[0].role or "") else "dark"

    def _vote(self, scene: Scene) -> Job[tuple[CoastModel, bool]]:
        """The model that one band's histograms give, and whether the band is an index."""
        strips = yield from strip_histograms(scene.raster, self.blur, self.strips)
        if not strips.histograms:
            raise no_valid_pixel(scene)
        known: dict[str, Any] = {"step": self, "role": scene.bands[0].role}
        if self.method == "ifpa" and self.valley and (yield from is_linear_radar(scene, strips.whole)):
            scene, known["decibels"] = in_decibels(scene), True
            strips = yield from strip_histograms(scene.raster, self.blur, self.strips)
        elif role := nameless_index(scene, strips.whole):
            scene = replace(scene, bands=(Band(role, role),))
            if self.water == "auto":
                tone = self._water_tone(scene)
                guess(f"{scene.name} is taken as {role.upper()}, in which water is {tone}. Settle it with --water.")
        known["water"] = self._water_tone(scene)
        sign = -1 if known["water"] == "bright" else 1
        counts, edges = even_counts(strips.whole, 128)
        known["histogram"] = Counts(low=edges[0], high=edges[-1], counts=np.rint(counts).astype(int).tolist())
        strips = strips.negated() if sign < 0 else strips
        vote = Vote.of(strips, self.strips, self.candidates, self.trim, sign) if self.method == "ifpa" else None
        level = self._level(scene, strips, sign * vote.threshold if vote else None)
        if isinstance(level, str):
            known["all"] = level
        else:
            known["threshold"] = 10 ** (sign * level / 10) if "decibels" in known else sign * level + 0.0
        return CoastModel(**known, vote=vote), _is_index(scene, strips.whole)

    def _level(self, scene: Scene, strips: Strips, fused: float | None) -> float | Cover:
        """The threshold on a scale where water is dark, or the scene's only cover."""
        whole = strips.whole
        index, calm = _is_index(scene, whole), strips.calm / whole.total
        evidence = Evidence(whole, self.blur, index, calm, _dark(scene, whole), index and scene.has("mndwi"))
        if is_constant(whole) or (fused is not None and self.valley):
            return evidence.settle(fused or 0, self.shore)
        return getattr(bilevel, self.method)(whole) if fused is None else fused

    def min_areas(self, scene: Scene) -> tuple[int, int]:
        """The minimum areas of land and of water, in pixels."""
        limit = scene.raster.frame.pixels // 50
        ship = max(Ruler(scene.grid).pixels(SHIP_SQUARE_METRES), 250) if scene.grid.crs else 2000
        return (
            round(min(ship, limit)) if self.min_land is None else self.min_land,
            min(100, limit) if self.min_area is None else self.min_area,
        )


def _checked_by_sign(model: CoastModel, indices: Scene) -> Job[CoastModel]:
    """If the histogram has one mode, check the index's sign: rare or varied water makes no mode of its own."""
    asked = list(enumerate(indices.bands, 1))
    # MNDWI, which is second, shows muddy water best.
    for number, band in asked[::-1] if model.all == "land" else asked:
        verdict = yield from sign_threshold(indices.subset([number]), model.all or "land")
        if verdict == model.all == "land":
            continue
        found: dict[str, Any] = {"role": band.role} | ({"vote": None, "histogram": None} if number > 1 else {})
        if isinstance(verdict, str):
            return model.model_copy(update=found | {"all": verdict})
        guess(
            f"The histogram of {indices.name} has no valley, so its {band.role or 'index'} is cut at {verdict:g}. "
            "Settle it with --threshold. `tilestream water` finds rivers and ponds that the blur would lose."
        )
        return model.model_copy(update=found | {"all": None, "threshold": verdict})
    return model


def _surf_pixels(scene: Scene) -> int:
    """The width of surf, for a scene with MNDWI as its second band."""
    if len(scene.bands) == 1:
        return 0
    metres = stated_pixel_size(scene)
    return min(math.ceil(2 * LIMITS.broad_metres / metres), SURF_PIXELS) if metres else SURF_PIXELS


def _is_index(scene: Scene, histogram: Histogram) -> bool:
    """Whether the band is an index on its natural scale, and not stretched for storage."""
    return scene.bands[0].role in INDICES and max(abs(histogram.quantile(share)) for share in (0.05, 0.95)) <= 1


def _dark(scene: Scene, histogram: Histogram) -> float:
    """A level that only water stays below: a reflectance of 6%, or a fifth of an 8-bit picture's range."""
    band, dtype = scene.bands[0], scene.raster.dtype
    if histogram.lows[0] < -1:
        return -math.inf
    if dtype == np.uint8:
        return 50
    return (0.06 - band.offset) / band.scale if band.scale else -math.inf


class CoastModel(Model):
    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {
        *("keep_clouds", "min_land", "min_area", "lakes", "coastline", "min_length", "max_vertices")
    }
    later: ClassVar = frozenset({"decibels", "sharp", "surf_threshold", "keep_clouds"})

    step: Coast
    role: str | None
    """What the band was, where that is known."""
    water: Literal["dark", "bright"]
    threshold: float | None = Field(default=None, allow_inf_nan=False)
    all: Cover | None = None
    """In place of a threshold: the only class of a scene that has no coast."""
    vote: Vote | None = None
    histogram: Counts | None = None
    """The histogram of the blurred band."""
    decibels: bool = False
    """Whether the band is blurred in decibels, as the vote and the histogram then are. The threshold is not."""
    sharp: bool = False
    """Whether a less blurred band places the line."""
    surf_threshold: float | None = Field(default=None, allow_inf_nan=False)
    """If that band is MNDWI while NDWI finds the water, its own threshold."""

    @model_validator(mode="after")
    def _has_one_answer(self) -> Self:
        if (self.threshold is None) == (self.all is None):
            raise ValueError("it needs either threshold or all")
        return self

    def select(self, scene: Scene) -> Scene:
        return self.step.coast_bands(scene, self.role, self.surf_threshold is not None)

    def demand(self, scene: Scene) -> Demand:
        return mask_demand(self.step, scene, self.step._halo(scene), self.step._smooth)

    def style(self, array: str) -> Style:
        return Style(cycling(WATER), ("land", "water"))

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        cut = [] if self.threshold is None else [self._cut(self.threshold)]
        band = summary["band"] + ", dB" * self.decibels
        if self.histogram:
            dark_is_water = self.water == "dark" if cut else self.all == "water"
            yield self.histogram.chart(band, cut, [BLUE, GREY] if dark_is_water else [GREY, BLUE])
        if self.vote:
            yield from vote_charts(self.vote, band, cut)

    def predict(self, scene: Scene) -> Job[StepResult]:
        step, sign = self.step, -1 if self.water == "bright" else 1
        surf = self.surf_threshold if len(scene.bands) > 1 else None
        scene = scene.single(self.role) if len(scene.bands) > 1 and surf is None else scene
        scene = in_decibels(scene) if self.decibels else scene
        level = math.inf if self.all == "water" else -math.inf
        if self.threshold is not None:
            level = sign * self._cut(self.threshold)
        sieve = WaterSieve(*step.min_areas(scene), step.lakes)
        relief = Relief(scene.raster, step.blur, sign, level, self.sharp, surf, _surf_pixels(scene))
        mask = yield from write_water_mask(step, scene, relief, step._halo(scene), sieve, step._smooth)
        if not mask.share and not self.all and step.threshold is None and step.lakes and step.min_area is None:
            warn(f"No water in {scene.name} outlasts the blur and the sieve. `tilestream water` finds smaller bodies.")
        summary: dict[str, Any] = {"band": scene.bands[0].label or "1", "water": self.water, "method": step.method}
        summary |= {"threshold": self.threshold, "water_share": mask.share}
        summary |= {"min_land": sieve.min_land, "min_water": sieve.min_water}
        summary |= {} if surf is None else {"mndwi_threshold": surf}
        if self.vote:
            summary |= {"fused": self.vote.threshold, "intervals": self.vote.intervals, "votes": self.vote.votes}
        return StepResult(self, summary, mask.tables)

    def _cut(self, threshold: float) -> float:
        return 10 * math.log10(threshold) if self.decibels else threshold
