"""Sentinel-1 GRD (SAR), as a SAFE folder or flat files: amplitudes, ground control points and calibration tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from xml.etree import ElementTree

import numpy as np

from tilestream.errors import TilestreamError, redact, warn
from tilestream.messages.guesses import guess
from tilestream.reading.bands import RADAR, Band
from tilestream.reading.combined import Stack
from tilestream.reading.files.rasters import control_points
from tilestream.reading.products.border_noise import InsideBorder
from tilestream.reading.products.product import SPECIFIED, Delivery, Member, Named, Product, grouped
from tilestream.reading.products.swaths import Swath, spread
from tilestream.reading.scene import Scene
from tilestream.reading.warping import Warped
from tilestream.storage.paths import beside, short_name
from tilestream.tiling.raster import Block

_NAME = re.compile(
    r"(?P<stem>(?:s1[a-d]-\w\w-grd|iw|ew|s[1-6])-(?P<band>[vh]{2})(?:-(?P<start>\d{8}t\d{6})[\w-]*)?)\.tiff?", re.I
)
Document = tuple[str, str]


def find(delivery: Delivery) -> Iterator[Product]:
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["start"] or redact(beside(file.path, ""))):
        files.sort(key=lambda file: RADAR.index(file.parts["band"].lower()))
        band = Band(nodata=0, quantity="amplitude", role_from="its file's name", nodata_from=SPECIFIED)
        names = [file.parts["band"] for file in files]
        members = [
            Member(file.path, replace(band, name=name.upper(), role=name.lower()))
            for file, name in zip(files, names, strict=True)
        ]
        annotation = _document(delivery, files[0].path, "annotation", files[0].parts["stem"])
        tables = {
            name.upper(): _document(delivery, file.path, "annotation/calibration", f"calibration-{file.parts['stem']}")
            for file, name in zip(files, names, strict=True)
        }
        folder = re.sub(r"([/\\]measurement)?/$", "", redact(beside(files[0].path, "")))
        yield Product(
            short_name(folder),
            "Sentinel-1 GRD",
            members,
            [file.path for file in files],
            metadata=[document[0] for document in (annotation, *tables.values()) if document],
            place=partial(_on_the_map, files[0].path, annotation, tables, _has_border_noise(delivery, files[0])),
        )


def _document(delivery: Delivery, path: str, folder: str, stem: str) -> Document | None:
    return next(delivery.texts(path, [f"{folder}/{stem}.xml"], 1), None) or next(
        delivery.texts(path, [f"{stem}.xml", f"{folder}/{stem}.xml"]), None
    )


def _has_border_noise(delivery: Delivery, file: Named) -> bool:
    """Processor version 2.90, of 13 March 2018, set the borders to 0. Without a manifest the date decides."""
    texts = (text for up in (1, 0) for _, text in delivery.texts(file.path, ["manifest.safe"], up))
    if version := re.search(r'name="Sentinel-1 IPF"\s+version="(\d+\.\d+)', next(texts, "")):
        return float(version[1]) < 2.9
    day = re.findall(r"[-_](20\d{6})t\d{6}", redact(file.path), re.I)
    return bool(day) and day[-1] < "20180313"


def _without_border_noise(scene: Scene) -> Scene:
    """Cross-polarised water can be as dark as the noise, so it is found in the co-polarised band."""
    number = next((n for n, band in enumerate(scene.bands) if band.role in ("vv", "hh")), None)
    if number is None:
        guess(f"{scene.name} may have noise along its borders, which looks like water. Give its VV or HH file too.")
        return scene
    return scene.where(InsideBorder(scene.raster.pick([number])), "border noise")


def _on_the_map(
    path: str, annotation: Document | None, tables: Mapping[str, Document | None], noisy: bool, scene: Scene
) -> Scene:
    if not scene.grid.transform.is_identity:  # It is already georeferenced, and only its name is the product's.
        return replace(scene, bands=tuple(replace(band, quantity="") for band in scene.bands))
    notes = _parsed(annotation) if annotation else ElementTree.Element("none")
    full = [int(notes.findtext(f".//imageInformation/numberOf{axis}", "0")) for axis in ("Lines", "Samples")]
    shrunk = np.divide(scene.grid.shape, full) if all(full) else np.ones(2)
    keys = ("line", "pixel", "longitude", "latitude")
    listed = [[float(point.findtext(key, "nan")) for key in keys] for point in notes.iter("geolocationGridPoint")]
    points = control_points(path)
    points = points if len(points) else np.reshape(listed, (-1, 4)) * [*shrunk, 1, 1]
    scene = _without_border_noise(scene) if noisy else scene
    scene = _calibrated(scene, [tables.get(band.name) for band in scene.bands], (shrunk[0], shrunk[1]))
    if len(points) < 3:
        warn(f"{scene.name} has no control points, in its files or in an annotation, so it is not put on the map.")
        return replace(scene, crs_from="")
    swath = Swath.of(scene.grid.shape, points)
    source = f"the zone of its {len(points)} control points"
    return replace(scene, raster=Warped(scene.raster, swath), grid=swath.target, crs_from=source)


def _calibrated(scene: Scene, tables: Sequence[Document | None], shrunk: tuple[float, float]) -> Scene:
    found = [table for table in tables if table]
    if len(found) < len(tables):
        guess(
            f"{scene.name} lacks a calibration table, so its raw amplitudes are used. "
            "For backscatter, keep the product's folder annotation/calibration."
        )
        return scene
    parts = [
        scene.raster.pick([number]).map(_SigmaNought.of(table, shrunk), np.float32, spare=12)
        for number, table in enumerate(found)
    ]
    bands = tuple(replace(band, quantity="power", scale_from="its calibration table") for band in scene.bands)
    return replace(scene, raster=Stack(parts), bands=bands)


@dataclass(frozen=True, eq=False)
class _SigmaNought:
    """σ⁰ = (amplitude / gain)², where the gain is linear between the table's entries."""

    rows: np.ndarray
    cols: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, table: Document, shrunk: tuple[float, float]) -> "_SigmaNought":
        vectors = list(_parsed(table).iter("calibrationVector"))
        try:
            rows = np.array([vector.findtext("line") for vector in vectors], float)
            lists = [
                [np.array(one.findtext(key, "").split(), float) for key in ("pixel", "sigmaNought")] for one in vectors
            ]
            gains = np.array([np.interp(lists[0][0], cols, values) for cols, values in lists], np.float32)
            return cls(rows * shrunk[0], lists[0][0] * shrunk[1], gains)
        except (ValueError, IndexError):
            raise TilestreamError(f"{short_name(table[0])} holds no table of sigmaNought. Download it again.") from None

    def __call__(self, block: Block) -> Block:
        gains = spread(self.gains, self.rows, self.cols, block.window)
        return block._replace(values=np.square(block.values / gains, dtype=np.float32))


def _parsed(document: Document) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(document[1])
    except ElementTree.ParseError as error:
        raise TilestreamError(f"{short_name(document[0])} is damaged: {error}. Download it again.") from None
