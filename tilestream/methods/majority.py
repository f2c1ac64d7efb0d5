"""The majority filter: each pixel takes the most common class among the valid pixels of a square around it.

In a tie it keeps its own class if that is among the most common, and otherwise takes the lowest. Votes are counted a
class at a time in small blocks, which hold few classes, in loops that vectorise.
"""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

MAX_RADIUS = 50
"""Twice a square's votes then fit 16 bits."""
BLOCK = 96


def majority(classes: np.ndarray, valid: np.ndarray, radius: int, own_votes: int = 1) -> np.ndarray:
    """The (row, col) classes after one vote. Nothing beyond the array votes, and an invalid pixel keeps its value."""
    result, side = classes.copy(), max(BLOCK, 4 * radius)
    if radius:
        _vote_by_blocks(np.pad(classes, radius), np.pad(valid, radius).view(np.uint8), radius, own_votes, side, result)
    return result


@kernel
def _vote_by_blocks(
    padded: np.ndarray, valid: np.ndarray, radius: int, own: int, side: int, result: np.ndarray
) -> None:
    for top in range(0, result.shape[0], side):
        for left in range(0, result.shape[1], side):
            reach = side + 2 * radius
            block = padded[top : top + reach, left : left + reach].copy()
            voters = valid[top : top + reach, left : left + reach].copy()
            winners = _vote(block.reshape(-1), voters.reshape(-1), block.shape[1], radius, own)
            for row in range(block.shape[0] - 2 * radius):
                line, known = result[top + row, left:], valid[top + row + radius, left + radius :]
                won = winners[row * block.shape[1] :]
                for col in range(block.shape[1] - 2 * radius):
                    line[col] = won[col] if known[col] else line[col]


@kernel
def _vote(classes: np.ndarray, waiting: np.ndarray, width: int, radius: int, own: int) -> np.ndarray:
    """The winner of each square of a flattened block, at the place of its first corner. It overwrites `waiting`."""
    marks = np.empty(classes.size, np.uint16)
    columns = np.empty(classes.size - 2 * radius * width, np.uint16)
    votes = np.empty(columns.size - 2 * radius, np.uint16)
    best, winners = np.zeros(votes.size, np.uint16), np.zeros(votes.size, classes.dtype)
    for first in range(classes.size):
        if waiting[first]:
            _mark(classes, classes[first], waiting, marks)
            _sum_shifted(marks, width, 2 * radius + 1, columns)
            _sum_shifted(columns, 1, 2 * radius + 1, votes)
            _challenge(classes[first], votes, marks[radius * width + radius :], own, best, winners)
    return winners


@inlined
def _mark(classes: np.ndarray, value: int, waiting: np.ndarray, marks: np.ndarray) -> None:
    for pixel in range(classes.size):
        mark = waiting[pixel] & np.uint8(classes[pixel] == value)
        marks[pixel] = mark
        waiting[pixel] ^= mark


@inlined
def _sum_shifted(source: np.ndarray, stride: int, count: int, sums: np.ndarray) -> None:
    for pixel in range(sums.size):
        sums[pixel] = source[pixel]
    for shift in range(1, count, 2):
        near, far = source[shift * stride :], source[(shift + 1) * stride :]
        for pixel in range(sums.size):
            sums[pixel] += near[pixel] + far[pixel]


@inlined
def _challenge(
    value: int, votes: np.ndarray, marks: np.ndarray, own: int, best: np.ndarray, winners: np.ndarray
) -> None:
    # In half votes, with one more for a pixel's own class, which so wins a tie.
    bonus = np.uint16(2 * own - 1)
    for pixel in range(votes.size):
        score, former, holder = np.uint16(2 * votes[pixel] + bonus * marks[pixel]), best[pixel], winners[pixel]
        wins = (score > former) | ((score == former) & (value < holder))
        best[pixel], winners[pixel] = max(score, former), value if wins else holder
