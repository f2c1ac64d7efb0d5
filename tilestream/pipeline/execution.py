"""One run of a pipeline, from an open scene to a finished output."""

import json
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from tilestream.engine.passes import Job, Pass, PassResult
from tilestream.engine.plan import Plan, release_memory
from tilestream.engine.resources import Resources, acquire
from tilestream.engine.runner import Engine
from tilestream.engine.schedulers import Scheduler
from tilestream.errors import StoppedError, TilestreamError, redacted
from tilestream.messages.guesses import noting_guesses
from tilestream.pipeline.finishing import Finisher
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.request import Request
from tilestream.pipeline.schedule import Schedule, array_names
from tilestream.reading.fingerprint import fingerprint
from tilestream.reading.gdal.handles import reading_within
from tilestream.reading.legend import Legend
from tilestream.reading.scene import Scene
from tilestream.reading.series import as_dated_scene
from tilestream.reading.sources import as_scene, warn_of_collar
from tilestream.report.previews import Overlay, Previews, encode
from tilestream.report.thumbnails import Thumbnail, scene_thumbnails, with_thumbnails
from tilestream.steps.shared.base import Model, Step, StepResult, step_of
from tilestream.steps.shared.clouds import hidden_share, marked_share, warn_if_much_is_hidden
from tilestream.storage.chunks import ChunkedArray
from tilestream.storage.completion import Record
from tilestream.storage.folder import Folder, Lease
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Tiling
from tilestream.version import __version__
from tilestream.viewing.scene_location import scene_note
from tilestream.writing import store
from tilestream.writing.destination import Destination, locate
from tilestream.writing.overviews import Pyramid, factors, with_overviews
from tilestream.writing.readback import INPUTS, Stored
from tilestream.writing.vectors import check_geojson


def dry_run_plan(request: Request) -> dict[str, Any]:
    """The passes, tiles and memory of a job, with no pixel read and nothing written."""
    schedule = _schedule(request)
    with acquire(request.options) as resources:
        plan = schedule.plan(resources, locate(request.output) if request.output else Folder("."))
    return {**_figures(plan), "passes": schedule.passes(plan), "plan": plan.facts()}


@noting_guesses()
def execute(request: Request, resources: Resources | None = None) -> dict[str, Any]:
    """Do a job, and return the output's record with how the run went."""
    started, schedule = time.monotonic(), _schedule(request)
    if request.output is None:
        raise TilestreamError("Name the output with -o OUT.zarr.")
    run = Run(schedule, Destination(request.output, request.options.overwrite), request.options, request.source)
    run.check()
    with nullcontext(resources) if resources else acquire(request.options) as workers:
        plan = schedule.plan(workers, run.destination.store)
        with run.destination.locked():
            run.check()  # Another run may have finished in the meantime.
            plan = run.begin_or_resume(plan, workers)
            record, titles = run.attempt(plan, workers.scheduler(plan))
    how = {**_figures(plan), "passes": titles, "seconds": time.monotonic() - started}
    return {"output": run.destination.result.url, **record, "run": how}


def _schedule(request: Request) -> Schedule:
    if request.source is None:
        raise TilestreamError("Name the scene to read.")
    return Schedule.of(request.stages, scene_of(request), request.options.report)


