"""What all steps and their fitted models share.

Users call `Step.fit`, `Model.apply`, `Model.save` and `load_model`. The other methods are called by the engine.
"""

from __future__ import annotations

import errno
import json
import os
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, TypeVar, Unpack

from pydantic import ConfigDict, Field, ValidationError, field_validator

from tilestream.drawing.colours import Style
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, redacted
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.messages.wording import brief
from tilestream.options.keywords import FitKeywords
from tilestream.options.signatures import Presented, accepts
from tilestream.reading.options import BandChoice, Mask
from tilestream.reading.scene import Scene
from tilestream.steps import STEPS, named_step, step_class
from tilestream.steps.shared import standalone
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.calibration import StoredAs
from tilestream.steps.shared.inputs import Input
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Raster
from tilestream.writing.destination import locate
from tilestream.writing.vectors import Table

if TYPE_CHECKING:
    from tilestream.steps.shared.layers import Layers

MODEL_VERSION = 1


@dataclass(frozen=True)
class StepResult:
    """What a step returns, in addition to the arrays that it published."""

    model: Model
    summary: Mapping[str, Any]
    """A few plain JSON values for people to read, the same at any tile size."""
    tables: Mapping[str, Table] = field(default_factory=dict)


Fitted = TypeVar("Fitted", covariant=True)


class _Learner(Protocol[Fitted]):
    """Tells a type checker which model a step's `fit` returns."""

    def learn(self, scene: Scene) -> Job[Fitted]: ...


class Step(BandChoice):
    """A method with its parameters."""

    offered: ClassVar = ("fit",)
    categorical: ClassVar[bool] = False
    """Whether it reads labels rather than brightness, so that a palette's indices are kept and zero is a value."""
    takes_bands: ClassVar[bool] = True
    """Whether a choice of bands that is made for a whole pipeline goes to it."""
    sees_outside: ClassVar[bool] = False
    """Whether it needs the pixels outside `within`, which otherwise are never read."""
    shows_scene: ClassVar[bool] = False
    """Whether its array is the imagery itself, so that the report needs no picture of the scene under it."""
    takes_dates: ClassVar[bool] = False
    """Whether it can take a series of dates, which it finds in `Scene.series`."""
    compared_as: ClassVar[Literal["classes", "mask", "clusters", "objects", "edges"]] = "classes"
    """How `evaluate` compares its arrays with a reference."""
    locations: ClassVar[frozenset[str]] = frozenset()
    """The parameters that name its auxiliary inputs. Their paths in a config are relative to that file."""

    source: str | None = Field(default=None, description="In a pipeline, an earlier step's array to read as the scene.")
    within: Mask | None = Field(
        default=None,
        description="Mask by an earlier step's array, a vector file or a raster file. Use only where it is not 0, or "
        "has certain values, as in classes=2,3.",
    )
    name: str | None = Field(default=None, description="Another name for the step's array and table.")

    @field_validator("name")
    @classmethod
    def _is_a_word(cls, name: str | None) -> str | None:
        if name is not None and not (name.isidentifier() and name[0].isalpha() and len(name) <= 64):
            raise ValueError(f"should be a letter and then up to 63 letters, digits or underscores, not {name!r:.70}")
        return name

    @accepts(standalone.FitOptions)
    def fit(self: _Learner[Fitted], scene: Any, **options: Unpack[FitKeywords]) -> Fitted:
        """Stream a scene and return the fitted model. It takes the input and running options of `Pipeline.run`."""
        return standalone.fit(self, scene, dict(options))

    def input(self, scene: Scene, earlier: Collection[str] = ()) -> Input:
        """What it reads of a scene, or of the arrays that earlier steps make."""
        return Input.of(self, self.select, scene, earlier)

    @property
    def kind(self) -> str:
        """Its command. A user's subclass has that of the step which it extends."""
        return next(name for one in reversed(type(self).__mro__) if (name := one.__name__.lower()) in STEPS)

    def in_pixels(self, grid: Grid) -> Self:
        """A copy with lengths and areas in pixels at the grid's centre. The methods below are called on this copy."""
        return self.converted(Ruler(grid).pixels)

    @abstractmethod
    def array_names(self) -> tuple[str, ...]:
        """The arrays that it publishes, the main one first."""

    def table_names(self) -> tuple[str, ...]:
        return ()

    def renamed(self, own: str) -> str:
        """What one of its arrays or tables is called in the output."""
        if self.name is None:
            return own
        return self.name if own == self.array_names()[0] else f"{self.name}_{own}"

    def select(self, scene: Scene) -> Scene:
        """The bands that the method works on. The methods below are given this scene."""
        return scene.single(self.band) if self.bands is None else scene.subset(self.bands).single()

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        """The earlier arrays and other scenes that it reads too. It finds them in `Scene.others`, by these keys."""
        return {}

    def confine(self, scene: Scene, inside: Raster) -> Scene:
        """Apply `within`. By default what lies outside is nodata."""
        return scene.where(inside, "within")

    @abstractmethod
    def demand(self, scene: Scene) -> Demand: ...

    @abstractmethod
    def learn(self, scene: Scene) -> Job[Model]: ...

    def perform(self, scene: Scene) -> Job[StepResult]:
        """Learn and predict. A step overrides this to reuse in the prediction what the learning computed."""
        model = yield from self.learn(scene)
        return (yield from model.predict(scene))


