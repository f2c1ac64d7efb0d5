"""Whole lines from the segments that the cells of a Hough transform find, and their pixels.

Segments that lie close are taken pair by pair, in the raster order of their cells. A segment is compared with the whole
line so far, and not to its neighbour alone, so a bend never becomes a chord, and the order matters. A part of the scene
can still be stitched alone: a line that may meet something outside it is frozen, and so is any line at the moment that
it meets a frozen one. A larger part continues those from that moment, and the result is that of the whole scene.

A point is the complex number col + i row, with whole numbers at the centres of pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel
from tilestream.kernels.union_find import find
from tilestream.methods.urban.hough import MARGIN, Voting, axis, norm

LEEWAY = 1.25
"""How far from a joined line the ends of its two parts may lie, in pixels."""

_PLACE = [("start", "c16"), ("end", "c16"), ("rank", "i8"), ("row", "i4")]
LINE = np.dtype([*_PLACE, ("anchored", "?"), ("support", "i8")], align=True)
"""`rank` is the place in raster order of the segment that it grew from, and `row` the top of its lowest cell."""
_PIECE = np.dtype([*_PLACE, ("col", "i4"), ("line", "i8"), ("since", "i8", 2)], align=True)
"""A segment as it was found. `since` holds the ranks of the pair at which its line was frozen, the later first."""
_NEVER = np.iinfo(np.int64).max


class OpenLines(NamedTuple):
    """Unfinished lines, and their segments by rank."""

    lines: np.ndarray
    pieces: np.ndarray

    @classmethod
    def of(cls, segments: np.ndarray, width: int, voting: Voting) -> OpenLines:
        """From segments in the raster order of their cells, in a scene of this width."""
        segments = segments.compress(segments["support"] > 0)
        cells = (segments["row"] // voting.cell).astype(np.int64) * -(-width // voting.cell)
        cells += segments["col"] // voting.cell
        lines, pieces = np.zeros(len(cells), LINE), np.zeros(len(cells), _PIECE)
        for array in (lines, pieces):
            for name in set(array.dtype.names or ()) & set(segments.dtype.names or ()):
                array[name] = segments[name]
        pieces["line"], pieces["since"] = np.arange(len(cells)), -1
        lines["rank"] = pieces["rank"] = cells * _ranks_a_cell(voting) + pieces["line"] - np.searchsorted(cells, cells)
        return cls(lines, pieces)

    @classmethod
    def together(cls, parts: Sequence[OpenLines]) -> OpenLines:
        pieces, counts = chained([part.pieces for part in parts]), [len(part.lines) for part in parts]
        pieces["line"] += np.repeat(np.cumsum(counts) - counts, [len(part.pieces) for part in parts])
        return cls(chained([part.lines for part in parts]), pieces.take(np.argsort(pieces["rank"], kind="stable")))

    def stitched(self, exposed: np.ndarray, voting: Voting) -> tuple[np.ndarray, OpenLines]:
        """The finished lines and the frozen ones, given which segments may have neighbours that are not here."""
        lines, pieces = self.lines.copy(), self.pieces.copy()
        since = np.full((len(lines), 2), _NEVER)
        since[pieces["line"][exposed]] = -1
        _join(pieces, lines, since, voting)
        frozen = since[:, 0] != _NEVER
        pieces = pieces.compress(frozen[pieces["line"]])
        pieces["since"], pieces["line"] = since[pieces["line"]], (frozen.cumsum() - 1)[pieces["line"]]
        kept = lines["anchored"] & (lengths(lines) >= voting.min_length - 1e-6)
        return lines.compress(kept & ~frozen), OpenLines(lines.compress(frozen), pieces)


def order_keys(lines: np.ndarray, shape: tuple[int, int], voting: Voting) -> np.ndarray:
    """Distinct integers that order lines by the row of cells in which they end, and then by rank."""
    ranks = -(-shape[0] // voting.cell) * -(-shape[1] // voting.cell) * _ranks_a_cell(voting)
    return (lines["row"] // voting.cell).astype(np.int64) * ranks + lines["rank"]


def _ranks_a_cell(voting: Voting) -> int:
    return (voting.cell + 2 * MARGIN) ** 2


def lengths(lines: np.ndarray) -> np.ndarray:
    return np.abs(lines["end"] - lines["start"])


def angles(lines: np.ndarray) -> np.ndarray:
    """Degrees anticlockwise from the direction of the rows, from 0 up to 180."""
    return np.round(-np.angle(lines["end"] - lines["start"], deg=True), 6) % 180


def boxes(lines: np.ndarray) -> np.ndarray:
    """The top, left, bottom and right of each line's bounding box, as four rows."""
    ends = np.stack([lines["start"], lines["end"]])
    return np.stack([ends.imag.min(0) - 1, ends.real.min(0) - 1, ends.imag.max(0) + 2, ends.real.max(0) + 2]).astype(
        int
    )


def draw_lines(lines: np.ndarray, top: int, left: int, shape: tuple[int, int]) -> np.ndarray:
    """A window's pixels: 1 on the lines, and 0 elsewhere."""
    canvas = np.zeros(shape, np.uint8)
    _draw(lines["start"].copy(), lines["end"].copy(), top, left, canvas)
    return canvas


