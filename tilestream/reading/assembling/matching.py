"""Radiometric matching: a gain and an offset for each part and band, fitted where the parts overlap.

Each overlap is sampled in patches that are fixed to the grid, so the fit does not depend on the tiles. Cloud and real
change are outliers to it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Window

PATCH = 64
MIN_PIXELS = 100
"""An overlap with fewer valid pixels says nothing."""
MAX_NEIGHBOURS = 4
"""Each part is held against the earlier parts that it overlaps most."""
MIN_CORRELATION = 0.5
"""Below this the ground is too flat, or too changed, to show a gain. Only an offset is then fitted."""
PLAIN_STEP = 0.05
"""A seam shows when the parts differ by this share of their brightness."""


class Overlap(NamedTuple):
    first: int
    second: int
    values: np.ndarray
    """(part, band, pixel), where both are valid."""


def overlaps(rasters: Sequence[Raster], places: Sequence[Window], patches: int) -> Iterator[Overlap]:
    """Samples of rasters that lie in these windows of one grid: up to so many patches each way."""
    edges = np.array(places)
    for later, place in enumerate(places):
        sides = np.minimum(edges[:later, 2:], edges[later, 2:]) - np.maximum(edges[:later, :2], edges[later, :2])
        areas = sides.clip(0).prod(axis=1)
        for earlier in (n for n in np.argsort(-areas, kind="stable")[:MAX_NEIGHBOURS].tolist() if areas[n]):
            pair, found = (earlier, later), []
            for patch in _patches(place.overlap(places[earlier]), patches):
                blocks = [rasters[n].read(patch.shifted(-places[n].top, -places[n].left)) for n in pair]
                found.append(np.array([block.values[:, blocks[0].valid & blocks[1].valid] for block in blocks], float))
            if (values := np.concatenate(found, axis=2)).shape[2] >= MIN_PIXELS:
                yield Overlap(earlier, later, values)


def _patches(window: Window, count: int) -> list[Window]:
    def starts(first: int, last: int) -> list[int]:
        if last - first <= count * PATCH:
            return list(range(first, last, PATCH))
        return [first + (last - first) * (2 * n + 1) // (2 * count) - PATCH // 2 for n in range(count)]

    corners = ((top, left) for top in starts(*window[::2]) for left in starts(*window[1::2]))
    return [Window(top, left, top + PATCH, left + PATCH).overlap(window) for top, left in corners]


def plain_step(overlap: Overlap) -> float:
    """How much brighter the second part is, as a share, in the band that differs most; 0 if no seam would show."""
    lower, step, upper = np.percentile(overlap.values[1] - overlap.values[0], [25, 50, 75], axis=1)
    level = np.maximum(np.percentile(abs(overlap.values[0]), 75, axis=1), 1e-30)
    shares = step / level * (lower * upper > 0) * (abs(step) > PLAIN_STEP * level)
    return float(shares[abs(shares).argmax()])


def fit(found: Sequence[Overlap], parts: int, bands: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The (part, band) gains and offsets, by least squares over all overlaps, and the parts that stay as they are.

    Those are the first of each group of parts that overlap.
    """
    groups = np.arange(parts)
    for overlap in found:
        low, high = sorted(groups[[overlap.first, overlap.second]])
        groups[groups == high] = low
    free, gains, offsets = groups != np.arange(parts), np.ones((parts, bands)), np.zeros((parts, bands))
    if found:
        means, ratios, counts = map(np.array, zip(*(_relation(overlap.values) for overlap in found), strict=True))
        pairs, weights = np.array([overlap[:2] for overlap in found]), np.sqrt(counts)[:, None]
        design = ((np.arange(parts) == pairs[:, :1]) * 1.0 - (np.arange(parts) == pairs[:, 1:]))[:, free] * weights
        gains[free] = np.exp(np.linalg.lstsq(design, np.log(ratios) * weights)[0])
        gaps = gains[pairs[:, 1]] * means[:, 1] - gains[pairs[:, 0]] * means[:, 0]
        offsets[free] = np.linalg.lstsq(design, gaps * weights)[0]
    # Rounding keeps the last digits of the solver, which differ between machines, out of the pixels.
    return (
        gains.astype(np.float32).astype(float),
        offsets.astype(np.float32).astype(float),
        np.flatnonzero(~free).tolist(),
    )


def _relation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Of the unchanged pixels: both parts' means, the second's deviation over the first's, and their number.

    Both parts have noise, so the gain is that ratio, and not the slope of a regression, which noise would flatten.
    """
    first, second = values
    lines = np.array([_least_median_line(*pair) for pair in zip(first, second, strict=True)])
    ratios, shifts, kept = lines[:, :1], lines[:, 1:], np.ones(values.shape[2], bool)
    for _ in range(4):
        misses = abs(second - ratios * first - shifts)
        # Three standard deviations, from the median miss. Rounding to whole numbers is no miss.
        limits = 4.5 * np.median(misses[:, kept], axis=1, keepdims=True) + 1e-4 * abs(second).mean(
            axis=1, keepdims=True
        )
        kept = close if (close := (misses <= limits).all(axis=0)).sum() >= MIN_PIXELS // 2 else kept
        means, deviations = values[..., kept].mean(axis=2), values[..., kept].std(axis=2)
        covariance = (first[:, kept] * second[:, kept]).mean(axis=1) - means.prod(axis=0)
        related = (deviations > 1e-9 * abs(means)).all(axis=0) & (
            covariance > MIN_CORRELATION * deviations.prod(axis=0)
        )
        ratios = np.divide(deviations[1], deviations[0], out=np.ones(len(first)), where=related)[:, None]
        shifts = means[1][:, None] - ratios * means[0][:, None]
    return means, ratios[:, 0], int(kept.sum())


def _least_median_line(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The gain and offset with the least median miss, among lines through pairs of pixels (Rousseeuw, 1984)."""
    x, y = (one[np.random.default_rng(0).integers(0, first.size, 1024)] for one in (first, second))
    with np.errstate(all="ignore"):
        gains = np.append(1, (y[:128] - y[128:256]) / (x[:128] - x[128:256]))
    gains = gains[(gains > 1e-6) & (gains < math.inf)]
    rests = y - gains[:, None] * x
    shifts = np.median(rests, axis=1)
    best = (np.median(abs(rests - shifts[:, None]), axis=1) / np.sqrt(gains)).argmin()
    return gains[best], shifts[best]
