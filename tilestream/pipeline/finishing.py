"""From the steps' results to a finished output: the record, the sidecar files and the completion marker."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tilestream.engine.runner import Engine
from tilestream.errors import TilestreamError, redacted
from tilestream.exporting.export import write_geotiff
from tilestream.messages.guesses import noting_guesses
from tilestream.pipeline.options import RunOptions
from tilestream.pipeline.schedule import Schedule, array_names
from tilestream.report.page import render
from tilestream.report.previews import Previews
from tilestream.steps.shared.base import StepResult
from tilestream.storage.chunks import ChunkedArray
from tilestream.storage.completion import FORMAT_VERSION, Record
from tilestream.storage.folder import Folder
from tilestream.version import __version__
from tilestream.viewing import gis
from tilestream.writing import store
from tilestream.writing.cog import RECORD_TAG
from tilestream.writing.destination import Destination
from tilestream.writing.overviews import Pyramid
from tilestream.writing.readback import LABELS, PREVIEWS, Stored, described
from tilestream.writing.tables import PARTITIONED, stream_table, write_partitioned
from tilestream.writing.vectors import copy_layer, write_layer


def geotiff_suffixes(arrays: Sequence[str], suffix: str) -> dict[str, str]:
    """The first array takes the file's own name."""
    return {name: f".{name}{suffix}" if number else suffix for number, name in enumerate(arrays)}


@dataclass(frozen=True)
class Finisher:
    schedule: Schedule
    destination: Destination
    options: RunOptions

    def __post_init__(self) -> None:
        if self.options.partitioned and (self.destination.geotiff or self.options.vectors):
            raise TilestreamError(
                "With --partitioned the tables are written only as GeoParquet in the store. Name the output OUT.zarr, "
                "and leave out --vectors."
            )

    def suffixes(self) -> list[str]:
        """The suffixes of the sidecar files to be written."""
        tables = [] if self.options.partitioned else self.schedule.tables
        suffixes = [*self._geotiffs().values(), *(f".{name}.vrt" for name in self._vrts())]
        suffixes += [".gpkg"] * bool(tables) + [f".{name}.{form}" for name in tables for form in self.options.vectors]
        return suffixes + [".html"] * self.options.report

    def finish(
        self,
        findings: Sequence[StepResult],
        pyramids: Mapping[str, Pyramid],
        previews: Callable[[Stored], Previews],
        engine: Engine,
        notes: Mapping[str, bytes],
    ) -> Record:
        """`notes` are small files for the first array's folder."""
        arrays = {name: pyramid.array for name, pyramid in pyramids.items()}
        destination, grid = self.destination, self.schedule.scene.grid
        drafts = Folder.temporary(self.options.scratch) if destination.store.remote else destination.work / "sidecars"
        drafts.remove()
        drafts.put("made", b"")
        files = {suffix: (drafts / f"draft{suffix}").path for suffix in self.suffixes()}
        record = self._record(
            [self._entry(found, arrays, self._write_tables(found, files, engine)) for found in findings]
        )
        result = Stored.of(destination.store, record, arrays)
        first = next(iter(result.arrays))
        extras = {f"{first}/{name}": content for name, content in notes.items()}
        for name in self._vrts():
            drafts.put(f"draft.{name}.vrt", gis.vrt(result, name, pyramids[name]))
            extras |= pyramids[name].metadata(name)
        if ".gpkg" in files:
            tables = {found.model.step.renamed(own): one for found in findings for own, one in found.tables.items()}
            gis.add_styles(files[".gpkg"], {name: one.geometry for name, one in tables.items() if one.geometry})
        for name, suffix in self._geotiffs().items():
            write_geotiff(result, name, files[suffix], {RECORD_TAG: json.dumps(record)}, self.options.progress)
        if self.options.report:
            pictures = previews(result)
            drafts.put("draft.html", render(result, pictures).encode())
            extras[f"{first}/{PREVIEWS}"] = json.dumps(pictures).encode()
        if labels := self.schedule.scene.labels and self.schedule.scene.labels.on(grid):
            extras[f"{first}/{LABELS}"] = labels.encoded()
        metadata = (
            {} if destination.geotiff else extras | store.metadata(arrays, grid, record, self.options.zarr_format)
        )
        engine.lease.check()
        destination.commit(metadata, files)
        return record

    def _geotiffs(self) -> dict[str, str]:
        return geotiff_suffixes(self.schedule.arrays, self.destination.geotiff) if self.destination.geotiff else {}

    def _vrts(self) -> list[str]:
        return [] if self.destination.geotiff else self.schedule.arrays

    def _record(self, entries: list[dict[str, Any]]) -> Record:
        scene = self.schedule.scene
        place = {"shape": scene.grid.shape, "transform": scene.grid.transform[:6], "crs": scene.grid.wkt}
        record = {
            "format_version": FORMAT_VERSION,
            "complete": True,
            "software": f"tilestream {__version__}",
            "scene": {"name": scene.name, "bands": [band.label for band in scene.bands], **place},
            "reading": self.options.recorded(),
            "steps": entries,
            "sidecars": self.suffixes(),
        }
        with noting_guesses() as guesses:
            return redacted(record | {"guesses": guesses})

    def _write_tables(self, findings: StepResult, files: Mapping[str, Path], engine: Engine) -> dict[str, int]:
        """Write a step's tables, and count their rows."""
        grid, rows = self.schedule.scene.grid, {}
        for own, table in findings.tables.items():
            name = findings.model.step.renamed(own)
            if self.options.partitioned:
                rows[name] = write_partitioned(
                    self.destination.site / f"{name}{PARTITIONED}", name, table, grid, engine
                )
                continue
            with closing(stream_table(name, table, engine)) as batches:
                rows[name] = write_layer(files[".gpkg"], name, table, grid, batches)
            for form in self.options.vectors:
                copy_layer(files[".gpkg"], name, files[f".{name}.{form}"])
        return rows

    def _entry(self, findings: StepResult, arrays: Mapping[str, ChunkedArray], rows: dict[str, int]) -> dict[str, Any]:
        """A step's part of the record."""
        step = findings.model.step
        layers = {own: arrays[step.renamed(own)].layer for own in step.array_names()}
        return {
            "kind": step.kind,
            "parameters": step.model_dump(mode="json", by_alias=True),
            "arrays": array_names(step),
            "layers": [{"own_name": own, **described(one)} for own, one in layers.items()],
            "tables": rows,
            "summary": dict(findings.summary),
            "model": findings.model.document(),
            "legends": findings.model.legends(layers),
        }
