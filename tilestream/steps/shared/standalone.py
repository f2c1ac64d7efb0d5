"""Running one step outside a pipeline, with temporary scratch and no output."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tilestream.engine.cache_plan import plan_run
from tilestream.engine.passes import Job, Result
from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running, acquire
from tilestream.engine.runner import Engine
from tilestream.messages.guesses import noting_guesses
from tilestream.reading.gdal.handles import reading_within
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, warn_of_collar
from tilestream.steps.shared.inputs import Input
from tilestream.storage.folder import Folder, Lease
from tilestream.tiling.raster import Layout, Raster

Feed = Callable[[Scene], Input]
Need = Callable[[Scene], Demand]


class FitOptions(Reading, Running):
    pass


@noting_guesses()
def fit(read: Feed, need: Need, learn: Callable[[Scene], Job[Result]], source: Any, given: dict[str, Any]) -> Result:
    options = FitOptions(**given)
    feed = read(as_scene(source, options))
    if not feed.step.categorical and options.nodata is None:
        warn_of_collar(feed.scene)
    with prepared(feed, need, options) as (engine, scene):
        return engine.run(learn(scene))


def demand_of(feed: Input, need: Need) -> Demand:
    scene = feed.resolve({})
    demand, masking = need(scene), scene.raster.layout.pixel_bytes - feed.scene.raster.layout.pixel_bytes
    return replace(demand, pixel_bytes=demand.pixel_bytes + masking)


@contextmanager
def prepared(feed: Input, need: Need, options: FitOptions) -> Iterator[tuple[Engine, Scene]]:
    with temporary_engine(feed.rasters, demand_of(feed, need), options) as (engine, staged):
        yield engine, feed.staged(dict(zip(feed.rasters, staged, strict=True))).resolve({})


@contextmanager
def temporary_engine(
    rasters: Sequence[Raster], demand: Demand, options: Running
) -> Iterator[tuple[Engine, list[Raster]]]:
    """An engine planned for some rasters on one grid, and those rasters, staged if they need it."""
    with acquire(options) as resources:
        lease, layout = Lease(Folder.temporary(options.scratch)), Layout.of_all([raster.layout for raster in rasters])
        plan = plan_run(resources, rasters, layout, demand, lease.folder)
        scheduler, keeping = resources.scheduler(plan), plan.keeping.begun(lease)
        lease.acquire()
        with reading_within(plan.cache_bytes, scheduler) as guard:
            engine = Engine(plan.tiling, scheduler, lease, guard, progress=options.progress, keeping=keeping)
            try:
                yield engine, engine.staged(rasters, plan.staging)
            except BaseException:
                lease.folder.remove()
                raise
            keeping.folder.remove()
