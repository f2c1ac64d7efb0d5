"""`tilestream view`."""

import threading
import webbrowser
from contextlib import suppress
from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.terminal import plain
from tilestream.engine.plan import MB
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.reading.gdal.open_files import files_kept_open
from tilestream.reading.options import BandChoice, Reading
from tilestream.viewing.routes import MapRoutes
from tilestream.viewing.scene_location import READING
from tilestream.viewing.server import Server
from tilestream.writing.installing import GEOTIFFS
from tilestream.writing.readback import Stored


@click.command("view", params=[*flags(BandChoice), *flags(Reading, only=READING)])
@click.argument("result", metavar="OUT.zarr")
@click.argument("scenes", metavar="[SCENE]...", nargs=-1)
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="By default any that is free.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def command(result: str, scenes: tuple[str, ...], port: int, no_browser: bool, **values: Any) -> None:
    """Show a result over its scene, as a map in the browser. It works offline, and listens only on this machine.

    Give SCENE if it has moved or is remote, or to show other imagery of the same area.
    """
    with naming_flags():
        bands = BandChoice(**typed(values, BandChoice.model_fields))
        routes = MapRoutes(_open(result), scenes, typed(values), bands)
    with cache_limit(32 * MB), files_kept_open(), Server(routes.get, port) as server, suppress(KeyboardInterrupt):
        click.echo(server.url)
        for note in (*routes.notes(), "Press Ctrl+C to stop."):
            click.echo(plain(note), err=True)
        if not no_browser:  # A browser in the terminal would not return.
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        server.serve_forever()


def _open(result: str) -> Stored:
    if not result.lower().endswith(GEOTIFFS):
        return Stored.open_part(result)[0]
    from tilestream.pipeline.result import stored_geotiffs

    return stored_geotiffs(result)
