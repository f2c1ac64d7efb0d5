"""One pipeline over many scenes or dates, each into an output of its own."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC
from pathlib import PurePath
from typing import Any

import numpy as np

from tilestream.engine.resources import Resources, acquire
from tilestream.errors import TilestreamError, redact, warn
from tilestream.messages.guesses import noting_guesses
from tilestream.pipeline.execution import execute
from tilestream.pipeline.request import Request
from tilestream.pipeline.staleness import stale_because
from tilestream.reading.dates import SeveralTimes
from tilestream.reading.sources import as_scene
from tilestream.storage.completion import Record, read_record
from tilestream.storage.folder import Folder
from tilestream.storage.paths import is_remote, matching, short_name
from tilestream.writing.destination import locate
from tilestream.writing.spreadsheet import rows_as_csv

SUMMARIES = "summaries.csv"
_COLUMNS = ("time", "name", "output", "error")


@dataclass(frozen=True)
class BatchItem:
    """The outcome of one scene of a batch."""

    name: str
    output: str
    error: str | None = None
    time: str | None = field(default=None, compare=False)
    """Set for a date of a time series."""
    summary: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """Each step's summary, by the name of its main array."""

    def row(self) -> dict[str, Any]:
        row = {key: getattr(self, key) for key in _COLUMNS}
        for array, summary in self.summary.items():
            for key, value in summary.items():
                row[key if len(self.summary) == 1 and key not in row else f"{array}_{key}"] = value
        return row


class Batch(list[BatchItem]):
    """The outcome of each scene or date."""

    def table(self) -> Any:
        """The summaries as a DataFrame, by time if all have one and otherwise by name.

        With several steps, a column's name begins with that of its step's array.
        """
        import pandas as pd

        frame = pd.DataFrame([item.row() for item in self], columns=None if self else list(_COLUMNS))
        if not self or not all(item.time for item in self):
            return frame.set_index("name")
        if frame["time"].str.match(r"\d{4}-\d\d-\d\dT").all():
            frame["time"] = pd.to_datetime(frame["time"])
        return frame.set_index("time")


def run_batch(
    request: Request, sources: Any, refresh: bool = False, worded: Callable[[Any], str] = str
) -> Iterator[BatchItem]:
    """Run each scene in turn on the same workers. The request's output is the folder for the results.

    `worded` gives the text of an error.
    """
    if request.output is None:
        raise TilestreamError("Name the folder for the results with -o.")
    named, folder = _named(sources), locate(request.output)
    items: list[BatchItem] = []
    with acquire(request.options) as resources:
        for stem, source in named.items():
            for name, time, one in _dates(stem, replace(request, source=source)):
                item = BatchItem(name, (folder / f"{name}.zarr").url, time=time)
                try:
                    if any(earlier.name.lower() == name.lower() for earlier in items):
                        raise TilestreamError(f"Another scene of the batch is called '{name}' too. Run each alone.")
                    steps = _finished(replace(one, output=item.output), resources, refresh)["steps"]
                    item = replace(item, summary={entry["arrays"][0]: entry["summary"] for entry in steps})
                except Exception as error:  # One scene's failure must not stop the others.
                    message = worded(error) if isinstance(error, TilestreamError) else redact(repr(error))
                    item = replace(item, error=message)
                items.append(item)
                yield item
    if any(item.time for item in items):
        _write_summaries(items, folder)


def _named(sources: Any) -> Mapping[str, Any]:
    """The sources by name. A time series needs no name, since its dates name its results."""
    if hasattr(sources, "dims"):
        return {"": sources}
    if isinstance(sources, Mapping):
        return {str(name): source for name, source in sources.items()}
    sources = [sources] if isinstance(sources, str | os.PathLike) or hasattr(sources, "assets") else list(sources)
    if len(sources) == 1 and hasattr(sources[0], "dims"):
        return {"": sources[0]}
    if not all(isinstance(source, str | os.PathLike) or hasattr(source, "assets") for source in sources):
        raise TilestreamError("Only paths give their outputs a name. Pass a dict from names to scenes.")
    sources = [one for source in sources for one in expanded(source)]
    names = [
        source.id.replace("/", "_") if hasattr(source, "assets") else PurePath(short_name(os.fspath(source))).stem
        for source in sources
    ]
    for name, uses in Counter(name.lower() for name in names).items():
        if uses > 1:
            raise TilestreamError(f"{uses} scenes are called '{name}', and would share one output. Run each alone.")
    return dict(zip(names, sources, strict=True))


def expanded(source: Any) -> list[Any]:
    """The scenes that a pattern stands for. Any other source stands for itself."""
    local = isinstance(source, str | os.PathLike) and not is_remote(os.fspath(source))
    return (local and matching(os.fspath(source))) or [source]


def _dates(name: str, request: Request) -> list[tuple[str, str | None, Request]]:
    """The name, time and job for each date of a time series, or for a single scene."""
    try:
        with warnings.catch_warnings(action="ignore"), noting_guesses():  # Its run will warn.
            time = _time_of(request)
    except SeveralTimes as cube:
        dates = cube.dates({"mask": request.options.mask} if request.options.mask else {})
        return [(f"{name}_{one.name}" if name else one.name, one.word, request.updated(**one.options)) for one in dates]
    except Exception:
        if not name:
            raise
        time = None  # Its run will fail in the same way, and report that.
    if not (name or time):
        raise TilestreamError("This array has no date to name its output. Pass a dict from names to scenes.")
    return [(name or str(time)[:10], time, request)]


def _time_of(request: Request) -> str | None:
    if taken := getattr(request.source, "datetime", None) if hasattr(request.source, "assets") else None:
        return str(taken.astimezone(UTC).isoformat()[:19])
    labels = as_scene(request.source, request.options).labels
    times = [one for dims, one, _ in labels.coords.values() if not dims and one.dtype.kind == "M"] if labels else []
    return str(np.datetime_as_string(times[0], "s")) if times else None


@noting_guesses()
def _finished(request: Request, resources: Resources, refresh: bool) -> Record:
    """The record of an earlier result that is up to date, or else of a new one."""
    record = None if request.options.overwrite else read_record(locate(request.output))
    if record is None:
        return execute(request, resources)
    if not (reason := stale_because(request, record)):
        return record
    if refresh:
        return execute(request.updated(overwrite=True), resources)
    raise TilestreamError(f"{request.output} exists already, but {reason}. Give --refresh to replace it.")


def _write_summaries(items: list[BatchItem], folder: Folder) -> None:
    earlier = folder.get(SUMMARIES)
    if earlier and not earlier.startswith(",".join(_COLUMNS).encode()):
        warn(f"{(folder / SUMMARIES).url} is not a batch's table, so it is left as it is.")
    else:
        folder.put(SUMMARIES, rows_as_csv([item.row() for item in items]))
