"""A map in the user's own legend, from a few examples."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from tilestream.drawing.colours import Style, css, distinct
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job, Pass
from tilestream.engine.plan import MB, Demand
from tilestream.errors import TilestreamError, listing, suggestion, warn
from tilestream.joining.ordering import SORTING_BYTES
from tilestream.joining.seams import seam_bytes
from tilestream.methods.classify.features import CONTEXTS, MAX_AXES, Calibration, SpectralAxes
from tilestream.methods.classify.forest import MAX_TREES, DecisionTree, Forest
from tilestream.methods.classify.training import require_trainer, shortest, train
from tilestream.options.parameters import Paired
from tilestream.reading.legend import Legend
from tilestream.reading.options import Mask
from tilestream.reading.scene import Scene
from tilestream.reading.vectors.masks import open_zones
from tilestream.reading.vectors.rasterize import Rasterized
from tilestream.steps.classify.examples import (
    PATCHES,
    Examples,
    FeatureExamples,
    RasterExamples,
    by_code,
    class_field,
    open_examples,
    require_codes,
)
from tilestream.steps.classify.gathering import Gatherer, Sample, gathering_pass
from tilestream.steps.classify.predicting import NO_CLASS, SEGMENT_CLASSES, Classifier, classifying_pass
from tilestream.steps.classify.validation import (
    FittedClass,
    accuracy_of,
    class_accuracies,
    confusion_chart,
    losses,
    warn_of_weak_classes,
)
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.classes import ClassName, Colour, Label, as_css, printable
from tilestream.steps.shared.feature_classes import FeatureClasses, name_key, read_field
from tilestream.steps.shared.fitted_bands import KnownBand, require_same_bands
from tilestream.steps.shared.inputs import Input
from tilestream.steps.shared.statistics import no_valid_pixel
from tilestream.writing.vectors import WRITER_BYTES, Table

TRAINING_BYTES = 130 * MB
"""For scikit-learn and its trees."""
MAX_CLASSES = NO_CLASS - 1
Context = Literal["none", "near", "wide"]


class Classify(Step):
    """Map your own classes from a few examples of each, and test the map on examples that are held out."""

    locations: ClassVar = frozenset({"examples", "segments"})

    examples: Mask = Field(
        kw_only=False,
        description="Points, lines or polygons in any CRS (FILE:LAYER or CSV), or a raster of codes with 0 for none.",
    )
    examples_crs: str | None = Field(
        default=None, description="The CRS of vector examples, in place of the file's own."
    )
    field: str | None = Field(default=None, description="The field that holds each example's class, as text or a code.")
    names: Annotated[dict[Label, ClassName], Paired] = Field(
        default={}, description="Each code with its name, such as 10=forest,20=water. Text takes its codes from this."
    )
    colours: Annotated[dict[int | str, Colour], Paired] = Field(
        default={}, description="Colours by name or by code, such as forest=darkgreen,20=#1f77c8."
    )
    name_field: str | None = Field(default=None, description="A field that holds the name of each example's code.")
    colour_field: str | None = Field(default=None, description="A field that holds the colour of each example's class.")
    context: Literal["auto"] | Context = Field(
        default="auto",
        description="How far the trees see around a pixel: none, near (5 pixels) or wide (24). auto takes whichever "
        "does best on held-out examples.",
    )
    trees: int = Field(default=50, ge=1, le=MAX_TREES, description="The number of trees.")
    segments: Mask | None = Field(
        default=None,
        description="Give each segment the class of most of its pixels: an earlier step's array, a raster of ids, or "
        "a vector file of parcels.",
    )

    def array_names(self) -> tuple[str, ...]:
        return ("classified", "confidence")

    def table_names(self) -> tuple[str, ...]:
        return ("classified",)

    def select(self, scene: Scene) -> Scene:
        return scene.subset(self.bands) if self.band is None else scene.single(self.band)

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        """A model has no more use for the examples, and leaves them out."""
        examples = partial(open_examples, crs=self.examples_crs)
        sources: dict[str, Any] = {"examples": (self.examples, examples), "segments": (self.segments, open_zones)}
        return {
            key: AuxiliaryInput(key, source, rasterize=opener) for key, (source, opener) in sources.items() if source
        }

    @property
    def contexts(self) -> list[str]:
        return list(CONTEXTS) if self.context == "auto" else [self.context]

    def demand(self, scene: Scene) -> Demand:
        bands, sigmas, drawn = len(scene.bands), CONTEXTS[self.contexts[-1]], scene.others["examples"].form == "vector"
        features = (2 * min(bands, MAX_AXES) + 1) * (len(sigmas) + 1)
        learning = Demand(
            [PATCHES] * (not drawn) + [gathering_pass(bands, sigmas)],
            solve_bytes=TRAINING_BYTES + drawn * WRITER_BYTES + 50 * bands**2,
            joining_bytes=0 if drawn else seam_bytes(scene.grid.shape, 3),
            advice="choose fewer --bands" if bands > 20 else "",
        )
        task = classifying_pass(scene.raster, features, MAX_CLASSES, sigmas, bool(self.segments))
        return Demand.in_turn([learning, _applying(task, bool(self.segments))])

    def learn(self, scene: Scene) -> Job[ClassifyModel]:
        require_trainer()
        examples, given = yield from self._examples(scene.others["examples"])
        bands, sigmas = [KnownBand.of(band) for band in scene.bands], CONTEXTS[self.contexts[-1]]
        sample, counted, placed = yield from Gatherer(scene.raster, _calibration(bands, scene), examples, sigmas).run()
        counts = examples.summary(counted)
        offered = examples.classes.codes if isinstance(examples, FeatureExamples) else placed
        legend = self._legend(np.unique(offered[np.isfinite(offered)]).astype(int).tolist(), given)
        sample = _usable(sample, legend, losses(counts))
        codes, labels = np.unique(sample.draw.codes, return_inverse=True)
        trained = train(sample.measures, labels, sample.draw.owners, self.contexts, self.trees)
        classes = [
            FittedClass(
                code=code,
                name=legend.names[code],
                colour=legend.colours[code],
                features=len(np.unique(sample.draw.owners[labels == index])),
                pixels=int(np.count_nonzero(labels == index)),
                held_out=trained.confusion[index].tolist(),
            )
            for index, code in enumerate(codes.tolist())
        ]
        warn_of_weak_classes(classes, examples.unit)
        places = trained.axes.of_examples(sample.measures, 0)
        return ClassifyModel(
            step=self,
            bands=bands,
            classes=classes,
            named=legend.chosen,
            examples=counts,
            context=trained.context,  # type: ignore[arg-type]
            centre=shortest(trained.axes.centre),
            axes=shortest(trained.axes.weights),
            ranges=shortest(np.column_stack([places.min(axis=1), places.max(axis=1)])),
            forest=trained.trees,
        )

    def perform(self, scene: Scene) -> Job[StepResult]:
        model = yield from self.learn(scene)
        return (yield from model.predict(scene, fitted_here=True))

    def _examples(self, source: Scene) -> Job[tuple[Examples, Legend]]:
        """The examples, and the names and colours that come with them."""
        if not isinstance(source.raster, Rasterized):
            if self.field or self.name_field or self.colour_field:
                raise TilestreamError(f"{source.name} is a raster, so it has no fields. Name its codes with --names.")
            palette = {} if source.palette is None else dict(enumerate(map(css, source.palette)))
            return (yield from RasterExamples.find(source)), source.legend or Legend(colours=palette)
        features = source.raster.features
        field = self.field or class_field(features)
        classes = FeatureClasses.read(features, field, self.names, max(self.names, default=0) + 1)
        require_codes(classes.codes, f"The field {field}")

        def described(field: str | None, check: Any) -> dict[int, str]:
            return dict(by_code(classes, read_field(features, field)[1], field, check)) if field else {}

        names = by_code(classes, list(map(classes.names.get, classes.codes.tolist())), field, printable)
        names = dict(names) | described(self.name_field, printable)
        legend = Legend(names=names, colours=described(self.colour_field, as_css), chosen=bool(names))
        return FeatureExamples(source.raster, classes), legend

    def _legend(self, codes: list[int], given: Legend) -> Legend:
        """A name and a colour for each code. The step's parameters come before what the examples say."""
        if len(codes) > MAX_CLASSES:
            raise TilestreamError(
                f"The examples have {len(codes):,} classes, and the limit is {MAX_CLASSES}. Check --field."
            )
        names = {code: self.names.get(code) or given.names.get(code) or str(code) for code in codes}
        usual = map(css, distinct(np.arange(len(codes)) + 1))
        colours = {code: given.colours.get(code, colour) for code, colour in zip(codes, usual, strict=True)}
        known = self.names | names
        keys = {str(code): code for code in known} | {name_key(name): code for code, name in known.items()}
        for key, colour in self.colours.items():
            if name_key(str(key)) not in keys:
                raise TilestreamError(f"colours: there is no class '{key}'. {suggestion(str(key), names.values())}")
            colours[keys[name_key(str(key))]] = colour
        return Legend(names=names, colours=colours, chosen=given.chosen or bool(self.names))


