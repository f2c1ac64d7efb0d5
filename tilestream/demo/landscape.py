"""A coast with ships, a town, oil tanks, fields and woods. Each pixel is a function of its position alone.

Whole constants go to the kernels as floats, since Numba would compile a kernel again for each integer that it is given.
"""

import numpy as np

from tilestream.kernels.compiling import kernel

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
COVERS = {
    "sea": (520, 560, 330, 170, 90, 70),
    "ship": (2900, 3000, 3100, 3200, 3000, 2600),
    "beach": (1700, 2100, 2450, 3000, 3700, 3300),
    "wood": (280, 480, 300, 2700, 1250, 560),
    "grass": (480, 900, 620, 3700, 2200, 1100),
    "crop": (380, 760, 400, 5000, 1900, 850),
    "stubble": (1100, 1500, 1800, 3200, 3500, 2300),
    "soil": (800, 1020, 1300, 1900, 2700, 2400),
    "road": (950, 1000, 1050, 1350, 1500, 1400),
    "yard": (1250, 1380, 1480, 1950, 2200, 2000),
    "tiled roof": (1100, 1450, 2500, 3000, 3600, 3300),
    "metal roof": (2300, 2400, 2450, 2500, 2600, 2450),
    "tank": (4100, 4250, 4300, 4300, 3800, 3100),
}
"""Each cover's reflectance times 10,000, in the order of its number in the truth."""
SEA, SHIP, BEACH, WOOD, GRASS, CROP, STUBBLE, SOIL, ROAD, YARD, TILED_ROOF, METAL_ROOF, TANK = range(len(COVERS))
NO_COVER = 255

_SPECTRA = np.array(list(COVERS.values()), float)
_SILT = np.array([330.0, 620, 520, 130, 20, 10])
_DISTRICT = 240.0
_COS, _SIN = np.cos(0.3), np.sin(0.3)  # Roads and hedges run at this angle to the pixels.


