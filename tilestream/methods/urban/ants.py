"""The ant colony of Khudov and others (2023), which lays pheromone along the edges of one channel.

An ant starts on every pixel. In each iteration it steps ahead, left or right, with a probability proportional to
F^alpha L^beta: F is the pheromone where it would land, and L the attractiveness of the step.

Ants have no memory but their heading, so the colony is held as four counts a pixel. The ants that share a pixel and a
heading are distributed with one random number (systematic sampling), which leaves each ant's probabilities as they are.
An iteration is then the same arithmetic at every pixel, with no scattered access, and its loops vectorise.
"""

from typing import Any, NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide

EAST, SOUTH, WEST, NORTH = range(4)
CONTRASTS = 16
"""Attractiveness is looked up for differences in brightness of this many to a level."""
OBJECTIVE_UNIT = 256
"""The objective is summed in integers, this many to a pixel's length, so that tiles add up exactly."""
FAINTEST, STRONGEST = np.float32(1e-4), np.float32(1e7)
"""Pheromone is clipped to these multiples of its first value, whose powers stay within float32."""
WAVE = 8
"""Iterations that go down the rows together, so that the rows between the first and the last stay in the cache."""
LANES = 16
"""Rows are taken in whole vectors where they can be, since a pixel that is left over costs as much as a vector."""
COLONY_BYTES = 50
"""Memory for each pixel."""


class ColonyRules(NamedTuple):
    iterations: int
    alpha: float
    evaporation: float
    deposit: float
    """For each ant and unit of gradient, as a multiple of the first pheromone."""
    k: float
    momentum: float
    """The factor on the weight of the step ahead."""
    pulls: np.ndarray
    """L^beta, from `attractiveness`."""

    @property
    def reach(self) -> int:
        """In each iteration an ant moves one pixel, and senses the next."""
        return 2 * self.iterations

    def trail(self, pheromone: np.ndarray) -> np.ndarray:
        """What the ants have laid, in units of gradient: the gradient times the mean number of ants on the pixel."""
        kept = (1 - self.evaporation) ** np.arange(self.iterations + 1)
        return (pheromone - np.float32(kept[-1])) / np.float32(self.deposit * kept[:-1].sum())


class Colony(NamedTuple):
    """Planes with a border of one pixel. Nothing pulls an ant on to the border, or on to nodata."""

    brightness: np.ndarray
    gain: np.ndarray
    """The grey levels in a unit of brightness."""
    gradient: np.ndarray
    across: np.ndarray
    down: np.ndarray
    """L^beta of the step between a pixel and the one to its right, and the one below it."""
    pheromone: np.ndarray
    scent: np.ndarray
    """F^alpha."""
    ants: np.ndarray
    """(heading, row, col), with a margin. Each plane slides along its heading, so that a step copies nothing."""


def attractiveness(function: str, k: float, d0: float, beta: float) -> np.ndarray:
    """L^beta for each difference in brightness from 0 to 255, by the paper's equation 8, 9 or 10."""
    length = 1 + k * np.arange(255 * CONTRASTS + 1) / CONTRASTS
    curves = {"inverse": 1 / length, "damped": 1 / (1 + length / d0), "logistic": 1 / (1 + np.exp(-length / d0))}
    return (curves[function] ** beta).astype(np.float32)


def run_colony(
    brightness: np.ndarray,
    gradient: np.ndarray,
    valid: np.ndarray,
    rules: ColonyRules,
    key: tuple[int, int, int],
    wanted: tuple[slice, slice],
    gain: np.ndarray | None = None,
    counted: tuple[slice, slice] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The pheromone in a part of the arrays, as a multiple of its first value, and each iteration's objective there.

    The arrays must hold all of the scene within `rules.reach` of that part. `key` is a seed, and the scene's row and
    column of their first pixel. The gradient is in grey levels, and so is the brightness unless a `gain` makes it so.
    The objective may be `counted` in less than the part.
    """
    rows, cols = valid.shape
    bordered = rows + 2, cols + 2
    colony = Colony(
        brightness=np.pad(np.where(valid, brightness, np.float32(0)), 1),
        gain=np.ones(bordered, np.float32) if gain is None else np.pad(gain, 1),
        gradient=np.pad(gradient, 1),
        across=np.zeros(bordered, np.float32),
        down=np.zeros(bordered, np.float32),
        pheromone=np.ones(bordered, np.float32),
        scent=np.ones(bordered, np.float32),
        ants=np.zeros((4, rows + rules.iterations, cols + rules.iterations), np.float32),
    )
    dice = np.empty(cols, np.uint32)
    _settle(colony, valid, rules, key, dice)
    boxes = ((rows.start, cols.start, rows.stop, cols.stop) for rows, cols in (wanted, counted or wanted))
    objective = np.zeros(rules.iterations, np.int64)
    _run(colony, rules, key, dice, objective, *boxes)
    return colony.pheromone[1:-1, 1:-1][wanted].copy(), objective


@kernel
def _mix(value: int | np.uint32) -> np.uint32:
    """Wellons's lowbias32 hash."""
    bits = np.uint32(value)
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x7FEB352D))
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(15))) * np.uint32(0x846CA68B))
    return np.uint32(bits ^ (bits >> np.uint32(16)))


