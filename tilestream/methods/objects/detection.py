"""Detecting the objects of one image in memory: from its grey levels to their pixels and their measurements."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel, wide
from tilestream.methods.blur import blur, blur_radius
from tilestream.methods.labelling import Runs
from tilestream.methods.levels import COARSEST, FINE_TOP, LEVELS, TOP, Scale
from tilestream.methods.objects.attributes import SHAPE, measure
from tilestream.methods.objects.component_tree import MaxTree, Part, grow_tree, relief_of
from tilestream.methods.objects.integration import integrate
from tilestream.methods.objects.runs import runs_of
from tilestream.methods.objects.selection import SelectionRules, count_slices

SURROUNDINGS = 32
"""The width of the frame around an object's box in which the clutter is measured."""
BATCH_NODES = 4096
NODE_BYTES = 2 * SHAPE.itemsize + 100
"""Per node of a batch: its shape, those of the previous batch, and what the selection needs."""
OBJECT = np.dtype([("shape", SHAPE), ("snr", "f8"), ("level", "i2"), ("persistence", "i2"), ("dark", "?")], align=True)
"""`level` is the object's threshold, counted down from `TOP` if it is dark."""


class Image(NamedTuple):
    levels: np.ndarray
    valid: np.ndarray
    inside: np.ndarray | None = None
    """Where objects may lie, if not on every valid pixel."""
    steps: np.ndarray | None = None
    """If `levels` are places on a fine scale: how many of those make a grey level at each pixel."""

    @property
    def searched(self) -> np.ndarray:
        return self.valid if self.inside is None else self.inside

    @property
    def top(self) -> int:
        return TOP if self.steps is None else FINE_TOP

    def steps_at(self, shapes: np.ndarray) -> np.ndarray:
        """The height of a grey level in the middle of each shape's box."""
        if self.steps is None:
            return np.ones(len(shapes))
        rows, cols = shapes["top"] - 1 + shapes["rows"] // 2, shapes["left"] - 1 + shapes["cols"] // 2
        return self.steps[rows, cols].astype(float)


