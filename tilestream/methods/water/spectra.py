"""What each pixel's reflectance says by itself.

The rule starts from the sign of MNDWI, or of NDWI where there is no short-wave band: water absorbs infrared, and so is
darker there than in green. The other tests deal with what shares that sign: snow, cloud, shadow and asphalt.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.methods.water.limits import Limits

ROLES = ("blue", "green", "red", "nir", "swir1")
INFRARED_STEPS, STEPS = 1000, 10_000
"""For a value of 1: in `Spectra.infrared`, and in the other planes."""
MAX_INFRARED = 1300
"""The cap that lets a sum of 49 pixels fit in 16 bits."""

WET, PLAIN, OPEN, MIXED, CHANNEL, LEAFY, WHITE, FOAM, CLOUD, VEILED = (np.uint16(1 << bit) for bit in range(10))
"""It may be water; it has a colour that only water has; it is water if its surroundings are even; part of it may be
water; a channel may run through it; plants cover it; it is snow, foam or cloud; it may be foam; it may be thick cloud;
it may be a cloud's thin edge."""


class Imagery(NamedTuple):
    """What the rule may rely on in a scene."""

    has_red: bool
    has_swir: bool
    """Beside near infrared."""
    absolute: bool
    """Whether the values are true reflectance, and not raw numbers on a scale like it."""
    fine: bool


class Spectra(NamedTuple):
    """Planes of uint16, which are all 0 where a pixel is not valid."""

    infrared: np.ndarray
    """Near and short-wave infrared added, which mixes linearly between water and land."""
    green: np.ndarray
    """With the haze subtracted, as estimated from blue, so that a shadow dims it as it dims infrared."""
    brightness: np.ndarray
    """Green and near infrared added, where the pixel is `OPEN`. Elsewhere it is 0."""
    index_size: np.ndarray
    """The size of the water index, without its sign."""
    traits: np.ndarray

    def having(self, trait: np.uint16) -> np.ndarray:
        return _having(self.traits.reshape(-1), trait).reshape(self.traits.shape)


def read_spectra(
    values: np.ndarray,
    valid: np.ndarray,
    sources: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    imagery: Imagery,
    limits: Limits,
) -> Spectra:
    """Judge (band, row, col) pixels. For each of `ROLES` there is a source band, and its gain and offset."""
    found = Spectra(*(np.empty(valid.shape, np.uint16) for _ in Spectra._fields))
    terms = gains.astype(np.float32), offsets.astype(np.float32)
    _read(values, valid, sources, *terms, imagery, Limits._make(map(np.float32, limits)), found)  # type: ignore[arg-type]
    return found


@kernel
def _having(traits: np.ndarray, trait: np.uint16) -> np.ndarray:
    found = np.empty(traits.size, np.bool_)
    for pixel in range(traits.size):
        found[pixel] = traits[pixel] & trait != 0
    return found


@inlined
def _white_traits(
    blue: float, green: float, red: float, nir: float, swir: float, imagery: Imagery, limits: Limits
) -> np.uint16:
    grey = blue > limits.grey * (red if imagery.has_red else nir)
    # In shadow, snow takes the blue of the sky.
    shaded_snow = (limits.grey * blue > green) & (nir > limits.bright) & (nir > limits.icy * swir)
    white = grey & (nir > limits.absorbed * green) & ((min(green, nir) > limits.white) | shaded_snow)
    white &= imagery.absolute | imagery.has_swir  # In a picture stretched for the eye, a lake can be as pale.
    cloud = white & (green > limits.cloud) & (swir > limits.white) & imagery.absolute
    veiled = grey & (green > limits.bright) & (white | (green < limits.margin * swir))
    return np.uint16(WHITE * white | FOAM * (white & (green > swir)) | CLOUD * cloud | VEILED * veiled)


