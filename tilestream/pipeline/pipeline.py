"""Steps run together on one scene, into one output."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

from tilestream.errors import TilestreamError
from tilestream.messages.guesses import noting_guesses
from tilestream.options.keywords import PipelineKeywords, RunKeywords
from tilestream.options.signatures import accepts
from tilestream.pipeline.batch import Batch, run_batch
from tilestream.pipeline.config import read_config
from tilestream.pipeline.execution import dry_run_plan, execute, scene_of
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request
from tilestream.pipeline.schedule import check_names
from tilestream.reading.options import BandChoice
from tilestream.steps.shared.base import Model, Step

if TYPE_CHECKING:
    from tilestream.pipeline.result import Result


class Pipeline:
    """Steps, or fitted models, that run on one scene. Those that do not wait for one another share their passes.

    Keyword arguments are defaults for `run`.
    """

    @accepts(BandChoice, RunOptions)
    def __init__(self, steps: Sequence[Step | Model], **defaults: Unpack[PipelineKeywords]) -> None:
        self.steps = [steps] if isinstance(steps, Step | Model) else list(steps)
        if not self.steps or not all(isinstance(step, Step | Model) for step in self.steps):
            raise TilestreamError("A pipeline takes a list of steps or models, such as [Threshold(classes=4)].")
        check_names(self.steps)
        self._request = Request(self.steps).updated(**defaults)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Pipeline:
        """Read a YAML config, or find a preset by its name."""
        request = read_config(path)
        return cls(request.stages, source=request.source, output=request.output, **request.options.given())

    @accepts(BandChoice, RunOptions)
    def run(
        self,
        source: Any = None,
        output: str | os.PathLike[str] | None = None,
        *,
        masked: bool = False,
        **options: Unpack[RunKeywords],
    ) -> Result:
        """Segment a scene into a Zarr store, or resume an unfinished one, and open the result.

        `masked` gives NaN for nodata. The other options are the command's flags, with underscores.
        """
        from tilestream.pipeline.result import opened

        request, labels = self._request.updated(source, output, **options), None
        with noting_guesses():
            if hasattr(request.source, "dims"):  # A result cannot store all xarray coordinates.
                labels = scene_of(request).labels
            return opened(execute(request)["output"], masked, labels)

    @accepts(BandChoice, RunOptions)
    def run_batch(
        self, sources: Any, folder: str | os.PathLike[str], *, refresh: bool = False, **options: Unpack[RunKeywords]
    ) -> Batch:
        """Run on each scene into `folder/NAME.zarr`, continuing after failures and skipping finished ones.

        `sources` are paths, a dict from names to scenes, or a time series (data cube), which gives a result for each
        date. A result that is out of date is reported or, with `refresh`, replaced. Each item returned has a `name`,
        `output`, `error`, `time` and `summary`, and the list's `table()` gives them all as a DataFrame.
        """
        return Batch(run_batch(self._request.updated(None, folder, **options), sources, refresh))

    @accepts(BandChoice, RunOptions)
    def plan(self, source: Any = None, output: Any = None, **options: Unpack[RunKeywords]) -> dict[str, Any]:
        """What `run` would do: its `passes`, `tile`, `tiles`, `workers` and `projected_bytes`."""
        return dry_run_plan(self._request.updated(source, output, **options))

    def __repr__(self) -> str:
        return f"Pipeline({self.steps!r})"
