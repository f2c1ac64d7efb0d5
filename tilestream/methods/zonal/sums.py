"""Sums of pixels and of their squares that do not depend on the order of adding, for any numbers.

A value is cut into digits of `BITS` bits at fixed binary places, and each place is summed as an integer, with no carry.
A zone keeps the places from that of its largest magnitude down: 78 bits or more. When a larger value arrives the lowest
places are dropped, which gives the same as if it had come first.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide
from tilestream.methods.labelling import Runs

BITS = 26
WHOLE = 2**BITS
"""The weight of a pixel that counts in full."""
_BASE = 2.0**BITS
_LOWEST_PLACE = -39
"""A float can just hold its inverse."""


class Sums(NamedTuple):
    """Each is (zone, band). The last two have two further axes: parts, and places from the highest.

    Weighted sums have two parts: each place's whole number of digits, and its fraction in units of 1 / `WHOLE`.
    """

    lows: np.ndarray
    highs: np.ndarray
    totals: np.ndarray
    squares: np.ndarray


def places(dtype: np.dtype) -> tuple[int, int]:
    """How many are kept of the totals and of the squares."""
    return (1, 2) if is_short(dtype) else (4, 6)


def add_up(values: np.ndarray, runs: Runs, zones: int, weights: np.ndarray | None = None) -> Sums:
    """The sums of finite (band, row, col) values over runs, whose `regions` are their zones.

    `weights` are int32, one for each run. By default all are `WHOLE`.
    """
    shape, parts = (len(values), zones), 1 if weights is None else 2
    digits = (np.zeros((*shape, parts, n), np.int64) for n in places(values.dtype))
    sums = Sums(np.full(shape, np.inf), np.full(shape, -np.inf), *digits)
    weights = np.empty(0, np.int32) if weights is None else weights
    top, bottom = int(runs.rows.min(initial=values.shape[1])), int(runs.rows.max(initial=0)) + 1
    runs = runs._replace(rows=runs.rows - top)
    for band, lows, highs, totals, squares in zip(values[:, top:bottom], *sums, strict=True):
        if is_short(values.dtype):
            _add_short(band.astype(np.int32), runs, weights, Sums(lows, highs, totals, squares))
        else:
            band = band.astype(np.float64)
            _bound(band, runs, lows, highs)
            _add_long(band, runs, weights, np.ldexp(1.0, -BITS * _top_place(lows, highs)), totals, squares)
    return Sums(*(np.ascontiguousarray(one.swapaxes(0, 1)) for one in sums))


def combine(parts: Sums, starts: np.ndarray) -> Sums:
    """The sums of whole zones, given where each zone's parts start."""
    lows, highs = np.minimum.reduceat(parts.lows, starts), np.maximum.reduceat(parts.highs, starts)
    totals, squares = parts.totals, parts.squares
    if totals.shape[-1] > 1:
        tops = np.repeat(_top_place(lows, highs), np.diff(starts, append=len(totals)), axis=0)
        drops = tops - _top_place(parts.lows, parts.highs)
        totals, squares = _lowered(totals, drops), _lowered(squares, 2 * drops)
    return Sums(lows, highs, np.add.reduceat(totals, starts), np.add.reduceat(squares, starts))


def total(sums: Sums) -> np.ndarray:
    """The sum as (zone, band)."""
    return np.ldexp(_dot((one, 1.0) for one in _carried(sums.totals, 1)), BITS * _top_place(sums.lows, sums.highs))


def describe(sums: Sums, pixels: np.ndarray) -> dict[str, np.ndarray]:
    """The mean, standard deviation, minimum and maximum as (zone, band). They are NaN for a zone with no pixel."""
    count = np.where(pixels > 0, pixels, np.nan)  # By weight, as (zone, band) or (zone, 1).
    totals, squares = _carried(sums.totals, 1), _carried(sums.squares, _BASE)
    mean = _dot((one, 1.0) for one in totals) / count
    excess = _dot([*((one, 1.0) for one in totals), (count, -mean)])
    # The sum of (x - mean)², whose terms nearly cancel where the spread is small beside the mean.
    spread = _dot([*((one, 1.0) for one in squares), *((one, -mean) for one in totals), (excess, -mean)])
    deviation = np.sqrt((spread / count - (excess / count) ** 2).clip(0)) * (sums.lows < sums.highs)
    scale, lows, highs = BITS * _top_place(sums.lows, sums.highs), sums.lows + 0 * count, sums.highs + 0 * count
    mean = np.ldexp(mean + excess / count, scale).clip(lows, highs)
    return {"mean": mean, "std": np.ldexp(deviation, scale), "min": lows, "max": highs}


