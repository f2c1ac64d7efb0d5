"""The page's pictures, encoded. A store keeps them, so that its page can be made again without the scene."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.drawing.colours import YELLOW, Style, brightness, css, stretch
from tilestream.reading.bands import RGB
from tilestream.reading.combined import OptionalBands
from tilestream.reading.scene import Scene
from tilestream.report.thumbnails import PreviewGrid, Thumbnail
from tilestream.steps.shared.base import parse_model
from tilestream.tiling.raster import Access, Block, Raster
from tilestream.tiling.window import Shape, Window
from tilestream.writing.readback import Stored, StoredArray

OVERVIEW_SIDE = 1200
CROPS = 3
MAX_BYTES = 7_000_000
"""The limit for all the pictures in a page."""
SMALL_SCENE = 16 * 10**6
"""Up to this many pixels, colour bands are read just for the picture."""
PAPER = 240
DENSEST_OUTLINES = 0.35
"""Where borders would cover more of a picture than this, the segments are filled instead."""

Previews = dict[str, Any]


def preview_grid(shape: Shape, arrays: int) -> PreviewGrid:
    """With many arrays each overview is smaller, so that together they stay bounded."""
    return PreviewGrid(shape, min(OVERVIEW_SIDE, int(3600 / arrays**0.5)))


def gathering_bytes(finder: PreviewGrid, arrays: int, scene: Raster | None) -> int:
    """The scene's patches and their assembly, and each array's patches."""
    shown = min(scene.count, 3) * scene.dtype.itemsize + 1 if scene else 0
    return 2 * shown * sum(one.pixels for one in (finder.frame, *finder.crops)) + 8 * arrays * finder.frame.pixels


def colouring_bytes(finder: PreviewGrid, arrays: int) -> int:
    """After the last pass: each array's picture, and the making of one."""
    return finder.frame.pixels * (4 * arrays + 56)


def backdrop_of(whole: Scene, read: Scene) -> Scene:
    """What to show under the results: true colour where it costs little, or else the bands that are `read` anyway."""
    whole, read = whole.coloured(), read.main()
    small = whole.raster.frame.pixels <= SMALL_SCENE and whole.raster.layout.access != Access.SLOW
    grey = read.bands[0].role == "grey"
    shown = whole if whole.has(*RGB) and (small or grey) else read
    if shown is whole and not grey and not read.has(*RGB):
        shown = replace(whole, raster=OptionalBands(whole.raster))
    if shown.has(*RGB):
        return shown.subset([next(n for n, band in enumerate(shown.bands, 1) if band.role == role) for role in RGB])
    return read.subset([1]) if read.has("ndwi", "mndwi") else read


def style_of(result: Stored, name: str) -> Style:
    array = result.arrays[name]
    model = result.record["steps"][array.position]["model"]
    return parse_model(model).style(array.own_name) if model else Style()


