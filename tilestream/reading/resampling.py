"""Kernels that sample (band, row, col) pixels at given positions. Nodata has no weight.

A position is in the rows and columns of the whole source, where a pixel's centre has halves. `corner` is where the
pixels that were read begin in it. A pixel whose position is not a number, or is off the source, is not valid.
"""

from typing import Literal

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.tiling.raster import Block
from tilestream.tiling.window import Window

Resampling = Literal["nearest", "bilinear", "cubic", "average", "mode"]
_BOX, _TENT, _CUBIC = range(3)
_FILTERS = {"average": _BOX, "mode": _BOX, "bilinear": _TENT, "cubic": _CUBIC}
_RADII = (0.5, 1.0, 2.0)


def footprint(method: Resampling, scale: tuple[float, float]) -> tuple[float, float]:
    """A filter's width in source pixels, down and across, where a target pixel spans `scale` of them.

    As in GDAL, interpolation is widened to shrink an image, but not for the sake of a few percent.
    """
    if method in ("average", "mode"):
        return scale
    return scale[0] if scale[0] > 1 / 0.95 else 1.0, scale[1] if scale[1] > 1 / 0.95 else 1.0


def reach(method: Resampling, width: tuple[float, float]) -> int:
    """How many source pixels round a position are needed."""
    return 0 if method == "nearest" else int(_RADII[_FILTERS[method]] * max(width)) + 2


def resample(
    source: Block, rows: np.ndarray, cols: np.ndarray, method: Resampling, width: tuple[float, float], window: Window
) -> Block:
    values, valid = np.zeros((len(source.values), rows.size), source.values.dtype), np.zeros(rows.size, bool)
    given = source.values, source.valid, rows.reshape(-1), cols.reshape(-1), source.window[:2]
    whole = values.dtype.kind != "f"
    limits = (float(np.iinfo(values.dtype).min), float(np.iinfo(values.dtype).max)) if whole else (-np.inf, np.inf)
    if method == "nearest":
        _nearest(*given, values, valid)
    elif method == "mode":
        _mode(*given, width, values, valid)
    elif method == "bilinear" and width == (1, 1):
        _bilinear(*given, whole, values, valid)
    else:
        _filtered(*given, _FILTERS[method], width, whole, limits, values, valid)
    return Block(values.reshape(-1, *window.shape), valid.reshape(window.shape), window)


@inlined
def _under(known: np.ndarray, row: float, col: float, corner: tuple[int, int]) -> int:
    """The place of the valid pixel that lies under a position, or -1."""
    # A position on an edge between pixels belongs to the later one, whatever its last digit.
    y, x = row + 1e-9 - corner[0], col + 1e-9 - corner[1]
    if y >= 0 and x >= 0 and y < known.shape[0] and x < known.shape[1] and known[int(y), int(x)]:
        return int(y) * known.shape[1] + int(x)
    return -1


@kernel
def _nearest(
    pixels: np.ndarray, known: np.ndarray, rows: np.ndarray, cols: np.ndarray, corner: tuple[int, int],
    values: np.ndarray, valid: np.ndarray,
) -> None:  # fmt: skip
    flat = pixels.reshape(len(pixels), -1)
    for n in range(rows.size):
        place = _under(known, rows[n], cols[n], corner)
        if place >= 0:
            valid[n] = True
            for band in range(len(flat)):
                values[band, n] = flat[band, np.uint64(place)]


