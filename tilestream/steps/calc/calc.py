"""Band maths over the scene, earlier steps' arrays and other scenes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from tilestream.drawing.colours import Style
from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, suggestion, warn
from tilestream.options.parameters import Paired
from tilestream.reading.expressions.calculation import WORKING_BYTES, Calculation
from tilestream.reading.expressions.grammar import Name, parse
from tilestream.reading.expressions.operations import CONSTANTS
from tilestream.reading.expressions.terms import Program, spelled_out
from tilestream.reading.options import Mask
from tilestream.reading.scene import Scene
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.steps.shared.computed_values import (
    MASK_STYLE,
    Stored,
    ValueSummary,
    as_stored,
    check_for_collar,
    layer_of,
)
from tilestream.steps.shared.inputs import Input
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

OWN = ""
"""The key of the step's own scene among the expression's sources."""


@dataclass(frozen=True, eq=False)
class _Operands(Scene):
    """The bands that the expression takes from one of its sources, and what its names mean in terms of them."""

    programs: Mapping[Name, Program] = field(default_factory=dict)
    inside: Raster | None = None


class Calc(Step):
    """Compute an expression at each pixel, such as "(nir - red) / (nir + red)" or "ndwi > 0 and nir < 0.1"."""

    categorical: ClassVar[bool] = True
    sees_outside: ClassVar[bool] = True
    takes_bands: ClassVar[bool] = False
    locations: ClassVar = frozenset({"others"})

    expression: str = Field(
        kw_only=False,
        description="Arithmetic over bands, indices, earlier steps' arrays and other scenes. A test gives a mask.",
    )
    others: Annotated[dict[str, Mask], Paired] = Field(
        default={},
        description="Other scenes by name, such as before=may.tif, which gives before.nir or before.ndvi. "
        "One date of a cube is written before=cube.nc@2024-05-01.",
    )
    dtype: Stored | None = Field(
        default=None, description="The result's type; by default bool for a test, otherwise float32. uint8 is classes."
    )

    @field_validator("expression")
    @classmethod
    def _is_well_formed(cls, expression: str) -> str:
        parse(expression)
        return expression

    @model_validator(mode="after")
    def _names_all_that_it_reads(self) -> Self:
        if self.band is not None or self.bands is not None:
            raise ValueError("The expression names its own bands. Leave out band and bands")
        used = {name.scene or name.word for name in parse(self.expression).names}
        for alias in self.others.keys() - used:
            advice = "Choose another name" if alias in CONSTANTS else f"Write {alias}.nir, or {alias} for a lone band"
            raise ValueError(f"The expression makes no use of the other scene '{alias:.60}'. {advice}")
        return self

    @property
    def _dtype(self) -> str:
        return self.dtype or ("bool" if parse(self.expression).is_mask else "float32")

    def array_names(self) -> tuple[str, ...]:
        return ("calc",)

    def input(self, scene: Scene, earlier: Collection[str] = ()) -> Input:
        sources = self._sources(earlier)
        if OWN not in sources and not any(
            AuxiliaryInput("", self.others.get(key, key)).is_among(earlier) for key in sources
        ):
            raise TilestreamError(f"The expression names no band of {scene.name}, and no earlier step's array.")
        return Input.of(self, partial(self._operands, OWN, earlier), scene, earlier)

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]:
        return {
            key: AuxiliaryInput("others", self.others.get(key, key), partial(self._operands, key, earlier), alike=True)
            for key in self._sources(earlier)
            if key != OWN
        }

    def _sources(self, earlier: Collection[str]) -> dict[str, list[Name]]:
        """The expression's names, by their source. Another scene or an earlier array shadows a band."""
        known, sources = [*self.others, *earlier], dict[str, list[Name]]()
        for name in parse(self.expression).names:
            if name.scene and name.scene not in known:
                advice = suggestion(name.scene, known) if known else "Give it with --others, as NAME=PATH."
                raise TilestreamError(f"The expression names a scene '{name.scene:.60}', and there is none. {advice}")
            sources.setdefault(name.scene or (name.word if name.word in known else OWN), []).append(name)
        return sources

    def _operands(self, source: str, earlier: Collection[str], scene: Scene) -> Scene:
        names, apart = self._sources(earlier).get(source, []), parse(self.expression).sees_nodata
        known = [*self.others, *earlier] if source == OWN else []
        picked, programs = scene.operands(names, apart, source, known)
        return _Operands(**{key: getattr(picked, key) for key in Scene.__dataclass_fields__}, programs=programs)

    def confine(self, scene: Scene, inside: Raster) -> Scene:
        """The mask goes on the result, where `fill` cannot undo it."""
        assert isinstance(scene, _Operands)
        return replace(scene, inside=inside)

    def demand(self, scene: Scene) -> Demand:
        return Demand([self.calculating(scene)])

    def calculating(self, scene: Scene) -> Pass:
        assert isinstance(scene, _Operands)
        masking = scene.inside.layout.pixel_bytes + 2 if scene.inside else 0
        result = {"bool": 8, "float32": 16}.get(self._dtype, 36)
        return Pass("calc", pixel_bytes=result + masking, task_bytes=2 * WORKING_BYTES)

    def learn(self, scene: Scene) -> Job[CalcModel]:
        yield from ()
        return CalcModel(step=self)


class CalcModel(Model):
    """There is nothing to fit, so the model is its step."""

    adjustable: ClassVar[frozenset[str]] = frozenset(Calc.model_fields)
    in_stored_values: ClassVar = False

    step: Calc

    def input(self, scene: Scene, earlier: Collection[str] = ()) -> Input:
        return self.step.input(scene, earlier)

    def style(self, array: str) -> Style:
        return MASK_STYLE if self.step._dtype == "bool" else Style()

    def predict(self, scene: Scene) -> Job[StepResult]:
        check_for_collar(scene)
        layer = layer_of(self.step._dtype, " ".join(self.step.expression.split()))
        work = partial(_calculate, self._result(scene), layer)
        outcome = yield self.step.calculating(scene).doing(work, ValueSummary.merged, {"calc": layer}, publish=True)
        if self.step._dtype == "int64" and max(-outcome.summary.minimum, outcome.summary.maximum) > 2**53:
            warn("The result goes beyond 2^53, where float64 arithmetic rounds the last digits of whole numbers.")
        return StepResult(self, {"expression": layer.description} | outcome.summary.summary(scene, layer))

    def _result(self, scene: Scene) -> Raster:
        assert isinstance(scene, _Operands)
        expression = parse(self.step.expression)
        sources = {key: one for key, one in {OWN: scene, **scene.others}.items() if isinstance(one, _Operands)}
        program = spelled_out(expression.parts, {k: v for one in sources.values() for k, v in one.programs.items()})
        dtype = "uint8" if expression.is_mask else "float32" if self.step._dtype == "float32" else "float64"
        result = Calculation(program, {key: one.raster for key, one in sources.items() if one.programs}, dtype)
        return result.where(scene.inside) if scene.inside else result


def _calculate(result: Raster, layer: Layer, tile: Window) -> TileResult:
    block = result.read(tile)
    values, totals = as_stored(block.values[0], block.valid, layer, tile)
    return TileResult({"calc": values}, totals)
