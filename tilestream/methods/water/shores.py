"""From spectra to water: which pixels are sure, where narrow channels run, and where the shore lies in mixed pixels."""

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods import morphology
from tilestream.methods.water.spectra import DARK, DIM, INFRARED_STEPS, LEAFY, MIXED, PLAIN, WET, WHITE, Spectra

FINE_METRES = 7
"""With smaller pixels a tree's or a house's shadow fills several, and looks like a pond or a channel."""
ROOF_METRES = 20
"""With smaller pixels a row of dark roofs looks like a channel, unless short-wave infrared tells them apart."""
_CHANNEL, _LAND, _WHITE = 2, 3, 5
"""The radii of the squares that span a channel, give the level of the land near a shore, and hold no snow."""
_FAINT, _CLEAR = 1, 2
_MIN_LENGTH, _MIN_LEAVES = 8, 20
"""In the 49 pixels around a certain channel: the minimum sum of those marks, and of vegetated pixels."""


def reach(metres: float) -> int:
    """How far away a pixel can affect the result of `find_water`."""
    return max(2 * _CHANNEL + 1 + _LAND, _breadth(metres))


def find_water(
    spectra: Spectra, valid: np.ndarray, metres: float, shore: float, has_swir: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's share of land, which is below `shore` where it may be water; and the pixels that surely are."""
    # In a fine image, a quay's asphalt would join the water that it borders.
    wet = spectra.having(WET if metres >= FINE_METRES else PLAIN)
    sure, narrow = _open_water(spectra, wet, metres), np.zeros(wet.shape, np.uint8)
    if metres >= FINE_METRES:
        banks = (morphology.closing(plane, _CHANNEL) for plane in (spectra.infrared, spectra.green))
        _find_channels(*(plane.reshape(-1) for plane in (*spectra, *banks, narrow)))
        clear = narrow == _CLEAR
        if has_swir or metres >= ROOF_METRES:
            # Between buildings, such a dark line is a street in shadow.
            leafy = morphology.box_sum(spectra.having(LEAFY), _LAND) >= _MIN_LEAVES
            sure |= clear & leafy & (morphology.box_sum(narrow, _LAND) >= _MIN_LENGTH)
        wet |= clear
    # The ragged edge of snow, and the gaps between clouds, have the colours of water.
    sure &= morphology.dilate(spectra.having(WHITE), _WHITE) == 0
    water = morphology.erode(spectra.infrared | ~wet * morphology.HIGHEST, 1)
    dry = (water == morphology.HIGHEST) & valid
    land = morphology.box_sum(spectra.infrared * dry, _LAND), morphology.box_sum(dry, _LAND)
    planes = spectra.infrared, spectra.traits, wet | (narrow != 0), water, *land
    shares = np.empty(wet.shape, np.float32)
    _unmix(np.float32(shore), *(plane.reshape(-1) for plane in (*planes, shares)))
    return shares, sure


def _breadth(metres: float) -> int:
    """The radius of a square that is broader than most shadows: 25 m, or 12 m where its texture can be seen."""
    return int(12.5 / metres) if metres >= FINE_METRES else min(round(6 / metres), 16)


def _open_water(spectra: Spectra, wet: np.ndarray, metres: float) -> np.ndarray:
    sure, radius = spectra.having(PLAIN), _breadth(metres)
    if radius:
        sure &= morphology.erode(wet, radius) != 0
    if metres < FINE_METRES:
        # Kerbs, cars and roofs show through a shadow, while water is uniform.
        infrared, green = (morphology.dilate(plane, radius) for plane in spectra[:2])
        sure &= green - morphology.erode(spectra.green, radius) < green // 3
        sure &= infrared - morphology.erode(spectra.infrared, radius) < 0.05 * INFRARED_STEPS
    return sure


@kernel
def _find_channels(
    infrared: np.ndarray,
    green: np.ndarray,
    traits: np.ndarray,
    bank_infrared: np.ndarray,
    bank_green: np.ndarray,
    narrow: np.ndarray,
) -> None:
    """A channel is darker than both its banks in infrared, and less so in green. A shadow dims both alike."""
    for pixel in range(narrow.size):
        dimming = np.float32(infrared[pixel]) / np.float32(bank_infrared[pixel])
        tint = dimming * np.float32(bank_green[pixel]) / np.float32(green[pixel])
        faint = (traits[pixel] & DIM != 0) & (dimming < 0.75) & (tint < 0.87)
        clear = (traits[pixel] & DARK != 0) & (dimming < 0.57) & (tint < 0.72)
        narrow[pixel] = _CLEAR if clear else _FAINT * faint


@kernel
def _unmix(
    shore: np.float32,
    infrared: np.ndarray,
    traits: np.ndarray,
    wet: np.ndarray,
    water: np.ndarray,
    land_sums: np.ndarray,
    land_counts: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Linear unmixing: place each pixel beside water between that water's infrared and the nearby land's."""
    zero, one = np.float32(0), np.float32(1)
    for pixel in range(shares.size):
        low, high = np.float32(water[pixel]), np.float32(land_sums[pixel]) / np.float32(land_counts[pixel])
        share = min(max((np.float32(infrared[pixel]) - low) / (high - low), zero), one)
        mixed = (low < np.float32(0.7) * high) & (traits[pixel] & MIXED != 0)
        if wet[pixel]:
            shares[pixel] = share if mixed & (share < shore) else zero
        else:
            shares[pixel] = share if mixed else one
