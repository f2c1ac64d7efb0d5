"""Landsat 4 to 9, levels 1 and 2: one GeoTIFF per band, with the gains in an MTL file."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tilestream.reading.bands import ROLES, Band, code
from tilestream.reading.products.product import (
    SPECIFIED,
    Delivery,
    Member,
    Product,
    Quality,
    bands_of,
    grouped,
    reflectance,
)
from tilestream.storage.paths import short_name

LEVEL_2 = 2.75e-5, -0.2
_NAME = re.compile(
    r"(?P<product>L(?P<sensor>[COTEM])0?(?P<satellite>[4-9])\w+?)_"
    r"(?P<band>(?:S[RT]_)?B\d\d?(?:_VCID_\d)?|BQA|QA_\w+|S[RT]_\w+|[SV][AZ]A)\.tiff?",
    re.I,
)


def find(delivery: Delivery) -> Iterator[Product]:
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["product"]):
        name, letter, satellite = files[0].parts.group("product", "sensor", "satellite")
        sensor = "MSS" if letter in "Mm" else "OLI" if satellite in "89" else "TM"
        paths = {code(file.parts["band"]) or file.parts["band"].upper(): file.path for file in files}
        surface = any(file.parts["band"].upper().startswith(("SR_", "ST_")) for file in files)
        forms = [*(f"{name}_{end}" for end in ("MTL.txt", "MTL.xml", "MTL.json", "MTL.TXT", "mtl.txt")), "MTL.txt"]
        mtl = next((one for one in delivery.texts(files[0].path, forms) if "_MULT_BAND" in one[1]), ("", ""))
        bands = bands_of(ROLES[sensor], paths, 0, f"Landsat {sensor}")
        yield Product(
            name,
            f"Landsat {sensor}",
            [_member(paths[band.name], band, sensor, surface, *mtl) for band in bands],
            [file.path for file in files],
            _quality(paths, name),
            metadata=mtl[:1] if mtl[0] else (),
            dark_zeros=surface,
        )


def _member(path: str, band: Band, sensor: str, surface: bool, mtl: str, text: str) -> Member:
    thermal, source = "thermal" in str(band.role), short_name(mtl).rpartition("_")[2]
    keys = (f"TEMPERATURE_{{}}_BAND_ST_{band.name}" if thermal else f"REFLECTANCE_{{}}_BAND_{band.name[1:]}").format
    # This fits the text, XML and JSON forms alike. Level 2's factors come before those of its level 1 parent.
    found = [re.findall(rf'{keys(term)}["\s=:>]+([-+\d.][-+\d.eE]*)', text) for term in ("MULT", "ADD")]
    if all(found):
        scale, offset = (float(values[0 if surface else -1]) for values in found)
        stated = reflectance(band, scale, offset, source)
        return Member(path, replace(stated, quantity="") if thermal else stated)
    if thermal:
        return Member(path, band)
    if surface or sensor == "OLI":
        return Member(path, reflectance(band, *(LEVEL_2 if surface else (2e-5, -0.1)), SPECIFIED))
    return Member(path, band, "has no MTL file with its bands' gains, so its raw numbers stand in for reflectance")


def _quality(paths: dict[str, str], name: str) -> Quality | None:
    if "QA_PIXEL" in paths:
        return Quality(paths["QA_PIXEL"], "QA_PIXEL", collection_2)
    return Quality(paths["BQA"], "BQA", _collection_1 if "_" in name else _earlier) if "BQA" in paths else None


def collection_2(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return flags[0] & 0b11110 != 0, flags[0] & 1 == 0  # dilated cloud, cirrus, cloud, shadow; fill


def _collection_1(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (flags[0] & 0b10000 != 0) | (flags[0] >> 7 & 3 == 3), flags[0] & 1 == 0  # cloud, or certain shadow


def _earlier(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return flags[0] >> 14 == 3, flags[0] & 1 == 0  # high-confidence cloud
