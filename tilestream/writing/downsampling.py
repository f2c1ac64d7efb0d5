"""Downsampling a raster for overviews, by the mean or the mode of each square of pixels."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.storage.chunks import Layer
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Tiling, Window

RUN = 512
"""The number of squares that are processed at once."""
PART = 1024
"""The side of what is read at once."""


def side_for(factor: int) -> Literal[2, 4]:
    """The ratio to the finer level that this overview is made from. Sixteen pixels give a better mode than four."""
    return 2 if factor in (2, 8) else 4


def pooled(values: np.ndarray, side: Literal[2, 4], layer: Layer, thin: bool) -> np.ndarray:
    """The mean of floats, or else the mode, taking the first in a tie. Nodata is ignored.

    For ids and `thin` lines the background is ignored too, unless a square holds nothing else.
    """
    if values.ndim == 3:
        return np.stack([pooled(band, side, layer, thin) for band in values])
    values = np.require(values, layer.dtype, ["C", "W"])
    if layer.bands and layer.kind == "values" and values.dtype.kind != "f":
        coarse = np.empty([-(-length // side) for length in values.shape], values.dtype)
        _average_integers(values, side, values.dtype.type(layer.padding), layer.marks_nodata, coarse)
        return coarse
    if any(margins := [-length % side for length in values.shape]):
        values = np.pad(values, [(0, margin) for margin in margins], constant_values=values.dtype.type(layer.padding))
    coarse = np.empty([length // side for length in values.shape], values.dtype)
    if values.dtype.kind == "f":
        _average(values, side, coarse)
    else:
        bits = np.dtype(f"uint{8 * values.itemsize}")
        weak = 0 if thin or layer.kind == "ids" else layer.nodata
        _vote(values.view(bits), side, bits.type(layer.nodata), bits.type(weak), coarse.view(bits))
    return coarse


class Downsampled(Raster):
    """An array at the scale of `factor`, made on demand from the finer ones among its `levels`."""

    def __init__(self, levels: Mapping[int, Raster], factor: int, layer: Layer, thin: bool) -> None:
        side = side_for(factor)
        finer = levels[factor // side]
        super().__init__(finer.frame.coarser(side).shape, finer.count, finer.dtype, finer.layout)
        self.finer, self.side, self.layer, self.thin = finer, side, layer, thin

    def read(self, window: Window) -> Block:
        values, wanted = np.empty((self.count, *window.shape), self.dtype), window.finer(self.side)
        for part in Tiling(self.finer.shape, (PART, PART)).touching(wanted):
            part = part.overlap(wanted)
            fine = self.finer.read(part).values
            values[:, *part.coarser(self.side).inside(window)] = pooled(fine, self.side, self.layer, self.thin)
        return Block(values, np.asarray(self.layer.has_data(values).all(axis=0)), window)


@inlined
def _lay_out(values: np.ndarray, side: int, row: int, first: int, count: int, places: np.ndarray) -> None:
    """Copy each position in a square to its own row, so that the loops vectorise."""
    for down in range(side):
        line = values[row * side + down, first * side :]
        if side == 4:
            a, b, c, d = places[4 * down], places[4 * down + 1], places[4 * down + 2], places[4 * down + 3]
            for n in range(count):
                a[n], b[n], c[n], d[n] = line[4 * n], line[4 * n + 1], line[4 * n + 2], line[4 * n + 3]
        else:
            a, b = places[2 * down], places[2 * down + 1]
            for n in range(count):
                a[n], b[n] = line[2 * n], line[2 * n + 1]


@kernel
def _vote(values: np.ndarray, side: int, nodata: int, weak: int, coarse: np.ndarray) -> None:
    places = np.zeros((side * side, RUN), values.dtype)
    votes, most, winners = np.empty(RUN, values.dtype), np.empty(RUN, values.dtype), np.empty(RUN, values.dtype)
    for row in range(coarse.shape[0]):
        for first in range(0, coarse.shape[1], RUN):
            count = min(RUN, coarse.shape[1] - first)
            _lay_out(values, side, row, first, count, places)
            most[:], winners[:] = 0, nodata
            for place in range(len(places)):
                own = places[place]
                votes[:] = 1
                # A value's first occurrence counts all the later ones, so earlier positions can be skipped.
                for later in range(place + 1, len(places)):
                    other = places[later]
                    for n in range(count):
                        votes[n] += own[n] == other[n]
                # Uses arithmetic, since a branch would not vectorise.
                for n in range(count):
                    votes[n] = (votes[n] * (own[n] != weak) + 1) * (own[n] != nodata)
                for n in range(count):
                    winners[n] ^= (winners[n] ^ own[n]) * (votes[n] > most[n])
                for n in range(count):
                    most[n] = max(votes[n], most[n])
            line = coarse[row, first:]
            for n in range(count):
                line[n] = winners[n]


@kernel
def _average_integers(values: np.ndarray, side: int, nodata: int, marked: bool, coarse: np.ndarray) -> None:
    sums, known = np.empty(coarse.shape[1] * side), np.empty(coarse.shape[1] * side)
    for row in range(coarse.shape[0]):
        sums[:], known[:] = 0, 0
        for down in range(row * side, min(row * side + side, values.shape[0])):
            line = values[down]
            for col in range(line.size):
                counts = (line[col] != nodata) | (not marked)
                sums[col] += line[col] * counts
                known[col] += counts
        for col in range(coarse.shape[1]):
            total = count = 0.0
            for across in range(col * side, col * side + side):
                total, count = total + sums[across], count + known[across]
            coarse[row, col] = np.rint(total / count) if count else nodata


@kernel
def _average(values: np.ndarray, side: int, coarse: np.ndarray) -> None:
    places, sums, known = np.zeros((side * side, RUN), values.dtype), np.empty(RUN), np.empty(RUN)
    for row in range(coarse.shape[0]):
        for first in range(0, coarse.shape[1], RUN):
            count = min(RUN, coarse.shape[1] - first)
            _lay_out(values, side, row, first, count, places)
            sums[:], known[:] = 0, 0
            for place in range(len(places)):
                own = places[place]
                for n in range(count):
                    # In sixteenths, so that no sum overflows.
                    sums[n] += own[n] / 16 if own[n] == own[n] else 0.0
                    known[n] += 1 / 16 if own[n] == own[n] else 0.0
            line = coarse[row, first:]
            for n in range(count):
                line[n] = sums[n] / known[n] if known[n] else np.nan
