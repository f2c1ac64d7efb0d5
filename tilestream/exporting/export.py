"""Writing one array or table of a result as a file."""

import os
from pathlib import Path
from typing import Any, Unpack

from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running, local_resources
from tilestream.errors import TilestreamError, listing
from tilestream.options.keywords import RunningKeywords
from tilestream.report import views
from tilestream.report.previews import style_of
from tilestream.storage.integrity import reading_back
from tilestream.tiling.raster import Layout
from tilestream.viewing import gis
from tilestream.writing import cog
from tilestream.writing.destination import locate
from tilestream.writing.installing import new_file
from tilestream.writing.readback import Stored, chosen_table, local_package, table_arrays
from tilestream.writing.vectors import COPIES, WRITER_BYTES, copy_layer

QUICK_LOOK_SIDE = 2048
_SUFFIXES = (".tif", ".tiff", ".png", *COPIES)


def export(
    result: Any, file: str | os.PathLike[str], *, overwrite: bool = False, **options: Unpack[RunningKeywords]
) -> None:
    """Write an array as a Cloud-Optimised GeoTIFF or a PNG, or a table as CSV, GeoJSON or GeoParquet.

    `result` is a path, as OUT.zarr or OUT.zarr/NAME, or what `run` or `apply` returned, or one array of that, or a
    part of it. The file's suffix chooses the format. `options` are `memory` and `progress`.
    """
    running, suffix = Running(**dict[str, Any](options)), Path(file).suffix.lower()
    if suffix not in _SUFFIXES:
        raise TilestreamError(
            f"Cannot tell a format from '{Path(file).name}'. End it with one of {listing(_SUFFIXES)}."
        )
    tabular = suffix in COPIES
    writer = Demand(solve_bytes=WRITER_BYTES if tabular else cog.WRITER_BYTES)
    local_resources(running).plan((1, 1), Layout(0), writer)
    if isinstance(result, str | os.PathLike):
        stored, name = Stored.open_part(result)
    else:
        from tilestream.steps.shared.layers import as_stored, tables_of

        if tabular:
            tables, name = tables_of(result)
            with new_file(locate(file), overwrite, [tables.url]) as draft:
                copy_layer(tables.package(name, result, draft.parent), name, draft)
            return
        stored, name = as_stored(result), None
    name = chosen_table(table_arrays(stored.record), name, stored.store.name) if tabular else stored.choose(name)
    with new_file(locate(file), overwrite, [stored.store.url or None]) as draft:
        if tabular:
            copy_layer(local_package(stored.store, name, draft.parent), name, draft)
        elif suffix == ".png":
            from PIL import Image

            Image.fromarray(views.picture(stored, name, QUICK_LOOK_SIDE, running)[0]).save(draft, "PNG")
            with reading_back(draft), Image.open(draft) as picture:
                picture.verify()
        else:
            write_geotiff(stored, name, draft, {}, running.progress)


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
        tags=tags | ({cog.STEP_TAG: array.step} if array.step else {}),
        progress=progress,
    )
