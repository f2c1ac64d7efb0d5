"""From spectra to water: which pixels are sure, where surf, cloud and channels are, and where the shore lies."""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.morphology import HIGHEST, box_sum, closing, dilate, erode
from tilestream.methods.water import spectra as traits
from tilestream.methods.water.limits import Limits
from tilestream.methods.water.spectra import CHANNEL, MIXED, OPEN, STEPS, WET, Imagery, Spectra

_CHANNEL, _LAND, _FRINGE = 2, 3, 4
"""The radii, in pixels, of the squares that span a channel, give the level of the land near a shore, and hold the
ragged edge of snow or cloud."""
_MIN_RADIUS, _MAX_RADIUS = 2, 17
"""A smaller square shows no texture, and a larger one needs too wide a halo."""
_FAINT, _CLEAR = 1, 2


class Shores(NamedTuple):
    heights: np.ndarray
    """Below the level `shore` where a pixel may be water."""
    sure: np.ndarray
    cloud: np.ndarray | None


def reach(metres: float, limits: Limits) -> int:
    """How far away a pixel can bear on the result of `find_water`. Snow beside surf reaches furthest."""
    return 6 * _radius(limits.broad_metres, metres) + 1 + _LAND


def find_water(
    spectra: Spectra,
    valid: np.ndarray,
    steep: np.ndarray | None,
    imagery: Imagery,
    metres: float,
    shore: float,
    limits: Limits,
) -> Shores:
    """Judge pixels that are `metres` wide. A mixed pixel is water if less than the share `shore` of it is land."""
    white, cloud = spectra.having(traits.WHITE), None
    wet, sure = _open_water(spectra, imagery.fine, metres, limits)
    if any_white := white.any():
        radius = _radius(limits.broad_metres, metres)
        wet |= _surf(spectra, white, sure, 2 * radius)
        if limits.broad_metres / metres / 2 <= _MAX_RADIUS:  # With smaller pixels a white roof would fill the square.
            cloud = _cloud(spectra, radius)
    possible = wet
    if imagery.has_swir and not imagery.fine:
        marks = _channels(spectra, limits)
        sure |= _sure_channels(spectra, marks)
        wet |= marks == _CLEAR
        possible = wet | (marks != 0)
    if any_white:
        # The ragged edge of snow, and the gaps between clouds, have the colours of water.
        sure &= ~dilate(white, _FRINGE)
    heights = _heights(spectra, valid, wet, possible, shore, limits)
    if steep is not None:
        # A height model may be older than a reservoir, so a colour that only water has may still join a level body.
        sure &= ~steep
        heights[steep & ~spectra.having(traits.PLAIN)] = 1
    return Shores(heights, sure, cloud)


def _radius(width: float, metres: float) -> int:
    return min(max(round(width / metres / 2), _MIN_RADIUS), _MAX_RADIUS)