def paint(top: int, left: int, shape: tuple[int, int], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The bands and the true cover of a window of a scene with `size` pixels on a side. Nodata is 0 in the bands."""
    rows, cols = shape
    sharp, cover = _survey(top - 1, left - 1, rows + 2, cols + 2, size)
    # The sensor's optics spread each pixel a little into its neighbours.
    soft = 0.7 * sharp[:, 1:-1] + 0.15 * (sharp[:, :-2] + sharp[:, 2:])
    soft = 0.7 * soft[:, :, 1:-1] + 0.15 * (soft[:, :, :-2] + soft[:, :, 2:])
    row, col = np.ogrid[top : top + rows, left : left + cols]
    swath = (col > 0.06 * (size - row)) & (col < size - 0.06 * row) & (row > 0.06 * col)
    swath &= row < size - 0.06 * (size - col)
    return (soft.clip(1) * swath).astype(np.uint16), np.where(swath, cover[1:-1, 1:-1], np.uint8(NO_COVER))


@kernel
def _survey(top: int, left: int, rows: int, cols: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    bands, covers = np.empty((len(_SILT), rows, cols), np.float32), np.empty((rows, cols), np.uint8)
    for row in range(rows):
        for col in range(cols):
            y, x = float(top + row), float(left + col)
            inland = _inland(y, x, size)
            cover, light = _at_sea(y, x, size) if inland < 0 else _on_land(y, x, inland, size)
            silt = np.exp(inland / 70) * (1 + _relief(y, x, 90.0, 3.0, 1.0)) if cover == SEA else 0.0
            for band in range(len(_SILT)):
                noise = 70 * (_random(y, x, 20.0 + band) + _random(y, x, 30.0 + band) - 1)
                bands[band, row, col] = _SPECTRA[cover, band] * light + _SILT[band] * silt + noise
            covers[row, col] = cover
    return bands, covers


@kernel
def _random(y: float, x: float, salt: float) -> float:
    """A number from 0 to 1 for each whole position."""
    key = np.uint64(np.int64(np.floor(y)) * 73_856_093 + np.int64(np.floor(x)) * 4_294_967_311 + int(salt) * 83_492_791)
    for _ in range(2):
        key = (key ^ (key >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return float(key >> np.uint64(40)) / 2**24


@kernel
def _relief(y: float, x: float, scale: float, octaves: float, salt: float) -> float:
    """Smooth noise around zero, with detail down to `scale` halved `octaves` times."""
    total, weight = 0.0, 1.0
    for octave in range(int(octaves)):
        v, u, seed = y / scale, x / scale, 100 * salt + octave
        down, across = v - np.floor(v), u - np.floor(u)
        down, across = down * down * (3 - 2 * down), across * across * (3 - 2 * across)
        upper = _random(v, u, seed) * (1 - across) + _random(v, u + 1, seed) * across
        lower = _random(v + 1, u, seed) * (1 - across) + _random(v + 1, u + 1, seed) * across
        total += weight * (upper * (1 - down) + lower * down - 0.5)
        scale, weight = scale / 2.1, weight * 0.47
    return total


@kernel
def _inland(y: float, x: float, size: int) -> float:
    """Roughly the distance from the shore in pixels, below zero at sea."""
    return x - 0.4 * size + 0.2 * (y - size / 2) + min(0.25 * size, 420.0) * _relief(y, x, 380.0, 6.0, 2.0)


@kernel
def _at_sea(y: float, x: float, size: int) -> tuple[int, float]:
    """The cover at a place, and how brightly it is lit."""
    row, col = y // 110, x // 110
    middle_y, middle_x = 110 * row + 35 + 40 * _random(row, col, 1.0), 110 * col + 35 + 40 * _random(row, col, 2.0)
    heading, length = 2 * np.pi * _random(row, col, 3.0), 14 + 14 * _random(row, col, 4.0)
    if _random(row, col, 5.0) < 0.45 and np.hypot(y - middle_y, x - middle_x) < length + 2:
        ahead = ((x - middle_x) * np.cos(heading) + (y - middle_y) * np.sin(heading)) / length
        abeam = (y - middle_y) * np.cos(heading) - (x - middle_x) * np.sin(heading)
        aboard = ahead > -1 and abs(abeam) < 0.2 * length * min(1.0, 2.5 * (1 - ahead))
        if aboard and _inland(middle_y, middle_x, size) < -60:
            return SHIP, 1.3 if -0.8 < ahead < -0.5 else 0.85 + 0.2 * _random(row + ahead * 4, col, 6.0)
    return SEA, 1 + 0.1 * _relief(y + 0.4 * x, 0.3 * x, 5.0, 2.0, 3.0)


@kernel
def _on_land(y: float, x: float, inland: float, size: int) -> tuple[int, float]:
    texture = 1 + 0.09 * _relief(y, x, 24.0, 3.0, 4.0)
    if inland < 11 + 10 * _relief(y, x, 120.0, 1.0, 5.0):
        return BEACH, texture
    v, u = y * _COS - x * _SIN, y * _SIN + x * _COS
    row, col = v // _DISTRICT, u // _DISTRICT
    from_shore = _inland_of_plot(v, u, _DISTRICT, size)
    if -60 < from_shore < min(0.25 * size, 600.0):
        cover, light = _depot(v, u, size) if (row + 2 * col) % 3 == 0 else _town(v, u, size)
    elif _relief(y, x, 260.0, 4.0, 6.0) > 0.17:
        cover, light = WOOD, 1 + 0.45 * _relief(y, x, 4.0, 2.0, 7.0)
    else:
        cover, light = _farm(v, u)
    return cover, light * texture


@kernel
def _inland_of_plot(v: float, u: float, side: float, size: int) -> float:
    """How far inland the middle of a square plot lies."""
    v, u = (v // side + 0.5) * side, (u // side + 0.5) * side
    return _inland(v * _COS + u * _SIN, u * _COS - v * _SIN, size)


@kernel
def _town(v: float, u: float, size: int) -> tuple[int, float]:
    row, col = v // 40, u // 40
    if _inland_of_plot(v, u, 40.0, size) < 50:
        return GRASS, 0.9
    if min((v + 3) % 80, (u + 3) % 120) < 6:
        return ROAD, 1.0
    down, across = v % 40 - 20, u % 40 - 20
    depth, width = 6 + 8 * _random(row, col, 7.0), 7 + 8 * _random(row, col, 8.0)
    if _random(row, col, 9.0) < 0.1:
        return GRASS, 0.9
    if abs(down) < depth and abs(across) < width:
        return TILED_ROOF if _random(row, col, 10.0) < 0.55 else METAL_ROOF, 0.88 + 0.24 * _random(row, col, 11.0)
    return YARD, 0.62 if abs(down + 2) < depth and abs(across + 2) < width else 1.0


@kernel
def _depot(v: float, u: float, size: int) -> tuple[int, float]:
    row, col = v // 48, u // 48
    if _inland_of_plot(v, u, 48.0, size) < 50:
        return GRASS, 0.9
    if min((v + 3) % _DISTRICT, (u + 3) % _DISTRICT) < 6:
        return ROAD, 1.0
    down, across, radius = v % 48 - 24, u % 48 - 24, 9 + 8 * _random(row, col // 2, 12.0)
    if _random(row, col, 13.0) < 0.15:
        return YARD, 1.0
    if np.hypot(down, across) < radius:
        return TANK, 0.85 + 0.2 * _random(row, col, 14.0) + 0.03 * (down + across) / radius
    return YARD, 0.62 if np.hypot(down + 2.5, across + 2.5) < radius else 1.0


@kernel
def _farm(v: float, u: float) -> tuple[int, float]:
    row = v // 120
    width = 60 if _random(row, u // _DISTRICT, 15.0) < 0.5 else 120
    col = u // width
    if min((v + 2) % (2 * _DISTRICT), (u + 2) % (2 * _DISTRICT)) < 4:
        return ROAD, 1.0
    if min(v % 120, u % width) < 2:
        return WOOD, 1.0
    furrows = 0.015 * np.sin(1.3 * (v if _random(row, col, 16.0) < 0.5 else u))
    return GRASS + int(4 * _random(row, col, 17.0)), 0.93 + 0.14 * _random(row, col, 18.0) + furrows
