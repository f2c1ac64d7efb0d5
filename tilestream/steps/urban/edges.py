"""The first stage of `Urban`: the ridges of a scene's gradient with their strength, and the edges among them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.seams import Border
from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.histogram import Histogram, count_values, merge_histograms
from tilestream.methods.labelling import Runs, paint
from tilestream.methods.levels import FINE_TOP, Scale
from tilestream.methods.neighbourhood import contrasts, pool
from tilestream.methods.urban.ants import COLONY_BYTES, OBJECTIVE_UNIT, ColonyRules, run_colony
from tilestream.methods.urban.ridges import (
    MAX_STRENGTH,
    MIN_THRESHOLD,
    STEEPEST,
    STRENGTHS,
    cell_splits,
    grades,
    gradient,
    local_thresholds,
    noise_slope,
    quantise,
    ridges,
    temper,
)
from tilestream.methods.urban.walls import WALL_REACH, leaf_weights, wall_weights
from tilestream.reading.bands import RGB
from tilestream.reading.scene import Scene
from tilestream.steps.shared.neighbourhood import Field, GreyLevels, with_cells
from tilestream.steps.shared.regions.components import Labelled, join_regions
from tilestream.steps.shared.statistics import HISTOGRAM, no_valid_pixel
from tilestream.storage.chunks import Layer
from tilestream.storage.records import Records
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

RIDGES = Layer(np.uint16, "the strength of a ridge, 0 off ridges; its normal in degrees, under its grade", count=2)
PHEROMONE = Layer(np.float32, "the most pheromone of any channel")
NORMALS = Layer(np.uint8, "the normal of an edge in degrees")
NO_EDGE = 254
LINKING, EDGES = Pass("linking", reads_input=False), Pass("edges", reads_input=False)


@dataclass(frozen=True)
class EdgeDetector:
    """How edge strength is measured: by the ants' pheromone or, with no `rules`, by the gradient as in Canny."""

    sigma: float
    rules: ColonyRules | None
    seed: int
    first_pheromone: float | None
    """Given if the pheromone is to be kept."""
    side: int
    """The side of the cells that local thresholds come from, or 0."""
    walls: bool

    @property
    def layers(self) -> dict[str, Layer]:
        return {"ridges": RIDGES} | ({"pheromone": PHEROMONE} if self.first_pheromone else {})

    @property
    def iterations(self) -> int:
        return self.rules.iterations if self.rules else 0

    @property
    def margin(self) -> int:
        """How far from a ridge the gradient affects it."""
        return WALL_REACH if self.walls else 1

    @property
    def halo(self) -> int:
        return blur_radius(self.sigma) + 1 + max(self.rules.reach if self.rules else 0, self.margin)

    @property
    def detecting(self) -> Pass:
        """Its halo is the mean over the four sides, since a tile's cells extend beyond only two."""
        title, pixel_bytes = ("ants", 60 + COLONY_BYTES) if self.rules else ("gradient", 60)
        return replace(
            HISTOGRAM, title=title, halo=self.halo + self.side // 2, pixel_bytes=pixel_bytes + 50 * self.walls
        )


class EdgeStrengths(NamedTuple):
    ridges: Raster
    pheromone: Raster | None
    strengths: Histogram
    """The histogram of all valid pixels, on ridges or not."""
    objective: list[float]
    """The mean expected length of an ant's step in each iteration."""
    cells: Records
    """For local thresholds: each cell's `cell_splits` and noise, on the fine scale."""


@dataclass(frozen=True)
class LocalThreshold:
    """What a ridge must reach somewhere, in quantised strength and in gradient, on the fine scale."""

    strength: Field
    gradient: Field
    steps: Field | None

    @classmethod
    def of(cls, found: EdgeStrengths, greys: GreyLevels, detector: EdgeDetector, strictness: float) -> Self:
        estimates = partial(local_thresholds, strictness=strictness), partial(_noise_limit, noise_slope(detector.sigma))
        strength, gradient = (Field(found.cells, detector.side, estimate) for estimate in estimates)
        return cls(strength, gradient, greys.steps)

    def at(self, tile: Window) -> tuple[np.ndarray, np.ndarray]:
        """The two in each pixel's own grey levels."""
        strength, gradient = self.strength.at(tile), self.gradient.at(tile)
        if self.steps:
            steps = self.steps.at(tile)
            strength /= steps
            gradient /= steps
        return np.maximum(strength, MIN_THRESHOLD * STRENGTHS, out=strength), gradient


