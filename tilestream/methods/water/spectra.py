"""Spectral tests for water, on each pixel's reflectance alone.

Water absorbs infrared, more so at longer wavelengths, so it is darker there than in green or red. Soil and plants are
brighter. Snow, shadow and asphalt are the ambiguous cases, and the tests are designed to exclude them.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

ROLES = ("blue", "green", "red", "nir", "swir1")
INFRARED_STEPS, GREEN_STEPS = 1000, 10_000
"""The stored values for a reflectance of 1."""
BRIGHTEST = 1300
"""Infrared is capped at this, so that a sum of 49 pixels fits in 16 bits."""
HAZE = 0.6
"""The light that air scatters in green, as a share of that in blue."""

WET, PLAIN, MIXED, DIM, DARK, LEAFY, WHITE = (np.uint8(1 << bit) for bit in range(7))
"""WET: may be open water. PLAIN: almost certainly is. MIXED: may be partly water. DIM: a channel may run through it.
DARK: a channel may fill much of it. LEAFY: vegetation. WHITE: snow or cloud."""


class Spectra(NamedTuple):
    infrared: np.ndarray
    """Near and short-wave infrared added, which mixes linearly between water and land."""
    green: np.ndarray
    """Haze is estimated from the blue band and subtracted, so that a shadow dims green as it dims infrared."""
    traits: np.ndarray
    """All three are 0 where a pixel is not valid."""

    def having(self, trait: np.uint8) -> np.ndarray:
        return self.traits & trait != 0


def read_spectra(
    values: np.ndarray, valid: np.ndarray, sources: np.ndarray, gains: np.ndarray, offsets: np.ndarray, blacks: bool
) -> Spectra:
    """Test (band, row, col) pixels. For each of `ROLES` there is a source band, and its gain and offset.

    `blacks` says that darkness alone is evidence, which it is not if raw numbers show shadows.
    """
    found = Spectra(*(np.empty(valid.shape, dtype) for dtype in (np.uint16, np.uint16, np.uint8)))
    lights = np.empty((len(ROLES), valid.shape[1]), np.float32)
    _read(values, valid, sources, gains.astype(np.float32), offsets.astype(np.float32), blacks, lights, *found)
    return found


@inlined
def _is_snow(blue: float, green: float, visible: float, nir: float, swir: float) -> bool:
    """Snow or cloud: white, and bright into the near infrared. In shadow, snow takes the blue of the sky."""
    white = (green > 0.22) & (nir > 0.2) & (blue > 0.8 * visible) & (nir > 0.6 * green)
    return white | ((blue > 1.2 * green) & (green > 0.13) & (nir > 0.1) & (3 * swir < nir))


@inlined
def _traits(blue: float, green: float, red: float, nir: float, swir: float, blacks: bool) -> np.uint8:
    visible = max(green, red)
    # Silt and floating plants raise the near infrared, but not the short-wave. Glint raises all bands alike.
    silty = (visible > 1.15 * swir) & (swir < 0.1) & ((nir < min(0.2, 1.8 * green)) | (nir < 1.15 * visible))
    glinting = (visible > 1.1 * nir) & (visible > 1.2 * swir) & (swir < 0.17)
    coloured = silty | glinting | (visible > 2 * max(nir, swir))
    # Peaty water is black in every band. So is deep shadow, but it keeps a little near infrared.
    black = blacks & (nir < 0.05) & (swir < 0.045)
    # Haze gives a shadow water's colours, but its plants still reflect more near infrared than red.
    sunlit = (red > 0.055) | (green - HAZE * blue > 0.014)
    unshaded = (nir < max(0.6 * green, 0.9 * red)) | (sunlit & (nir < max(1.35 * red, green)))
    plain = (coloured & (visible > 1.4 * swir) & unshaded) | (black & (nir < 0.02))
    # A road through a wood is darker in near infrared too, but rises towards the short-wave.
    falling = swir <= nir
    traits = WET * (coloured | black) | PLAIN * plain | MIXED * (swir < 0.2) | LEAFY * (nir > 1.8 * red)
    traits |= DIM * (falling & (swir < 0.14)) | DARK * (falling & (swir < 0.11))
    return WHITE if _is_snow(blue, green, visible, nir, swir) else np.uint8(traits)


@kernel
def _judge(
    lights: np.ndarray, valid: np.ndarray, blacks: bool, infrared: np.ndarray, greens: np.ndarray, traits: np.ndarray
) -> None:
    for col in range(valid.size):
        blue, green, red, nir, swir = lights[0, col], lights[1, col], lights[2, col], lights[3, col], lights[4, col]
        traits[col] = _traits(blue, green, red, nir, swir, blacks) * valid[col]
        infrared[col] = np.int32(min((nir + swir) * INFRARED_STEPS + 0.5, BRIGHTEST)) * valid[col]
        greens[col] = np.int32(max(green - HAZE * blue, 0.002) * GREEN_STEPS + 0.5) * valid[col]


@kernel
def _read(
    values: np.ndarray,
    valid: np.ndarray,
    sources: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    blacks: bool,
    lights: np.ndarray,
    infrared: np.ndarray,
    greens: np.ndarray,
    traits: np.ndarray,
) -> None:
    # Atmospheric correction leaves clear water a little below zero, where ratios would mean nothing.
    floor, ceiling = np.float32(1 / GREEN_STEPS), np.float32(2)
    for row in range(valid.shape[0]):
        for role in range(sources.size):
            stored, light, gain, offset = values[sources[role], row], lights[role], gains[role], offsets[role]
            for col in range(light.size):
                value = np.float32(stored[col]) * gain + offset
                light[col] = min(value, ceiling) if value > floor else floor
        _judge(lights, valid[row], blacks, infrared[row], greens[row], traits[row])