def scene_of(request: Request) -> Scene:
    """The source as a scene, which may hold a series of dates if every step can take one."""
    steps = list(map(step_of, request.stages))
    if not all(step.takes_dates for step in steps):
        return as_scene(request.source, request.options)
    return as_dated_scene(request.source, request.options, any(getattr(step, "by_date", False) for step in steps))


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
    source: Any = None
    """The scene as it was given."""
    pyramids: dict[str, Pyramid] = field(default_factory=dict)
    legends: dict[str, Legend | None] = field(default_factory=dict)
    thumbnails: dict[str, Thumbnail] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, ChunkedArray]:
        return {name: pyramid.array for name, pyramid in self.pyramids.items()}

    @property
    def finisher(self) -> Finisher:
        return Finisher(self.schedule, self.destination, self.options)

    @cached_property
    def fingerprints(self) -> list[str]:
        return [fingerprint(scene) for scene in self.schedule.read]

    def check(self) -> None:
        if "geojson" in self.options.vectors and self.schedule.tables:
            check_geojson(self.schedule.scene.grid.crs)
        self.destination.check(
            [origin for scene in self.schedule.read for origin in scene.origins], self.finisher.suffixes()
        )

    def begin_or_resume(self, plan: Plan, resources: Resources) -> Plan:
        """Begin the output or, if this job left it unfinished, resume with the same tiles."""
        job = self._identity()
        state = self.destination.unfinished(job)
        if state is None:
            self.destination.begin(job, plan.tiling.tile)
            return plan
        if self.options.progress:
            print(f"Resuming {self.destination.result.name}.", file=sys.stderr)
        return self.schedule.plan(resources, self.destination.store, tuple(state["tile"]))

    def attempt(self, plan: Plan, scheduler: Scheduler) -> tuple[Record, list[str]]:
        """Finish the output, and give its record and the titles of the passes that it took."""
        lease = Lease(self.destination.work)
        lease.acquire()
        with reading_within(plan.cache_bytes, scheduler) as guard:
            cache, progress = plan.cache.opened(lease), self.options.progress
            engine = Engine(plan.tiling, scheduler, lease, guard, resumable=True, progress=progress, cache=cache)
            try:
                scheduler.check(lease)
                record = self._complete(engine, plan)
            except TilestreamError as error:
                raise self._clean_up_after(error, lease) from error.__cause__
            finally:
                cache.close()
            self.destination.tidy(engine.clear)
        return record, engine.titles

    def _identity(self) -> dict[str, Any]:
        """Everything that determines the result, keyed by the name under which a difference is reported."""
        parameters = [(step_of(stage).kind, stage.model_dump(mode="json")) for stage in self.schedule.stages]
        return {
            "input": self.fingerprints,
            "parameters": redacted(
                [
                    parameters,
                    self.options.recorded(),
                    self.options.zarr_format,
                    self.options.report,
                    self.options.partitioned,
                ]
            ),
            "version of tilestream": __version__,
        }

    def _complete(self, engine: Engine, plan: Plan) -> Record:
        stages, inputs, backdrop = self.schedule.stages, self.schedule.inputs, self.schedule.backdrop
        imagery = [feed.scene for feed in inputs if feed.step.source is None and not feed.step.categorical]
        if imagery and self.options.nodata is None:
            threads = 1 if plan.staging else max(plan.workers, plan.cache.readers)
            warn_of_collar(replace(imagery[0], raster=engine.cache.bind(imagery[0].raster)), threads)
        cached = engine.cached(self.schedule.rasters, plan.staging)
        inputs = [feed.cached(cached) for feed in inputs]
        jobs: dict[str, Job[Any]] = (
            {"preview": scene_thumbnails(cached[backdrop.raster], self.schedule.finder)} if backdrop else {}
        )
        found: dict[str, Any] = {}
        for wave in self.schedule.waves:
            arrays = {name: engine.cache.bind(array) for name, array in self.arrays.items()}
            for n in wave:
                scene = inputs[n].resolve(arrays, self.legends)
                jobs[f"steps/{n}"] = self._publishing(stages[n], scene, engine)
                if inputs[n].cloud_marks and scene.clear:
                    jobs[f"clouds/{n}"] = marked_share(scene.clear)
            found |= engine.run_together(jobs)
            jobs = {}
        findings = self._with_hidden_shares(found)
        release_memory()
        previews = partial(self._previews, found.get("preview"))
        notes = {INPUTS: json.dumps(self.fingerprints).encode(), **scene_note(self.source, self.options)}
        return self.finisher.finish(findings, self.pyramids, previews, engine, notes)

    def _with_hidden_shares(self, found: dict[str, Any]) -> list[StepResult]:
        """The steps' results. One that reads an earlier array lacks the ground that is hidden in that array."""
        results, shares = [], dict[str, float]()
        for n, (stage, feed) in enumerate(zip(self.schedule.stages, self.schedule.inputs, strict=True)):
            result = found[f"steps/{n}"]
            share = max(
                [hidden_share(found.get(f"clouds/{n}", 0.0), result.summary), *map(shares.__getitem__, feed.needs)]
            )
            shares |= dict.fromkeys(array_names(stage), share)
            results.append(replace(result, summary={**result.summary, "hidden_share": share}))
        warn_if_much_is_hidden(max(shares.values(), default=0), self.schedule.scene.name)
        return results

    def _publishing(self, stage: Step | Model, scene: Scene, engine: Engine) -> Job[StepResult]:
        """The step's job, with its published arrays sent to the store."""
        job = stage.in_pixels(scene.grid).perform(scene)
        outcome: Any = None
        while True:
            try:
                task = job.send(outcome)
            except StopIteration as stop:
                self._keep_legends(stop.value.model)
                model = stop.value.model.with_step(step_of(stage))
                return replace(stop.value, model=model.fitted_on(scene) if isinstance(stage, Step) else model)
            outcome = (yield from self._publish(task, step_of(stage), engine.tiling)) if task.publish else (yield task)

    def _keep_legends(self, model: Model) -> None:
        for own in model.step.array_names():
            name = model.step.renamed(own)
            self.legends[name] = model.style(own).legend(self.arrays[name].layer)

    def _publish(self, task: Pass, step: Step, tiling: Tiling) -> Job[PassResult]:
        homes = {name: self.destination.site / step.renamed(name) for name in task.arrays}
        task = replace(task, homes=homes, encoding=store.encoding(self.options.zarr_format))
        task = with_thumbnails(task, self.schedule.finder) if self.options.report else task
        scales = [] if self.destination.geotiff else factors(tiling.shape)
        outcome, pyramids = yield from with_overviews(task, tiling, scales, thin=step.compared_as == "edges")
        self.pyramids |= {step.renamed(name): pyramid for name, pyramid in pyramids.items()}
        if self.options.report:
            self.thumbnails |= {step.renamed(name): thumbnail for name, thumbnail in outcome.summary[1].items()}
            outcome = replace(outcome, summary=outcome.summary[0])
        return outcome

    def _previews(self, views: list[Block] | None, result: Stored) -> Previews:
        finder, backdrop = self.schedule.finder, self.schedule.backdrop
        overlays = {name: Overlay.of(result, name, self.thumbnails[name], finder) for name in result.arrays}
        return encode(overlays, finder, views, [band.label for band in backdrop.bands] if backdrop else [])

    def _clean_up_after(self, error: TilestreamError, lease: Lease) -> TilestreamError:
        """After a failure, remove whatever the next run cannot use."""
        if not lease.held():
            return error
        for scratch in ("staging", "sidecars"):
            (lease.folder / scratch).discard()
        if isinstance(error, StoppedError) and (lease.folder / "steps").exists():
            return StoppedError(f"{error.message} Finished tiles are kept: the same command carries on from them.")
        self.destination.abandon()
        return error
