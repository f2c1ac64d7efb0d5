"""Band names and spectral roles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from tilestream.errors import TilestreamError, listing

RGB = ("red", "green", "blue")
RADAR = ("vv", "vh", "hh", "hv")

_TM = {"B1": "blue", "B2": "green", "B3": "red", "B4": "nir", "B5": "swir1", "B6": "thermal", "B7": "swir2"}
ROLES = {
    "MSS": {"B1": "green", "B2": "red", "B3": "rededge1", "B4": "nir"},
    "TM": _TM | {"B6_VCID_1": "thermal", "B6_VCID_2": "thermal2", "B8": "pan"},
    "OLI": {"B1": "coastal", "B2": "blue", "B3": "green", "B4": "red", "B5": "nir", "B6": "swir1", "B7": "swir2"}
    | {"B8": "pan", "B9": "cirrus", "B10": "thermal", "B11": "thermal2"},
    "MSI": {"B1": "coastal", "B2": "blue", "B3": "green", "B4": "red", "B5": "rededge1", "B6": "rededge2"}
    | {"B7": "rededge3", "B8": "nir", "B8A": "nir08", "B9": "vapour", "B10": "cirrus", "B11": "swir1", "B12": "swir2"},
}
"""Each sensor's bands in their true order."""

LIGHT = {role for roles in ROLES.values() for role in roles.values()} - {"thermal", "thermal2"}
"""The roles of reflected light."""
MODIS = {
    f"sur_refl_b0{number}": role
    for number, role in enumerate(("red", "nir", "blue", "green", None, "swir1", "swir2"), 1)
}

_SYNONYMS = {role: role for roles in ROLES.values() for role in roles.values()} | {
    "r": "red",
    "g": "green",
    "b": "blue",
    "nearinfrared": "nir",
    "nearir": "nir",
    "nir1": "nir",
    "swir": "swir1",
    "swir16": "swir1",
    "swir22": "swir2",
    "panchromatic": "pan",
    "coastalaerosol": "coastal",
    "coastalblue": "coastal",
    "nir09": "vapour",
    "nir2": "nir08",
    "nirnarrow": "nir08",
    "lwir": "thermal",
    "lwir11": "thermal",
    "lwir12": "thermal2",
}
_RADAR_UNITS: tuple[tuple[str, str], ...] = (("db", "dB"), ("amplitude", "amplitude"), ("intensity", "power"))
_RADAR_UNITS += (("decibel", "dB"), ("decibels", "dB"), ("power", "power"))
_QUALITY = re.compile(
    r"(?:^|_)(?:[a-z]*qa\d*|qc|quality|scl|udm\d?|(?:f|cloud|data|water)?masks?|msk|flags?|radsat|reliability|aot|wvp"
    r"|[sv][az]a|[sv]zen|raz|zenith|azimuth|angle|ls_map|inc_map|state_\d+k?m|day_of_(?:the_)?year)(?:_|$)"
    r"|(?<!no_)(?:^|(?<=_))(?:clouds?|confidence)$|^snow$"
)


@dataclass(frozen=True)
class Band:
    name: str = ""
    role: str | None = None
    """Its spectral role, such as "nir", or the index that it holds, such as "ndwi"."""
    scale: float = 1.0
    offset: float = 0.0
    """A stored value times `scale`, plus `offset`, is the physical one."""
    nodata: float | None = None
    apart: bool = False
    """A quality, thermal or panchromatic band, used only when it is asked for."""
    quantity: str = field(default="", repr=False, compare=False)
    """What the physical value is known to be: "reflectance" or, for SAR, "power", "amplitude" or "dB"."""
    role_from: str = field(default="", repr=False, compare=False)
    scale_from: str = field(default="", repr=False, compare=False)
    nodata_from: str = field(default="", repr=False, compare=False)
    """These three say where each fact came from, such as "MTL.txt". They are empty where nothing states it."""
    apart_by_name: bool = field(default=False, repr=False, compare=False)
    """It is `apart` for its name alone, so to leave it out is a guess."""

    @property
    def scaled(self) -> bool:
        """Whether a scale and offset are known. If not, stored values are taken as the physical ones."""
        return bool(self.scale_from) or (self.scale, self.offset) != (1, 0)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.role})" if self.role and self.role != self.name.lower() else self.name

    def answers_to(self, word: str) -> bool:
        if self.name and _plain(word) == _plain(self.name):
            return True
        role = _SYNONYMS.get(_plain(word), _plain(word))
        if (role, self.role) == ("nir08", "nir"):  # STAC calls Landsat's only near-infrared band nir08.
            return code(self.name) in ("B4", "B5")
        return role == self.role


def code(name: str) -> str | None:
    """The sensor's code in a band's name: "B2" for "B02" or "SR_B2"."""
    match = re.fullmatch(r"(?:S[RT]_)?B0?(\d\d?A?)(?:[ ,].*)?", name.strip(), re.I)
    return f"B{match[1].upper()}" if match else None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", (code(name) or name).lower()) or name


