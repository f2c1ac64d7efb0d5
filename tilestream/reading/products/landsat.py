"""Landsat 1 to 9, levels 1 and 2: one GeoTIFF per band, with the gains in an MTL file."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tilestream.reading.bands import ROLES, code
from tilestream.reading.products import sunlight
from tilestream.reading.products.product import (
    APART,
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
NO_ELEVATION = "has no MTL file with the sun's elevation, so its reflectance is too low, though its indices are right"
_NAME = re.compile(
    r"(?P<product>L(?P<sensor>[COTEM])0?(?P<satellite>[1-9])\w+?)_"
    r"(?P<band>(?:S[RT]_|GM_)?B\d\d?(?:_VCID_\d)?|BQA|QA_\w+|S[RT]_\w+|[SV][AZ]A)\.tiff?",
    re.I,
)
_OLD_NAME = re.compile(r"L(?P<satellite>[457])[12]?(?P<scene>\d{6}_\d{11})_(?P<band>B[1-8][012])\.tiff?", re.I)
"""Of TM and ETM+ until 2012, when band 1 was B10."""
_RANGE = ("RADIANCE_MINIMUM", "RADIANCE_MAXIMUM", "QUANTIZE_CAL_MIN", "QUANTIZE_CAL_MAX")
IRRADIANCE = {
    "MSS1": (1823, 1559, 1276, 880.1),
    "MSS2": (1829, 1539, 1268, 886.6),
    "MSS3": (1839, 1555, 1291, 887.9),
    "MSS4": (1827, 1569, 1260, 866.4),
    "MSS5": (1824, 1570, 1249, 853.4),
    "TM4": (1983, 1795, 1539, 1028, 219.8, 83.49),
    "TM5": (1983, 1796, 1536, 1031, 220.0, 83.44),
    "TM7": (1997, 1812, 1533, 1039, 230.8, 84.90),
}
"""The sun's, in W/m²/µm, in each satellite's bands of reflected light (Chander, Markham and Helder, 2009)."""


def find(delivery: Delivery) -> Iterator[Product]:
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["product"]):
        name, letter, satellite = files[0].parts.group("product", "sensor", "satellite")
        sensor = "MSS" if letter in "Mm" else "OLI" if satellite in "89" else "TM"
        paths = {code(file.parts["band"]) or file.parts["band"].upper(): file.path for file in files}
        surface = any(file.parts["band"].upper().startswith(("SR_", "ST_")) for file in files)
        yield _product(delivery, name, sensor, satellite, paths, surface)
    for files in grouped(delivery.matching(_OLD_NAME), lambda file: file.parts["scene"]):
        satellite, scene = files[0].parts.group("satellite", "scene")
        codes = [re.sub("(?<=6)([12])$", r"_VCID_\1", file.parts["band"].upper()).removesuffix("0") for file in files]
        paths = {key: file.path for key, file in zip(codes, files, strict=True)}
        product = _product(delivery, f"L{satellite.replace('7', '71')}{scene}", "TM", satellite, paths, False)
        yield replace(product, overpass=f"{scene[-8:]} Landsat")


def _product(
    delivery: Delivery, name: str, sensor: str, satellite: str, paths: dict[str, str], surface: bool
) -> Product:
    forms = [*(f"{name}_{end}" for end in ("MTL.txt", "MTL.xml", "MTL.json", "MTL.TXT", "mtl.txt")), "MTL.txt"]
    texts = delivery.texts(next(iter(paths.values())), forms)
    mtl, text = next((one for one in texts if re.search("_MULT_BAND|LMAX_BAND|RADIANCE_MAXIMUM", one[1])), ("", ""))
    roles = ROLES[sensor]
    if sensor == "MSS" and satellite in "123":  # There bands 1 to 3 were another camera's.
        roles = {f"B{int(key[1:]) + 3}": role for key, role in roles.items()}
    lit = [key for key, role in roles.items() if role not in APART]
    sun = dict(zip(lit, IRRADIANCE.get(sensor + satellite, ()), strict=False))
    members = []
    for band in bands_of(roles, paths, 0, f"Landsat {sensor}"):
        member = Member(paths[band.name], band, irradiance=sun.get(band.name), saturates=not band.apart)
        # Bit n is for band n + 1.
        if "QA_RADSAT" in paths and not band.apart:
            member = replace(member, saturation=(paths["QA_RADSAT"], int(band.name[1:]) - 1))
        members.append(_scaled(member, sensor, surface, short_name(mtl).rpartition("_")[2], text))
    files, quality = list(paths.values()), _quality(paths, name)
    return Product(name, f"Landsat {sensor}", members, files, quality, [mtl] if mtl else (), dark_zeros=surface)


def _scaled(member: Member, sensor: str, surface: bool, source: str, text: str) -> Member:
    band, number = member.band, member.band.name[1:]
    thermal = "thermal" in str(band.role)
    key = f"TEMPERATURE_{{}}_BAND_ST_{band.name}" if thermal else f"REFLECTANCE_{{}}_BAND_{number}"
    # Level 2's factors come before those of its level 1 parent.
    factors = _numbers(text, key.format("MULT"), key.format("ADD"), last=not surface)
    if thermal:
        kelvin = factors and replace(band, scale=factors[0], offset=factors[1], scale_from=source)
        return replace(member, band=kelvin or band)
    if surface:
        scale, offset = factors or LEVEL_2
        return replace(member, band=reflectance(band, scale, offset, source if factors else SPECIFIED))
    elevation = _numbers(text, "SUN_ELEVATION")
    if factors and elevation:
        gain = sunlight.for_elevation(elevation[0])
    elif factors or sensor == "OLI":
        scale, offset = factors or (2e-5, -0.1)
        band = reflectance(band, scale, offset, source if factors else SPECIFIED)
        return replace(member, band=band, caveat=NO_ELEVATION, level_1=True)
    elif elevation and elevation[0] > 0 and member.irradiance and (factors := _to_radiance(text, number)):
        day = re.search(r'(?:DATE_ACQUIRED|ACQUISITION_DATE)["\s=:>]+(\d{4}-\d\d-\d\d)', text)
        (distance,) = _numbers(text, "EARTH_SUN_DISTANCE") or [sunlight.distance(day[1]) if day else 1]
        gain = sunlight.to_reflectance(member.irradiance, elevation[0], distance)
    else:
        caveat = "has no MTL file with its bands' gains, so its raw numbers stand in for reflectance"
        return replace(member, caveat=caveat * (not band.apart))
    return replace(member, band=reflectance(band, factors[0] * gain, factors[1] * gain, source), calibrated=True)


def _to_radiance(text: str, number: str) -> list[float]:
    """A band's gain and bias. The ends of its range come first, as old files round the gain to three decimals."""
    for keys in (
        [f"{kind}{end}_BAND{number}" for kind in ("L", "QCAL") for end in ("MIN", "MAX")],
        [f"{kind}_BAND_{number}" for kind in _RANGE],
    ):
        if (ends := _numbers(text, *keys)) and ends[3] > ends[2]:
            gain = (ends[1] - ends[0]) / (ends[3] - ends[2])
            return [gain, ends[0] - gain * ends[2]]
    return _numbers(text, f"RADIANCE_MULT_BAND_{number}", f"RADIANCE_ADD_BAND_{number}")


def _numbers(text: str, *keys: str, last: bool = False) -> list[float]:
    """The value of each key, in the text, XML and JSON forms alike. There are none unless all are there."""
    found = [re.findall(rf'\b{key}["\s=:>]+([-+]?\.?\d[-+\d.eE]*)', text) for key in keys]
    return [float(values[-1 if last else 0]) for values in found] if all(found) else []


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
