"""Merging and renumbering classes, and giving them names and colours."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Job, TileResult, summarise
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, listing, warn
from tilestream.methods.histogram import MAX_BINS, Histogram, count_values, merge_histograms
from tilestream.options.parameters import Paired
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import (
    HIGHEST_CLASS,
    ClassName,
    Colour,
    Label,
    class_counts,
    require_whole,
    style_of,
)
from tilestream.steps.shared.statistics import HISTOGRAM, no_valid_pixel
from tilestream.storage.chunks import Layer, label_dtype
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

RELABELLING = replace(HISTOGRAM, title="relabel", pixel_bytes=48)
GONE = -1


def _with_ranges(mapping: Any) -> Any:
    """A key such as "3-7" stands for each class from 3 to 7."""
    if not isinstance(mapping, dict):
        return mapping
    spread: dict[Any, Any] = {}
    for key, target in mapping.items():
        ends = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", str(key))
        labels: Any = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else [key]
        if not labels or (len(labels) > 1 and len(spread) + len(labels) > MAX_BINS):
            raise ValueError(f"the range {key} should rise, and ranges may span {MAX_BINS:,} classes")
        for label in labels:
            if label in spread:
                raise ValueError(f"class {label} is given twice")
            spread[label] = "nodata" if target is None else target
    return spread


Source = Annotated[int, Field(gt=-(2**63), lt=2**63)]


class Relabel(Step):
    """Merge or renumber the classes of a map, and give them the names and colours that later steps and exports show."""

    categorical: ClassVar[bool] = True

    mapping: Annotated[dict[Source, Label | Literal["nodata"]], BeforeValidator(_with_ranges), Paired] = Field(
        default={}, description="Each old class, or range of them, with its new one or nodata, such as 1=1,2-4=2."
    )
    rest: Literal["keep", "nodata"] | Label = Field(
        default="keep", description="What becomes of the classes that the mapping leaves out."
    )
    names: Annotated[dict[Label, ClassName], Paired] = Field(
        default={}, description="Names for the new classes, such as 1=forest,2=open water."
    )
    colours: Annotated[dict[Label, Colour], Paired] = Field(
        default={}, description="Their colours, such as 1=darkgreen,2=#1f77c8."
    )

    @model_validator(mode="after")
    def _describes_new_classes(self) -> Self:
        for label in sorted({*self.names, *self.colours} - self._targets):
            if self.rest != "keep" or label in self.mapping:
                raise ValueError(f"Names and colours go by the new classes, and the mapping leaves no class {label}")
        return self

    @property
    def _targets(self) -> set[int]:
        return {target for target in (*self.mapping.values(), self.rest) if isinstance(target, int)}

    def array_names(self) -> tuple[str, ...]:
        return ("relabelled",)

    def demand(self, scene: Scene) -> Demand:
        return Demand([HIGHEST_CLASS] * (self.rest == "keep") + [RELABELLING])

    def learn(self, scene: Scene) -> Job[RelabelModel]:
        yield from ()
        return RelabelModel(step=self)

    def _legend(self, old: Legend, kind: Literal["classes", "ids"]) -> Legend:
        """A class that is given no name or colour inherits those of the classes merged into it."""
        members = defaultdict(list)
        for label in sorted({*old.names, *old.colours}):
            target = self.mapping.get(label, label if self.rest == "keep" else self.rest)
            if isinstance(target, int):
                members[target].append(label)
        colours = {
            new: old.colours[first]
            for new, labels in members.items()
            if (first := new if new in labels else labels[0]) in old.colours
        }
        names = {label: str(label) for label in sorted({*members, *self._targets, *self.names, *self.colours})}
        for new, labels in members.items():
            if len(labels) <= 3 and all(label in old.names for label in labels):
                names[new] = " + ".join(old.names[label] for label in labels)
        chosen = old.chosen or bool(self.names)
        return Legend(kind=kind, names=names | self.names, colours=colours | self.colours, chosen=chosen)


class RelabelModel(Model):
    adjustable: ClassVar[frozenset[str]] = frozenset(Relabel.model_fields)

    step: Relabel
    legend: Legend | None = None

    def style(self, array: str) -> Style:
        return style_of(self.legend)

    def predict(self, scene: Scene) -> Job[StepResult]:
        step, old = self.step, scene.legend or Legend()
        table = _Table.of(step, scene.name)
        kept = 0
        if step.rest == "keep":
            kept = yield from summarise(HIGHEST_CLASS, scene.raster, table.highest, max)
        kind: Any = "ids" if step.rest == "keep" and (old.kind == "ids" or kept >= MAX_BINS - 1) else "classes"
        layer = Layer(label_dtype(max(kept, 0, *step._targets)), "class, relabelled", kind)
        paint = partial(_paint, scene.raster, table, layer)
        outcome = yield RELABELLING.doing(paint, _RelabelledCounts.merged, {"relabelled": layer}, publish=True)
        counts, used = outcome.summary
        if not counts.total:
            raise TilestreamError(f"{no_valid_pixel(scene).message} The mapping may also have left none.")
        if step.mapping and not used:
            warn(f"{scene.name} has none of the classes that the mapping names: {listing(step.mapping)}.")
        legend = step._legend(old, kind)
        return StepResult(RelabelModel(step=step, legend=legend), class_counts(counts, legend))


class _Table(NamedTuple):
    scene: str
    olds: np.ndarray
    """Sorted, and ending with a sentinel that no pixel has."""
    news: np.ndarray
    rest: int | None

    @classmethod
    def of(cls, step: Relabel, scene: str) -> _Table:
        olds = sorted(step.mapping)
        news = [GONE if step.mapping[old] == "nodata" else step.mapping[old] for old in olds]
        rest = step.rest if isinstance(step.rest, int) else GONE if step.rest == "nodata" else None
        return cls(scene, np.array([*olds, 2**63 - 1]), np.array([*news, GONE]), rest)

    def look_up(self, block: Block) -> tuple[np.ndarray, np.ndarray, bool]:
        """The new class of each label, the place of each pixel among those labels, and whether any was mapped."""
        values = block.values[0] if block.valid.all() else block.values[0][block.valid]
        require_whole(values, self.scene)
        if values.dtype.kind == "u" and values.itemsize <= 2:
            labels, places = np.arange(int(values.max(initial=0)) + 1), values
            present = np.isin(labels, count_values(values).lows)
        else:
            labels, places = np.unique(values.astype(np.int64), return_inverse=True)
            present = np.ones(len(labels), bool)
        rows = np.searchsorted(self.olds, labels)
        mapped = self.olds[rows] == labels
        if self.rest is None and (negative := labels[~mapped & (labels < 0)]).size:
            raise TilestreamError(f"{self.scene} holds {negative[0]}, and classes start at 0. Give it in --mapping.")
        news = np.where(mapped, self.news[rows], labels if self.rest is None else self.rest)
        return np.where(present, news, GONE), places, bool((mapped & present).any())

    def highest(self, block: Block) -> int:
        return int(self.look_up(block)[0].max(initial=GONE))


class _RelabelledCounts(NamedTuple):
    classes: Histogram
    used: bool

    def merged(self, other: _RelabelledCounts) -> _RelabelledCounts:
        return _RelabelledCounts(merge_histograms(self.classes, other.classes), self.used or other.used)


def _paint(raster: Raster, table: _Table, layer: Layer, tile: Window) -> TileResult:
    block = raster.read(tile)
    news, places, used = table.look_up(block)
    news = news.astype(layer.dtype)  # GONE overflows to nodata.
    canvas = np.full(tile.shape, layer.nodata, layer.dtype)
    canvas[block.valid] = news[places].reshape(-1)
    return TileResult({"relabelled": canvas}, _RelabelledCounts(count_values(canvas, canvas != layer.nodata), used))
