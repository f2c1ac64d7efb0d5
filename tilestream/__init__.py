"""Seamless segmentation of remote-sensing rasters too big for memory.

The names in `__all__` are the public interface. Each is imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tilestream.steps import STEPS as _STEPS
from tilestream.version import __version__ as __version__

if TYPE_CHECKING:
    from tilestream.errors import TilestreamError as TilestreamError
    from tilestream.errors import TilestreamWarning as TilestreamWarning
    from tilestream.evaluation.comparing import evaluate as evaluate
    from tilestream.exporting.export import export as export
    from tilestream.pipeline.pipeline import Pipeline as Pipeline
    from tilestream.pipeline.result import open_result as open_result
    from tilestream.reading.lazy import open_scene as open_scene
    from tilestream.steps.calc.calc import Calc as Calc
    from tilestream.steps.classify.classify import Classify as Classify
    from tilestream.steps.cluster.cluster import Cluster as Cluster
    from tilestream.steps.coast.coast import Coast as Coast
    from tilestream.steps.map.map import Map as Map
    from tilestream.steps.mosaic.mosaic import Mosaic as Mosaic
    from tilestream.steps.objects.objects import Objects as Objects
    from tilestream.steps.regions.regions import Regions as Regions
    from tilestream.steps.relabel.relabel import Relabel as Relabel
    from tilestream.steps.segments.segments import Segments as Segments
    from tilestream.steps.shared.base import load_model as load_model
    from tilestream.steps.smooth.smooth import Smooth as Smooth
    from tilestream.steps.threshold.threshold import Threshold as Threshold
    from tilestream.steps.urban.urban import Urban as Urban
    from tilestream.steps.water.water import Water as Water
    from tilestream.steps.zonal.zonal import Zonal as Zonal

_HOMES = {
    "Pipeline": "pipeline.pipeline",
    **{kind.title(): f"steps.{kind}.{kind}" for kind in _STEPS},
    "TilestreamError": "errors",
    "TilestreamWarning": "errors",
    "evaluate": "evaluation.comparing",
    "export": "exporting.export",
    "load_model": "steps.shared.base",
    "open_result": "pipeline.result",
    "open_scene": "reading.lazy",
}

__all__ = list(_HOMES)


def _imported(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tilestream' has no attribute {name!r}")
    return getattr(import_module(f"tilestream.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # Otherwise a type checker would accept any misspelt name.
    __getattr__ = _imported


def __dir__() -> list[str]:
    return __all__
