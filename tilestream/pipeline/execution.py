"""One run of a pipeline, from an open scene to a finished output."""

from __future__ import annotations

import json
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tilestream.errors import StoppedError, TilestreamError, redact
from tilestream.io import store
from tilestream.io.destination import Destination
from tilestream.io.fingerprint import fingerprint
from tilestream.io.georeference import needs_vrt, vrt
from tilestream.io.handles import reading_within
from tilestream.io.reading import Reading
from tilestream.io.sources import as_scene, warn_of_collar
from tilestream.io.vectors import COPIES, write_layer
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request
from tilestream.pipeline.schedule import Schedule, array_names, table_names
from tilestream.steps.base import Findings
from tilestream.steps.inputs import Input
from tilestream.tiling.chunks import ChunkedArray
from tilestream.tiling.engine import Claim, Engine
from tilestream.tiling.folder import Folder
from tilestream.tiling.options import acquire
from tilestream.tiling.passes import Job
from tilestream.tiling.plan import Plan
from tilestream.tiling.staging import stage
from tilestream.version import __version__


def execute(request: Request) -> dict[str, Any]:
    """Do a job, and return the output's record with how the run went."""
    started, options = time.monotonic(), request.options
    if request.source is None or request.output is None:
        raise TilestreamError(
            "Name the scene to read." if request.source is None else "Name the output with -o OUT.zarr."
        )
    schedule = Schedule.of(request.stages, as_scene(request.source, options))
    run = Run(schedule, Destination(request.output, options.overwrite), options)
    run.check()
    with acquire(options) as resources:
        plan = run.schedule.plan(resources)
        with run.destination.locked():
            run.check()
            job = run.identity()
            if state := run.destination.unfinished(job):
                plan = run.schedule.plan(resources, tuple(state["tile"]))
                if options.progress:
                    print(f"Resuming {run.destination.name}.", file=sys.stderr)
            else:
                run.destination.begin(job, plan.tiling.tile)
            claim = Claim(run.destination.work)
            claim.stake()
            with reading_within(plan.cache_bytes) as guard:
                engine = Engine(plan.tiling, resources.scheduler(plan), claim, guard, True, options.progress)
                try:
                    record = run.complete(engine, plan)
                except TilestreamError as error:
                    raise run.tidied(error, claim) from None
    how = {
        "tile": plan.tiling.tile,
        "workers": plan.workers,
        "projected_bytes": plan.projected,
        "passes": engine.titles,
    }
    return {"output": run.destination.store.url, **record, "run": how | {"seconds": time.monotonic() - started}}


@dataclass
class Run:
    schedule: Schedule
    destination: Destination
    options: RunOptions
    arrays: dict[str, ChunkedArray] = field(default_factory=dict)

    def check(self) -> None:
        origins = [*self.schedule.scene.origins, *(origin for feed in self.schedule.inputs for origin in feed.origins)]
        self.destination.check(origins, self._suffixes())

    def identity(self) -> dict[str, Any]:
        """All that decides the result, by the name under which a difference is reported."""
        inputs = self.schedule.inputs
        reading = self.options.model_dump(include={*Reading.model_fields, "zarr_format"})
        parameters = [(feed.step.kind, feed.stage.model_dump(mode="json")) for feed in inputs]
        return {
            "input": [
                fingerprint(one) for one in (self.schedule.scene, *(feed.outside_mask for feed in inputs)) if one
            ],
            "parameters": redact(json.dumps([parameters, reading])),
            "version of tilestream": __version__,
        }

    def complete(self, engine: Engine, plan: Plan) -> store.Record:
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

    def tidied(self, error: TilestreamError, claim: Claim) -> TilestreamError:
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
            "reading": self.options.model_dump(mode="json", include=set(Reading.model_fields), exclude_defaults=True),
            "steps": [self._entry(found, files) for found in findings],
            "sidecars": list(files),
        }
        record = json.loads(redact(json.dumps(record)))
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
