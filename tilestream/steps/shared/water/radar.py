"""Water detection in SAR: units and blur from the speckle, and a threshold from cells with a bimodal histogram."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from tilestream.drawing.svg import BLUE, GREY, Chart
from tilestream.engine.passes import Job, TileResult
from tilestream.errors import TilestreamError, warn
from tilestream.joining.cells import cells_of
from tilestream.messages.guesses import guess
from tilestream.methods import sar
from tilestream.methods.blur import blur_radius
from tilestream.methods.histogram import EMPTY, Histogram, count_values, merge_histograms
from tilestream.methods.modes import find_valleys
from tilestream.methods.morphology import HIGHEST
from tilestream.methods.sar import Units
from tilestream.methods.water.cells import MAX_SIDE, Levels, agreed_levels, cell_side, split_cells
from tilestream.reading.arithmetic import physical_values
from tilestream.reading.bands import RADAR, Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.sar import SPECKLE, measure_speckle_statistics
from tilestream.steps.shared.statistics import Counts
from tilestream.steps.shared.water.mask import Surface
from tilestream.steps.shared.water.terrain import steep_in
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

CELLS = replace(SPECKLE, title="cells", halo=3 * MAX_SIDE // 4 + blur_radius(sar.MAX_SIGMA))
"""Its halo is the mean over the four sides, since a tile's cells extend beyond only two."""
USUAL = Levels(water=-22, land=-13, cells=0)
BRIGHTEST_WATER, SURE_WATER, HIGHEST_THRESHOLD = -17, -20, -15
"""These and the usual levels are in dB, for the mean of co- and cross-polarisation. Bare fields fall to -19."""
POLARISATIONS = {"vv": 3.5, "hh": 3.5, "vh": -3.5, "hv": -3.5}
"""How much brighter each is than that mean."""
SHORE, MAX_RISE = 0.58, 7
"""The threshold lies SHORE of the way from water's level to land's, and at most MAX_RISE dB above water."""


class Radar(BaseModel, frozen=True, allow_inf_nan=False):
    kind: Literal["radar"] = "radar"
    units: Units
    factor: float
    """The bands' physical values times this are in those units."""
    calibrated: bool
    sigma: float
    threshold: float = sar.FLOOR
    sure: float = sar.FLOOR
    """Both in dB. At the floor, nothing is water."""
    cells: int = 0
    histogram: Counts | None = None

    def levels(self, scene: Scene) -> Raster:
        """The blurred mean of the bands in dB, quantised as in `methods.sar`."""
        spare = 4 * scene.raster.count + 8
        return scene.raster.map(
            partial(self._levels, scene.bands), np.uint16, halo=blur_radius(self.sigma), spare=spare
        )

    def relief(self, levels: Raster, exact: bool, slopes: Raster | None, tile: Window) -> Surface:
        """An `exact` threshold, as the user's is, gives channels no leeway and asks for no sure pixels."""
        values, valid, window = levels.around(tile, sar.REACH + 1)
        if self.threshold <= sar.FLOOR or not valid.any():
            return Surface(np.ones(valid.shape, np.float32), 0, valid, window, None if exact else np.zeros_like(valid))
        if exact:
            heights, sure = values[0] - np.float32((self.threshold - sar.FLOOR) * sar.STEPS), None
        else:
            heights, sure = sar.find_water(values[0], valid, self.threshold, self.sure, self.sigma)
        steep = steep_in(slopes, window)
        return Surface(heights, 0, valid, window, sure if sure is None or steep is None else sure & ~steep).without(
            steep
        )

    def summary(self, scene: Scene) -> dict[str, Any]:
        found = self.threshold > sar.FLOOR
        rule = "cells with two modes" if self.cells else "a fixed threshold" if found else "no shore"
        summary = {"sensor": "radar", "rule": f"backscatter, with {rule}", "scale": self.scale}
        return summary | {"threshold": self.threshold if found else None, "cells": self.cells, "sigma": self.sigma}

    def figures(self) -> Iterator[Chart]:
        if self.histogram:
            cut = [self.threshold] * (self.threshold > sar.FLOOR)
            yield self.histogram.chart("backscatter, dB", cut, [BLUE] * len(cut) + [GREY])

    @property
    def scale(self) -> str:
        name = "uncalibrated " * (not self.calibrated) + ("amplitude" if self.units == "raw" else self.units)
        return name if self.factor == 1 else f"{name} = value × {self.factor:g}"

    def _levels(self, bands: tuple[Band, ...], block: Block) -> Block:
        if not block.valid.any():
            return block._replace(values=np.full((1, *block.valid.shape), HIGHEST))
        values = physical_values(block.values, bands)
        if self.units != "dB" and block.values.dtype.kind != "f":
            np.maximum(values, 0.5 * bands[0].scale, out=values)  # A digital number of 0 means less than 1.
        elif self.units != "dB":
            values[values <= 0] = sar.NOISE_POWER if self.units == "power" else sar.NOISE_POWER**0.5
        with np.errstate(all="ignore"):
            mean = sar.band_mean(sar.decibels(values, self.units))
            mean *= self.factor
        return block._replace(values=sar.smooth_levels(mean, block.valid, self.sigma)[None])