@kernel
def _stream(key: tuple[int, int, int], time: int, row: int, col: int) -> np.uint32:
    """What is hashed for a pixel's random bits. It rises by one along a row."""
    seed, top, left = key
    return np.uint32(_mix(_mix(_mix(seed) + time) + top + row) + left + col)


@kernel
def _roll(stream: np.uint32, dice: np.ndarray) -> None:
    """Random bits for part of a row. Only in a loop of its own is the hash vectorised in 32 bits and not in 64."""
    for col in range(dice.size):
        dice[col] = _mix(stream)
        stream = np.uint32(stream + 1)


@kernel
def _crowd(ants: np.ndarray, heading: int, time: int, remaining: int, row: int, left: int, right: int) -> np.ndarray:
    """The ants with one heading in part of a row, after `time` steps and with `remaining` to go."""
    down = remaining if heading == SOUTH else time if heading == NORTH else 0
    across = remaining if heading == EAST else time if heading == WEST else 0
    return ants[heading, row + down, left + across : right + across]


@kernel
def _settle(colony: Colony, valid: np.ndarray, rules: ColonyRules, key: tuple[int, int, int], dice: np.ndarray) -> None:
    """Weigh every step, and put an ant with a random heading on every valid pixel."""
    rows, cols = valid.shape
    for row in range(rows):
        here, below = colony.brightness[row + 1, 1:], colony.brightness[row + 2, 1:]
        gain = colony.gain[row + 1, 1:]
        _weigh(here, here[1:], gain, valid[row], valid[row, 1:], rules.pulls, colony.across[row + 1, 1:])
        if row + 1 < rows:
            _weigh(here, below, gain, valid[row], valid[row + 1], rules.pulls, colony.down[row + 1, 1:])
        _roll(_stream(key, 0, row, 0), dice)
        alive = valid[row]
        for heading in range(4):
            crowd = _crowd(colony.ants, heading, 0, rules.iterations, row, 0, cols)
            for col in range(cols):
                crowd[col] = alive[col] & (np.uint32(dice[col] >> 30) == np.uint32(heading))


@kernel
def _weigh(
    start: np.ndarray,
    end: np.ndarray,
    gain: np.ndarray,
    can_start: np.ndarray,
    can_end: np.ndarray,
    pulls: np.ndarray,
    out: np.ndarray,
) -> None:
    for col in range(can_end.size):
        out[col] = min(abs(start[col] - end[col]) * gain[col], np.float32(255)) * np.float32(CONTRASTS)
    for col in range(can_end.size):  # The look-up cannot be vectorised, and would hold the rest back.
        out[col] = pulls[np.uint32(out[col])] if can_start[col] & can_end[col] else np.float32(0)


