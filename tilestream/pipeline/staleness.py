"""Checking whether a finished result is up to date."""

import json
from typing import Any

from tilestream.errors import listing, redacted
from tilestream.pipeline.execution import Run
from tilestream.pipeline.request import Request
from tilestream.pipeline.schedule import Schedule
from tilestream.reading.sources import as_scene
from tilestream.steps.shared.base import Model, Step, step_of
from tilestream.storage.completion import MARKS, Record
from tilestream.storage.folder import Folder
from tilestream.writing.destination import Destination
from tilestream.writing.readback import INPUTS, table_arrays
from tilestream.writing.tables import PARTITIONED


def stale_because(request: Request, record: Record) -> str | None:
    options, entries = request.options, record["steps"]
    if record["reading"] != options.recorded():
        return "it was made with another mask, box or way of reading"
    if len(entries) != len(request.stages) or not all(map(_made, request.stages, entries)):
        return "it was made with other steps or parameters"
    schedule = Schedule.of(request.stages, as_scene(request.source, options), options.report)
    run = Run(schedule, Destination(request.output, overwrite=False), options)
    store = run.destination.store
    then = (store / entries[0]["arrays"][0]).get(INPUTS)
    if json.loads(then) != run.fingerprints if then else _is_older(store, schedule):
        return "its scene or mask has changed since"
    if store.get(MARKS[options.zarr_format - 2]) is None:
        return "it is in the other Zarr format"
    parts = [store / name for name in schedule.arrays]
    parts += [store / f"{name}{PARTITIONED}" for name in table_arrays(record) if options.partitioned]
    # The first release wrote fewer VRTs, which does not make its results stale.
    suffixes = [end for end in run.finisher.suffixes() if end in record["sidecars"] or not end.endswith(".vrt")]
    parts += map(run.destination.beside, suffixes)
    missing = [part.name for part in parts if not part.exists()] or _missing_chunks(store, schedule.arrays)
    return f"it lacks {listing(missing)}" if missing else None


def _made(stage: Step | Model, entry: Record) -> bool:
    """A parameter that an earlier version did not have counts as its default."""
    step = step_of(stage)
    if entry["kind"] != step.kind:
        return False
    defaults = type(step).model_construct().model_dump(mode="json", by_alias=True)
    if redacted(step.model_dump(mode="json", by_alias=True)) != defaults | entry["parameters"]:
        return False
    fitted = stage.document() if isinstance(stage, Model) else {}
    return all(entry["model"].get(key, value) == value for key, value in fitted.items() if key != "step")


def _missing_chunks(store: Folder, names: list[str]) -> list[str]:
    import zarr

    group: Any = zarr.open_group(store.location, mode="r", **store.zarr_options)
    return [f"chunks of {name}" for name in names if group[name].nchunks_initialized < group[name].nchunks]


def _is_older(store: Folder, schedule: Schedule) -> bool:
    """For a result that kept no fingerprints: whether a local file that it read has been written since."""
    marks = [(store / name).path for name in MARKS if not store.remote and (store / name).exists()]
    origins = [Folder(one) for scene in schedule.read for one in scene.origins if isinstance(one, str)]
    return any(file.stat().st_mtime > mark.stat().st_mtime for mark in marks for one in origins for file in one.files())
