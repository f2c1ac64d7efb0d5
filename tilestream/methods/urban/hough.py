"""Straight segments from edge pixels, by the Hough transform in small overlapping cells.

Pixels vote for the lines x cos(theta) + y sin(theta) = rho near their own direction. The strongest line is walked, its
best run of pixels becomes a segment, and their votes are withdrawn, until no line has enough votes.

A point is the complex number col + i row, with whole numbers at the centres of pixels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

MARGIN = 8
"""How far a cell sees into its neighbours."""
VOTING_ANGLE = 7
WALKING_ANGLE = 28
"""The degrees by which a pixel's direction may differ from a line that it votes for, and from one that takes it."""

SEGMENT = np.dtype(
    [("start", "c16"), ("end", "c16"), ("support", "i8"), ("row", "i4"), ("col", "i4"), ("anchored", "?")], align=True
)
"""`row` and `col` are the cell's corner, and `support` counts the pixels in the cell proper. A segment whose middle is
in the margin is not `anchored`: the neighbour sees it better, so it may lengthen a line but not stand alone."""


class Voting(NamedTuple):
    cell: int
    theta_step: float
    rho_step: float
    min_votes: int
    min_length: float
    max_gap: int


class HoughBuffers(NamedTuple):
    """The arrays that serve one cell after another. A line is a number: `angle * distances + distance`."""

    normals: np.ndarray
    """The unit normal at each angle."""
    spread: int
    distances: int
    votes: np.ndarray
    queue: np.ndarray
    behind: np.ndarray
    """The first line that waits with each number of votes, and the line behind each."""
    firsts: np.ndarray
    """The first pixel with each direction, in degrees. Pixels are in order of direction."""
    x: np.ndarray
    y: np.ndarray
    """From the middle of the cell."""
    ballots: np.ndarray
    voting: np.ndarray
    """The lines for which each pixel voted, as (turn, pixel), and whether its votes still count."""
    members: np.ndarray
    """Pixels or lines that have been picked out."""
    hits: np.ndarray
    """The pixels at each step of a walk."""

    @classmethod
    def of(cls, voting: Voting) -> HoughBuffers:
        side, angles = voting.cell + 2 * MARGIN, round(180 / voting.theta_step)
        spread, distances = round(VOTING_ANGLE * angles / 180), 2 * int(side * 0.5**0.5 / voting.rho_step + 2) + 1
        pixels, lines = side * side, angles * distances
        return cls(
            normals=np.exp(1j * np.pi * np.arange(angles) / angles),
            spread=spread,
            distances=distances,
            votes=np.zeros(lines, np.uint16),
            queue=np.full(pixels + 1, -1, np.int32),
            behind=np.empty(lines, np.int32),
            firsts=np.empty(182, np.uint32),
            x=np.empty(pixels, np.float32),
            y=np.empty(pixels, np.float32),
            ballots=np.empty((2 * spread + 1, pixels), np.uint32),
            voting=np.empty(pixels, bool),
            members=np.empty(max(pixels, lines) + 1, np.uint32),
            hits=np.zeros(side, np.int32),
        )

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in self)


def find_segments(
    directions: np.ndarray, corner: tuple[int, int], cells: tuple[int, int, int, int], voting: Voting
) -> np.ndarray:
    """The segments of the cells that fill a box (top, left, bottom, right) of the scene, in the cells' raster order.

    `directions` holds each edge pixel's normal in degrees from 0 to 179, and more than that elsewhere. It starts at
    the scene's pixel `corner`, and covers all of the scene within `MARGIN` of the box.
    """
    buffers, found = HoughBuffers.of(voting), [np.empty(0, np.uint8)]
    cols = np.arange(cells[1], cells[3], voting.cell)
    segments = np.zeros(2 * buffers.x.size, SEGMENT)
    for row in range(cells[0], cells[2], voting.cell):
        done = 0
        while done < len(cols):
            searched, count = _search_cells(buffers, directions, corner, row, cols[done:], voting, segments)
            found.append(segments[:count].view(np.uint8).copy())
            done += searched
    return np.concatenate(found).view(SEGMENT)