@kernel
def _run(
    colony: Colony,
    rules: ColonyRules,
    key: tuple[int, int, int],
    notes: np.ndarray,
    objective: np.ndarray,
    wanted: tuple,
    counted: tuple,
) -> None:
    rows, cols = colony.scent.shape[0] - 2, colony.scent.shape[1] - 2
    for first in range(0, rules.iterations, WAVE):
        for front in range(rows + 2 * WAVE):
            for time in range(first, min(first + WAVE, rules.iterations)):
                # Each iteration keeps two rows behind the one before, and covers only what can still reach `wanted`.
                row, reach = front - 2 * (time - first), 2 * (rules.iterations - time) - 1
                top, bottom = max(wanted[0] - reach, 0), min(wanted[2] + reach, rows)
                left = max(wanted[1] - reach, 0)
                right = min(left - (left - wanted[3] - reach) // LANES * LANES, cols)
                if top <= row < bottom:
                    _roll(_stream(key, time + 1, row, left), notes[: right - left])
                    _move(colony, rules, time, row, left, right, notes)
                    if counted[0] <= row < counted[2]:
                        objective[time] += _total(notes[counted[1] - left : counted[3] - left])
                if top <= row - 1 < bottom:
                    _lay(colony, rules, time + 1, row - 1, left, right)


@kernel
def _total(values: np.ndarray) -> int:
    total = 0
    for place in range(values.size):
        total += wide(values[place])
    return total


@kernel
def _deal(ants: float, left: float, ahead: float, right: float, bits: np.uint32) -> tuple[Any, Any, Any, Any]:
    """How many ants turn left, go ahead and turn right, given the weights, and the ants per unit of weight."""
    share = ants / (left + ahead + right + np.float32(1e-32))
    chance = (np.float32(np.int32(bits & 255)) + np.float32(0.5)) * np.float32(1 / 256)
    to_left, to_right = np.floor(left * share + chance), np.ceil(right * share - chance)
    # In a dead end, an ant stops permanently.
    return to_left, max(ants - to_left - to_right if ahead > 0 else np.float32(0), np.float32(0)), to_right, share


@inlined
def _move(colony: Colony, rules: ColonyRules, time: int, row: int, left: int, right: int, notes: np.ndarray) -> None:
    """Turn the ants in part of a row to their new headings.

    For each pixel, `notes` brings its random bits and takes away the expected length of its ants' steps.
    """
    remaining, momentum, k = rules.iterations - time, np.float32(rules.momentum), np.float32(rules.k)
    east = _crowd(colony.ants, EAST, time, remaining, row, left, right)
    south = _crowd(colony.ants, SOUTH, time, remaining, row, left, right)
    west = _crowd(colony.ants, WEST, time, remaining, row, left, right)
    north = _crowd(colony.ants, NORTH, time, remaining, row, left, right)
    scent_above, scent, scent_below = _three_rows(colony.scent, row, left)
    above, level, below = _three_rows(colony.brightness, row, left)
    across, up, down = colony.across[row + 1, left:], colony.down[row, left:], colony.down[row + 1, left:]
    gain = colony.gain[row + 1, left + 1 :]
    for col in range(right - left):
        e, w = scent[col + 2] * across[col + 1], scent[col] * across[col]
        s, n = scent_below[col + 1] * down[col + 1], scent_above[col + 1] * up[col + 1]
        bits, crowd = notes[col], east[col] + south[col] + west[col] + north[col]
        # en is the number that came heading east and leave heading north, and so on.
        en, ee, es, e_share = _deal(east[col], n, e * momentum, s, bits)
        se, ss, sw, s_share = _deal(south[col], e, s * momentum, w, bits >> 8)
        ws, ww, wn, w_share = _deal(west[col], s, w * momentum, n, bits >> 16)
        nw, nn, ne, n_share = _deal(north[col], w, n * momentum, e, bits >> 24)
        east[col], south[col], west[col], north[col] = ee + se + ne, es + ss + ws, sw + ww + nw, en + wn + nn

        here, sideways, upright = level[col + 1], e_share + w_share, s_share + n_share
        climb = e * (e_share * momentum + upright) * abs(level[col + 2] - here)
        climb += w * (w_share * momentum + upright) * abs(level[col] - here)
        climb += s * (s_share * momentum + sideways) * abs(below[col + 1] - here)
        climb += n * (n_share * momentum + sideways) * abs(above[col + 1] - here)
        notes[col] = np.int32(min((crowd + k * climb * gain[col]) * np.float32(OBJECTIVE_UNIT), np.float32(2**30)))


@kernel
def _three_rows(plane: np.ndarray, row: int, left: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return plane[row, left:], plane[row + 1, left:], plane[row + 2, left:]


@inlined
def _lay(colony: Colony, rules: ColonyRules, time: int, row: int, left: int, right: int) -> None:
    """Evaporate the pheromone in part of a row, and add the deposits of the ants that have just arrived."""
    remaining, kept, deposit = rules.iterations - time, np.float32(1 - rules.evaporation), np.float32(rules.deposit)
    east = _crowd(colony.ants, EAST, time, remaining, row, left, right)
    south = _crowd(colony.ants, SOUTH, time, remaining, row, left, right)
    west = _crowd(colony.ants, WEST, time, remaining, row, left, right)
    north = _crowd(colony.ants, NORTH, time, remaining, row, left, right)
    gradient, pheromone = colony.gradient[row + 1, left + 1 :], colony.pheromone[row + 1, left + 1 :]
    scent = colony.scent[row + 1, left + 1 :]
    for col in range(right - left):
        arrivals = east[col] + south[col] + west[col] + north[col]
        pheromone[col] = kept * pheromone[col] + deposit * gradient[col] * arrivals
        smelt = min(max(pheromone[col], FAINTEST), STRONGEST)
        scent[col] = smelt * smelt
    if rules.alpha != 2:
        for col in range(right - left):
            scent[col] = np.float64(scent[col]) ** (rules.alpha / 2)
