"""Running one step outside a pipeline, with temporary scratch and no output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tilestream.engine.cache_plan import plan_run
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


class FitOptions(Reading, Running):
    pass


@noting_guesses()
def fit(step: Any, source: Any, given: dict[str, Any]) -> Any:
    options = FitOptions(**given)
    feed = step.input(as_scene(source, options))
    if not step.categorical and options.nodata is None:
        warn_of_collar(feed.scene)
    measured = step.in_pixels(feed.scene.grid)
    with prepared(feed, measured, options) as (engine, scene):
        return engine.run(measured.learn(scene)).with_step(step).fitted_on(scene)


def demand_of(feed: Input, stage: Any) -> Demand:
    """The demand of a step or a model, including its mask."""
    scene = feed.resolve({})
    return stage.demand(scene).plus(scene.raster.layout.pixel_bytes - feed.scene.raster.layout.pixel_bytes)


@contextmanager
def prepared(feed: Input, stage: Any, options: FitOptions) -> Iterator[tuple[Engine, Scene]]:
    with temporary_engine(feed.rasters, demand_of(feed, stage), options) as (engine, cached):
        yield engine, feed.cached(dict(zip(feed.rasters, cached, strict=True))).resolve({})


@contextmanager
def temporary_engine(
    rasters: Sequence[Raster], demand: Demand, options: Running
) -> Iterator[tuple[Engine, list[Raster]]]:
    """An engine planned for some rasters on one grid, and those rasters as they are read through its cache."""
    with acquire(options) as resources:
        lease, layout = Lease(Folder.temporary(options.scratch)), Layout.of_all([raster.layout for raster in rasters])
        plan = plan_run(resources, rasters, layout, demand, lease.folder)
        scheduler, cache = resources.scheduler(plan), plan.cache.opened(lease)
        lease.acquire()
        with reading_within(plan.cache_bytes, scheduler) as guard:
            engine = Engine(plan.tiling, scheduler, lease, guard, progress=options.progress, cache=cache)
            try:
                cached = engine.cached(rasters, plan.staging)
                yield engine, [cached[raster] for raster in rasters]
            except BaseException:
                lease.folder.remove()
                raise
            finally:
                cache.close()
