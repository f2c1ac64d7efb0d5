"""Which of a scene's bands can show water."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.messages.guesses import guess
from tilestream.methods.morphology import dilate, erode
from tilestream.methods.water.spectra import ROLES as LIGHTS
from tilestream.reading.bands import RADAR, RGB, ROLES, describe
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block

Sensor = Literal["auto", "optical", "radar"]

WATER_INDICES = ("mndwi", "ndwi")
_NANOMETRES = dict(zip(LIGHTS, (490, 560, 660, 860, 1620), strict=True))
_WAVELENGTH = re.compile(r"(\d+\.?\d*) ?(?:nm\b|nanomet)", re.I)
_COLLAR = 3
"""The radius of a square that holds only zeros in a collar, and hardly ever in speckle."""
_MSI = list(ROLES["MSI"].values())
_USUAL_ORDERS = {
    # The order of blue and red differs between makers, and the rule does not need them.
    4: ("a four-band camera's", [None, "green", None, "nir"]),
    6: ("Landsat's six", [*LIGHTS, "swir2"]),
    12: ("Sentinel-2's at level 2A", [role for role in _MSI if role != "cirrus"]),
    13: ("Sentinel-2's", _MSI),
}


def choose_bands(scene: Scene, sensor: Sensor) -> Scene:
    """Optical bands with their roles, or one water index, or else bands that may be SAR."""
    if sensor != "radar":
        lit = with_likely_roles(scene)
        if lit.has("green", "nir") or lit.has("green", "swir1"):
            return _measured(_having(lit, [role for role in LIGHTS if lit.has(role)]))
        if index := next(filter(scene.has, WATER_INDICES), None):
            return _having(scene, [index])
    if sensor != "optical":
        if polarisations := [role for role in RADAR if scene.has(role)]:
            return _without_collar(_having(scene, polarisations))
        if len(scene.bands) <= 2 and (sensor == "radar" or not any(band.role for band in scene.bands)):
            return _without_collar(scene)
        if sensor == "radar" and len(scene.bands) == 3 and scene.has(*RGB):
            return scene.single("grey")
    raise _cannot_show_water(scene, sensor)


def with_likely_roles(scene: Scene) -> Scene:
    """The scene with roles for nameless bands, from their wavelengths or else, as a guess, from their number."""
    return _with_usual_roles(_with_roles_by_wavelength(scene))


def _cannot_show_water(scene: Scene, sensor: Sensor) -> TilestreamError:
    if sensor == "radar":
        lack = "no band that is named as radar (vv, vh, hh or hv). Name them with --band-names, or choose with --bands"
    elif any(band.role for band in scene.bands):
        missing = ["green"] * (not scene.has("green")) + ["nir or swir1"] * (not any(map(scene.has, LIGHTS[3:])))
        lack = f"no band {' and no '.join(missing)}. If the names are wrong, give --band-names"
    else:
        lack = "no names that tell green and nir. Give them, as in --band-names blue,green,red,nir, or ndwi, or vv"
    return TilestreamError(
        f"{scene.name} cannot show water. It has {describe(scene.bands)}, and {lack}. "
        "`tilestream coast` works on any one band in which water is the darkest or the brightest cover."
    )


def _having(scene: Scene, roles: list[str]) -> Scene:
    """The first band of each role. The narrow near infrared stands in for the broad."""
    own = [band.role for band in scene.bands]
    chosen = scene.subset([own.index(role if role in own else "nir08") + 1 for role in roles])
    return _as(chosen, roles)


def _as(scene: Scene, roles: Sequence[str | None]) -> Scene:
    return replace(scene, bands=tuple(replace(band, role=role) for band, role in zip(scene.bands, roles, strict=True)))


def _with_roles_by_wavelength(scene: Scene) -> Scene:
    """A spectrometer's bands are often named by their wavelengths. The nearest to each role takes it."""
    found = [_WAVELENGTH.search(band.name) for band in scene.bands]
    if not all(found) or any(band.role for band in scene.bands):
        return scene
    waves = np.array([float(match[1]) for match in found if match])
    misses = {role: np.abs(waves / wanted - 1) for role, wanted in _NANOMETRES.items()}
    nearest = {int(miss.argmin()): role for role, miss in misses.items() if miss.min() < 0.07}
    return _as(scene, [nearest.get(number) for number in range(len(waves))])


def _with_usual_roles(scene: Scene) -> Scene:
    roles = [band.role for band in scene.bands]
    if len(roles) == 4 and scene.has(*RGB) and roles[3] is None:
        whose, roles = "a four-band camera's", [*roles[:3], "nir"]
    elif len(roles) in _USUAL_ORDERS and not any(roles):
        whose, roles = _USUAL_ORDERS[len(roles)]  # type: ignore[assignment]
    else:
        return scene
    taken = ", ".join(f"{number} {role}" for number, role in enumerate(roles, 1) if role in LIGHTS)
    guess(f"The bands of {scene.name} are taken to be {whose}: {taken}. Name them with --band-names.")
    return _as(scene, roles)


def _measured(scene: Scene) -> Scene:
    """Mask the pixels that are 0 in every band: an untagged black border would be taken for water."""
    raster = scene.raster
    return replace(scene, raster=raster.map(_without_blanks, raster.dtype, count=raster.count))


def _without_collar(scene: Scene) -> Scene:
    """Mask broad areas of 0. Scattered zeros are calm water, from which the sensor's noise was subtracted.

    In one band of bytes, and in decibels, 0 is an ordinary value.
    """
    raster = scene.raster
    if (raster.count == 1 and raster.dtype == np.uint8) or scene.bands[0].quantity == "dB":
        return scene
    return replace(scene, raster=raster.map(_without_broad_blanks, raster.dtype, count=raster.count, halo=2 * _COLLAR))


def _without_blanks(block: Block) -> Block:
    if block.values[0].all():
        return block
    return block._replace(valid=block.valid & block.values.any(axis=0))


def _without_broad_blanks(block: Block) -> Block:
    if block.values[0].all():
        return block
    return block._replace(valid=block.valid & ~dilate(erode(~_without_blanks(block).valid, _COLLAR), _COLLAR))
