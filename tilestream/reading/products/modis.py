"""MODIS surface reflectance as one GeoTIFF per layer, as AppEEARS and the cloud archives deliver it."""

import re
from collections.abc import Iterator

import numpy as np

from tilestream.reading.bands import MODIS, Band
from tilestream.reading.products.product import SPECIFIED, Delivery, Member, Product, Quality, grouped, reflectance

_NAME = re.compile(
    r"(?P<start>(?P<kind>M[OY]D09[AGQ][1AQ])[\w.]*?)[._]"
    r"(?P<layer>sur_refl_(?:b0[1-7]|state_\d+m|qc_\d+m|[sv]zen|raz|day_of_year)|state_1km|QC_\d+m|"
    r"(?:Sensor|Solar)(?:Zenith|Azimuth)|num_observations\w*?|obscov\w*?|iobs_res|q_scan|gflags|Range|\w+_pnt)"
    r"(?:_1)?(?P<end>_(?:doy)?\d{7}\w*)?\.tiff?",
    re.I,
)
FILL = -28672


def find(delivery: Delivery) -> Iterator[Product]:
    for files in grouped(delivery.matching(_NAME), lambda file: file.parts["start"] + (file.parts["end"] or "")):
        paths, first = {file.parts["layer"].lower(): file.path for file in files}, files[0].parts
        bands = [
            Band(name, role, nodata=FILL, role_from="the bands of MODIS" if role else "", nodata_from=SPECIFIED)
            for name, role in MODIS.items()
            if name in paths
        ]
        # The files give a scale of 0.0001 or of 10,000 for the same numbers.
        members = [Member(paths[one.name], reflectance(one, 1e-4, 0, SPECIFIED), calibrated=True) for one in bands]
        quality = next((Quality(path, name, state) for name, path in paths.items() if "state" in name), None)
        name = first["start"] + (first["end"] or "")
        yield Product(name, f"MODIS {first['kind'].upper()}", members, list(paths.values()), quality)


def state(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cloudy = np.isin(flags[0] & 0b11, (1, 2)) | (flags[0] & (1 << 2 | 1 << 10) != 0)  # or mixed; shadow, internal flag
    return cloudy, flags[0] != 65535
