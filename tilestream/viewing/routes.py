"""The URL routes of the browser's map of one result."""

import io
import json
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from tilestream.engine.plan import release_memory
from tilestream.errors import TilestreamError, import_extra
from tilestream.reading.bands import RGB
from tilestream.reading.options import BandChoice, Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene
from tilestream.report.previews import Previews
from tilestream.tiling.window import Tiling, Window
from tilestream.viewing.inspection import Inspector
from tilestream.viewing.layers import TILE, ArrayLayer, SceneLayer, scales
from tilestream.viewing.scene_location import find_scene
from tilestream.writing.readback import Stored

Answer = tuple[str, bytes]
"""A media type, and the content."""

_TYPES = {".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css"}
_NUMBER = r"/(\d{1,9})"


class MapRoutes:
    def __init__(self, result: Stored, paths: Sequence[str], options: dict[str, Any], bands: BandChoice) -> None:
        """`paths` name the scene, which otherwise is looked for. `options` say how to read it."""
        own, leaflet = Path(__file__).parent, Path(import_extra("xstatic.pkg.leaflet", "view").BASE_DIR)
        files = [own / "map.js", own / "map.css", leaflet / "leaflet.js", leaflet / "leaflet.css"]
        self.files = {"/": own / "map.html"} | {f"/{file.name}": file for file in files}
        self.result, self.previews = result, json.loads(result.kept_previews() or "{}")
        self.arrays = [ArrayLayer(result, name) for name in result.arrays]
        scene = as_scene(list(paths), Reading(**options)) if paths else find_scene(result, options)
        self.scene = SceneLayer(scene, partial(_shown, bands, self.previews), result.grid) if scene else None
        if scene and scene.name != result.record["scene"]["name"]:
            self.previews = {}  # They show other imagery.
        self.inspector = Inspector(result, self.scene.whole if self.scene else None)
        self.upside_down = result.grid.placed and result.grid.transform.determinant > 0

    def notes(self) -> list[str]:
        notes = []
        if not self.scene:
            instead = ", so the report's small picture of it is shown" if self.previews.get("scene") else ""
            name = self.result.record["scene"]["name"]
            notes.append(f"The scene ({name}) was not found{instead}. Give its path or address after the result's.")
        if not all(array.has_overviews for array in self.arrays):
            notes.append(
                "This result has no overviews that the map can use, so a wide view reads every pixel under it."
            )
        return notes

    def get(self, address: str) -> Answer | None:
        """Answer a request. No part of the URL is ever used in a file path."""
        if file := self.files.get(address):
            return _TYPES[file.suffix], file.read_bytes()
        if address == "/result":
            return _json(self._facts())
        if match := re.fullmatch("/pixel" + _NUMBER * 3, address):
            row, col, reach = map(int, match.groups())
            inside = row < self.result.grid.shape[0] and col < self.result.grid.shape[1]
            return _json(self.inspector.at(row, col, min(reach, 256))) if inside else None
        if match := re.fullmatch("/tile" + _NUMBER * 4, address):
            return self._tile(*map(int, match.groups()))
        return None

    def _facts(self) -> dict[str, Any]:
        grid, picture = self.result.grid, self.previews.get("scene", {}).get("0")
        return {
            "name": self.result.store.name,
            "about": f"{grid.shape[1]:,} × {grid.shape[0]:,} pixels, {grid.crs_name}",
            "shape": grid.shape,
            "tile": TILE,
            "coarsest": scales(grid)[-1],
            "upsideDown": self.upside_down,
            "arrays": [array.facts() for array in self.arrays],
            "sceneName": self.scene.whole.name if self.scene else self.result.record["scene"]["name"],
            "scene": self.scene and self.scene.facts(),
            "preview": picture and {"picture": picture, "stride": self.previews["stride"]},
            "notes": self.notes(),
        }

    def _tile(self, number: int, factor: int, row: int, col: int) -> Answer | None:
        """Layer 0 is the scene, and the arrays follow."""
        layers: dict[int, ArrayLayer | SceneLayer | None] = {0: self.scene, **dict(enumerate(self.arrays, 1))}
        if not (layer := layers.get(number)) or factor not in scales(self.result.grid):
            return None
        window = Tiling(Window.whole(self.result.grid.shape).coarser(factor).shape, (TILE, TILE)).at(row, col)
        if not window.pixels:
            return None
        rgba, buffer = np.zeros((TILE, TILE, 4), np.uint8), io.BytesIO()
        rgba[Window.whole(window.shape).slices] = layer.draw(factor, window)
        # Imagery hardly compresses, and the connection is local.
        Image.fromarray(rgba[::-1] if self.upside_down else rgba).save(buffer, "PNG", compress_level=min(number, 1))
        release_memory()
        return "image/png", buffer.getvalue()


def _shown(choice: BandChoice, previews: Previews, scene: Scene) -> Scene:
    """The bands that were asked for, or true colour, or those that the report shows, or the first."""
    scene = scene.coloured()
    if choice.bands and len(choice.bands) not in (1, 3):
        raise TilestreamError("--bands takes one band, or three to show as red, green and blue.")
    if choice.bands or choice.band is not None:
        return scene.subset(choice.bands) if choice.bands else scene.single(choice.band)
    if scene.has(*RGB):
        return scene.subset(RGB)
    labels = [band.label or f"band {number}" for number, band in enumerate(scene.bands, 1)]
    reported = [labels.index(label) + 1 for label in previews.get("bands", ()) if label in labels]
    return scene.subset(reported) if len(reported) in (1, 3) else scene.main().subset([1])


def _json(document: Any) -> Answer:
    return "application/json", json.dumps(document).encode()