@dataclass(frozen=True)
class Overlay:
    """A result's array, with its style and thumbnail."""

    array: StoredArray
    style: Style
    thumbnail: Thumbnail
    finder: PreviewGrid

    @classmethod
    def of(cls, result: Stored, name: str, thumbnail: Thumbnail, finder: PreviewGrid) -> Overlay:
        return cls(result.arrays[name], style_of(result, name), thumbnail, finder)

    def colours(self, labels: np.ndarray) -> np.ndarray:
        return self.style.colours(labels, self.array.layer)

    def overview(self) -> np.ndarray:
        """As red, green, blue and alpha."""
        values = self.thumbnail.overview(self.finder, self.array.layer)
        if self.array.layer.kind != "mask":
            return self._coloured(values)
        counts = np.arange(int(values.max()) + 1)
        rgba = self._coloured(counts.clip(max=1).astype(np.uint8)[None])[0]
        shares = counts / self.finder.stride**2
        # Thin lines fill little of a square, so they are strengthened. Fifteen steps keep the picture small.
        rgba[..., 3] = np.rint(15 * (np.sqrt(shares) if self.style.thin else shares)) * 17
        return rgba.view(np.uint32)[values].view(np.uint8)

    def crop(self, window: Window) -> np.ndarray:
        values, layer = self.array.raster.read(window).values, self.array.layer
        return self._coloured(values[layer.shown] if layer.kind == "values" else values[0])

    def _coloured(self, values: np.ndarray) -> np.ndarray:
        if self.array.layer.kind == "values":
            whole = self.thumbnail.overview(self.finder, self.array.layer)
            valid = self._has_data(whole)
            shades = brightness(values, *tones(whole, valid) if len(values) == 3 else [stretch(whole, valid)])
            return np.stack([*shades] * (3 // len(values)) + [self._has_data(values) * np.uint8(255)], axis=-1)
        if self.style.outlined and (lines := outlines(values))[..., 3].mean() < 255 * DENSEST_OUTLINES:
            return lines
        if values.itemsize <= 2:
            return self.colours(np.arange(int(values.max()) + 1)).view(np.uint32)[values].view(np.uint8)
        return self.colours(values)

    def _has_data(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((np.isfinite(values) & (values != self.array.layer.nodata)).all(axis=0))


def outlines(ids: np.ndarray) -> np.ndarray:
    """The borders between ids, as red, green, blue and alpha."""
    borders = (np.diff(ids, axis=0, append=ids[-1:]) != 0) | (np.diff(ids, axis=1, append=ids[:, -1:]) != 0)
    return borders[..., None] * np.array([*YELLOW, 255], np.uint8)


def encode(
    overlays: Mapping[str, Overlay], finder: PreviewGrid, views: list[Block] | None, bands: list[str]
) -> Previews:
    """`views` are the scene's, from `scene_thumbnails`, and `bands` the names of those that they show."""
    overviews = {name: overlay.overview() for name, overlay in overlays.items()}
    chosen = {
        step: _choose_crops([overviews[name] for name in names], finder) for step, names in _by_step(overlays).items()
    }
    numbers = sorted({number for crops in chosen.values() for number in crops})
    previews: Previews = {
        "bands": bands[: 3 if len(bands) >= 3 else 1],
        "stride": finder.stride,
        "windows": {str(number): list(finder.crops[number - 1]) for number in numbers},
        "scene": _backdrops(views, [0, *numbers]) if views else {},
        "arrays": {},
    }
    room = (MAX_BYTES - sum(map(len, previews["scene"].values()))) // len(overlays)
    for name, overlay in overlays.items():
        pictures = {0: overviews[name]} | {n: overlay.crop(finder.crops[n - 1]) for n in chosen[overlay.array.position]}
        labels = np.array(list(overlay.thumbnail.pixels()), int)
        previews["arrays"][name] = {
            "pictures": _fitted(pictures, room),
            "pixels": list(overlay.thumbnail.pixels().items()),
            "colours": [css(colour) if colour[3] else None for colour in overlay.colours(labels)],
        }
    return previews


def _by_step(overlays: Mapping[str, Overlay]) -> dict[int, list[str]]:
    steps: dict[int, list[str]] = {}
    for name, overlay in overlays.items():
        steps.setdefault(overlay.array.position, []).append(name)
    return steps


def _choose_crops(overviews: list[np.ndarray], finder: PreviewGrid) -> list[int]:
    """The numbers, from 1, of the crops with the most detail."""

    def changes(number: int) -> int:
        part = overviews[0].view(np.uint32)[
            finder.covering(finder.crops[number - 1]).grown(1).overlap(finder.frame).slices
        ]
        return int((part[1:] != part[:-1]).sum() + (part[:, 1:] != part[:, :-1]).sum())

    busiest = sorted(range(1, len(finder.crops) + 1), key=changes, reverse=True)[:CROPS]
    return sorted(list(filter(changes, busiest)) or busiest)


def tones(values: np.ndarray, valid: np.ndarray) -> tuple[tuple[float, float], float]:
    """The limits and the gamma with which to show imagery."""
    limits = (
        (0, 255) if values.dtype == np.uint8 and len(values) == 3 and values.max() > 200 else stretch(values, valid)
    )
    sample = values[..., ::8, ::8][..., valid[::8, ::8]]
    middle = (np.median(sample) - limits[0]) / (limits[1] - limits[0]) if sample.size else 0.5
    # A few clouds or white roofs would leave all else in the dark.
    return limits, float(np.clip(np.log(0.4) / np.log(np.clip(middle, 0.01, 0.99)), 0.5, 1))


def _backdrops(views: list[Block], numbers: list[int]) -> dict[str, str]:
    limits, gamma = tones(views[0].values, views[0].valid)

    def picture(view: Block) -> np.ndarray:
        return np.dstack([np.where(view.valid, brightness(one, limits, gamma), np.uint8(PAPER)) for one in view.values])

    return {str(n): _address(picture(views[n]), "JPEG", quality=85) for n in numbers}


def _fitted(pictures: Mapping[int, np.ndarray], room: int) -> dict[str, str]:
    """Noise does not compress, so pictures are subsampled until they fit."""
    step = 1
    while True:
        addresses = {str(n): _png(picture[::step, ::step]) for n, picture in pictures.items()}
        if sum(map(len, addresses.values())) <= room or step > OVERVIEW_SIDE:
            return addresses
        step *= 2


def _png(rgba: np.ndarray) -> str:
    packed = np.ascontiguousarray(rgba).view(np.uint32)[..., 0]
    ordered = np.sort(packed, axis=None)
    palette = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(palette) > 256:
        return _address(rgba, "PNG", compress_level=2)
    return _address(np.searchsorted(palette, packed).astype(np.uint8), "PNG", palette.tobytes(), compress_level=2)


def _address(pixels: np.ndarray, form: str, palette: bytes | None = None, **options: int) -> str:
    from PIL import Image

    image, buffer = Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels), io.BytesIO()
    if palette:
        image.putpalette(palette, "RGBA")
    image.save(buffer, form, **options)
    return f"data:image/{form.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"