@kernel
def _search_cells(
    buffers: HoughBuffers,
    directions: np.ndarray,
    corner: tuple[int, int],
    row: int,
    cols: np.ndarray,
    voting: Voting,
    segments: np.ndarray,
) -> tuple[int, int]:
    """Take a row's cells while there is room for a segment a pixel. Returns the number of cells, and of segments."""
    searched = count = 0
    while searched < cols.size and count + buffers.x.size <= segments.size:
        pixels = _gather(buffers, directions, row - corner[0], cols[searched] - corner[1], voting.cell)
        _fill_ballots(buffers, pixels, voting.rho_step)
        count += _search(
            buffers, _vote(buffers, pixels, voting.min_votes), row, cols[searched], voting, segments[count:]
        )
        searched += 1
    return searched, count


@kernel
def _gather(buffers: HoughBuffers, directions: np.ndarray, top: int, left: int, cell: int) -> Any:
    """List the edge pixels of a cell and its margin, in order of direction, and count them."""
    first_row, first_col = max(top - MARGIN, 0), max(left - MARGIN, 0)
    found, firsts, count = buffers.members, buffers.firsts, np.uint64(0)
    for row in range(first_row, min(top + cell + MARGIN, directions.shape[0])):
        line, row_bits = directions[row, first_col : left + cell + MARGIN], (row - first_row) << 20
        for col in range(line.size):
            # Writing every pixel and counting only edges is faster than an unpredictable branch.
            direction = line[col]
            found[count] = row_bits + (col << 8) + direction
            count += np.uint64(direction < 180)
    firsts[:] = 0
    for pixel in found[:count]:
        firsts[(pixel & 255) + 2] += 1
    for direction in range(2, 182):
        firsts[direction] += firsts[direction - 1]
    for pixel in found[:count]:
        place = firsts[(pixel & 255) + 1]
        firsts[(pixel & 255) + 1] += 1
        buffers.x[place] = (pixel >> 8 & 4095) + first_col - left - cell // 2
        buffers.y[place] = (pixel >> 20) + first_row - top - cell // 2
    return np.int64(count)


@kernel
def _fill_ballots(buffers: HoughBuffers, pixels: int, rho_step: float) -> None:
    """Each pixel picks its line at the angle nearest to its own direction, and at each angle within the spread."""
    angles, distances = buffers.normals.size, buffers.distances
    own, (outward, sideways) = np.empty(pixels, np.int32), np.empty((2, pixels), np.float32)
    for direction in range(180):
        angle = (direction * angles + 90) // 180
        back = (buffers.normals[angle].conjugate() if angle < angles else -1 + 0j) * (1 / rho_step)
        for pixel in range(buffers.firsts[direction], buffers.firsts[direction + 1]):
            point = complex(buffers.x[pixel], buffers.y[pixel]) * back
            own[pixel], outward[pixel], sideways[pixel] = angle, point.real, point.imag
    for turn in range(-buffers.spread, buffers.spread + 1):
        normal, ballots = buffers.normals[abs(turn)], buffers.ballots[turn + buffers.spread]
        cosine, sine = np.float32(normal.real), np.float32(normal.imag * np.sign(turn))
        for pixel in range(pixels):
            angle, rho = own[pixel] + turn, np.int32(np.rint(outward[pixel] * cosine + sideways[pixel] * sine))
            # Half a turn further on, a line has the opposite rho.
            wrapped = angle + angles if angle < 0 else angle - angles if angle >= angles else angle
            ballots[pixel] = wrapped * distances + distances // 2 + (rho if wrapped == angle else -rho)


