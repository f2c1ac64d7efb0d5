"""Sentinel-1 with radiometric terrain correction, from HyP3 and OPERA: one GeoTIFF per polarisation, and a mask.

Radar shadow is as dark as water and layover mixes several places, so both count as hidden, as cloud does.
"""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from tilestream.reading.bands import RADAR, Band
from tilestream.reading.products.product import SPECIFIED, Delivery, Member, Product, Quality, grouped

_HYP3 = re.compile(
    r"(?P<product>S1[A-D]_\w\w_(?P<day>\d{8})T\d{6}_\w{3}_RTC\d+_\w_[gs](?P<unit>[pad])[a-z]{4}_[0-9A-F]{4})"
    r"_(?P<layer>[VH]{2}|ls_map|inc_map|dem|area|rgb)\.tiff?",
    re.I,
)
_OPERA = re.compile(
    r"(?P<product>OPERA_L2_RTC-S1_T[\w-]+?_(?P<day>\d{8})T\d{6}Z_\w+_v\d+\.\d+)_(?P<layer>[VH]{2}|mask)\.tiff?", re.I
)
_UNITS = {"p": "power", "a": "amplitude", "d": "dB"}


def find(delivery: Delivery) -> Iterator[Product]:
    for maker, pattern, mask, decode in (("HyP3", _HYP3, "ls_map", _ls_map), ("OPERA", _OPERA, "mask", _mask)):
        for files in grouped(delivery.matching(pattern), lambda file: file.parts["product"]):
            facts, paths = files[0].parts.groupdict(), {file.parts["layer"].lower(): file.path for file in files}
            unit = _UNITS[facts.get("unit", "p").lower()]
            fill = 0 if maker == "HyP3" and unit != "dB" else None
            stated = SPECIFIED * (fill is not None)
            band = partial(Band, nodata=fill, quantity=unit, role_from="its file's name", nodata_from=stated)
            members = [Member(paths[role], band(role.upper(), role)) for role in RADAR if role in paths]
            quality = Quality(paths[mask], mask, decode) if mask in paths else None
            overpass = f"{facts['day']} {maker}"
            yield Product(facts["product"], f"{maker} RTC", members, list(paths.values()), quality, overpass=overpass)


def _ls_map(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return flags[0] & 0b10100 != 0, np.ones(flags.shape[1:], bool)  # layover, shadow


def _mask(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.isin(flags[0], (1, 2, 3)), flags[0] != 255  # shadow, layover, both; fill
