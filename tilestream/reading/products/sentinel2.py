"""Sentinel-2, levels 1C and 2A, as a SAFE folder or as flat files.

Reflectance is stored times 10,000, plus a BOA offset of 1,000 since processing baseline 04.00 of 25 January 2022.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tilestream.errors import redact
from tilestream.reading.bands import ROLES, Band, code, may_be_sentinel_2
from tilestream.reading.products.product import (
    Delivery,
    Member,
    Named,
    Product,
    Quality,
    bands_of,
    grouped,
    reflectance,
)
from tilestream.storage.paths import beside, is_remote, short_name

_NAME = re.compile(
    r"(?:(?P<product>(?:L2A_)?T\d\d[A-Z]{3}_\d{8}T\d{6}|S2[A-D]_[\w.]+?)_)?"
    r"(?P<band>B0[1-9]|B1[0-2]|B8A|SCL|TCI|AOT|WVP|PVI|MSK_CLASSI_B00)(?:_(?P<metres>\d0)m)?\.(?:jp2|tiff?)",
    re.I,
)
_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml", "product_metadata.xml", "metadata.xml", "tileInfo.json")
_BASELINE = re.compile(r"(?:_N|<PROCESSING_BASELINE>)(\d\d)\.?\d\d[_<\"]")


def find(delivery: Delivery) -> Iterator[Product]:
    files = delivery.matching(_NAME)
    codes = {file.parts["band"].upper() for file in files}
    # Band codes with no product name before them could be any sensor's.
    possible = "B8A" in codes or may_be_sentinel_2([short_name(path).partition(".")[0] for path in delivery.paths])
    telling = codes & {"B8A", "B12", "SCL"} or ("B08" in codes and "B05" not in codes)
    files = [one for one in files if one.parts["product"] or (possible and (telling or _is_jp2(one.path)))]
    for group in grouped(files, _granule):
        finest = sorted(group, key=lambda file: int(file.parts["metres"] or 0), reverse=True)
        paths = {code(file.parts["band"]) or file.parts["band"].upper(): file.path for file in finest}
        if not (bands := bands_of(ROLES["MSI"], paths, 0, "Sentinel-2")):
            continue
        first = paths[bands[0].name]
        path, text = _metadata(delivery, first)
        members = [replace(_member(paths[one.name], one, short_name(path), text), saturates=True) for one in bands]
        surface = "SCL" in paths or finest[0].parts["metres"] or "L2A" in redact(first) + path
        days = re.findall(r"_(20\d{6})[T_]", redact(first))
        yield Product(
            short_name(_granule(group[0])),
            "Sentinel-2",
            members,
            [file.path for file in group],
            _quality(paths),
            metadata=[path] if path else (),
            overpass=days[-1] + ("L2A" if surface else "L1C") if days else "",
            dark_zeros=bool(surface) and not members[0].band.offset,
        )


def _granule(file: Named) -> str:
    granule = re.match(r".*[/\\]GRANULE[/\\][^/\\]+", file.path)
    folder = re.sub(r"([/\\](R\d0m|qi))?/$", "", redact(beside(file.path, "")))
    return granule[0] if granule else file.parts["product"] or folder


def _metadata(delivery: Delivery, path: str) -> tuple[str, str]:
    """The nearest file that gives the offset or the baseline, unless it lists the images of another product."""
    inside = re.search(r"[/\\]GRANULE[/\\].*", redact(path))
    root = [len(re.findall(r"[/\\]", inside[0])) - 1] if inside else []
    own = re.search(r"T\d\d[A-Z]{3}_\d{8}T\d{6}", short_name(path))
    for up in (*root, *range(2 if is_remote(path) else 5)):
        for file, text in delivery.texts(path, _METADATA, up):
            foreign = own and "<IMAGE_FILE" in text and own[0] not in text
            if not foreign and ("_ADD_OFFSET" in text or "QUANTIFICATION_VALUE" in text or _BASELINE.search(text)):
                return file, text
    return "", ""


def _member(path: str, band: Band, source: str, text: str) -> Member:
    steps = re.search(r"<(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE[^>]*>\s*([1-9][\d.]*)", text)
    scale, number = 1 / float(steps[1]) if steps else 1e-4, list(ROLES["MSI"]).index(band.name)
    if stated := re.search(rf"""_ADD_OFFSET\s+band_id=["']{number}["']\s*>\s*(-?[\d.]+)""", text):
        return Member(path, reflectance(band, scale, float(stated[1]) * scale, source), listed=True)
    if steps and "_ADD_OFFSET" not in text:  # Any offset is listed beside that value.
        return Member(path, reflectance(band, scale, 0.0, source), listed=True)
    if baseline := _BASELINE.search(text):
        return Member(path, reflectance(band, scale, offset_of(baseline[1]), f"the baseline in {source}"))
    baselines, date = _BASELINE.findall(redact(path)), re.search(r"_(\d{8})T", short_name(path))
    offset = offset_of(baselines[-1]) if baselines else -0.1 if date and date[1] >= "20220125" else 0.0
    # Old dates were reprocessed with the offset, and some converted files have it removed.
    if (baselines and not offset) or (offset and _is_jp2(path)):
        return Member(path, reflectance(band, scale, offset, f"the {'baseline' if baselines else 'date'} in its name"))
    caveat = f"has no metadata file to say whether it is raised by 1,000, so its offset is taken to be {offset:g}"
    return Member(path, reflectance(band, scale, offset, "a guess"), caveat, unsure=True)


def _is_jp2(path: str) -> bool:
    return short_name(path).lower().endswith(".jp2")


def offset_of(baseline: str) -> float:
    return -0.1 if float(baseline) >= 4 else 0.0


def _quality(paths: dict[str, str]) -> Quality | None:
    kinds = (("SCL", scene_classes), ("MSK_CLASSI_B00", _cloud_masks))
    return next((Quality(paths[name], name, decode) for name, decode in kinds if name in paths), None)


def scene_classes(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.isin(flags[0], (3, 8, 9, 10)), flags[0] > 1  # shadow, likely and sure cloud, cirrus; fill, saturated


def _cloud_masks(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.count_nonzero(flags[:2], axis=0) > 0, np.ones(flags.shape[1:], bool)  # opaque cloud, cirrus