@kernel
def _vote(buffers: HoughBuffers, pixels: int, min_votes: int) -> int:
    """Count the ballots, and queue the lines that have enough votes. Returns the most that any has."""
    votes, found, count, max_votes = buffers.votes, buffers.members, np.uint64(0), 0
    votes[:], buffers.voting[:pixels] = 0, True
    for turn in range(buffers.ballots.shape[0]):
        ballots = buffers.ballots[turn]
        for pixel in range(pixels):
            line = found[count] = ballots[pixel]
            total = votes[line] = votes[line] + 1
            count += np.uint64(total == min_votes)
    for line in found[:count]:
        _enqueue(buffers, line)
        max_votes = max(max_votes, votes[line])
    return max_votes


@inlined
def _enqueue(buffers: HoughBuffers, line: int) -> None:
    buffers.behind[line], buffers.queue[buffers.votes[line]] = buffers.queue[buffers.votes[line]], line


@kernel
def _search(buffers: HoughBuffers, max_votes: int, row: int, col: int, voting: Voting, segments: np.ndarray) -> int:
    """Take the lines from the strongest down, and of equals the last queued. Returns the number of segments."""
    count = 0
    for level in range(max_votes, voting.min_votes - 1, -1):
        while buffers.queue[level] >= 0:
            line = buffers.queue[level]
            buffers.queue[level] = buffers.behind[line]
            # A line that has lost votes since it was queued only moves down the queue.
            if buffers.votes[line] == level:
                members, start, end = _follow(buffers, line, voting)
                _withdraw(buffers, members)
                if start != end:
                    _take(buffers, members, start, end, row, col, voting.cell, segments[count])
                    count += 1
            if voting.min_votes <= buffers.votes[line] < level:
                _enqueue(buffers, line)
    return count


