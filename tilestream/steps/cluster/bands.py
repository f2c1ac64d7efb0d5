"""Choosing the surface bands: all but the atmospheric, thermal and quality ones."""

import re

from tilestream.errors import listing
from tilestream.messages.guesses import guess
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene

_ATMOSPHERIC = {"coastal", "vapour", "cirrus"}
_THERMAL = {"thermal", "thermal2"}
_QUALITY = re.compile(
    r"(.*[_ ])?(b?qa\d*|quality|fmask|scl|aot|wvp|cld|snw|msk|(data|cloud)?mask|[sv][az]a|lwir\d*|tirs?\d?)([_ ].*)?",
    re.I,
)
"""The names of products' quality layers, which keep those names when they are stacked in one file."""


def surface_bands(scene: Scene) -> Scene:
    """The scene without its atmospheric, thermal and quality bands, unless it has no others."""
    kept = [n for n, band in enumerate(scene.bands, 1) if _is_surface(band)]
    if kept and (named := [band.name for band in scene.bands if not (band.role or _is_surface(band))]):
        guess(f"Left out of {scene.name}, as their names are not those of ground bands: {listing(named)}. Use --bands.")
    return scene.subset(kept or None)


def _is_surface(band: Band) -> bool:
    return band.role not in _ATMOSPHERIC | _THERMAL if band.role else not _QUALITY.fullmatch(band.name)
