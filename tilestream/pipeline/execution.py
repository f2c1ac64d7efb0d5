"""One run of a pipeline, from an open scene to a finished output."""

from __future__ import annotations

import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tilestream.errors import StoppedError, TilestreamError, redacted
from tilestream.io import store
from tilestream.io.destination import Destination
from tilestream.io.fingerprint import fingerprint
from tilestream.io.georeference import needs_vrt, vrt
from tilestream.io.handles import reading_within
from tilestream.io.sources import as_scene, warn_of_collar
from tilestream.io.vectors import COPIES, write_layer
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request
from tilestream.pipeline.schedule import Schedule, array_names, table_names
from tilestream.steps.base import Findings
from tilestream.steps.inputs import Input
from tilestream.tiling.chunks import ChunkedArray
from tilestream.tiling.engine import Engine
from tilestream.tiling.folder import Claim, Folder
from tilestream.tiling.options import Resources, acquire
from tilestream.tiling.passes import Job
from tilestream.tiling.plan import Plan
from tilestream.tiling.schedulers import Scheduler
from tilestream.tiling.staging import stage
from tilestream.version import __version__


def foresee(request: Request) -> dict[str, Any]:
    """The passes, tiles and memory of a job, with no pixel read and nothing written."""
    schedule = _schedule(request)
    with acquire(request.options) as resources:
        plan = schedule.plan(resources)
    return {**_figures(plan), "passes": schedule.passes(plan), "plan": plan.facts()}


def execute(request: Request, resources: Resources | None = None) -> dict[str, Any]:
    """Do a job, and return the output's record with how the run went."""
    started, schedule = time.monotonic(), _schedule(request)
    if request.output is None:
        raise TilestreamError("Name the output with -o OUT.zarr.")
    run = Run(schedule, Destination(request.output, request.options.overwrite), request.options)
    run.check()
    with nullcontext(resources) if resources else acquire(request.options) as workers:
        plan = schedule.plan(workers)
        with run.destination.locked():
            run.check()  # Another run may have finished in the meantime.
            plan = run.take_up(plan, workers)
            record, titles = run.attempt(plan, workers.scheduler(plan))
    how = {**_figures(plan), "passes": titles, "seconds": time.monotonic() - started}
    return {"output": run.destination.store.url, **record, "run": how}


def _schedule(request: Request) -> Schedule:
    if request.source is None:
        raise TilestreamError("Name the scene to read.")
    return Schedule.of(request.stages, as_scene(request.source, request.options))


def _figures(plan: Plan) -> dict[str, Any]:
    return {
        "tile": plan.tiling.tile,
        "tiles": len(plan.tiling),
        "workers": plan.workers,
        "projected_bytes": plan.projected,
    }


