"""The description of a product, made before any raster is opened. `hls.py` is the simplest example."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tilestream.errors import redact
from tilestream.reading.bands import Band
from tilestream.reading.gdal.remote import fetch
from tilestream.reading.products.clouds import Decoder
from tilestream.reading.scene import Scene
from tilestream.storage.paths import beside, is_remote, plain_path, short_name

APART = {"pan", "thermal", "thermal2"}
SPECIFIED = "the product's specification"


@dataclass(frozen=True)
class Member:
    """A band of a product. The file's own scale and nodata, if it has them, override those given here."""

    path: str
    band: Band
    caveat: str = ""
    """A warning, if its scale and offset were guessed."""
    position: int = 0
    """Its band index in the file."""
    binding: bool = False
    """Whether its scale was stated for this exact file, and so overrides the file's own."""
    unsure: bool = False
    """Whether the pixels should be checked for Sentinel-2's BOA offset."""
    listed: bool = False
    """Whether its offset is what the product's metadata lists, which no version number overrules."""
    calibrated: bool = False
    """Whether its scale is known to give reflectance. A file or a STAC item may state one that gives radiance."""
    level_1: bool = False
    """Whether its scale does not yet allow for the height of the sun."""
    irradiance: float | None = None
    """The sun's, in this band, in W/m²/µm."""
    saturates: bool = False
    """Whether the highest value of its type marks a saturated detector."""
    saturation: tuple[str, int] | None = None
    """A file of flags, and the bit that marks this band as saturated."""


class Quality(NamedTuple):
    path: str
    name: str
    decode: Decoder


@dataclass(frozen=True)
class Product:
    name: str
    kind: str
    members: Sequence[Member]
    files: Sequence[str]
    """All the files that belong to it, including those that are never read."""
    quality: Quality | None = None
    metadata: Sequence[object] = ()
    overpass: str = ""
    """Its date and level, if an overpass may come as several overlapping products."""
    dark_zeros: bool = False
    """Whether very dark ground may be stored as 0, which is also its nodata."""
    band_count: int | None = None
    """How many bands its one file should have. If it has not, the file's own names are used."""
    place: Callable[[Scene], Scene] | None = None
    """For a swath, the function that georeferences it."""


class Named(NamedTuple):
    path: str
    parts: re.Match[str]


class Delivery:
    """The files that were given, and the metadata that lies beside them."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.paths = paths
        self._signed = {redact(path): path for path in paths if is_remote(path)}

    def matching(self, pattern: re.Pattern[str]) -> list[Named]:
        return [Named(path, match) for path in self.paths if (match := pattern.fullmatch(short_name(path)))]

    def texts(self, near: str, names: Iterable[str], up: int = 0) -> Iterator[tuple[str, str]]:
        """The path and text of each of these files that is in the folder of `near`, or `up` folders above it."""
        for name in names:
            path = beside(near, name, up)
            path = self._signed.get(redact(path), path)
            if content := fetch(path):
                yield path, content.decode(errors="replace")


def grouped(files: Iterable[Named], product: Callable[[Named], str]) -> list[list[Named]]:
    """The files of each product. Where one name comes twice, each folder holds a product of its own."""
    groups: dict[Hashable, list[Named]] = {}
    for file in files:
        groups.setdefault(product(file), []).append(file)
    products: dict[Hashable, list[Named]] = {}
    for key, group in groups.items():
        twice = len({file.parts[0] for file in group}) < len(group)
        for file in group:
            folder = re.sub(r"([/\\](R\d0m|qi))?[/\\]$", "", plain_path(redact(beside(file.path, ""))))
            products.setdefault((key, twice and folder), []).append(file)
    return list(products.values())


def bands_of(roles: Mapping[str, str], codes: Iterable[str], nodata: float, sensor: str) -> list[Band]:
    """A sensor's bands among these codes, in their true order with those that are set apart last."""
    known = Band(nodata=nodata, role_from=f"the bands of {sensor}", nodata_from=SPECIFIED)
    own = set(codes)
    bands = [replace(known, name=code, role=role, apart=role in APART) for code, role in roles.items() if code in own]
    return sorted(bands, key=lambda band: band.apart)


def reflectance(band: Band, scale: float, offset: float, source: str) -> Band:
    return replace(band, scale=scale, offset=offset, quantity="reflectance", scale_from=source)
