"""Rasters placed on one grid, and reduced to one where they overlap."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.tiling.raster import Access, Block, Layout, Raster
from tilestream.tiling.window import Shape, Tiling, Window

Reduction = Literal["first", "last", "median", "mean", "min", "max"]
STACK_BYTES = 110 * 10**6
"""The most that a median holds of its parts' pixels. A larger window is worked through in pieces."""
RUN = 1024
"""So many pixels are sorted side by side."""


class Composite(Raster):
    """Each pixel from the parts that have data there. Integers stay so: a mean or a median is rounded to even."""

    def __init__(
        self,
        shape: Shape,
        members: Sequence[Raster],
        places: Sequence[Window],
        reduction: Reduction = "last",
        clear: Sequence[Raster | None] = (),
    ) -> None:
        """`clear` has each member's cloud marks, which count only in the raster that `cloudless` gives."""
        count, dtype = members[0].count, np.result_type(*{member.dtype for member in members})
        self.members, self.places, self.reduction, self.clear = members, np.array(places), reduction, clear
        layouts = [member.layout for member in members]
        held = count * (dtype.itemsize + 16 * (reduction == "mean")) + 3
        layout = replace(Layout.of_all(layouts), pixel_bytes=max(one.pixel_bytes for one in layouts) + held)
        if reduction not in ("first", "last"):
            layout = replace(layout, access=max(layout.access, Access.SLOW))
        if reduction == "median":
            whole = len(members) * count * dtype.itemsize * shape[0] * shape[1]
            layout = replace(layout, task_bytes=layout.task_bytes + min(whole, STACK_BYTES))
        super().__init__(shape, count, dtype, layout)

    def pick(self, bands: Sequence[int]) -> Raster:
        if list(bands) == list(range(self.count)):
            return self
        return self._of([member.pick(bands) for member in self.members], self.clear)

    def cloudless(self) -> Raster:
        pairs = zip(self.members, self.clear, strict=True)
        return self._of([member.where(clear) if clear else member for member, clear in pairs], ())

    def _of(self, members: Sequence[Raster], clear: Sequence[Raster | None]) -> Raster:
        return Composite(self.shape, members, [Window(*row) for row in self.places.tolist()], self.reduction, clear)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        pieces = self._pieces(window) if self.reduction == "median" and window != self.frame else [window]
        return ((member, own) for piece in pieces for member, own, _ in self._meeting(piece))

    def read(self, window: Window) -> Block:
        if len(meeting := self._meeting(window)) == 1 and meeting[0][1].shape == window.shape:
            values, valid, _ = meeting[0][0].read(meeting[0][1])
            return Block(values.astype(self.dtype, copy=False), valid, window)
        values, valid = np.zeros((self.count, *window.shape), self.dtype), np.zeros(window.shape, bool)
        if self.reduction == "median":
            for piece in self._pieces(window):
                values[:, *piece.inside(window)], valid[piece.inside(window)] = self._median(piece)
        elif self.reduction == "mean":
            sums, counts = np.zeros(values.shape), np.zeros(window.shape, np.uint32)
            for block, place in _blocks(meeting):
                np.add(sums[:, *place], block.values, out=sums[:, *place], where=block.valid)
                counts[place] += block.valid
            np.divide(sums, counts, out=sums, where=(valid := counts > 0))
            values[:] = sums if self.dtype.kind == "f" else np.rint(sums, out=sums)
        elif self.reduction in ("min", "max"):
            for block, place in _blocks(meeting):
                better = (np.less if self.reduction == "min" else np.greater)(block.values, values[:, *place])
                np.copyto(values[:, *place], block.values, where=block.valid & (better | ~valid[place]))
                valid[place] |= block.valid
        else:
            for member, own, place in meeting[:: 1 if self.reduction == "first" else -1]:
                if not valid[place].all():
                    block = member.read(own)
                    np.copyto(values[:, *place], block.values, where=block.valid & ~valid[place])
                    valid[place] |= block.valid
        return Block(values, valid, window)

    def _meeting(self, window: Window) -> list[tuple[Raster, Window, tuple[slice, slice]]]:
        """Each member that a window meets, with what they share: in the member, and in an array of the window."""
        meets = (self.places[:, :2] < window[2:]).all(axis=1) & (self.places[:, 2:] > window[:2]).all(axis=1)
        places = ((number, Window(*self.places[number].tolist())) for number in np.flatnonzero(meets).tolist())
        return [
            (
                self.members[n],
                place.overlap(window).shifted(-place.top, -place.left),
                place.overlap(window).inside(window),
            )
            for n, place in places
        ]

    def _pieces(self, window: Window) -> list[Window]:
        """Their sides are powers of two, as those of a file's blocks are."""
        pixels = max(STACK_BYTES // (max(len(self._meeting(window)), 1) * self.pixel_bytes), 1)
        power = pixels.bit_length() - 1
        pieces = Tiling(self.shape, (2 ** (power // 2), 2 ** -(-power // 2))).touching(window)
        return [window] if window.pixels <= pixels else [piece.overlap(window) for piece in pieces]

    def _median(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        meeting, counts = self._meeting(window), np.zeros(window.shape, np.int32)
        # Nodata is sorted last.
        highest: Any = np.array(np.inf if self.dtype.kind == "f" else np.iinfo(self.dtype.name).max, self.dtype)[()]
        stack, values = (np.empty((*shape, self.count, *window.shape), self.dtype) for shape in ([len(meeting)], []))
        for layer, (block, place) in zip(stack, _blocks(meeting), strict=True):
            if block.valid.shape != window.shape:
                layer[:] = highest
            _lay(
                block.values.astype(self.dtype, copy=False),
                block.valid,
                highest,
                place[0].start,
                place[1].start,
                layer,
                counts,
            )
        flat = stack.reshape(len(stack), self.count, window.pixels)
        _medians(flat, counts.reshape(-1), _network(len(stack)), self.dtype.kind != "f", values.reshape(self.count, -1))
        return values, counts > 0


def _blocks(
    meeting: Iterable[tuple[Raster, Window, tuple[slice, slice]]],
) -> Iterator[tuple[Block, tuple[slice, slice]]]:
    return ((member.read(own), place) for member, own, place in meeting)


def cloudless(raster: Raster) -> Raster:
    """The same raster, with each part of a mosaic in it masked by its own clouds. A clear part then shows through."""
    if isinstance(raster, Composite) and any(raster.clear):
        return raster.cloudless()
    changed = []

    def change(inner: Raster) -> Raster:
        changed.append((twin := cloudless(inner)) is not inner)
        return twin

    twin = raster.rebuilt(change)
    twin.key = raster.key and object()
    return twin if any(changed) else raster


@lru_cache(64)
def _network(count: int) -> np.ndarray:
    """The pairs to compare in Batcher's odd-even merge sort, as far as they bear on the lower half and the middle."""
    pairs = []
    for span in (2**power for power in range(max(count - 1, 0).bit_length())):
        for gap in (span >> shift for shift in range(span.bit_length())):
            lows = (start + n for start in range(gap % span, count - gap, 2 * gap) for n in range(gap))
            pairs += [
                (low, low + gap) for low in lows if low + gap < count and low // (2 * span) == (low + gap) // (2 * span)
            ]
    needed, kept = set(range(count // 2 + 1)), []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.int64).reshape(-1, 2)


@kernel
def _lay(
    values: np.ndarray, valid: np.ndarray, highest: float, top: int, left: int, layer: np.ndarray, counts: np.ndarray
) -> None:
    for row in range(valid.shape[0]):
        known, counted = valid[row], counts[top + row, left:]
        for col in range(known.size):
            counted[col] += known[col]
        for band in range(len(values)):
            source, line = values[band, row], layer[band, top + row, left:]
            for col in range(known.size):
                value = source[col]
                line[col] = value if known[col] else highest


@kernel
def _medians(stack: np.ndarray, counts: np.ndarray, network: np.ndarray, whole: bool, values: np.ndarray) -> None:
    runs = np.zeros((max(len(stack), 1), RUN), stack.dtype)
    for band in range(len(values)):
        for start in range(0, counts.size, RUN):
            length = min(RUN, counts.size - start)
            for layer in range(len(stack)):
                source, run = stack[layer, band, start:], runs[layer]
                for n in range(length):
                    run[n] = source[n]
            for pair in range(len(network)):
                lower, upper = runs[network[pair, 0]], runs[network[pair, 1]]
                for n in range(length):
                    this, that = lower[n], upper[n]
                    lower[n], upper[n] = (this if this < that else that), (that if this < that else this)
            known, line = counts[start:], values[band, start:]
            for n in range(length):
                middle = runs[np.uint64(max(known[n] - 1, 0) >> 1), n] / 2 + runs[np.uint64(known[n] >> 1), n] / 2
                line[n] = np.rint(middle) if whole else middle