def _carried(digits: np.ndarray, unit: float) -> list[np.ndarray]:
    """The value of each place, from the lowest, after the carries. `unit` is that of a digit in the highest."""
    worths, carry, parts = [], 0, digits
    digits = parts[..., 0, :]
    if parts.shape[-2] > 1:  # The fraction of one place is a digit of the next.
        digits = np.concatenate([digits, np.zeros_like(digits[..., :1])], axis=-1)
        digits[..., 1:] += parts[..., 1, :]
    for place in reversed(range(digits.shape[-1])):
        digit = digits[..., place] + carry
        carry = digit >> BITS if place else 0
        worths.append((digit - (carry << BITS)) * (unit / _BASE**place))
    return worths


def is_short(dtype: np.dtype) -> bool:
    return dtype.kind != "f" and dtype.itemsize <= 2


def _top_place(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    magnitude = np.maximum(-lows, highs).clip(_BASE**_LOWEST_PLACE)
    return (np.frexp(magnitude)[1] - 1) // BITS


def _lowered(digits: np.ndarray, drops: np.ndarray) -> np.ndarray:
    sources = np.arange(digits.shape[-1]) - drops[..., None, None]
    return np.take_along_axis(digits, sources.clip(0), axis=-1) * (sources >= 0)


def _dot(pairs: Iterable[tuple[np.ndarray, np.ndarray | float]]) -> np.ndarray:
    """A sum of products, as if in twice the precision: each rounding error is found exactly, and added in the end."""
    total, errors = np.float64(0), np.float64(0)
    for this, that in pairs:
        product = this * that
        after = total + product
        taken = after - total
        errors = errors + ((total - (after - taken)) + (product - taken)) + _product_error(this, that)
        total = after
    return np.asarray(total + errors)


def _product_error(this: np.ndarray, that: np.ndarray | float) -> np.ndarray | float:
    """Dekker's algorithm: halves of 26 bits multiply exactly."""
    if isinstance(that, float):
        return 0.0
    a, b = (one * (2**27 + 1) - (one * (2**27 + 1) - one) for one in (this, that))
    return (this - a) * (that - b) - (((this * that - a * b) - (this - a) * b) - a * (that - b))


@kernel
def _add_short(values: np.ndarray, runs: Runs, weights: np.ndarray, sums: Sums) -> None:
    (rows, starts, stops, zones), (lows, highs, totals, squares) = runs, sums
    for run in range(rows.size):
        row, zone, low, high, total, square = np.uint64(rows[run]), zones[run], 2**16, -(2**16), 0, 0
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            value = wide(values[row, col])
            low, high, total, square = min(low, value), max(high, value), total + value, square + value * value
        lows[zone], highs[zone] = min(lows[zone], low), max(highs[zone], high)
        weight = wide(weights[run]) if weights.size else WHOLE
        _add_weighted(totals, zone, 0, total, weight)
        _add_weighted(squares, zone, 0, square >> BITS, weight)
        _add_weighted(squares, zone, 1, square & (WHOLE - 1), weight)


@inlined
def _add_weighted(digits: np.ndarray, zone: int, place: int, amount: int, weight: int) -> None:
    if weight == WHOLE:
        digits[np.uint64(zone), 0, place] += amount
    else:  # In two halves, since the whole product could overflow.
        low = (amount & (WHOLE - 1)) * weight
        digits[np.uint64(zone), 0, place] += (amount >> BITS) * weight + (low >> BITS)
        digits[np.uint64(zone), 1, place] += low & (WHOLE - 1)


@kernel
def _bound(values: np.ndarray, runs: Runs, lows: np.ndarray, highs: np.ndarray) -> None:
    rows, starts, stops, zones = runs
    for run in range(rows.size):
        row, low, high = np.uint64(rows[run]), lows[zones[run]], highs[zones[run]]
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            low, high = min(low, values[row, col]), max(high, values[row, col])
        lows[zones[run]], highs[zones[run]] = low + 0.0, high + 0.0  # Adding zero turns -0.0 into 0.0.


@kernel
def _add_long(
    values: np.ndarray, runs: Runs, weights: np.ndarray, scales: np.ndarray, totals: np.ndarray, squares: np.ndarray
) -> None:
    rows, starts, stops, zones = runs
    total, square = np.zeros(4, np.int64), np.zeros(6, np.int64)
    for run in range(rows.size):
        row, zone = np.uint64(rows[run]), np.uint64(zones[run])
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            value = values[row, col] * scales[zone]
            _deposit(total, 4, value)
            _deposit(square, 6, value * value / _BASE)
            half = value * (2**27 + 1) - (value * (2**27 + 1) - value)
            if half != value:  # The square of a float64 is rounded.
                rest = value - half
                _deposit(square, 6, (((half * half - value * value) + 2 * half * rest) + rest * rest) / _BASE)
        weight = wide(weights[run]) if weights.size else WHOLE
        for place in range(4):
            _add_weighted(totals, zones[run], place, total[place], weight)
            total[place] = 0
        for place in range(6):
            _add_weighted(squares, zones[run], place, square[place], weight)
            square[place] = 0


@inlined
def _deposit(digits: np.ndarray, count: int, value: float) -> None:
    for place in range(count):
        digit = np.trunc(value)
        digits[place] += np.int64(digit)
        value = (value - digit) * _BASE