def survey(scene: Scene, greys: GreyLevels, detector: EdgeDetector) -> Job[EdgeStrengths]:
    """Run the detector once over the scene, and keep what it finds in scratch."""
    # Bands of more than 8 bits have unknown gains, so green vegetation cannot be recognised in them.
    leafy = detector.walls and greys.fine == Scale() and tuple(band.role for band in scene.bands) == RGB
    work = partial(_survey_tile, scene.raster, greys, detector, leafy)
    outcome = yield detector.detecting.doing(work, _merge, detector.layers)
    strengths, objective = outcome.summary
    if not strengths.total:
        raise no_valid_pixel(scene)
    steps = objective / (OBJECTIVE_UNIT * strengths.total * scene.raster.count)
    return EdgeStrengths(
        outcome.arrays["ridges"], outcome.arrays.get("pheromone"), strengths, steps.tolist(), outcome.records
    )


def link_edges(ridges: Raster, threshold: float | LocalThreshold, hysteresis: float) -> Job[tuple[Raster, int]]:
    """Hysteresis: the weak ridges that lead to a strong one, however far off. Returns their `NORMALS` and number."""
    linked = yield LINKING.doing(partial(_link_tile, ridges, threshold, hysteresis), arrays={"hopeful": NORMALS})
    wholes = yield from join_regions(linked.records, 8, partial(_border, linked.records))
    work = partial(_edge_tile, linked.arrays["hopeful"], linked.records, wholes)
    outcome = yield EDGES.doing(work, np.add, {"normals": NORMALS})
    return outcome.arrays["normals"], int(outcome.summary)


class _Gradients(NamedTuple):
    """All channels combined. The slopes and vegetation weights extend the detector's margin beyond the rest."""

    slopes: np.ndarray
    leaves: np.ndarray | None
    pheromone: np.ndarray
    objective: np.ndarray


def _survey_tile(raster: Raster, greys: GreyLevels, detector: EdgeDetector, leafy: bool, tile: Window) -> TileResult:
    wanted, cells = with_cells(tile, detector.side, raster.frame)
    block = raster.around(wanted, detector.halo)
    if not block.valid[wanted.inside(block.window)].any():
        return _nothing_surveyed(block.crop(tile), cells, detector)
    rim = wanted.grown(detector.margin).overlap(block.window)
    gain = 1 / greys.steps.at(block.window) if greys.steps else None
    slopes, leaves, pheromone, objective = _explore(block, greys, gain, detector, leafy, (tile, wanted, rim))
    known, core = block.valid[rim.inside(block.window)], tile.inside(rim)
    peaks, normals = ridges(slopes, known)
    steepness = _in_levels(slopes[2], None if gain is None else gain[rim.inside(block.window)])
    strengths = quantise(detector.rules.trail(pheromone) if detector.rules else steepness[wanted.inside(rim)])

    valid, strength, peak = known[core].copy(), strengths[tile.inside(wanted)].copy(), peaks[core]
    summary = count_values(strength, valid), objective
    if detector.walls:
        weights = wall_weights(slopes, known, peaks, rim[:2])[core] * (1 if leaves is None else leaves[core])
        strength = np.minimum(strength * weights, MAX_STRENGTH).astype(np.uint16)
    facing = normals[core] | grades(steepness[core]) if detector.side else normals[core]
    arrays = {"ridges": np.stack([np.where(valid, strength * peak, np.uint16(RIDGES.nodata)), facing * peak])}
    if detector.first_pheromone:
        laid = pheromone[tile.inside(wanted)] * np.float32(detector.first_pheromone)
        arrays["pheromone"] = np.where(valid, laid, np.float32(np.nan))
    if not cells.pixels:
        return TileResult(arrays, summary)
    gains = None if gain is None else gain[cells.inside(block.window)]
    record = _measure_cells(block.crop(cells), strengths[cells.inside(wanted)], gains, greys, detector)
    return TileResult(arrays, summary, record)


