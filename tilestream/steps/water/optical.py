"""Water detection in optical scenes: finding the reflectance scale, and applying it to a tile."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from tilestream.drawing.svg import GREY, Chart
from tilestream.engine.passes import Job, Pass, summarise
from tilestream.geo.ruler import Ruler
from tilestream.messages.guesses import guess
from tilestream.methods.histogram import EMPTY, HISTOGRAM_BYTES
from tilestream.methods.water import shores
from tilestream.methods.water.scales import BRIGHT_LAND, BandHistograms, Calibration
from tilestream.methods.water.spectra import ROLES, read_spectra
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.statistics import Counts, no_valid_pixel
from tilestream.steps.shared.water.mask import Surface
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

_STAND_INS = {"blue": "green", "red": "green", "nir": "swir1", "swir1": "nir"}
BAND_HISTOGRAMS = Pass("histogram", task_bytes=4 * HISTOGRAM_BYTES, summary_bytes=2 * HISTOGRAM_BYTES)
SURE_INDEX = 0.15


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
        if scene.grid.crs:
            return Ruler(scene.grid).pixels(1) ** -0.5
        metres = 30 if scene.has("swir1") else 10 if self.absolute else 1
        guess(f"{scene.name} has no CRS, so its pixels are taken as {metres} m wide. Settle it with --pixel-size.")
        return metres

    def relief(self, raster: Raster, bands: tuple[Band, ...], metres: float, shore: float, tile: Window) -> Surface:
        values, valid, window = raster.around(tile, shores.reach(metres) + 1)
        if not valid.any():
            return Surface.dry(valid, window)
        sources = np.array(_sources(bands))
        scales, offsets = np.array([(band.scale, band.offset) for band in bands])[sources].T
        gains = self.gain / np.array([self.balance] * 3 + [1, 1])
        blacks = self.absolute or metres >= shores.FINE_METRES
        spectra = read_spectra(values, valid, sources, scales * gains, offsets * gains + self.offset, blacks)
        shares, sure = shores.find_water(spectra, valid, metres, shore, sources[3] != sources[4])
        return Surface(shares, float(np.float32(shore)), valid, window, sure)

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

    def relief(self, raster: Raster, bands: tuple[Band, ...], tile: Window) -> Surface:
        block = raster.around(tile, 1)
        heights = -physical_values(block.values, bands)[0]
        return Surface(heights, -self.threshold, block.valid, block.window, heights < -self.threshold - SURE_INDEX)

    def summary(self, scene: Scene) -> dict[str, Any]:
        return {"sensor": "optical", "rule": "index", "scale": "from -1 to 1", "threshold": self.threshold}

    def figures(self) -> Iterator[Chart]:
        yield from ()


def is_stated(scene: Scene) -> bool:
    """Whether a product's metadata gives the reflectance, so that no histogram pass is needed."""
    return all(band.quantity == "reflectance" and band.scaled for band in scene.bands)


def _sources(bands: tuple[Band, ...]) -> list[int]:
    """The band that stands for each of `ROLES`."""
    own = [band.role for band in bands]
    return [own.index(role if role in own else _STAND_INS[role]) for role in ROLES]


def _light(bands: tuple[Band, ...], block: Block) -> BandHistograms:
    if not block.valid.any():
        return BandHistograms(*[EMPTY] * len(BandHistograms._fields))
    return BandHistograms.of(physical_values(block.values, bands), _sources(bands)[1:], block.valid)