@inlined
def _water_traits(
    green: float, clear_green: float, red: float, nir: float, swir: float, imagery: Imagery, limits: Limits
) -> np.uint16:
    visible, clear, dark = max(green, red), green > limits.margin * swir, swir < limits.white
    # Silt and floating plants raise the near infrared, but not the short-wave. Haze and glint raise all bands alike.
    coloured, hazy = clear & (nir < limits.leafy * visible), (green > swir) & (nir < limits.margin * visible)
    # In green and near infrared alone, peaty water cannot be told from the shadow of a hill.
    blacks = imagery.has_swir | (imagery.absolute & (imagery.has_red | imagery.fine))
    black = blacks & (nir < limits.black) & (swir < limits.leafy * visible)
    # Haze gives a shadow water's colours, but no green is left once the haze is subtracted.
    sunlit = nir < limits.shaded * clear_green
    plain = clear & dark & ((nir < limits.absorbed * green) | (sunlit & (nir < visible)))
    # Asphalt and soil rise towards the short-wave.
    falling = swir <= nir
    # In fine imagery a car park or a bare field is as even as a hazy lake.
    likely = plain | ((coloured | black | (hazy & (not imagery.fine))) & dark & sunlit & falling)
    traits = WET * (coloured | hazy | black) | PLAIN * plain | OPEN * likely | LEAFY * (nir > limits.leafy * red)
    mixed = dark & (green < limits.bright) & (sunlit | imagery.has_swir)
    return np.uint16(traits | MIXED * mixed | CHANNEL * (falling & (swir < limits.channel)))


@kernel
def _judge(lights: np.ndarray, valid: np.ndarray, imagery: Imagery, limits: Limits, traits: np.ndarray) -> None:
    for col in range(valid.size):
        blue, green, red, nir, swir = lights[0, col], lights[1, col], lights[2, col], lights[3, col], lights[4, col]
        white = _white_traits(blue, green, red, nir, swir, imagery, limits)
        water = _water_traits(green, green - limits.haze * blue, red, nir, swir, imagery, limits)
        traits[col] = np.uint16(white if white & WHITE else white | water) * valid[col]


@kernel
def _measure(lights: np.ndarray, valid: np.ndarray, haze: np.float32, row: int, found: Spectra) -> None:
    blue, green, nir, swir, traits = lights[0], lights[1], lights[3], lights[4], found.traits[row]
    infrared, greens, brightness, index = (
        found.infrared[row],
        found.green[row],
        found.brightness[row],
        found.index_size[row],
    )
    steps, coarse, half = np.float32(STEPS), np.float32(INFRARED_STEPS), np.float32(0.5)
    for col in range(valid.size):
        infrared[col] = min(np.int32((nir[col] + swir[col]) * coarse + half), np.int32(MAX_INFRARED)) * valid[col]
    for col in range(valid.size):  # The floor is a sensor's noise.
        greens[col] = np.int32(max(green[col] - haze * blue[col], np.float32(0.002)) * steps + half) * valid[col]
    for col in range(valid.size):
        brightness[col] = np.int32((green[col] + nir[col]) * steps + half) * (traits[col] & OPEN != 0)
    for col in range(valid.size):
        index[col] = np.int32(abs(green[col] - swir[col]) / (green[col] + swir[col]) * steps + half) * valid[col]


@kernel
def _read(
    values: np.ndarray,
    valid: np.ndarray,
    sources: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    imagery: Imagery,
    limits: Limits,
    found: Spectra,
) -> None:
    # Atmospheric correction leaves clear water a little below zero, where ratios would mean nothing.
    floor, ceiling = np.float32(1 / STEPS), np.float32(2)
    lights = np.empty((sources.size, valid.shape[1]), np.float32)
    for row in range(valid.shape[0]):
        for role in range(sources.size):
            stored, light, gain, offset = values[sources[role], row], lights[role], gains[role], offsets[role]
            for col in range(light.size):
                value = np.float32(stored[col]) * gain + offset
                light[col] = min(value, ceiling) if value > floor else floor
        _judge(lights, valid[row], imagery, limits, found.traits[row])
        _measure(lights, valid[row], np.float32(limits.haze), row, found)
