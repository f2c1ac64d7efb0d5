"""Exact sums of levels and their products: for the whole scene, and for each cluster."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.cluster.counting import RUN, three_bands
from tilestream.methods.cluster.scales import LEVELS

TABLES = RUN // 256
"""Each table takes so few of a run's pixels that their squares sum within `SQUARE_BITS`, and their levels above."""
SQUARE_BITS = 40


def _widen(sums: np.ndarray) -> np.ndarray:
    """A tile's sums as upper and lower halves, which a whole scene's cannot overflow."""
    return np.stack([sums >> np.uint64(32), sums & np.uint64(2**32 - 1)])


def _whole(halves: np.ndarray) -> np.ndarray:
    """Python's integers, which have no limit."""
    return halves[0].astype(object) * 2**32 + halves[1].astype(object)


class Moments(NamedTuple):
    products: np.ndarray
    """The lower triangle of the sums of products of 1 and the bands: so it holds the count and the plain sums too."""
    seen: np.ndarray
    """A bit for each level of each band."""

    @classmethod
    def of(cls, levels: np.ndarray, valid: np.ndarray) -> Moments:
        if not valid.all():
            levels = np.compress(valid.reshape(-1), levels, axis=1)
        products = np.tril(_sum_products(levels)[:, :-2])
        return cls(_widen(products), np.array([np.packbits(_mark_levels(band)) for band in levels]))

    def merged(self, other: Moments) -> Moments:
        return Moments(self.products + other.products, self.seen | other.seen)

    @property
    def pixels(self) -> int:
        return int(_whole(self.products[:, 0, :1])[0])

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        products = _whole(self.products)
        count, sums = products[0, 0], products[1:, 0]
        lower = np.tril(((count * products[1:, 1:] - np.outer(sums, sums)) / count**2).astype(float))
        return (sums / count).astype(float), lower + np.tril(lower, -1).T

    def spacings(self) -> np.ndarray:
        """The distance between each band's levels. It is above 1 where coarse data have been stretched."""
        return np.array([_spacing(np.diff(np.flatnonzero(np.unpackbits(band)))) for band in self.seen])


def _spacing(gaps: np.ndarray) -> float:
    # A few gaps, or uneven ones, lie between classes rather than between the sensor's quantisation steps.
    if gaps.size < 5:
        return 1.0
    narrow, wide = np.quantile(gaps, [0.25, 0.75], method="nearest")
    return float(wide) if wide <= 2 * narrow + 1 else 1.0


class LabelSums(NamedTuple):
    """For each label: its pixels, then the sum of each band, then the sum of each band's squares."""

    sums: np.ndarray

    @classmethod
    def of(cls, levels: np.ndarray, labels: np.ndarray, count: int) -> LabelSums:
        """Labels of `count` or more are left out."""
        pixels, sums = _sum_by_label(levels, labels, count)
        columns = np.column_stack([pixels, *sums[:, :, : len(levels)]])
        return cls(_widen(columns.reshape(count + 1, TABLES, -1).sum(axis=1)[:count]))

    def merged(self, other: LabelSums) -> LabelSums:
        return LabelSums(self.sums + other.sums)

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pixels, means and standard deviations. A label with no pixel has NaN."""
        whole = _whole(self.sums)
        pixels, (sums, squares) = whole[:, :1], np.split(whole[:, 1:], 2, axis=1)
        divisor = np.where(pixels > 0, pixels, np.nan).astype(float)
        deviations = np.sqrt((pixels * squares - sums**2).astype(float)) / divisor
        return pixels[:, 0].astype(np.int64), sums.astype(float) / divisor, deviations


@kernel
def _sum_products(levels: np.ndarray) -> np.ndarray:
    """As `Moments.products`, with extra entries above the diagonal and in two more columns."""
    bands, pixels = levels.shape
    products = np.zeros((bands + 1, bands + 3), np.uint64)
    products[0, 0] = pixels
    for start in range(0, pixels, RUN):
        for band in range(bands):
            run, row = levels[band, start : start + RUN], products[band + 1]
            for other in range(0, band + 1, 3):
                xs, ys, zs = three_bands(levels, other, start)
                plain = x = y = z = np.uint64(0)
                for pixel in range(run.size):
                    level = np.uint64(run[pixel])
                    plain += level
                    x += level * np.uint64(xs[pixel])
                    y += level * np.uint64(ys[pixel])
                    z += level * np.uint64(zs[pixel])
                row[other + 1] += x
                row[other + 2] += y
                row[other + 3] += z
            row[0] += plain
    return products


@kernel
def _mark_levels(band: np.ndarray) -> np.ndarray:
    seen = np.zeros(LEVELS, np.bool_)
    for pixel in range(band.size):
        if not seen[band[pixel]]:  # Loads are cheaper than stores.
            seen[band[pixel]] = True
    return seen


@kernel
def _sum_by_label(levels: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each label's tables in turn: the pixels, and the (2, table, band) sums of levels and of their squares."""
    # Neighbours often share a label, and an addition must wait for the last one to its sum: so use several tables.
    tables, width = TABLES * (count + 1), (len(levels) + 2) // 3 * 3
    pixels, totals = np.zeros(tables, np.uint64), np.zeros((2, tables * width), np.uint64)
    packed, rows, shift = np.zeros(tables * width, np.uint64), np.empty(RUN, np.uint32), np.uint64(SQUARE_BITS)
    sums, squares, unit = totals[0], totals[1], np.uint64(1) << shift
    for start in range(0, labels.size, RUN):
        run = labels[start : start + RUN]
        for pixel in range(run.size):
            rows[pixel] = min(run[pixel], count) * TABLES + pixel % TABLES
        for pixel in range(run.size):
            pixels[rows[pixel]] += np.uint64(1)
        for band in range(0, width, 3):
            (xs, ys, zs), entries = three_bands(levels, band, start), packed[band:]
            for pixel in range(run.size):
                row = np.uint64(rows[pixel]) * np.uint64(width)
                x, y, z = np.uint64(xs[pixel]), np.uint64(ys[pixel]), np.uint64(zs[pixel])
                entries[row] += x * (x + unit)
                entries[row + np.uint64(1)] += y * (y + unit)
                entries[row + np.uint64(2)] += z * (z + unit)
        for entry in range(packed.size):
            sums[entry] += packed[entry] >> shift
            squares[entry] += packed[entry] & (unit - np.uint64(1))
            packed[entry] = 0
    return pixels, totals.reshape(2, tables, width)