@dataclass
class Run:
    schedule: Schedule
    destination: Destination
    options: RunOptions
    arrays: dict[str, ChunkedArray] = field(default_factory=dict)

    def check(self) -> None:
        origins = [*self.schedule.scene.origins, *(origin for feed in self.schedule.inputs for origin in feed.origins)]
        self.destination.check(origins, self._suffixes())

    def take_up(self, plan: Plan, resources: Resources) -> Plan:
        """Begin the output or, if this job left it unfinished, carry on in the tiles that it used."""
        job = self._identity()
        state = self.destination.unfinished(job)
        if state is None:
            self.destination.begin(job, plan.tiling.tile)
            return plan
        if self.options.progress:
            print(f"Resuming {self.destination.name}.", file=sys.stderr)
        return self.schedule.plan(resources, tuple(state["tile"]))

    def attempt(self, plan: Plan, scheduler: Scheduler) -> tuple[store.Record, list[str]]:
        """Finish the output, and give its record and the titles of the passes that it took."""
        claim = Claim(self.destination.work)
        claim.stake()
        with reading_within(plan.cache_bytes, scheduler) as guard:
            engine = Engine(plan.tiling, scheduler, claim, guard, resumable=True, progress=self.options.progress)
            try:
                scheduler.check(claim)
                return self._complete(engine, plan), engine.titles
            except TilestreamError as error:
                raise self._tidied(error, claim) from None

    def _identity(self) -> dict[str, Any]:
        """All that decides the result, by the name under which a difference is reported."""
        inputs = self.schedule.inputs
        parameters = [(feed.step.kind, feed.stage.model_dump(mode="json")) for feed in inputs]
        return {
            "input": [
                fingerprint(one) for one in (self.schedule.scene, *(feed.outside_mask for feed in inputs)) if one
            ],
            "parameters": redacted([parameters, self.options.recorded(), self.options.zarr_format]),
            "version of tilestream": __version__,
        }

    def _complete(self, engine: Engine, plan: Plan) -> store.Record:
        inputs = self.schedule.inputs
        lit = [feed.scene for feed in inputs if feed.step.source is None and not feed.step.categorical]
        if lit and self.options.nodata is None:
            warn_of_collar(lit[0])
        if plan.staging:
            readers = {n: feed for n, feed in enumerate(inputs) if feed.step.source is None}
            staged = engine.run_together(
                {f"staging/{n}": stage(one.scene.raster, plan.staging) for n, one in readers.items()}
            )
            inputs = [feed.staged(staged[f"staging/{n}"]) if n in readers else feed for n, feed in enumerate(inputs)]
        findings: dict[str, Findings] = {}
        for wave in self.schedule.waves:
            findings |= engine.run_together({f"steps/{n}": self._publishing(inputs[n]) for n in wave})
        return self._finish([findings[f"steps/{n}"] for n in range(len(inputs))], engine.claim)

    def _tidied(self, error: TilestreamError, claim: Claim) -> TilestreamError:
        """Remove what a failed run leaves that is of no use to the next."""
        if not claim.held():
            return error
        (claim.folder / "staging").remove()
        if isinstance(error, StoppedError) and (claim.folder / "steps").exists():
            return StoppedError(f"{error} Finished tiles are kept: the same command carries on from them.")
        self.destination.abandon()
        return error

    def _publishing(self, feed: Input) -> Job[Findings]:
        """The step's job, with its published arrays sent to the store."""
        job = feed.stage.perform(feed.resolve(self.arrays))
        outcome: Any = None
        while True:
            try:
                task = job.send(outcome)
            except StopIteration as stop:
                return stop.value
            if task.publish:
                homes = {name: self.destination.site / feed.step.renamed(name) for name in task.arrays}
                task = replace(task, homes=homes, encoding=store.encoding(self.options.zarr_format))
            outcome = yield task
            if task.publish:
                self.arrays |= {feed.step.renamed(name): array for name, array in outcome.arrays.items()}

    def _suffixes(self) -> list[str]:
        """Those of the files that will stand beside the store."""
        steps = [feed.step for feed in self.schedule.inputs]
        tables = [name for step in steps for name in table_names(step)]
        suffixes = [".gpkg"] * bool(tables) + [f".{name}.{form}" for name in tables for form in self.options.vectors]
        if needs_vrt(self.schedule.scene.grid):
            suffixes += [f".{name}.vrt" for step in steps for name in array_names(step)]
        return suffixes

    def _finish(self, findings: list[Findings], claim: Claim) -> store.Record:
        scene, destination = self.schedule.scene, self.destination
        drafts = Folder.temporary(self.options.scratch) if destination.store.remote else destination.work / "sidecars"
        drafts.remove()
        drafts.put("made", b"")
        files = {suffix: Path(drafts.url, f"draft{suffix}") for suffix in self._suffixes()}
        record = {
            "software": f"tilestream {__version__}",
            "scene": {"name": scene.name, "shape": scene.grid.shape, "bands": [band.label for band in scene.bands]},
            "reading": self.options.recorded(),
            "steps": [self._entry(found, files) for found in findings],
            "sidecars": list(files),
        }
        record = redacted(record)
        if needs_vrt(scene.grid):
            for name, array in self.arrays.items():
                drafts.put(f"draft.{name}.vrt", vrt(f"{destination.name}/{name}", array.layer, scene.grid).encode())
        claim.check()
        destination.commit(store.metadata(self.arrays, scene.grid, record, self.options.zarr_format), files)
        return record

    def _entry(self, findings: Findings, files: dict[str, Path]) -> dict[str, Any]:
        """Write a step's tables, and give its part of the record."""
        step, rows = findings.model.step, {}
        for own, table in findings.tables.items():
            name = step.renamed(own)
            rows[name] = write_layer(files[".gpkg"], name, table, self.schedule.scene.grid)
            for form in self.options.vectors:
                COPIES[form](files[".gpkg"], name, files[f".{name}.{form}"])
        return {
            "kind": step.kind,
            "parameters": step.model_dump(mode="json"),
            "arrays": array_names(step),
            "tables": rows,
            "summary": dict(findings.summary),
            "model": findings.model.document(),
        }