def chained(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """NumPy would copy structured arrays a field at a time, which is slower than joining them as bytes."""
    return np.concatenate([array.view(np.uint8) for array in arrays]).view(arrays[0].dtype)


def _join(pieces: np.ndarray, lines: np.ndarray, since: np.ndarray, voting: Voting) -> None:
    """Join each segment to those before it, in its own cell and the cells that touch it."""
    gap, leeway = voting.max_gap + 0.5, max(LEEWAY, voting.rho_step / 2)
    starts, ends, slack = pieces["start"], pieces["end"], gap / 2 + leeway
    left, right = np.minimum(starts.real, ends.real) - slack, np.maximum(starts.real, ends.real) + slack
    top, bottom = np.minimum(starts.imag, ends.imag) - slack, np.maximum(starts.imag, ends.imag) + slack
    cells, row = (pieces["row"].astype(np.int64) << 32) + pieces["col"], voting.cell << 32
    near = tuple(
        np.searchsorted(cells, cells + away) for away in (-row - voting.cell, 1 - row + voting.cell, -voting.cell)
    )
    _join_near(pieces, lines, since, np.arange(lines.size), (left, right, top, bottom), near, gap, leeway)


@kernel
def _join_near(
    pieces: np.ndarray,
    lines: np.ndarray,
    since: np.ndarray,
    parents: np.ndarray,
    extents: tuple,
    neighbours: tuple,
    gap: float,
    leeway: float,
) -> None:
    (left, right, top, bottom), (first_above, past_above, first_beside) = extents, neighbours
    for new in range(pieces.size):
        for begin, stop in ((first_above[new], past_above[new]), (first_beside[new], new)):
            for old in range(np.uint64(begin), np.uint64(stop)):
                across = (left[old] <= right[new]) & (left[new] <= right[old])
                if across & (top[old] <= bottom[new]) & (top[new] <= bottom[old]):
                    _meet(pieces[old], pieces[new], lines, parents, since, gap, leeway)
    for piece in pieces:
        piece.line = find(parents, piece.line)


@inlined
def _meet(
    old: Any, new: Any, lines: np.ndarray, parents: np.ndarray, since: np.ndarray, gap: float, leeway: float
) -> None:
    now = new.rank, old.rank
    if now < (old.since[0], old.since[1]) and now < (new.since[0], new.since[1]):
        return  # They have met in a smaller part.
    one, other = find(parents, old.line), find(parents, new.line)
    if since[one, 0] != _NEVER or since[other, 0] != _NEVER:
        for line in (one, other):
            if since[line, 0] == _NEVER:
                since[line, 0], since[line, 1] = now
    elif one != other and _alike(lines[one], lines[other]):
        if _absorb(lines[one], lines[other], gap, leeway):
            parents[other] = one
        else:
            _trim(lines[other], lines[one], leeway)


@kernel
def _alike(line: Any, other: Any) -> bool:
    """Whether their directions are within some 27 degrees."""
    turn = (line.end - line.start) * (other.end - other.start).conjugate()
    return abs(turn.imag) <= 0.5 * abs(turn.real)


@kernel
def _trim(line: Any, other: Any, leeway: float) -> None:
    """Cut back an end that lies on another line, as where two cells each see a bend in the margin that they share."""
    length = norm(other.end - other.start)
    back = (other.end - other.start).conjugate() * (1 / length)
    start, end = (line.start - other.start) * back, (line.end - other.start) * back
    if 0 < start.real < length and abs(start.imag) <= leeway and not -1 <= end.real <= length + 1:
        line.start += (line.end - line.start) * ((min(max(end.real, 0), length) - start.real) / (end - start).real)
    elif 0 < end.real < length and abs(end.imag) <= leeway and not -1 <= start.real <= length + 1:
        line.end += (line.start - line.end) * ((min(max(start.real, 0), length) - end.real) / (start - end).real)


@kernel
def _absorb(line: Any, other: Any, gap: float, leeway: float) -> bool:
    """Make one line of two, if both lie on the line that fits them best and the gap between them is small."""
    span, other_span = line.end - line.start, other.end - other.start
    length, other_length = norm(span), norm(other_span)
    share, apart = other_length / (length + other_length), (other.start + other.end - line.start - line.end) * 0.5
    centre = line.start + span * 0.5 + apart * share
    own_squares = (length * span * span + other_length * other_span * other_span) * (1 / 12)
    along = axis(own_squares + length * share * apart * apart)
    back = along.conjugate()
    a, b = (line.start - centre) * back, (line.end - centre) * back
    c, d = (other.start - centre) * back, (other.end - centre) * back
    first, last = min(a.real, b.real, c.real, d.real), max(a.real, b.real, c.real, d.real)
    if max(abs(a.imag), abs(b.imag), abs(c.imag), abs(d.imag)) > leeway or last - first > length + other_length + gap:
        return False
    line.start, line.end = centre + along * first, centre + along * last
    line.support, line.row = line.support + other.support, max(line.row, other.row)
    line.anchored, other.anchored = line.anchored | other.anchored, False
    return True


@kernel
def _draw(starts: np.ndarray, ends: np.ndarray, top: int, left: int, canvas: np.ndarray) -> None:
    for line in range(starts.size):
        start, end = starts[line], ends[line]
        if abs((end - start).real) >= abs((end - start).imag):
            _draw_across(start.real, start.imag, end.real, end.imag, top, left, canvas)
        else:
            _draw_across(start.imag, start.real, end.imag, end.real, left, top, canvas.T)


@inlined
def _draw_across(col: float, row: float, end_col: float, end_row: float, top: int, left: int, out: np.ndarray) -> None:
    """One pixel in each column. It is placed in the scene's coordinates, so that the window cannot change it."""
    first, last = int(np.ceil(min(col, end_col))), int(np.floor(max(col, end_col)))
    for step in range(max(first, left), min(last + 1, left + out.shape[1])):
        place = int(np.floor(row + (step - col) * (end_row - row) / (end_col - col) + 0.5)) - top
        if 0 <= place < out.shape[0]:
            out[place, step - left] = 1