def _open_water(spectra: Spectra, fine: bool, metres: float, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """What may be water, and what is sure: by its colour or, under haze and in fine imagery, by being broad and even.

    Kerbs, cars and trees show through a shadow.
    """
    radius = _radius(limits.shadow_metres / 2 if fine else limits.broad_metres, metres)
    sure, light = np.empty(spectra.traits.shape, bool), spectra.brightness
    planes = light, erode(light, radius), dilate(light, radius), sure
    _find_even(np.float32(limits.even), *(plane.reshape(-1) for plane in planes))
    if fine:  # A quay's asphalt must not join the water that it borders.
        return (closing(spectra.having(OPEN), 1) & spectra.having(WET)) | dilate(sure, radius), sure
    wet = spectra.having(WET)
    return wet, sure | (spectra.having(traits.PLAIN) & erode(wet, int(limits.shadow_metres / metres / 2)))


def _surf(spectra: Spectra, white: np.ndarray, water: np.ndarray, radius: int) -> np.ndarray:
    """Foam has the colours of snow, but it is narrow and lies against open water."""
    surf = spectra.having(traits.FOAM) & dilate(water, 2 * radius)
    return surf & ~dilate(snow, 2 * radius) if surf.any() and (snow := erode(white, radius)).any() else surf


def _cloud(spectra: Spectra, radius: int) -> np.ndarray | None:
    """Broad, thick cloud with its thin edge."""
    cores = erode(spectra.having(traits.CLOUD), radius)
    return dilate(cores, 4 * radius) & spectra.having(traits.VEILED) if cores.any() else None


def _channels(spectra: Spectra, limits: Limits) -> np.ndarray:
    marks = np.empty(spectra.traits.shape, np.uint8)
    banks = (closing(plane, _CHANNEL) for plane in (spectra.infrared, spectra.green))
    planes = spectra.infrared, spectra.green, spectra.traits, *banks, marks
    _mark_channels(np.float32(limits.contrast), *(plane.reshape(-1) for plane in planes))
    return marks


def _sure_channels(spectra: Spectra, marks: np.ndarray) -> np.ndarray:
    """Those that cross the square round them, among plants. Between buildings, such a line is a street in shadow."""
    side = 2 * _LAND + 1
    leafy = box_sum(spectra.having(traits.LEAFY), _LAND) > side**2 // 2
    return (marks == _CLEAR) & leafy & (box_sum(marks, _LAND) > side)


def _heights(
    spectra: Spectra, valid: np.ndarray, wet: np.ndarray, possible: np.ndarray, shore: float, limits: Limits
) -> np.ndarray:
    water = erode(spectra.infrared | ~wet * HIGHEST, 1)
    dry = (water == HIGHEST) & valid
    land = box_sum(spectra.infrared * dry, _LAND), box_sum(dry, _LAND)
    heights = np.empty(wet.shape, np.float32)
    planes = spectra.infrared, spectra.index_size, spectra.traits, possible, water, *land, heights
    _unmix(np.float32(shore), np.float32(limits.contrast), *(plane.reshape(-1) for plane in planes))
    return heights


@kernel
def _find_even(even: np.float32, light: np.ndarray, least: np.ndarray, most: np.ndarray, found: np.ndarray) -> None:
    for pixel in range(found.size):
        spread = np.float32(most[pixel]) - np.float32(least[pixel])
        found[pixel] = spread < even * np.float32(light[pixel])


@kernel
def _mark_channels(
    contrast: np.float32,
    infrared: np.ndarray,
    green: np.ndarray,
    kinds: np.ndarray,
    bank_infrared: np.ndarray,
    bank_green: np.ndarray,
    marks: np.ndarray,
) -> None:
    """A channel is darker than both its banks in infrared, and less so in green. A shadow dims both alike."""
    for pixel in range(marks.size):
        dimming = np.float32(infrared[pixel]) / np.float32(bank_infrared[pixel])
        green_dimming = np.float32(green[pixel]) / np.float32(bank_green[pixel])
        faint = (kinds[pixel] & CHANNEL != 0) & (dimming < contrast) & (dimming < green_dimming)
        marks[pixel] = _CLEAR if faint & (dimming < contrast * green_dimming) else _FAINT * faint


@kernel
def _unmix(
    shore: np.float32,
    contrast: np.float32,
    infrared: np.ndarray,
    index: np.ndarray,
    kinds: np.ndarray,
    wet: np.ndarray,
    water: np.ndarray,
    land_sums: np.ndarray,
    land_counts: np.ndarray,
    heights: np.ndarray,
) -> None:
    """On a dark shore, a pixel's height is its share of land: its place between the infrared of water and of land.

    Foam and wet sand spoil that share, so on a bright shore the line follows the zero of the water index.
    """
    zero, one, step = np.float32(0), np.float32(1), np.float32(1 / STEPS)
    for pixel in range(heights.size):
        low, high = np.float32(water[pixel]), np.float32(land_sums[pixel]) / np.float32(land_counts[pixel])
        share = min(max((np.float32(infrared[pixel]) - low) / (high - low), zero), one)
        mixed = (low < contrast * high) & (kinds[pixel] & MIXED != 0)
        distance = (np.float32(index[pixel]) + one) * step
        if wet[pixel]:
            heights[pixel] = share if mixed & (share < shore) else shore - distance
        else:
            heights[pixel] = share if mixed else shore + distance
