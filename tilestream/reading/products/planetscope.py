"""PlanetScope's orthorectified scenes: one GeoTIFF of 4 or 8 bands, and a usable data mask."""

import re
from collections.abc import Iterator

import numpy as np

from tilestream.reading.bands import Band
from tilestream.reading.products.product import (
    SPECIFIED,
    Delivery,
    Member,
    Named,
    Product,
    Quality,
    grouped,
    reflectance,
)
from tilestream.storage.paths import short_name

_TOOLS = r"(?:_(?:harmonized|clip|reproject|file_format|toar|coreg(?:ister)?))*"
_NAME = re.compile(
    r"(?P<product>(?P<day>\d{8})_\d{6}(?:_\d\d?)?_\w{4})_3B_"
    rf"(?P<asset>AnalyticMS(?:_SR)?(?:_8b)?|udm2|AnalyticMS(?:_8b)?_DN_udm|Visual)(?P<tools>{_TOOLS})\.tiff?",
    re.I,
)
_FOUR = {"blue": "blue", "green": "green", "red": "red", "nir": "nir"}
_EIGHT = {"coastal_blue": "coastal", "blue": "blue", "green_i": None, "green": "green", "yellow": None, "red": "red"}
_EIGHT |= {"rededge": "rededge1", "nir": "nir"}
_IMAGES = ("analyticms_sr_8b", "analyticms_sr", "analyticms_8b", "analyticms")
"""The best first."""


def find(delivery: Delivery) -> Iterator[Product]:
    # The clips of one scene to several areas lie in folders of their own.
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["product"]):
        assets = {file.parts["asset"].lower(): file for file in files}
        if image := next((assets[key] for key in _IMAGES if key in assets), None):
            members, metadata = _members(delivery, image)
            masks = [Quality(file.path, "udm2", udm2) for key, file in assets.items() if key == "udm2"]
            masks += [Quality(file.path, "udm", _udm) for key, file in assets.items() if key.endswith("udm")]
            yield Product(
                image.parts["product"],
                "PlanetScope",
                members,
                [file.path for file in files],
                next(iter(masks), None),
                metadata,
                overpass=f"{image.parts['day']} PlanetScope",
                band_count=len(members),
            )


def _members(delivery: Delivery, image: Named) -> tuple[list[Member], list[str]]:
    name, asset, tools = image.parts.group("product", "asset", "tools")
    roles = _EIGHT if "8b" in asset.lower() else _FOUR
    bands = [
        Band(key, role, nodata=0, role_from="the bands of PlanetScope" if role else "", nodata_from=SPECIFIED)
        for key, role in roles.items()
    ]
    gains, source, metadata = [1e-4] * len(bands), SPECIFIED, []
    if "_sr" not in asset.lower() and "toar" not in tools:
        ends = dict.fromkeys([tools, "_clip", ""])
        path, text = next(
            delivery.texts(image.path, [f"{name}_3B_{asset}_metadata{end}.xml" for end in ends]), ("", "")
        )
        gains = [float(gain) for gain in re.findall(r"<\w*:?reflectanceCoefficient>\s*(\d[-+\d.eE]*)", text)]
        if len(gains) != len(bands):
            caveat = "has no metadata file with its reflectance coefficients, so its radiance stands in for reflectance"
            return [Member(image.path, band, caveat, position) for position, band in enumerate(bands)], []
        source, metadata = short_name(path), [path]
    members = [
        Member(image.path, reflectance(band, gain, 0, source), position=position, calibrated=True)
        for position, (band, gain) in enumerate(zip(bands, gains, strict=True))
    ]
    return members, metadata


def udm2(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.count_nonzero(flags[2:6], axis=0) > 0, flags[-1] & 1 == 0  # shadow, light and heavy haze, cloud; fill


def _udm(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return flags[0] & 0b10 != 0, flags[0] & 1 == 0  # cloud; fill
