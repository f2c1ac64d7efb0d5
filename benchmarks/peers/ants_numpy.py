"""The ants' rule in plain vectorised NumPy: the kernel's oracle, and its peer in speed."""

import numpy as np

STEPS = [(0, 1), (1, 0), (0, -1), (-1, 0)]
"""East, south, west and north, so that one heading further on is a turn to the right."""


def mix(value):
    bits = np.atleast_1d(value).astype(np.uint32)
    bits = (bits ^ bits >> 16) * np.uint32(0x7FEB352D)
    bits = (bits ^ bits >> 15) * np.uint32(0x846CA68B)
    return bits ^ bits >> 16


def neighbour(plane, heading):
    """Each pixel's neighbour in one direction, or 0 beyond the frame."""
    (rows, cols), (down, across) = plane.shape, STEPS[heading]
    return np.pad(plane, 1)[1 + down : 1 + down + rows, 1 + across : 1 + across + cols]


def run_colony(brightness, gradient, valid, rules, seed):
    """The pheromone as a multiple of its first value, and the objective of each iteration."""
    rows, cols = (np.arange(size, dtype=np.uint32) for size in valid.shape)

    def random_bits(time):
        return mix(mix(mix(mix(seed) + np.uint32(time)) + rows)[:, None] + cols)

    contrasts = [abs(neighbour(brightness, heading) - brightness) for heading in range(4)]
    lengths = [1 + rules.k * contrast for contrast in contrasts]
    pulls = [rules.pulls[(contrasts[h] * 16).astype(int)] * (valid & neighbour(valid, h)) for h in range(4)]
    ants = [(valid & (random_bits(0) >> 30 == heading)).astype(np.float32) for heading in range(4)]
    pheromone, objective = np.ones(valid.shape, np.float32), []
    for time in range(1, rules.iterations + 1):
        scent = pheromone.clip(1e-4, 1e7) ** 2
        if rules.alpha != 2:
            scent = (scent.astype(float) ** (rules.alpha / 2)).astype(np.float32)
        weights = [neighbour(scent, heading) * pulls[heading] for heading in range(4)]
        costs = [weight * length for weight, length in zip(weights, lengths, strict=True)]
        leaving, bits, total = np.zeros((4, *valid.shape), np.float32), random_bits(time), 0.0
        for ahead, crowd in enumerate(ants):
            left, right, straight = (ahead - 1) % 4, (ahead + 1) % 4, weights[ahead] * rules.momentum
            share = crowd / (weights[left] + straight + weights[right] + 1e-32)
            chance = ((bits >> 8 * ahead & 255).astype(np.float32) + 0.5) / 256
            to_left, to_right = np.floor(weights[left] * share + chance), np.ceil(weights[right] * share - chance)
            leaving[left] += to_left
            leaving[right] += to_right
            leaving[ahead] += np.maximum(crowd - to_left - to_right, 0) * (straight > 0)
            total += float((share * (costs[left] + costs[ahead] * rules.momentum + costs[right])).sum())
        ants = [neighbour(leaving[heading], (heading + 2) % 4) for heading in range(4)]
        pheromone = (1 - rules.evaporation) * pheromone + rules.deposit * gradient * sum(ants)
        objective.append(total)
    return pheromone, np.array(objective)