@inlined
def _follow(buffers: HoughBuffers, line: int, voting: Voting) -> tuple[int, complex, complex]:
    """The number of members in the best run on a line, and its ends, which are equal if it is too short."""
    angle, rho = divmod(line, buffers.distances)
    point, along = (
        buffers.normals[angle] * ((rho - buffers.distances // 2) * voting.rho_step),
        buffers.normals[angle] * 1j,
    )
    # A longer line may have no more than this in the cell, so the full minimum waits until segments are joined.
    min_length = min(voting.min_length, MARGIN) - 1e-6
    # The grid of votes is coarse, so the line is walked again where its pixels turn out to lie.
    for _ in range(2):
        count, steps = _walk(buffers, point, along, angle * 180 // buffers.normals.size, voting)
        if count < 2 or steps - 1 < (min_length - 2) * max(abs(along.real), abs(along.imag)):
            return count, 0j, 0j
        point, along = _fit(buffers, count)
    first, last = _extent(buffers, count, point, along)
    return (count, point + along * first, point + along * last) if last - first >= min_length else (count, 0j, 0j)


@inlined
def _walk(buffers: HoughBuffers, point: complex, along: complex, degrees: int, voting: Voting) -> tuple[Any, int]:
    """List in `members` the run along a line that has the most pixels. Returns their number and the steps it spans."""
    members, hits, count = (buffers.members, buffers.hits, _near(buffers, point, along, degrees, voting.rho_step))
    steps, offset = buffers.x if abs(along.real) >= abs(along.imag) else buffers.y, voting.cell // 2 + MARGIN
    low, high = hits.size, 0
    for member in range(count):
        step: Any = np.int64(steps[members[member]]) + offset
        hits[np.uint64(step)] += 1
        low, high = min(low, step), max(high, step)
    first, last = _best_run(hits, low, high, voting.max_gap)
    kept = np.uint64(0)
    for member in range(count):
        pixel = members[kept] = members[member]
        kept += np.uint64((first - offset <= steps[pixel]) & (steps[pixel] <= last - offset))
    return np.int64(kept), last - first + 1


@inlined
def _near(buffers: HoughBuffers, point: complex, along: complex, degrees: int, rho_step: float) -> np.uint64:
    """List in `members` the pixels that are near a line in both place and direction, and count them."""
    cosine, sine = np.float32(along.imag), np.float32(-along.real)
    rho = np.float32(point.real * along.imag - point.imag * along.real)
    reach, count = np.float32(max(rho_step, 1) / 2 + 0.5), np.uint64(0)
    for turn in (-180, 0, 180):
        low, high = max(degrees + turn - WALKING_ANGLE, 0), min(degrees + turn + WALKING_ANGLE + 1, 180)
        if low < high:
            for pixel in range(buffers.firsts[low], buffers.firsts[high]):
                buffers.members[count] = pixel
                count += np.uint64(abs(buffers.x[pixel] * cosine + buffers.y[pixel] * sine - rho) <= reach)
    return count


@inlined
def _best_run(hits: np.ndarray, low: int, high: int, max_gap: int) -> tuple[int, int]:
    """The first and last step of the fullest run with no wider gap. It clears the counts."""
    best, first, last = 0, 0, 0
    total, start, latest = 0, low, low
    for step in range(low, high + 1):
        pixels = hits[np.uint64(step)]
        hits[np.uint64(step)] = 0
        if step - latest > max_gap + 1:
            total, start = 0, step
        total += pixels
        latest = step if pixels else latest
        if total > best:
            best, first, last = total, start, step
    return first, last


@inlined
def _fit(buffers: HoughBuffers, count: int) -> tuple[complex, complex]:
    """The centre and unit direction of the line nearest to the members, by least squares."""
    total, squares = 0j, 0j
    for member in range(count):
        point = complex(buffers.x[buffers.members[member]], buffers.y[buffers.members[member]])
        total, squares = total + point, squares + point * point
    centre = total * (1 / count)
    return centre, axis(squares - total * centre)


@kernel
def axis(squares: complex) -> complex:
    """The unit direction of the best line through some points, given the sum of their squares about their centre.

    Squaring doubles an angle, so that points on both sides of the centre agree. This halves it again.
    """
    size = norm(squares) + 1e-12
    along = squares + size if squares.real >= 0 else (squares - size) * 1j
    return along * (1 / norm(along))


@kernel
def norm(point: complex) -> float:
    """Several times as fast as `abs`, which guards against overflow."""
    return np.sqrt(point.real**2 + point.imag**2)


@inlined
def _extent(buffers: HoughBuffers, count: int, point: complex, along: complex) -> tuple[float, float]:
    """How far the members reach along a line, each way from a point on it. A pixel is one unit long."""
    first, last = np.inf, -np.inf
    for member in range(count):
        pixel = buffers.members[member]
        place = (buffers.x[pixel] - point.real) * along.real + (buffers.y[pixel] - point.imag) * along.imag
        first, last = min(first, place), max(last, place)
    return first - 0.5, last + 0.5


@inlined
def _withdraw(buffers: HoughBuffers, count: int) -> None:
    """Take back the members' votes. Those of a short run go too, or every line through it would be tried in turn."""
    for member in range(count):
        pixel = buffers.members[member]
        if buffers.voting[pixel]:
            buffers.voting[pixel] = False
            for turn in range(buffers.ballots.shape[0]):
                buffers.votes[buffers.ballots[turn, pixel]] -= 1


@inlined
def _take(
    buffers: HoughBuffers, count: int, start: complex, end: complex, row: int, col: int, cell: int, segment: Any
) -> None:
    """Fill in a segment, and keep its members from any other."""
    half, middle, support = cell // 2, (start + end) * 0.5, 0
    for member in range(count):
        pixel = buffers.members[member]
        support += (-half <= min(buffers.x[pixel], buffers.y[pixel])) & (
            max(buffers.x[pixel], buffers.y[pixel]) < cell - half
        )
        buffers.x[pixel] = np.nan
    segment.start, segment.end = start + complex(col + half, row + half), end + complex(col + half, row + half)
    segment.row, segment.col, segment.support = row, col, support
    # The slack keeps two cells from each leaving a line along their seam to the other.
    segment.anchored = max(abs(middle.real), abs(middle.imag)) <= half + 1.5