def measure_speckle(scene: Scene, units: Units | None, sigma: float | None, unconfirmed: bool) -> Job[Radar]:
    """A rule that lacks only its threshold. `unconfirmed` means that nothing has named the bands as SAR."""
    speckle, factor = (yield from measure_speckle_statistics(scene, units == "dB")), 1.0
    if unconfirmed and not speckle.looks_like_radar():
        raise TilestreamError(
            f"{scene.name} does not say what its bands are, and has neither the speckle nor the decibels of radar. "
            "Name them, as in --band-names green,nir or ndwi, or give --sensor radar. For one infrared band, use "
            "`tilestream coast`."
        )
    known = units is not None
    if units is None:
        units, factor = speckle.units(POLARISATIONS.get(scene.bands[0].role or "", 0) < 0)
        if units == "dB" and speckle.values.quantile(0.5) > 0:
            speckle = yield from measure_speckle_statistics(scene, logarithmic=True)
    sigma = speckle.sigma(factor if units in ("dB", "power") else 2) if sigma is None else sigma
    counts = units != "dB" and scene.raster.dtype.kind != "f" and not scene.bands[0].scaled
    rule = Radar(
        units=units, factor=factor, calibrated=not counts and speckle.is_calibrated(units, factor), sigma=sigma
    )
    if unconfirmed:
        guess(f"{scene.name} is taken as radar. Settle it with --sensor radar, or name its bands with --band-names.")
    if not known:
        guess(f"The backscatter of {scene.name} is taken as {rule.scale}. Settle it with --units.")
    return rule


def find_threshold(rule: Radar, scene: Scene, given: float | None, keep: bool) -> Job[tuple[Radar, Raster]]:
    """The complete rule, and the scene's levels. With `keep` those are stored, so they are computed only once."""
    levels, side, calibrated = rule.levels(scene), cell_side(rule.sigma), rule.calibrated
    work, arrays = partial(_cells, levels, side, calibrated, keep), {"levels": Layer(np.uint16)} if keep else {}
    outcome = yield CELLS.doing(work, _merge, arrays)
    cells, counted = outcome.summary
    values = counted.values / sar.STEPS + sar.FLOOR
    whole = Histogram(values, values, counted.counts)
    shift = _shift(scene, whole) if calibrated else np.inf
    found = agreed_levels(cells, BRIGHTEST_WATER + shift)
    if found is None and calibrated:
        found = _levels_with_no_shore(whole.quantile(0.5), shift)
    learnt: dict[str, Any] = {"histogram": Counts.of(whole)}
    if given is not None:
        learnt |= {"threshold": given, "sure": given}
    elif found:
        threshold = min(found.water + min(SHORE * (found.land - found.water), MAX_RISE), HIGHEST_THRESHOLD + shift)
        threshold = _limited_to_valley(threshold, found.water, whole, rule.sigma)
        sure = min(found.water + 1, SURE_WATER + shift, threshold - 2)
        learnt |= {"threshold": round(threshold, 2), "sure": sure, "cells": found.cells}
    else:
        warn(
            f"{scene.name} shows no shore, and without calibration nothing tells a sea from a plain. It is taken as "
            f"all land. If that is wrong, give --threshold; half its pixels lie below {whole.quantile(0.5):.1f} dB."
        )
    return rule.model_copy(update=learnt), outcome.arrays["levels"] if keep else levels


def _limited_to_valley(threshold: float, water: float, whole: Histogram, sigma: float) -> float:
    """Where water is common enough to make a mode of the whole scene, what lies past the valley above it is land."""
    valleys = find_valleys(whole, patch=max(4 * np.pi * sigma**2, 1))
    banks = [one.bottom.max() for one in valleys if one.below < water + 2 and one.above > threshold]
    return float(min([threshold, *banks]))


def _levels_with_no_shore(middle: float, shift: float) -> Levels:
    """A scene of one class is sea if it is as dark as sea. Otherwise it is land, however dry, and water is darker."""
    if middle > USUAL.water + 1 + shift:
        shift = min(shift, middle - USUAL.land)
    return Levels(USUAL.water + shift, USUAL.land + shift, 0)


def _shift(scene: Scene, whole: Histogram) -> float:
    """How much brighter the bands' mean is than the mean of co- and cross-polarisation."""
    if all(band.role in RADAR for band in scene.bands):
        return float(np.mean([POLARISATIONS[band.role or ""] for band in scene.bands]))
    if len(scene.bands) > 1 or whole.quantile(0.9) < -18:
        return 0
    role = "vv" if whole.quantile(0.9) > -11 else "vh"
    guess(f"The polarisation of {scene.name} is taken as {role}, from its land. Settle it with --band-names.")
    return POLARISATIONS[role]


def _cells(levels: Raster, side: int, calibrated: bool, keep: bool, tile: Window) -> TileResult:
    cells = cells_of(tile, side)
    # A shore that runs along the edges of one set of cells runs through the middle of the other.
    sets = cells, cells.shifted(side // 2, side // 2)
    block = levels.read(tile._replace(bottom=sets[1].bottom, right=sets[1].right).overlap(levels.frame))
    own = block.crop(tile)
    if not block.valid.any():
        return TileResult({"levels": own.values} if keep else {}, (EMPTY, EMPTY))
    first, second = (split_cells(block.values[0][one.inside(block.window)], side, calibrated) for one in sets)
    found = merge_histograms(first, second)
    return TileResult({"levels": own.values} if keep else {}, (found, count_values(own.values, own.valid)))


def _merge(first: tuple[Histogram, ...], second: tuple[Histogram, ...]) -> tuple[Histogram, ...]:
    return tuple(map(merge_histograms, first, second))
