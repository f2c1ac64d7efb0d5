"""Straight segments from edge pixels, by the Hough transform in small overlapping cells.

Pixels vote for the lines x cos(theta) + y sin(theta) = rho near their own direction. The strongest line is walked, its
best run of pixels becomes a segment, and their votes are withdrawn, until no line has enough votes.

A point is the complex number col + i row, with whole numbers at the centres of pixels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.compiled import inlined, kernel

MARGIN = 8
"""How far a cell sees into its neighbours."""
VOTING_ANGLE = 10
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

    @property
    def angles(self) -> int:
        return round(180 / self.theta_step)

    @property
    def spread(self) -> int:
        """The angles on each side of its own that a pixel votes for."""
        return round(VOTING_ANGLE * self.angles / 180)

    @property
    def distances(self) -> int:
        return 2 * int((self.cell + 2 * MARGIN) * 0.5**0.5 / self.rho_step + 2) + 1

    @property
    def bytes(self) -> int:
        """The size of the `Desk`."""
        return 10 * self.angles * self.distances + (self.cell + 2 * MARGIN) ** 2 * (40 + 8 * self.spread)


class Desk(NamedTuple):
    """The arrays that serve one cell after another."""

    cosines: np.ndarray
    sines: np.ndarray
    middles: np.ndarray
    """Where rho = 0 is in `votes`. These three run on past both ends of the angles by the spread of a vote."""
    votes: np.ndarray
    queue: np.ndarray
    behind: np.ndarray
    """The first line that waits with each number of votes, and the line behind each."""
    found: np.ndarray
    firsts: np.ndarray
    """The first pixel with each direction. Pixels are in order of direction."""
    x: np.ndarray
    y: np.ndarray
    """From the middle of the cell."""
    ballots: np.ndarray
    """The lines for which each pixel voted."""
    members: np.ndarray
    tally: np.ndarray


def find_segments(
    directions: np.ndarray, corner: tuple[int, int], cells: tuple[int, int, int, int], voting: Voting
) -> np.ndarray:
    """The segments of the cells that fill a box (top, left, bottom, right) of the scene, in the cells' raster order.

    `directions` holds each edge pixel's normal in degrees from 0 to 179, and more than that elsewhere. It starts at
    the scene's pixel `corner`, and covers all of the scene within `MARGIN` of the box.
    """
    side, spread = voting.cell + 2 * MARGIN, voting.spread
    numbers = np.arange(-spread, voting.angles + spread + 1) % voting.angles
    theta, lines = numbers * np.pi / voting.angles, voting.angles * voting.distances
    desk = Desk(
        (np.cos(theta) / voting.rho_step).astype(np.float32),
        (np.sin(theta) / voting.rho_step).astype(np.float32),
        (numbers * voting.distances + voting.distances // 2).astype(np.uint32),
        np.zeros(lines, np.uint16),
        np.full(side * side + 1, -1, np.int32),
        np.empty(lines + 1, np.int32),
        np.empty(max(side * side, lines) + 1, np.uint32),
        np.empty(182, np.uint32),
        *np.empty((2, side * side), np.float32),
        np.empty((side * side, 2 * spread + 1), np.uint32),
        np.empty(side * side + 1, np.uint32),
        np.zeros(side + 1, np.int32),
    )
    return _search_cells(desk, directions, corner, cells, voting)


@kernel
def _search_cells(
    desk: Desk, directions: np.ndarray, corner: tuple[int, int], cells: tuple[int, int, int, int], voting: Voting
) -> np.ndarray:
    segments, count = np.zeros(1024, SEGMENT), 0
    for row in range(cells[0], cells[2], voting.cell):
        for col in range(cells[1], cells[3], voting.cell):
            pixels = _gather(desk, directions, row - corner[0], col - corner[1], voting.cell)
            if count + pixels > segments.size:
                segments = np.concatenate((segments, np.zeros(segments.size // 2 + pixels, SEGMENT)))
            count += _search(desk, _vote(desk, voting), row, col, voting, segments[count:])
    return segments[:count].copy()


@kernel
def _gather(desk: Desk, directions: np.ndarray, top: int, left: int, cell: int) -> int:
    """List the edge pixels of a cell and its margin, in order of direction, and count them."""
    first_row, first_col = max(top - MARGIN, 0), max(left - MARGIN, 0)
    found, firsts, count = desk.found, desk.firsts, np.uint64(0)
    for row in range(first_row, min(top + cell + MARGIN, directions.shape[0])):
        line = directions[row, first_col : left + cell + MARGIN]
        for col in range(line.size):
            found[count] = (row - first_row) << 20 | col << 8 | line[col]
            count += np.uint64(line[col] < 180)
    firsts[:] = 0
    for pixel in found[:count]:
        firsts[(pixel & 255) + 2] += 1
    for direction in range(2, 182):
        firsts[direction] += firsts[direction - 1]
    for pixel in found[:count]:
        place = firsts[(pixel & 255) + 1]
        firsts[(pixel & 255) + 1] += 1
        desk.x[place] = (pixel >> 8 & 4095) + first_col - left - cell // 2
        desk.y[place] = (pixel >> 20) + first_row - top - cell // 2
    return np.int64(count)


@kernel
def _vote(desk: Desk, voting: Voting) -> int:
    """Cast the votes and queue the lines that have enough. Returns the most that any has."""
    votes, ballots, found = desk.votes, desk.ballots, desk.found
    angles, count = desk.cosines.size - ballots.shape[1], np.uint64(0)
    votes[:] = 0
    for direction in range(180):
        first = np.uint64((direction * angles + 90) // 180)
        for pixel in range(desk.firsts[direction], desk.firsts[direction + 1]):
            x, y = desk.x[pixel], desk.y[pixel]
            for turn in range(np.uint64(ballots.shape[1])):
                rho = np.int32(np.rint(x * desk.cosines[first + turn] + y * desk.sines[first + turn]))
                line = ballots[pixel, turn] = np.uint32(desk.middles[first + turn] + rho)
                total = votes[line] = votes[line] + 1
                found[count] = line
                count += np.uint64(total == voting.min_votes)
    most = 0
    for line in found[:count]:
        _enqueue(desk, line)
        most = max(most, votes[line])
    return most


@inlined
def _enqueue(desk: Desk, line: int) -> None:
    desk.behind[line], desk.queue[desk.votes[line]] = desk.queue[desk.votes[line]], line


@kernel
def _search(desk: Desk, most: int, row: int, col: int, voting: Voting, segments: np.ndarray) -> int:
    """Take the lines from the strongest down, and of equals the last queued. Returns the number of segments."""
    count, spread = 0, desk.ballots.shape[1] // 2
    distances = desk.votes.size // (desk.cosines.size - desk.ballots.shape[1])
    for level in range(most, voting.min_votes - 1, -1):
        while desk.queue[level] >= 0:
            line = desk.queue[level]
            desk.queue[level] = desk.behind[line]
            # A line that has lost votes since it was queued only moves down the queue.
            if desk.votes[line] == level:
                angle, rho = line // distances + spread, line % distances - distances // 2
                normal = complex(desk.cosines[angle], desk.sines[angle]) * voting.rho_step
                degrees = line // distances * 180 * distances // desk.votes.size
                if not _cut(
                    desk, normal * (rho * voting.rho_step), normal * 1j, degrees, row, col, voting, segments[count]
                ):
                    continue
                count += 1
            if desk.votes[line] >= voting.min_votes:
                _enqueue(desk, line)
    return count


@inlined
def _cut(
    desk: Desk, point: complex, along: complex, degrees: int, row: int, col: int, voting: Voting, segment: np.void
) -> bool:
    """Make a segment of the best run on a line, if it is long enough, and withdraw its pixels."""
    # A longer line may have no more than this in the cell, so the full minimum waits until segments are joined.
    least = min(voting.min_length, 2 * MARGIN)
    # The grid of votes is coarse, so the line is walked again where its pixels turn out to lie.
    for _ in range(2):
        count, steps = _walk(desk, point, along, degrees, voting)
        if count < 2 or (steps - 1) / max(abs(along.real), abs(along.imag)) + 1 < least - 1:
            return False
        point, along = _fit(desk, count)
    first, last = _extent(desk, count, point, along)
    if last - first < least - 1e-6:
        return False
    half, middle = voting.cell // 2, point + along * (first + last) / 2
    centre = complex(col + half, row + half)
    segment.start, segment.end = centre + point + along * first, centre + point + along * last
    segment.row, segment.col, segment.support = row, col, _withdraw(desk, count, -half, voting.cell - half)
    # The slack keeps two cells from each leaving a line along their seam to the other.
    segment.anchored = max(abs(middle.real), abs(middle.imag)) <= half + 1.5
    return True


@inlined
def _walk(desk: Desk, point: complex, along: complex, degrees: int, voting: Voting) -> tuple[int, int]:
    """List in `members` the run along a line that has the most pixels. Returns their number and the steps it spans."""
    x, y, members, tally = desk.x, desk.y, desk.members, desk.tally
    cosine, sine = np.float32(along.imag), np.float32(-along.real)
    rho = np.float32(point.real * along.imag - point.imag * along.real)
    reach, count = np.float32(max(voting.rho_step, 1) / 2 + 0.5), np.uint64(0)
    for turn in (-180, 0, 180):
        low, high = max(degrees + turn - WALKING_ANGLE, 0), min(degrees + turn + WALKING_ANGLE + 1, 180)
        if low < high:
            for pixel in range(desk.firsts[low], desk.firsts[high]):
                members[count] = pixel
                count += np.uint64(abs(x[pixel] * cosine + y[pixel] * sine - rho) <= reach)
    steps, offset = x if abs(along.real) >= abs(along.imag) else y, voting.cell // 2 + MARGIN
    low, high = tally.size, 0
    for member in range(count):
        step = np.int64(steps[members[member]]) + offset
        tally[np.uint64(step)] += 1
        low, high = min(low, step), max(high, step)
    first, last = _best_run(tally, low, high, voting.max_gap)
    kept = np.uint64(0)
    for member in range(count):
        pixel = members[kept] = members[member]
        kept += np.uint64((first - offset <= steps[pixel]) & (steps[pixel] <= last - offset))
    return np.int64(kept), last - first + 1


@inlined
def _best_run(tally: np.ndarray, low: int, high: int, max_gap: int) -> tuple[int, int]:
    """The first and last step of the fullest run with no wider gap. It clears the tally."""
    best, first, last = 0, 0, 0
    total, start, latest = 0, low, low
    for step in range(low, high + 1):
        pixels = tally[np.uint64(step)]
        if pixels:
            if step - latest > max_gap + 1:
                total, start = 0, step
            total, latest = total + pixels, step
            tally[np.uint64(step)] = 0
            if total > best:
                best, first, last = total, start, step
    return first, last


@inlined
def _fit(desk: Desk, count: int) -> tuple[complex, complex]:
    """The centre and unit direction of the line nearest to the members, by least squares."""
    total, squares = 0j, 0j
    for member in range(count):
        point = complex(desk.x[desk.members[member]], desk.y[desk.members[member]])
        total, squares = total + point, squares + point * point
    centre = total * (1 / count)
    # Squaring doubles an angle, so that points on both sides of the centre agree.
    along = np.sqrt(squares - total * centre + 1e-9)
    return centre, along * (1 / abs(along))


@inlined
def _extent(desk: Desk, count: int, point: complex, along: complex) -> tuple[float, float]:
    """How far the members reach along a line, each way from a point on it. A pixel is one unit long."""
    first, last = np.inf, -np.inf
    for member in range(count):
        pixel = desk.members[member]
        place = (desk.x[pixel] - point.real) * along.real + (desk.y[pixel] - point.imag) * along.imag
        first, last = min(first, place), max(last, place)
    return first - 0.5, last + 0.5


@inlined
def _withdraw(desk: Desk, count: int, low: int, high: int) -> int:
    """Take back the members' votes, and count those whose x and y are from `low` up to `high`."""
    inside = 0
    for member in range(count):
        pixel = desk.members[member]
        inside += (low <= min(desk.x[pixel], desk.y[pixel])) & (max(desk.x[pixel], desk.y[pixel]) < high)
        desk.x[pixel] = np.nan  # It is near no other line.
        for turn in range(desk.ballots.shape[1]):
            desk.votes[desk.ballots[pixel, turn]] -= 1
    return inside
