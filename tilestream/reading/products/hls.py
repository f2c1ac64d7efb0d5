"""Harmonized Landsat and Sentinel-2 (HLS), version 2: one GeoTIFF per band, on Sentinel-2's tiles."""

import re
from collections.abc import Iterator

import numpy as np

from tilestream.reading.bands import ROLES, code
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

_NAME = re.compile(r"(?P<product>HLS\.(?P<kind>[LS]30)\.T\w{5}\.\d{7}(?:T\d{6})?\.v2\.\d)\.(?P<band>\w+)\.tiff?", re.I)


def find(delivery: Delivery) -> Iterator[Product]:
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["product"]):
        name, kind = files[0].parts.group("product", "kind")
        paths = {code(file.parts["band"]) or file.parts["band"].upper(): file.path for file in files}
        bands = bands_of(ROLES["OLI" if kind.upper() == "L30" else "MSI"], paths, -9999, f"HLS {kind}")
        members = [Member(paths[one.name], one if one.apart else reflectance(one, 1e-4, 0, SPECIFIED)) for one in bands]
        quality = Quality(paths["FMASK"], "Fmask", fmask) if "FMASK" in paths else None
        yield Product(name, f"HLS {kind}", members, list(paths.values()), quality)


def fmask(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return flags[0] & 0b1110 != 0, flags[0] != 255  # cloud, next to cloud, shadow