def named(bands: Sequence[Band], names: Sequence[str | None], source: str = "its name") -> tuple[Band, ...]:
    """Give bands their names, with the roles that those names imply. `source` says where the names are from."""
    words = [(name or "").strip() for name in names]
    roles = ROLES.get(sensor_of(words), {})
    return tuple(
        _called(band, word, roles.get(code(word) or "") or role_of(word), source) if word else band
        for band, word in zip(bands, words, strict=True)
    )


def _called(band: Band, name: str, role: str | None, source: str) -> Band:
    if role in RADAR:
        band = replace(band, quantity=radar_quantity(name) or band.quantity)
    return replace(band, name=name, role=role, role_from=source) if role else replace(band, name=name)


def radar_quantity(text: str) -> str:
    """What a band's name or unit says that backscatter is measured in."""
    return next((kind for word, kind in _RADAR_UNITS if word in _words(text)), "")


def is_quality(name: str) -> bool:
    """Whether the name of a band, an asset or a file is that of a mask, a quality layer or an angle."""
    return bool(_QUALITY.search("_".join(_words(name))))


def with_quality_apart(bands: Sequence[Band]) -> tuple[Band, ...]:
    """Among bands with known roles, set apart those that only describe them."""
    apart = [not band.role and is_quality(band.name) for band in bands]
    known = any(band.role for band in bands)
    return tuple(
        replace(band, apart=True, apart_by_name=True) if known and one else band
        for band, one in zip(bands, apart, strict=True)
    )


def _words(name: str) -> list[str]:
    return re.split(r"[\W_]+", name.lower())


def role_of(name: str) -> str | None:
    if modis := re.search(r"sur_refl_b0[1-7]", name.lower()):
        return MODIS[modis[0]]
    polarisations = [word for word in _words(name) if word in RADAR]
    if len(polarisations) == 1:  # As in Sigma0_VV_db. VV/VH is a ratio.
        return polarisations[0]
    return _plain(name) if _plain(name) in ("ndwi", "mndwi", "ndvi") else _SYNONYMS.get(_plain(name))


def sensor_of(names: Sequence[str]) -> str:
    """The sensor, if the band codes identify it. B5 alone may be near infrared, short-wave infrared or red edge."""
    codes, upper = {code(name) for name in names}, {name.upper() for name in names}
    # Landsat 8 is also numbered from B01 to B11. Its B08 is panchromatic, and is not chosen in place of its B05.
    hinted = "B12" in codes or ("B08" in upper and "B5" not in codes)
    if "B8A" in codes or (hinted and may_be_sentinel_2(names)):
        return "MSI"
    if upper & {"SR_B6", "ST_B10"}:
        return "OLI"
    return "TM" if "ST_B6" in upper else ""


def may_be_sentinel_2(names: Sequence[str]) -> bool:
    """Codes that it lacks, such as ASTER's B3N and B13, rule it out, as does a plain count from 1 to 12."""
    codes = {code(name) or name.upper() for name in names if re.fullmatch(r"B\d+[A-Z]?", code(name) or name, re.I)}
    return codes <= ROLES["MSI"].keys() and codes != ROLES["MSI"].keys() - {"B8A"}


def find(bands: Sequence[Band], wanted: int | str, scene: str) -> int:
    """The position of a band, given its number from 1 or a name."""
    word = str(wanted).strip()
    if word.isdecimal() and 1 <= int(word) <= len(bands):
        return int(word) - 1
    matches = [position for position, band in enumerate(bands) if band.answers_to(word)]
    if not matches and role_of(word) == "nir":
        matches = [position for position, band in enumerate(bands) if band.role == "nir08"]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise TilestreamError(f"Bands {listing(n + 1 for n in matches)} of {scene} are all '{word}'. Give a number.")
    advice = "" if word.isdecimal() else " Give a number, or name the bands with --band-names."
    raise TilestreamError(f"{scene} has no band '{word:.60}'. It has {describe(bands)}.{advice}")


def describe(bands: Sequence[Band]) -> str:
    if not any(band.name for band in bands):
        return "one band, with no name" if len(bands) == 1 else f"bands 1 to {len(bands)}, with no names"
    return listing(f"{number} {band.label}".strip() for number, band in enumerate(bands, 1))


def band_keys(bands: Sequence[Band]) -> list[str]:
    """What the bands are called in the names of columns: by role or name if that tells them apart, or by number."""
    names = [re.sub(r"\W+", "_", band.role or band.name).strip("_").lower() for band in bands]
    usable = all(0 < len(name) <= 32 for name in names) and len(set(names)) == len(names)
    return names if usable else [str(number) for number in range(1, len(bands) + 1)]