class ClassifyModel(Model):
    model_config = ConfigDict(allow_inf_nan=False)

    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {"segments"}
    in_stored_values: ClassVar = False

    step: Classify
    bands: list[KnownBand] = Field(min_length=1)
    classes: list[FittedClass] = Field(min_length=2, max_length=MAX_CLASSES)
    named: bool
    """Whether the user gave the classes names."""
    examples: dict[str, int]
    """How many were given, and how many of them could not be used."""
    context: Context
    centre: list[float]
    axes: list[list[float]] = Field(min_length=1, max_length=2 * MAX_AXES)
    """A pixel's place on an axis is the sum of these weights times its bands' roots, less the centre."""
    ranges: list[tuple[float, float]]
    """Of the examples, on each axis."""
    forest: list[DecisionTree] = Field(min_length=1, max_length=MAX_TREES)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if {len(self.centre), *map(len, self.axes)} != {len(self.bands)} or len(self.ranges) != len(self.axes):
            raise ValueError("each axis must have a range, and a weight for each band")
        if {len({one.code for one in self.classes}), *(len(one.held_out) for one in self.classes)} != {
            len(self.classes)
        }:
            raise ValueError("each class must have a code of its own, and a held-out count for each class")
        features = self._axes().count(len(CONTEXTS[self.context]))
        for number, tree in enumerate(self.forest):
            if not tree.fits(features, len(self.classes)):
                raise ValueError(f"tree {number} is not whole, or names a feature or a class that the model lacks")
        return self

    def input(self, scene: Scene, earlier: Collection[str] = ()) -> Input:
        return Input.of(self.step.model_copy(update={"examples": None}), self.select, scene, earlier)

    def select(self, scene: Scene) -> Scene:
        require_same_bands(self.bands, chosen := self.step.select(scene))
        return chosen

    def demand(self, scene: Scene) -> Demand:
        return _applying(self._classifying(scene), bool(self.step.segments))

    def style(self, array: str) -> Style:
        if array == "confidence":
            return Style()
        names, colours = ({one.code: getattr(one, key) for one in self.classes} for key in ("name", "colour"))
        return Style.of(Legend(names=names, colours=colours, chosen=self.named))

    def figures(self, summary: Mapping[str, Any]) -> Iterable[Chart]:
        return confusion_chart(self.classes)

    def predict(self, scene: Scene, fitted_here: bool = False) -> Job[StepResult]:
        codes, task = np.array([one.code for one in self.classes]), self._classifying(scene)
        classifier = Classifier(
            scene.raster,
            scene.grid,
            _calibration(self.bands, scene),
            self._axes(),
            np.array(self.ranges),
            CONTEXTS[self.context],
            Forest.of(self.forest, len(codes)),
            codes,
        )
        segments = scene.others.get("segments")
        totals = yield from (classifier.by_segment(task, segments) if segments else classifier.by_pixel(task))
        if not totals.pixels.any():
            error = no_valid_pixel(scene)
            raise type(error)(f"{error.message} Or none lies in a segment.") if segments else error
        if not fitted_here and 2 * totals.probes[1] > totals.probes[0]:
            warn(f"Most of {scene.name} is unlike the model's examples. Check its units, or fit it anew.")
        names = [one.name for one in self.classes]
        summary = {"classes": len(codes), "labels": codes.tolist(), "names": names, "pixels": totals.pixels.tolist()}
        scores = accuracy_of(self.classes).items()
        summary |= {f"held_out_{key}" + "_where_fitted" * (not fitted_here): score for key, score in scores}
        summary |= {"context": self.context, "examples": self.examples}
        rows = {
            "id": codes,
            "name": np.array(names, object),
            "colour": np.array([one.colour for one in self.classes], object),
            "pixels": totals.pixels,
            "area": totals.areas(scene.grid),
            "examples": np.array([one.features for one in self.classes]),
            "example_pixels": np.array([one.pixels for one in self.classes]),
            **class_accuracies(self.classes),
        }
        table = Table({key: str if one.dtype == object else one.dtype for key, one in rows.items()}, lambda: [rows])
        return StepResult(self, summary, {"classified": table})

    def _axes(self) -> SpectralAxes:
        return SpectralAxes(np.array(self.centre, np.float32), np.array(self.axes, np.float32))

    def _classifying(self, scene: Scene) -> Pass:
        sigmas, by_segment = CONTEXTS[self.context], bool(self.step.segments)
        return classifying_pass(scene.raster, self._axes().count(len(sigmas)), len(self.classes), sigmas, by_segment)


def _applying(task: Pass, by_segment: bool) -> Demand:
    demand = Demand([task], solve_bytes=20 * MB, side=1024)
    return replace(demand, passes=[task, SEGMENT_CLASSES], joining_bytes=2 * SORTING_BYTES) if by_segment else demand


def _calibration(fitted: Sequence[KnownBand], scene: Scene) -> Calibration:
    pairs = [own.calibration_for(band) for own, band in zip(fitted, scene.bands, strict=True)]
    return Calibration(*np.array(pairs, float).T)


def _usable(sample: Sample | None, legend: Legend, lost: str) -> Sample:
    """Say which examples and classes are left out, and refuse fewer than two classes."""
    used = set(sample.draw.codes.tolist()) if sample else set()
    if sample is None or len(used) < 2:
        found = f"only {legend.names[min(used)]} has" if used else "none has"
        raise TilestreamError(f"Two classes or more need an example on a valid pixel, and {found} one. {lost}".strip())
    if missing := [name for code, name in legend.names.items() if code not in used]:
        lost += f" No example is left of {listing(missing)}, so the map lacks {'them' if missing[1:] else 'it'}."
    if lost:
        warn(lost.strip())
    return sample