@dataclass(frozen=True)
class ObjectDetector:
    rules: SelectionRules
    polarities: tuple[str, ...]
    sigma: float = 0
    window: int = 1
    quorum: float = 0.5
    slices: tuple[int, ...] = ()
    """The one level at which to cut for each polarity, if objects do not get their own."""

    @property
    def reach(self) -> int:
        """How far from a pixel the image can affect the object there, all of whose versions fit `max_extent`."""
        return self.rules.max_extent + SURROUNDINGS + blur_radius(self.sigma) + (self.sigma > 0) + self.window // 2

    def curves(self, image: Image, part: Part) -> np.ndarray:
        """For each polarity, `count_slices` of the passing components whose first pixels lie in part of the image."""
        rows, cols = part
        curves = np.zeros((len(self.polarities), 2, LEVELS), np.int64)
        if not image.searched[part].any():
            return curves
        for curve, relief in zip(curves, self._reliefs(image), strict=True):
            for batch, shapes, passing in self._versions(relief, relief, image.inside, part):
                row, col = (place - 1 for place in np.divmod(shapes["first"], relief.shape[1]))
                own = (row >= rows.start) & (row < rows.stop) & (col >= cols.start) & (col < cols.stop)
                curve += count_slices(batch.nodes[passing & own])
        return curves

    def detect(self, image: Image, part: Part) -> Iterator[tuple[np.ndarray, Runs]]:
        """For each polarity, every `OBJECT` in the raster order of first pixels, and their runs, an object at a time.

        The answer is complete, and right, only for the objects that touch `part`.
        """
        if not image.searched[part].any():
            yield from [(np.empty(0, OBJECT), Runs(*np.empty((4, 0), np.int32)))] * len(self.polarities)
            return
        for number, relief in enumerate(self._reliefs(image)):
            objects, (rows, starts, stops, owners) = self._objects(number, relief, image, part)
            order = np.argsort(objects["shape"]["first"])
            yield objects.take(order), Runs(rows, starts, stops, np.argsort(order).astype(np.int32)[owners])

    def _reliefs(self, image: Image) -> Iterator[np.ndarray]:
        levels = image.levels
        if self.sigma:
            levels = blur(levels if image.steps is None else _despike(*image[:2], image.steps), image.valid, self.sigma)
        levels = Scale().levels(levels) if image.steps is None else _coarsen(levels, image.steps)
        for polarity in self.polarities:
            upright = image.top - levels if polarity == "dark" else levels
            if self.window > 1:
                upright = integrate(upright, image.valid, self.window, self.quorum)
            yield relief_of(upright, image.valid)

    def _versions(
        self, flooded: np.ndarray, relief: np.ndarray, inside: np.ndarray | None, part: Part, rise: int = 1
    ) -> Iterator[tuple[MaxTree, np.ndarray, np.ndarray]]:
        """The components of `flooded` in batches, with their shapes on `relief` and whether they pass."""
        tree = grow_tree(flooded, self.rules.min_area, self.rules.max_area, part, rise)
        outside = None if inside is None else _count_outside(tree.order, np.pad(inside, 1).reshape(-1))
        for batch in tree.batches(BATCH_NODES):
            shapes = measure(batch, relief)
            passing = self.rules.admits(shapes, relief)
            if outside is not None:
                passing &= outside[batch.nodes["start"] + batch.nodes["area"]] == outside[batch.nodes["start"]]
            yield batch, shapes, passing

    def _objects(self, number: int, relief: np.ndarray, image: Image, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """The objects of one polarity, and their `runs_of`."""
        flooded = (relief > self.slices[number]).astype(relief.dtype) if self.slices else relief
        ground = relief if image.inside is None else relief * np.pad(image.inside, 1)
        rise = int(self.rules.min_persistence * (1 if image.steps is None else float(image.steps.min())))
        kept, runs, count = [np.empty(0, OBJECT)], [np.empty((4, 0), np.int32)], 0
        for batch, shapes, passing in self._versions(flooded, relief, image.inside, part, max(rise, 1)):
            steps = image.steps_at(shapes)
            chosen, lasting = (passing, None) if self.slices else self.rules.choose(batch.nodes, shapes, passing, steps)
            which = np.flatnonzero(chosen)
            objects = np.zeros(len(which), OBJECT)
            objects["shape"] = shapes = shapes.take(which)
            objects["snr"] = _signal_to_noise(shapes, ground, steps[which], image.steps is not None)
            objects["dark"] = dark = self.polarities[number] == "dark"
            objects["level"] = self.slices[number] if self.slices else batch.nodes["height"][which] - 1
            objects["level"] -= dark * (image.top - TOP)
            objects["persistence"] = 1 if lasting is None else lasting[which]
            clear = ~(objects["snr"] < self.rules.min_snr)
            kept.append(objects.compress(clear))
            runs.append(
                runs_of(batch.order, batch.nodes["start"][which[clear]], shapes.compress(clear), relief.shape[1])
            )
            runs[-1][3] += count
            count += len(kept[-1])
        return np.concatenate(kept), np.concatenate(runs, axis=1)


@kernel
def _despike(places: np.ndarray, valid: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Keep each pixel within 255 grey levels of its neighbours, or a blur would turn an outlier into an object."""
    clipped, (rows, cols) = places.copy(), places.shape
    for row in range(rows):
        for col in range(cols):
            here, slack, beside = places[row, col], TOP * steps[row, col], abs(col - 1) % cols
            if valid[row, beside] and beside != col and abs(here - places[row, beside]) <= slack:
                continue
            low, high = np.inf, -np.inf
            for down, across in ((row - 1, col), (row, col - 1), (row, col + 1), (row + 1, col)):
                if 0 <= down < rows and 0 <= across < cols and valid[down, across]:
                    low, high = min(low, places[down, across]), max(high, places[down, across])
            if low <= high:
                clipped[row, col] = min(max(here, low - slack), high + slack)
    return clipped


@kernel
def _coarsen(places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Round each place to a multiple of the power of two nearest its step, which leaves a tree of the usual size.

    No value moves by a grey level, so each slice is still the scene's own at one threshold.
    """
    levels, bits = np.empty(places.shape, np.int16), steps.view(np.uint32)
    for row in range(places.shape[0]):
        # Adding 2 - √2 to the mantissa carries into the exponent just when the higher power is the nearer.
        units = ((bits[row] + np.uint32(0x4AFB0D)) & np.uint32(0x7F800000)).astype(np.uint32).view(np.float32)
        for col in range(units.size):
            unit = min(units[col], np.float32(COARSEST))
            levels[row, col] = np.floor(places[row, col] / unit + np.float32(0.5)) * unit
    return levels


@kernel
def _count_outside(order: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """How many pixels before each place in the flood's order lie outside."""
    outside = np.zeros(order.size + 1, np.int32)
    for place in range(order.size):
        outside[place + 1] = outside[place] + (not inside[order[place]])
    return outside


@kernel
def _signal_to_noise(shapes: np.ndarray, ground: np.ndarray, steps: np.ndarray, fine: bool) -> np.ndarray:
    """How far each shape's mean stands above its surroundings, in their standard deviations; NaN if it has none."""
    ratios = np.empty(len(shapes))
    for index in range(len(shapes)):
        count, total, squares = _surroundings(shapes[index], ground, 0, FINE_TOP + 1)
        if count and fine:  # A fine scale clips almost nothing, and a few outliers are not clutter.
            middle, reach = total // count, int(LEVELS * steps[index])
            count, total, squares = _surroundings(shapes[index], ground, max(middle - reach, 1), middle + reach)
        mean = total / count
        # Rounding hides any noise below a level or so, and a flat ground must not make the ratio infinite.
        ratios[index] = (shapes[index]["height"] - mean) / np.sqrt(
            max(squares / count - mean * mean, steps[index] ** 2)
        )
    return ratios


@kernel
def _surroundings(shape: np.void, ground: np.ndarray, low: int, high: int) -> tuple[int, int, int]:
    count = total = squares = 0
    lowest, highest = np.int16(low), np.int16(min(high, FINE_TOP + 1))
    for margin, sign in ((SURROUNDINGS, 1), (0, -1)):
        left, right = max(shape["left"] - margin, 0), min(shape["left"] + shape["cols"] + margin, ground.shape[1])
        for row in range(max(shape["top"] - margin, 0), min(shape["top"] + shape["rows"] + margin, ground.shape[0])):
            known = heights = powers = 0
            for col in range(np.uint64(left), np.uint64(right)):
                level = ground[np.uint64(row), col]
                height = np.uint16(min(max(level, lowest), highest) if level > 0 else np.int16(0))
                known, heights = known + (level > 0), heights + wide(height)
                powers += wide(np.uint32(height * height))
            count, total, squares = count + sign * known, total + sign * heights, squares + sign * powers
    return count, total, squares
