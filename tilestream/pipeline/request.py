"""A job as it was asked for, gathered from a config, a pipeline's defaults, and flags or arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tilestream.pipeline.options import RunOptions
from tilestream.steps.shared.base import Model, Step, step_of


@dataclass(frozen=True)
class Request:
    stages: Sequence[Step | Model]
    source: Any = None
    output: Any = None
    options: RunOptions = field(default_factory=RunOptions)

    def updated(
        self, source: Any = None, output: Any = None, band: Any = None, bands: Any = None, **options: Any
    ) -> Request:
        """The request with these values in place of its own."""
        return Request(
            self.stages if band is None and bands is None else self._with_bands(band, bands),
            self.source if source is None else source,
            self.output if output is None else output,
            RunOptions(**self.options.given() | options),
        )

    def _with_bands(self, band: Any, bands: Any) -> list[Step | Model]:
        """The choice goes to the steps that make none, or to all if each makes its own."""
        readers = {n: step_of(stage) for n, stage in enumerate(self.stages) if step_of(stage).source is None}
        readers = {n: step for n, step in readers.items() if step.takes_bands}
        chosen = [n for n, step in readers.items() if step.band is None and step.bands is None] or list(readers)
        stages = list(self.stages)
        for number in chosen:
            stages[number] = with_parameters(stages[number], band=band, bands=bands)
        return stages


def with_parameters(stage: Step | Model, /, **values: Any) -> Step | Model:
    step = step_of(stage)
    step = type(step)(**step.given() | step.spelled(values))
    return stage.with_step(step) if isinstance(stage, Model) else step
