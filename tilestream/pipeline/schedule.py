"""The order in which a pipeline's steps run, and the plan that fits them all."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilestream.engine.cache import STAGING
from tilestream.engine.cache_plan import plan_run
from tilestream.engine.plan import Demand, Plan
from tilestream.engine.resources import Resources
from tilestream.errors import TilestreamError
from tilestream.reading.scene import Scene
from tilestream.report.previews import backdrop_of, colouring_bytes, gathering_bytes, preview_grid
from tilestream.report.thumbnails import PreviewGrid
from tilestream.steps.shared.base import Model, Step, step_of
from tilestream.steps.shared.clouds import CLOUDS
from tilestream.steps.shared.inputs import Input
from tilestream.storage.chunks import ChunkedArray, Layer
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Layout, Raster
from tilestream.tiling.window import Shape, Tiling
from tilestream.writing import overviews
from tilestream.writing.vectors import WRITER_BYTES

_RESERVED = ("x", "y", "spatial_ref")


def array_names(stage: Step | Model) -> list[str]:
    return [step_of(stage).renamed(name) for name in step_of(stage).array_names()]


def table_names(stage: Step | Model) -> list[str]:
    return [step_of(stage).renamed(name) for name in step_of(stage).table_names()]


def check_names(stages: Sequence[Step | Model]) -> None:
    for names_of in (array_names, table_names):
        names = [name for stage in stages for name in names_of(stage)]
        # Some file systems, and GeoPackage, do not tell upper from lower case.
        for name, uses in Counter(name.lower() for name in (*_RESERVED, *names)).items():
            if uses > 1:
                raise TilestreamError(
                    f"The output would hold '{name}' twice. Give one step a name of its own with name."
                )


@dataclass(frozen=True)
class Schedule:
    scene: Scene
    stages: Sequence[Step | Model]
    inputs: list[Input]
    waves: list[list[int]]
    """Groups of steps that depend only on earlier groups, and so share their passes."""
    backdrop: Scene | None
    """What the report shows under the results, if there is to be a report."""

    @classmethod
    def of(cls, stages: Sequence[Step | Model], scene: Scene, report: bool) -> Schedule:
        inputs: list[Input] = []
        ready_after: dict[str, int] = {}
        waves = defaultdict(list)
        for number, stage in enumerate(stages):
            inputs.append(stage.input(scene, ready_after))
            wave = max((ready_after[name] + 1 for name in inputs[-1].needs), default=0)
            ready_after |= dict.fromkeys(array_names(stage), wave)
            waves[wave].append(number)
        covered = all(step_of(stage).shows_scene for stage in stages)
        backdrop = backdrop_of(scene, inputs[0].scene) if report and not covered else None
        return cls(scene, stages, inputs, [waves[wave] for wave in sorted(waves)], backdrop)

    @property
    def arrays(self) -> list[str]:
        return [name for stage in self.stages for name in array_names(stage)]

    @property
    def tables(self) -> list[str]:
        return [name for stage in self.stages for name in table_names(stage)]

    @property
    def read(self) -> list[Scene]:
        """The scene, and the masks and other scenes that steps take from files."""
        masks = [feed.outside_mask for feed in self.inputs if feed.outside_mask]
        return [self.scene, *masks, *(other for feed in self.inputs for other in feed.outside.values())]

    @property
    def rasters(self) -> list[Raster]:
        """The rasters that come from outside the run, and so may be cached."""
        shown = [self.backdrop.raster] if self.backdrop else []
        return [raster for feed in self.inputs for raster in (*feed.rasters, feed.cloud_marks) if raster] + shown

    @property
    def finder(self) -> PreviewGrid:
        return preview_grid(self.scene.grid.shape, len(self.arrays))

    def plan(self, resources: Resources, scratch: Folder, tile: Shape | None = None) -> Plan:
        steps = self._demand()
        pictures = gathering_bytes(self.finder, len(self.arrays), self.backdrop.raster if self.backdrop else None)
        colouring = colouring_bytes(self.finder, len(self.arrays))
        if not self.backdrop and not any(step_of(stage).shows_scene for stage in self.stages):
            pictures = colouring = 0
        pooling = overviews.TASK_BYTES if overviews.factors(self.scene.grid.shape) else 0
        demand = replace(
            steps,
            solve_bytes=steps.solve_bytes + pictures,
            joining_bytes=max(pooling, steps.joining_bytes),
            closing_bytes=max(colouring, steps.closing_bytes),
            writer_bytes=bool(self.tables) * WRITER_BYTES,
        )
        scenes = [one for scene in self._planned_scenes() for one in (scene, *scene.others.values())]
        read = dict.fromkeys(scene.raster for scene in (*scenes, self.backdrop) if scene)
        layout = Layout.of_all([raster.layout for raster in read])
        return plan_run(resources, self.rasters, layout, demand, scratch, tile)

    def passes(self, plan: Plan) -> list[str]:
        """The titles of the passes that a run may make."""
        return [task.title for task in [STAGING] * bool(plan.staging) + list(self._demand().passes)]

    def _demand(self) -> Demand:
        stages = zip(self.stages, self._planned_scenes(), strict=True)
        demands = [stage.in_pixels(scene.grid).demand(scene) for stage, scene in stages]
        demands = [
            Demand.together([demand, Demand([CLOUDS])]) if feed.cloud_marks else demand
            for demand, feed in zip(demands, self.inputs, strict=True)
        ]
        return Demand.in_turn([Demand.together([demands[number] for number in wave]) for wave in self.waves])

    def _planned_scenes(self) -> list[Scene]:
        """Each step's scene, with a placeholder for the arrays that are yet to be made."""
        stand_in = ChunkedArray(Folder(""), Layer(np.uint32), Tiling(self.scene.grid.shape, self.scene.grid.shape))
        return [feed.resolve(dict.fromkeys(feed.needs, stand_in)) for feed in self.inputs]