def _nothing_surveyed(block: Block, cells: Window, detector: EdgeDetector) -> TileResult:
    shape, layers = block.window.shape, detector.layers
    arrays = {name: np.full((layer.count, *shape), layer.nodata, layer.dtype) for name, layer in layers.items()}
    summary = count_values(arrays["ridges"][0], block.valid), np.zeros(detector.iterations, np.int64)
    if not cells.pixels:
        return TileResult(arrays, summary)
    return TileResult(arrays, summary, np.full((3, *(-(-length // detector.side) for length in cells.shape)), np.nan))


def _explore(
    block: Block,
    greys: GreyLevels,
    gain: np.ndarray | None,
    detector: EdgeDetector,
    leafy: bool,
    windows: tuple[Window, ...],
) -> _Gradients:
    """The objective is that of the first window, the pheromone fills the second, and the slopes the third."""
    tile, wanted, near = (window.inside(block.window) for window in windows)
    rules, colours = detector.rules, []
    steepest, pheromone = np.zeros((3, *windows[2].shape), np.float32), np.zeros(windows[1].shape, np.float32)
    objective = np.zeros(detector.iterations, np.int64)
    for channel, values in enumerate(block.values):
        brightness = blur(_brightness(values, greys), block.valid, detector.sigma)
        slopes = gradient(brightness, block.valid)
        np.copyto(steepest, slopes[:, *near], where=slopes[2][near] > steepest[2] if channel else True)
        if leafy:
            colours.append(brightness[near])
        if rules:
            key = detector.seed << 8 | channel, block.window.top, block.window.left
            land = brightness, _in_levels(slopes[2], gain), block.valid
            laid, lengths = run_colony(*land, rules, key, wanted, gain, counted=tile)
            pheromone, objective = np.maximum(pheromone, laid), objective + lengths
    return _Gradients(steepest, leaf_weights(*colours) if colours else None, pheromone, objective)


def _brightness(values: np.ndarray, greys: GreyLevels) -> np.ndarray:
    if not greys.steps:
        return greys.fine.levels(values)
    # Ants magnify any change in rounding, so values keep their distance from 0 wherever float32 has room for it.
    return greys.fine.places(values, math.fmod(greys.fine.low / greys.fine.step, 2**16))


def _in_levels(magnitude: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    return magnitude if gain is None else np.minimum(magnitude * gain, STEEPEST)


def _measure_cells(
    block: Block, strengths: np.ndarray, gain: np.ndarray | None, greys: GreyLevels, detector: EdgeDetector
) -> np.ndarray:
    side = detector.side
    splits = cell_splits(strengths, block.valid, side)
    if detector.walls:
        splits[0] = temper(splits[0])
    if gain is not None:
        rows, cols = (np.minimum(np.arange(0, length, side) + side // 2, length - 1) for length in gain.shape)
        splits /= gain[np.ix_(rows, cols)]
    noise = np.minimum(contrasts(block.values, block.valid, side)[1:], FINE_TOP * greys.fine.step) / greys.fine.step
    return np.concatenate([splits, noise])


def _noise_limit(slope: float, cells: np.ndarray) -> np.ndarray:
    """Ants gather by chance even on noise, and their trail then looks like a wall. The gradient does not."""
    return slope * pool(cells[2], 3)


def _merge(first: tuple[Histogram, np.ndarray], second: tuple[Histogram, np.ndarray]) -> tuple[Histogram, np.ndarray]:
    return merge_histograms(first[0], second[0]), first[1] + second[1]


def _link_tile(ridges: Raster, threshold: float | LocalThreshold, hysteresis: float, tile: Window) -> TileResult:
    """Keep the weak ridges that lead to a strong one or to the tile's side, and record the runs of the latter."""
    block = ridges.read(tile)
    strength = block.values[0]
    if not block.valid.any():
        strong = weak = block.valid
    elif isinstance(threshold, LocalThreshold):
        limit, noise = threshold.at(tile)
        strong = (strength > limit) & (block.values[1] > grades(noise) | 255)
        weak = strength > np.multiply(limit, hysteresis, out=limit)
    else:
        strong, weak = strength > int(threshold * STRENGTHS), strength > int(hysteresis * threshold * STRENGTHS)
    found = Labelled.of(weak, block.valid, tile, sums={"strong": strong})
    places = np.full(len(found.measures["strong"]), -1, np.int32)
    places[found.on_border] = np.arange(len(found.on_border))
    hopeful = found.paint((found.measures["strong"] > 0) | (places >= 0), np.zeros(tile.shape, np.uint8))
    # Arithmetic is several times faster than an unpredictable branch.
    normals = (block.values[1].astype(np.uint8) - NO_EDGE) * hopeful + NO_EDGE + ~block.valid
    runs = found.runs._replace(regions=places[found.runs.regions])
    return TileResult({"hopeful": normals}, record=(found.border(), Runs(*(part[runs.regions >= 0] for part in runs))))


def _border(records: Records, tile: Window) -> Border:
    return records.load(tile)[0]


def _edge_tile(hopeful: Raster, records: Records, wholes: Records, tile: Window) -> TileResult:
    """Remove the ridges at the tile's sides that are connected to no strong one."""
    runs, strong = records.load(tile)[1], wholes.load(tile)["strong"]
    lost = Runs(*(part[strong[runs.regions] == 0] for part in runs))
    normals = paint(lost, np.full(len(strong), NO_EDGE), hopeful.read(tile).values[0].copy())
    return TileResult({"normals": normals}, np.count_nonzero(normals < NO_EDGE))
