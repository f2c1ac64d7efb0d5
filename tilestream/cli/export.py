"""`tilestream export`."""

from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.engine.resources import Running
from tilestream.exporting.export import export
from tilestream.exporting.options import Exporting


@click.command("export", params=[*flags(Exporting), *flags(Running, only=("memory",))])
@click.argument("result", metavar="OUT.zarr/NAME")
@click.argument("file")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option("--quiet", "-q", is_flag=True, help="Print nothing but warnings and errors.")
def command(result: str, file: str, overwrite: bool, quiet: bool, **values: Any) -> None:
    """Write an array or a table of a result in the format of FILE's suffix.

    An array becomes .tif, a Cloud-Optimised GeoTIFF with colours and overviews, or .png, a quick look. A table becomes
    .csv, .geojson, .parquet, .gpkg, .shp or .fgb.
    """
    with naming_flags():
        export(result, file, overwrite=overwrite, progress=not quiet, **typed(values))