class Model(Presented):
    """A fitted step. It is small, saves as JSON, and applies to any scene with the same bands."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    offered: ClassVar = ("apply", "save")
    adjustable: ClassVar[frozenset[str]] = frozenset({"band", "bands", "source", "within", "name"})
    """The step's parameters that may be changed when a saved model is used."""
    later: ClassVar[frozenset[str]] = frozenset()
    """Fields of the model or its step that the first release would refuse. They are saved only if they are used."""
    in_stored_values: ClassVar[bool] = True
    """Whether what it has learnt is in the stored values of imagery, and so holds only for the same scale."""

    step: Step
    stored_as: StoredAs | None = None

    @accepts(standalone.FitOptions)
    def apply(self, scene: Any, *, masked: bool = False, **options: Unpack[FitKeywords]) -> Layers:
        """The step's arrays for a scene, or for each date of a time series, as a lazy Dataset.

        `masked` gives NaN for nodata. For one scene, the passes that join tiles across seams run immediately.
        """
        from tilestream.steps.shared.applying import apply

        return apply(self, scene, dict(options), masked)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `load_model`."""
        file = locate(path)
        file.parent.put(file.name, json.dumps(self.document()).encode())
        file.flush()

    def with_step(self, step: Step) -> Self:
        return self.model_copy(update={"step": step})

    def fitted_on(self, scene: Scene) -> Self:
        """With a record of how that scene stores its values, so that others can be converted."""
        wanted = self.in_stored_values and not self.step.categorical
        return self.model_copy(update={"stored_as": StoredAs.of(scene)}) if wanted else self

    def as_fitted(self, scene: Scene) -> Scene:
        return self.stored_as.converted(scene) if self.stored_as else scene

    def in_pixels(self, grid: Grid) -> Self:
        return self.with_step(self.step.in_pixels(grid))

    def document(self) -> dict[str, Any]:
        fields = self.model_dump(mode="json", by_alias=True)
        for owner, own in ((self, fields), (self.step, fields["step"])):
            for key in (self.later | {"stored_as"}) & own.keys():
                if own[key] == type(owner).model_fields[key].default:
                    del own[key]
        return redacted({"format_version": MODEL_VERSION, "kind": self.step.kind, **fields})

    def __repr__(self) -> str:
        """The step, and those fitted values that are short."""
        names = [*type(self).model_fields, *(name for name in dir(type(self)) if name not in self.offered)]
        found = [f"{name}={brief(value)}" for name in names if _is_brief(value := getattr(self, name))]
        return f"<{type(self).__name__} of {'; '.join([repr(self.step), *found[:4]])}>"

    def input(self, scene: Scene, earlier: Collection[str] = ()) -> Input:
        return Input.of(self.step, self._select_as_fitted, scene, earlier)

    def _select_as_fitted(self, scene: Scene) -> Scene:
        return self.as_fitted(self.select(scene))

    def select(self, scene: Scene) -> Scene:
        """The bands of a scene that match those that the model was fitted on."""
        return self.step.select(scene)

    def demand(self, scene: Scene) -> Demand:
        return self.step.demand(scene)

    @abstractmethod
    def predict(self, scene: Scene) -> Job[StepResult]:
        """Publish the step's arrays, in exactly one pass."""

    def perform(self, scene: Scene) -> Job[StepResult]:
        return self.predict(scene)

    def style(self, array: str) -> Style:
        """The colours and the names of the labels of one of its arrays."""
        return Style()

    def legends(self, layers: Mapping[str, Layer]) -> dict[str, Any]:
        """For a result's record: the legend of each array whose classes have names."""
        found = {self.step.renamed(own): self.style(own).legend(layer) for own, layer in layers.items()}
        return {name: one.model_dump(mode="json") for name, one in found.items() if one and one.names}

    def figures(self, summary: Mapping[str, Any]) -> Iterable[Chart]:
        return ()


def _is_brief(value: Any) -> bool:
    values = value if isinstance(value, list | tuple) else [value]
    return 0 < len(values) < 8 and all(isinstance(one, str | int | float) for one in values) and len(brief(value)) < 60


def step_of(stage: Step | Model) -> Step:
    return stage.step if isinstance(stage, Model) else stage


def load_model(path: str | os.PathLike[str]) -> Any:
    """Load a model that `save` wrote."""
    try:
        if (content := (file := locate(path)).parent.get(file.name)) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")
        model = parse_model(json.loads(content))
        named_step(model.step.kind)
        return model
    except OSError as error:
        raise TilestreamError(f"Cannot read the model {path}: {error.strerror}.") from None
    except TilestreamError as error:
        raise TilestreamError(f"Cannot use the model {path}. {error.message}") from None
    except (ValueError, RecursionError):
        raise TilestreamError(f"{path} is no tilestream model: it is not JSON.") from None


def parse_model(document: Any) -> Model:
    if not isinstance(document, dict) or not isinstance(document.get("format_version"), int) or "kind" not in document:
        raise TilestreamError("It is no tilestream model.")
    if document["format_version"] > MODEL_VERSION:
        raise TilestreamError(f"It has format version {document['format_version']}. Upgrade tilestream to read it.")
    fields = {key: value for key, value in document.items() if key not in ("format_version", "kind")}
    try:
        return step_class(str(document["kind"]), "Model").model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        raise TilestreamError(f"It is damaged at '{'.'.join(map(str, fault['loc']))}': {fault['msg']}.") from None
