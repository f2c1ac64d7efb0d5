"""A mask of water as runs of pixels, each with what lies beside it. The sieve needs no more."""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

LAND, WATER, UNKNOWN = 1, 2, 4
"""A code's low bits are the run's own state. Beyond the array it is unknown."""
BESIDE = 8
"""A state times this is the bit which says that it occurs among the four neighbours of the run's pixels."""
SURE = 64


def coded_runs(
    water: np.ndarray, valid: np.ndarray, sure: np.ndarray | None, rows: slice, cols: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of equal code in part of some C-contiguous masks: where each starts and the last ends, and the codes.

    Pixels are counted through that part, and no run passes the end of a row.
    """
    wet, known, vouched = (plane.view(np.uint8) for plane in (water, valid, water[:0] if sure is None else sure))
    return _coded_runs(wet, known, vouched, rows.start, rows.stop, cols.start, cols.stop)


@inlined
def _read_states(water: np.ndarray, valid: np.ndarray, row: int, states: np.ndarray) -> None:
    inside = 0 <= row < len(water)
    for col in range(0 if inside else states.size):
        states[col] = UNKNOWN
    if inside:
        wet, known, own = water[row], valid[row], states[1:]
        for col in range(wet.size):
            own[col] = np.uint8(LAND + wet[col]) if known[col] else np.uint8(UNKNOWN)


@kernel
def _coded_runs(
    water: np.ndarray, valid: np.ndarray, sure: np.ndarray, top: int, bottom: int, left: int, right: int
) -> tuple[np.ndarray, np.ndarray]:
    width, count = right - left, 0
    # Room for the worst case. Pages that are never written cost nothing.
    bounds, found = np.empty((bottom - top) * width + 1, np.int32), np.empty((bottom - top) * width, np.uint8)
    ring = np.full((3, water.shape[1] + 2), UNKNOWN, np.uint8)
    line, changes = np.zeros(width + 1, np.uint8), np.zeros(width // 8 * 8 + 8, np.uint8)
    codes, words = line[1:], changes.view(np.uint64)
    for ahead in range(top - 1, bottom + 1):
        _read_states(water, valid, ahead, ring[ahead % 3])
        row = ahead - 1
        if row < top:
            continue
        above, under = ring[(row - 1) % 3, left + 1 :], ring[ahead % 3, left + 1 :]
        before, own, after = ring[row % 3, left:], ring[row % 3, left + 1 :], ring[row % 3, left + 2 :]
        for col in range(width):
            codes[col] = own[col] | np.uint8((above[col] | under[col] | before[col] | after[col]) * BESIDE)
        if len(sure):
            vouched = sure[row, left:right]
            for col in range(width):
                codes[col] |= np.uint8(vouched[col] * SURE)
        for col in range(width):
            changes[col] = codes[col] != line[col]
        for word in range(words.size):
            if words[word]:
                for col in range(8 * word, 8 * word + 8):
                    if changes[col]:
                        bounds[count], found[count] = (row - top) * width + col, codes[col]
                        count += 1
    bounds[count] = (bottom - top) * width
    return bounds[: count + 1], found[:count]
