"""Writing one array or table of a result as a file."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running, local_resources
from tilestream.errors import TilestreamError, listing
from tilestream.exporting.options import Exporting
from tilestream.exporting.simplifying import SIMPLIFYING_BYTES
from tilestream.exporting.tables import export_table
from tilestream.geo.grid import Grid
from tilestream.options.keywords import ExportKeywords
from tilestream.reading.assembling.output_grid import output_grid
from tilestream.reading.combined import aligned
from tilestream.reading.legend import legend_tags
from tilestream.reading.sources import as_scene
from tilestream.report import views
from tilestream.report.previews import style_of
from tilestream.storage.completion import ENTRY
from tilestream.storage.folder import Folder
from tilestream.storage.integrity import reading_back
from tilestream.tiling.raster import Layout
from tilestream.viewing import gis
from tilestream.writing import cog
from tilestream.writing.destination import locate, sidecar
from tilestream.writing.installing import new_file
from tilestream.writing.readback import Stored, chosen_table, local_package, recorded_grid, table_arrays
from tilestream.writing.vectors import COPIES, WRITER_BYTES

QUICK_LOOK_SIDE = 2048
_TABLES = (".gpkg", *COPIES)
_SUFFIXES = (".tif", ".tiff", ".png", *_TABLES)


def export(
    result: Any, file: str | os.PathLike[str], *, overwrite: bool = False, **options: Unpack[ExportKeywords]
) -> None:
    """Write an array as a Cloud-Optimised GeoTIFF or a PNG, or a table as CSV or in a vector format.

    `result` is a path, as OUT.zarr or OUT.zarr/NAME, or what `run` or `apply` returned, or one array of that, or a
    part of it. The file's suffix chooses the format. `options` are `crs`, `memory` and `progress`, and for a table
    also `simplify`, `points` and `fields`.
    """
    given, suffix = dict[str, Any](options), Path(file).suffix.lower()
    changes = Exporting(**{key: given.pop(key) for key in Exporting.model_fields if key in given})
    running, tabular = Running(**given), suffix in _TABLES
    if suffix not in _SUFFIXES:
        raise TilestreamError(
            f"Cannot tell a format from '{Path(file).name}'. End it with one of {listing(_SUFFIXES)}."
        )
    if not tabular and (changes.simplify or changes.points or changes.fields):
        raise TilestreamError(f"--simplify, --points and --fields are for tables, and a {suffix} file holds an array.")
    needed = WRITER_BYTES + SIMPLIFYING_BYTES * bool(changes.simplify) if tabular else cog.WRITER_BYTES
    local_resources(running).plan((1, 1), Layout(0), Demand(solve_bytes=needed))
    if tabular:
        _export_table(result, locate(file), overwrite, changes)
    else:
        _export_array(result, locate(file), overwrite, changes.crs, running)


def _export_table(result: Any, file: Folder, overwrite: bool, changes: Exporting) -> None:
    url: str | None
    if isinstance(result, str | os.PathLike):
        stored, name = Stored.open_part(result)
        name, url = chosen_table(table_arrays(stored.record), name, stored.store.name), stored.store.url
        kind = next(entry["kind"] for entry in stored.record["steps"] if name in entry["tables"])
        package, grid = partial(local_package, stored.store, name), partial(recorded_grid, stored.record)
    else:
        from tilestream.steps.shared.layers import tables_of

        tables, name = tables_of(result)
        arrays = list(result.values()) if hasattr(result, "data_vars") else [result]
        array = next((one for one in arrays if one.name in tables.names[name]), arrays[0])
        url, kind = tables.url, array.encoding.get(ENTRY, {}).get("kind")
        package, grid = partial(tables.package, name, result), partial(_grid_of, array)
    with new_file(file, overwrite, [url, url and sidecar(Folder(url), ".gpkg").url]) as draft:
        (scratch := draft.with_name(f"{draft.name}.scratch")).mkdir()
        export_table(package(scratch), name, draft, scratch, changes, grid, centred=kind != "zonal")


def _grid_of(array: Any) -> Grid:
    return as_scene(array).grid


def _export_array(result: Any, file: Folder, overwrite: bool, crs: str | None, running: Running) -> None:
    if isinstance(result, str | os.PathLike):
        stored, name = Stored.open_part(result)
    else:
        from tilestream.steps.shared.layers import as_stored

        stored, name = as_stored(result), None
    name = stored.choose(name)
    stored = _warped(stored, name, crs) if crs else stored
    with new_file(file, overwrite, [stored.store.url or None]) as draft:
        if draft.suffix.lower() == ".png":
            from PIL import Image

            Image.fromarray(views.picture(stored, name, QUICK_LOOK_SIDE, running)[0]).save(draft, "PNG")
            with reading_back(draft), Image.open(draft) as picture:
                picture.verify()
        else:
            write_geotiff(stored, name, draft, {}, running.progress)


def _warped(stored: Stored, name: str, crs: str) -> Stored:
    """By nearest neighbours, which keep the values as they are."""
    from tilestream.steps.shared.layers import with_fill

    array, grid = stored.arrays[name], output_grid([stored.grid], crs)
    raster = aligned(array.raster, stored.grid, grid)
    raster = raster.map(partial(with_fill, array.layer), raster.dtype, count=raster.count)
    return replace(stored, grid=grid, arrays={name: replace(array, raster=raster)})


def write_geotiff(stored: Stored, name: str, path: Path, tags: dict[str, str], progress: bool) -> None:
    array, style = stored.arrays[name], style_of(stored, name)
    cog.write_cog(
        path,
        array.raster,
        array.layer,
        stored.grid,
        palette=gis.palette(style, array.layer, array.layer.padding),
        names=gis.class_names(style, array.layer),
        thin=style.thin,
        tags=tags | legend_tags(style.legend(array.layer)) | ({cog.STEP_TAG: array.step} if array.step else {}),
        progress=progress,
    )
