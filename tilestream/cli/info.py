"""`tilestream info`."""

import json
from typing import Any

import click

from tilestream.cli.flags import flags, naming_flags, typed
from tilestream.cli.terminal import show_facts
from tilestream.engine.plan import format_bytes
from tilestream.engine.resources import Running, local_resources
from tilestream.errors import TilestreamError, warn
from tilestream.messages.guesses import noting_guesses
from tilestream.reading.bands import Band
from tilestream.reading.options import BandChoice, Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, warn_of_collar
from tilestream.steps.threshold.threshold import Threshold
from tilestream.writing.verifying import verify


def _check(results: tuple[str, ...], as_json: bool) -> None:
    found = [verify(result) for result in results]
    count, damaged = sum(count for count, _ in found), {key: one for _, faults in found for key, one in faults.items()}
    if as_json:
        click.echo(json.dumps({"checked": count, "damaged": damaged}, indent=2))
    elif damaged:
        show_facts("Damaged", damaged)
    else:
        click.echo(f"All {count:,} chunks, tables and files are whole.")
    if damaged:
        raise TilestreamError(
            f"{len(damaged):,} of {count:,} chunks, tables and files are damaged. Run the job again with --overwrite."
        )


@noting_guesses()
def _info(scenes: tuple[str, ...], as_json: bool, check: bool, **values: Any) -> None:
    if check:
        _check(scenes, as_json)
        return
    with naming_flags():
        reading = Reading(**typed(values, Reading.model_fields))
        step = Threshold(**typed(values, BandChoice.model_fields))
        running = Running(**typed(values))
    scene = as_scene(list(scenes), reading)
    main = scene.main()
    try:
        main = scene.subset()
        if reading.nodata is None:
            warn_of_collar(main)
    except TilestreamError as error:
        if len(main.bands) == 1 or "product" not in scene.form:
            raise
        warn(error.message)
    rows, cols = scene.grid.shape
    facts = {
        "format": scene.form,
        "size": f"{cols} x {rows} pixels, {format_bytes(rows * cols * main.raster.pixel_bytes)}",
        "dtype": main.raster.dtype.name + (", with a palette" if scene.palette is not None else ""),
        "blocks": "{1} x {0}".format(*main.raster.layout.block),
        "crs": scene.grid.crs_name,
        "resolution": scene.grid.resolution,
        "bounds": [round(edge, 6) for edge in scene.grid.bounds],
        "nodata": [*dict.fromkeys(f"{band.nodata:g}" for band in main.bands if band.nodata is not None), *scene.masks],
    }
    bands = {str(number): _band(band) for number, band in enumerate(scene.bands, 1)}
    parts = [{"name": part.name, "date": part.date or None, "grid": str(part.grid)} for part in scene.parts]
    facts |= {"date": scene.date} if scene.date else {}
    plan = _plan(scene, step, running)
    with noting_guesses() as guesses:
        told = {"parts": parts, "bands": bands, "origins": _origins(scene), "guesses": guesses, "plan": plan}
    if as_json:
        click.echo(json.dumps({"name": scene.name, "shape": [rows, cols], **facts, **told}, indent=2))
        return
    bands = {str(number): _band_with_origins(band) for number, band in enumerate(scene.bands, 1)}
    facts["crs"] = _from(scene.grid.crs_name, _origins(scene)["crs"])
    if len(bands) > 24:
        bands = {**dict(list(bands.items())[:3]), "...": "", str(len(bands)): bands[str(len(bands))]}
    show_facts(scene.name, facts | {"bounds": ", ".join(f"{edge:.10g}" for edge in scene.grid.bounds)})
    if parts:
        rows_of = {str(n): "; ".join(one or "no date" for one in part.values()) for n, part in enumerate(parts, 1)}
        show_facts(
            "Parts", rows_of if len(parts) <= 24 else dict([*[*rows_of.items()][:20], ("...", ""), rows_of.popitem()])
        )
        show_facts("Grid", {"chosen": str(scene.grid)})
    show_facts("Bands", bands)
    if guesses:
        show_facts("Guesses", {str(number): message for number, message in enumerate(guesses, 1)})
    show_facts("Plan for threshold", plan)


def _band(band: Band) -> str:
    notes = [band.label or "no name"]
    notes += [f"scale {band.scale:g}, offset {band.offset:g}"] if (band.scale, band.offset) != (1, 0) else []
    return "; ".join(notes + ["set apart"] * band.apart)


def _origins(scene: Scene) -> dict[str, Any]:
    crs = scene.crs_from or ("its attributes" if scene.grid.crs else None)
    return {"crs": crs, "bands": {str(number): _band_origins(band) for number, band in enumerate(scene.bands, 1)}}


def _band_origins(band: Band) -> dict[str, str | None]:
    return {
        "role": band.role_from or ("its name" if band.role else None),
        "scale": band.scale_from or ("its attributes" if band.scaled else None),
        "nodata": band.nodata_from or ("its attributes" if band.nodata is not None else None),
    }


def _band_with_origins(band: Band) -> str:
    origins = _band_origins(band)
    scale = f"scale {band.scale:g}, offset {band.offset:g}" if band.scaled else "no scale"
    nodata = "no nodata value" if band.nodata is None else f"nodata {band.nodata:g}"
    facts = zip((band.label or "no name", scale, nodata), origins.values(), strict=True)
    return "; ".join([*(_from(fact, origin) for fact, origin in facts), *["set apart"] * band.apart])


def _from(fact: str, origin: str | None) -> str:
    return f"{fact} [{origin}]" if origin else fact


def _plan(scene: Scene, step: Threshold, running: Running) -> dict[str, Any]:
    try:
        chosen = step.select(scene.coloured())
        band = chosen.bands[0].label or "1"
    except TilestreamError:
        if step.band is not None or step.bands is not None:
            raise
        chosen, band = scene.subset([1]), "to be chosen with --band"
    plan = local_resources(running).plan(scene.grid.shape, chosen.raster.layout, step.demand(chosen))
    return {"band": band, **plan.facts()}


command = click.Command(
    "info",
    callback=_info,
    params=[
        click.Argument(["scenes"], metavar="SCENE...", nargs=-1, required=True),
        *flags(BandChoice),
        *flags(Reading),
        *flags(Running, only=("tile", "memory", "workers")),
        click.Option(
            ["--check"], is_flag=True, help="Read every chunk and table of a result, and list those that are damaged."
        ),
        click.Option(["--json", "as_json"], is_flag=True, help="Print it as JSON."),
    ],
    help="Show how a scene is understood: its bands, nodata and CRS, [where each came from], and the tile plan.",
)