@kernel
def _bilinear(
    pixels: np.ndarray, known: np.ndarray, rows: np.ndarray, cols: np.ndarray, corner: tuple[int, int], whole: bool,
    values: np.ndarray, valid: np.ndarray,
) -> None:  # fmt: skip
    flat, seen, (height, width) = pixels.reshape(len(pixels), -1), known.reshape(-1), known.shape
    for n in range(rows.size):
        own = _under(known, rows[n], cols[n], corner)
        if own < 0:
            continue
        row, col = np.floor(rows[n] - 0.5), np.floor(cols[n] - 0.5)
        down, across = rows[n] - 0.5 - row, cols[n] - 0.5 - col
        top, left = int(row) - corner[0], int(col) - corner[1]
        upper, lower = max(top, 0) * width, min(top + 1, height - 1) * width
        west, east = max(left, 0), min(left + 1, width - 1)
        a, b, c, d = np.uint64(upper + west), np.uint64(upper + east), np.uint64(lower + west), np.uint64(lower + east)
        wa, wb, wc, wd = (1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across
        if not (seen[a] & seen[b] & seen[c] & seen[d]):
            wa, wb, wc, wd = wa * seen[a], wb * seen[b], wc * seen[c], wd * seen[d]
            total, here = wa + wb + wc + wd, np.uint64(own)
            wa, wb, wc, wd = wa / total, wb / total, wc / total, wd / total
            # Nodata may be NaN, which no weight would cancel.
            a, b, c, d = a if seen[a] else here, b if seen[b] else here, c if seen[c] else here, d if seen[d] else here
        valid[n] = True
        for band in range(len(flat)):
            value = wa * flat[band, a] + wb * flat[band, b] + wc * flat[band, c] + wd * flat[band, d]
            values[band, n] = np.floor(value + 0.5) if whole else value


@kernel
def _weigh(position: float, start: int, length: int, kind: int, width: float, weights: np.ndarray) -> tuple[int, int]:
    """Fill in the weights of the pixels along one axis, and give the first of those pixels and their number."""
    radius = _RADII[kind] * width + 0.5 * (kind == _BOX)
    first = max(int(np.floor(position - radius + 0.5)), start)
    count = min(int(np.ceil(position + radius - 0.5)), start + length) - first
    for n in range(count):
        gap = abs(first + n + 0.5 - position)
        x = gap / width
        if kind == _BOX:  # The share of the pixel that lies in the footprint.
            share = min(gap + 0.5, width / 2) - max(gap - 0.5, -width / 2)
            weights[n] = share if share > 1e-6 else 0
        elif kind == _TENT:
            weights[n] = max(1 - x, 0)
        else:  # Keys's cubic convolution, with a = -0.5.
            weights[n] = (1.5 * x - 2.5) * x * x + 1 if x < 1 else ((2.5 - 0.5 * x) * x - 4) * x + 2 if x < 2 else 0
    return first - start, count


@kernel
def _filtered(
    pixels: np.ndarray, known: np.ndarray, rows: np.ndarray, cols: np.ndarray, corner: tuple[int, int], kind: int,
    width: tuple[float, float], whole: bool, limits: tuple[float, float], values: np.ndarray, valid: np.ndarray,
) -> None:  # fmt: skip
    down, across, sums = np.empty(int(4 * width[0]) + 4), np.empty(int(4 * width[1]) + 4), np.empty(len(pixels))
    for n in range(rows.size):
        if not abs(rows[n] + cols[n]) < 1e15 or (kind != _BOX and _under(known, rows[n], cols[n], corner) < 0):
            continue
        # Beside nodata, a cubic's negative lobes could cancel all its weight. Bilinear weights then stand in.
        for tried in range(kind, min(kind, _TENT) - 1, -1):
            top, height = _weigh(rows[n], corner[0], known.shape[0], tried, width[0], down)
            left, length = _weigh(cols[n], corner[1], known.shape[1], tried, width[1], across)
            sums[:], total = 0, 0.0
            for row in range(height):
                for col in range(length):
                    if known[top + row, left + col]:
                        weight = down[row] * across[col]
                        total += weight
                        for band in range(len(pixels)):
                            sums[band] += weight * pixels[band, top + row, left + col]
            if tried != _CUBIC or abs(total / (width[0] * width[1]) - 1) < 0.02 * (max(width) > 1) + 1e-9:
                break
        if total > 0:
            valid[n] = True
            for band in range(len(pixels)):
                value = sums[band] / total
                values[band, n] = min(max(np.floor(value + 0.5), limits[0]), limits[1]) if whole else value


@kernel
def _mode(
    pixels: np.ndarray, known: np.ndarray, rows: np.ndarray, cols: np.ndarray, corner: tuple[int, int],
    width: tuple[float, float], values: np.ndarray, valid: np.ndarray,
) -> None:  # fmt: skip
    """The value that covers most of the footprint, or of those that tie the first to be met."""
    down, across = np.empty(int(width[0]) + 4), np.empty(int(width[1]) + 4)
    met, shares = np.empty(down.size * across.size, pixels.dtype), np.empty(down.size * across.size)
    for n in range(rows.size):
        if not abs(rows[n] + cols[n]) < 1e15:
            continue
        top, height = _weigh(rows[n], corner[0], known.shape[0], _BOX, width[0], down)
        left, length = _weigh(cols[n], corner[1], known.shape[1], _BOX, width[1], across)
        for band in range(len(pixels)):
            count = best = 0
            for row in range(height):
                for col in range(length):
                    if known[top + row, left + col] and down[row] * across[col] > 0:
                        value, place = pixels[band, top + row, left + col], 0
                        while place < count and met[place] != value:
                            place += 1
                        if place == count:
                            met[count], shares[count], count = value, 0, count + 1
                        shares[place] += down[row] * across[col]
            for place in range(1, count):
                best = place if shares[place] > shares[best] + 1e-6 else best
            if count:
                values[band, n], valid[n] = met[best], True
