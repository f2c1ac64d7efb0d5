"""Water detection in optical scenes: finding the reflectance scale, and applying it to a tile."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel

from tilestream.drawing.svg import GREY, Chart
from tilestream.engine.passes import Job, Pass, summarise
from tilestream.geo.ruler import Ruler
from tilestream.messages.guesses import guess
from tilestream.methods.histogram import EMPTY, HISTOGRAM_BYTES
from tilestream.methods.water import shores
from tilestream.methods.water.limits import LIMITS
from tilestream.methods.water.scales import BRIGHT_LAND, BandHistograms, Calibration
from tilestream.methods.water.spectra import ROLES, Imagery, read_spectra
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import Counts, no_valid_pixel
from tilestream.steps.shared.water.mask import Surface
from tilestream.steps.shared.water.terrain import steep_in
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

_STAND_INS = {"blue": "green", "red": "green", "nir": "swir1", "swir1": "nir"}
BAND_HISTOGRAMS = Pass("histogram", task_bytes=4 * HISTOGRAM_BYTES, summary_bytes=2 * HISTOGRAM_BYTES)


class OpticalScene(NamedTuple):
    """What a task needs of a scene, and how it is to be judged."""

    raster: Raster
    bands: tuple[Band, ...]
    metres: float
    shore: float
    keep_clouds: bool = False
    slopes: Raster | None = None


class Optical(BaseModel, frozen=True, allow_inf_nan=False):
    """A band's physical value times `gain`, plus `offset`, is its reflectance: relative unless `absolute`."""

    kind: Literal["optical"] = "optical"
    gain: float
    offset: float
    absolute: bool
    balance: float
    """The visible bands are divided by this."""
    histogram: Counts | None = None
    """The histogram of the near infrared."""

    @classmethod
    def learn(cls, scene: Scene, raw: bool) -> Job[Optical]:
        if is_stated(scene) and not raw:
            return cls(**Calibration(1)._asdict())
        light = yield from summarise(BAND_HISTOGRAMS, scene.raster, partial(_light, scene.bands), BandHistograms.merged)
        if not light.nir.total:
            raise no_valid_pixel(scene)
        believed = all(band.scaled for band in scene.bands) and light.is_fractional
        found = (
            light.relative() if raw else Calibration(1) if believed else light.calibration(scene.has("nir", "swir1"))
        )
        rule = cls(**found._asdict(), histogram=Counts.of(light.nir))
        if not raw and not believed:
            guess(
                f"The values of {scene.name} are taken as {rule._scale(scene.bands[0])}. Settle it with --band-scale "
                "and --band-offset, which give reflectance from 0 to 1, or with --units raw."
            )
        return rule

    def pixel_size(self, scene: Scene) -> float:
        """In metres. With no CRS, that of the sensors that most often have such bands."""
        if stated := stated_pixel_size(scene):
            return stated
        metres = 30 if scene.has("swir1") else 10 if self.absolute else 1
        guess(f"{scene.name} has no CRS, so its pixels are taken as {metres} m wide. Settle it with --pixel-size.")
        return metres

    def relief(self, scene: OpticalScene, tile: Window) -> Surface:
        values, valid, window = scene.raster.around(tile, optical_halo(scene.metres))
        if not valid.any():
            return Surface.dry(valid, window)
        sources = np.array(_sources(scene.bands))
        scales, offsets = np.array([(band.scale, band.offset) for band in scene.bands])[sources].T
        gains = self.gain / np.array([self.balance] * 3 + [1, 1])
        _, green, red, nir, swir = sources.tolist()
        imagery = Imagery(red != green, swir != nir, self.absolute, scene.metres < LIMITS.fine_metres)
        spectra = read_spectra(values, valid, sources, scales * gains, offsets * gains + self.offset, imagery, LIMITS)
        steep = steep_in(scene.slopes, window)
        heights, sure, cloud = shores.find_water(spectra, valid, steep, imagery, scene.metres, scene.shore, LIMITS)
        if cloud is None or scene.keep_clouds:
            return Surface(heights, float(np.float32(scene.shore)), valid, window, sure)
        return Surface(heights, float(np.float32(scene.shore)), valid & ~cloud, window, sure, cloud)

    def summary(self, scene: Scene) -> dict[str, Any]:
        rule = "near and short-wave infrared" if scene.has("nir", "swir1") else "one infrared band"
        return {"sensor": "optical", "rule": f"spectra, with {rule}", "scale": self._scale(scene.bands[0])}

    def figures(self) -> Iterator[Chart]:
        if self.histogram:
            chart = self.histogram.chart("near infrared", [], [GREY])
            chart.title = "The histogram that gave the scale"
            yield chart

    def _scale(self, band: Band) -> str:
        if not self.absolute:
            return f"raw numbers, with bright land near {BRIGHT_LAND / self.gain:.3g}"
        gain, offset = band.scale * self.gain, band.offset * self.gain + self.offset
        return "reflectance" + f" = value × {gain:g}{f' {offset:+g}' * bool(offset)}" * ((gain, offset) != (1, 0))


class Index(BaseModel, frozen=True, allow_inf_nan=False):
    """A water index that the user supplies. It is positive over water."""

    kind: Literal["index"] = "index"
    threshold: float

    def relief(self, raster: Raster, bands: tuple[Band, ...], slopes: Raster | None, tile: Window) -> Surface:
        values, valid, window = raster.around(tile, 1)
        surface = Surface(-physical_values(values, bands)[0], -self.threshold, valid, window)
        return surface.without(steep_in(slopes, window))

    def summary(self, scene: Scene) -> dict[str, Any]:
        return {"sensor": "optical", "rule": "index", "scale": "from -1 to 1", "threshold": self.threshold}

    def figures(self) -> Iterator[Chart]:
        yield from ()


def is_stated(scene: Scene) -> bool:
    """Whether no histogram pass is needed: a product gives the reflectance, or a stated scale fits the dtype to it."""
    dtype = scene.raster.dtype
    most = np.iinfo(dtype.name).max if dtype.kind in "iu" else np.inf
    return all(band.scaled and (band.quantity == "reflectance" or 1 <= band.scale * most < 7) for band in scene.bands)


def stated_pixel_size(scene: Scene) -> float | None:
    return Ruler(scene.grid).pixels(1) ** -0.5 if scene.grid.crs else None


def optical_halo(metres: float) -> int:
    return shores.reach(metres, LIMITS) + 1


def _sources(bands: tuple[Band, ...]) -> list[int]:
    """The band that stands for each of `ROLES`."""
    own = [band.role for band in bands]
    return [own.index(role if role in own else _STAND_INS[role]) for role in ROLES]


def _light(bands: tuple[Band, ...], block: Block) -> BandHistograms:
    if not block.valid.any():
        return BandHistograms(*[EMPTY] * len(BandHistograms._fields))
    return BandHistograms.of(physical_values(block.values, bands), _sources(bands)[1:], block.valid)
