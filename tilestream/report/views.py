"""Pages and pictures of a result that is already stored."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running
from tilestream.errors import import_extra
from tilestream.reading.scene import Scene
from tilestream.reading.sources import on_grid
from tilestream.report.page import render
from tilestream.report.previews import Overlay, backdrop_of, colouring_bytes, encode, gathering_bytes, preview_grid
from tilestream.report.thumbnails import OVERVIEW, PreviewGrid, scene_thumbnails, thumbnail
from tilestream.steps.shared.standalone import temporary_engine
from tilestream.tiling.raster import Block, Raster
from tilestream.writing.readback import Stored


def page(result: Stored, options: Running, scene: Scene | None = None) -> str:
    """The report, from the pictures that the run saved. With none saved, or given a scene, it makes one pass."""
    kept = None if scene else result.kept_previews()
    if kept:
        return render(result, json.loads(kept))
    finder = preview_grid(result.grid.shape, len(result.arrays))
    shown = on_grid(backdrop_of(scene, scene.coloured().subset()), result.grid) if scene else None
    overlays, views = _gather(result, result.arrays, finder, options, shown.raster if shown else None)
    return render(result, encode(overlays, finder, views, [band.label for band in shown.bands] if shown else []))


def picture(result: Stored, name: str, side: int, options: Running) -> tuple[np.ndarray, Overlay]:
    """An array in its colours, as red, green, blue and alpha, with at most `side` pixels on a side."""
    overlay = _gather(result, [name], PreviewGrid(result.grid.shape, side), options)[0][name]
    return overlay.overview(), overlay


def _gather(
    result: Stored, names: Iterable[str], finder: PreviewGrid, options: Running, scene: Raster | None = None
) -> tuple[dict[str, Overlay], list[Block] | None]:
    arrays = {name: result.arrays[name] for name in names}
    rasters = [array.raster for array in arrays.values()] + ([scene] if scene else [])
    demand = Demand(
        [OVERVIEW],
        solve_bytes=gathering_bytes(finder, len(arrays), scene),
        closing_bytes=colouring_bytes(finder, len(arrays)),
        side=1024,
    )
    with temporary_engine(rasters, demand, options) as (engine, cached):
        jobs: dict[str, Any] = {
            name: thumbnail(cached[n], array.layer, finder) for n, (name, array) in enumerate(arrays.items())
        }
        found: dict[str, Any] = engine.run_together(
            jobs | ({"the scene": scene_thumbnails(cached[-1], finder)} if scene else {})
        )
    return {name: Overlay.of(result, name, found[name], finder) for name in arrays}, found.get("the scene")


def plot(result: Stored, name: str | None, ax: Any) -> Any:
    """Draw one array, on the map where the grid is upright, and return the axes."""
    import_extra("matplotlib", "plot")
    from matplotlib import pyplot
    from matplotlib.patches import Patch

    name = result.choose(name or next(iter(result.arrays)))
    rgba, overlay = picture(result, name, 2000, Running())
    ax = ax or pyplot.subplots(figsize=(8, 7), layout="constrained")[1]
    grid = result.grid if not result.grid.rotated else result.grid.plain(result.grid.shape)
    x, y = grid.to_map([0, rgba.shape[0] * overlay.finder.stride], [0, rgba.shape[1] * overlay.finder.stride])
    ax.imshow(rgba, extent=(x[0], x[1], y[1], y[0]))
    ax.set_title(name)
    ax.ticklabel_format(useOffset=False, style="plain")
    labels = np.array(list(overlay.thumbnail.pixels()))
    if overlay.array.layer.kind == "classes" and len(labels) <= 24:
        patches = [Patch(color=colour / 255) for colour in overlay.colours(labels)]
        names = map(overlay.style.name if overlay.style.chosen else str, labels.tolist())
        ax.legend(patches, names, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax
