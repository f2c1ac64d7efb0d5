"""How well two labellings agree, from the counts of their pairs of labels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel


class Pairs(NamedTuple):
    """Each pair of labels that occurs, sorted, with its number of pixels."""

    true: np.ndarray
    found: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, true: np.ndarray, found: np.ndarray) -> Pairs:
        """From two rows of whole numbers. Neighbours are mostly alike, so their runs are counted before any sorting."""
        starts = _run_starts(true, found)
        return cls._summed(
            true[starts].astype(np.int64), found[starts].astype(np.int64), np.diff(starts, append=true.size)
        )

    def merged(self, other: Pairs) -> Pairs:
        return self._summed(*(np.concatenate(columns) for columns in zip(self, other, strict=True)))

    @classmethod
    def _summed(cls, true: np.ndarray, found: np.ndarray, counts: np.ndarray) -> Pairs:
        order = np.lexsort((found, true))
        true, found = true[order], found[order]
        starts = _run_starts(true, found)
        return cls(true[starts], found[starts], np.add.reduceat(counts[order], starts))

    def table(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The counts, with a row for each true label and a column for each found one."""
        table = np.zeros((len(rows), len(cols)), np.int64)
        table[np.searchsorted(rows, self.true), np.searchsorted(cols, self.found)] = self.counts
        return table


def _run_starts(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(true.size > 0, (true[1:] != true[:-1]) | (found[1:] != found[:-1])))


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def class_scores(confusion: np.ndarray, place: int) -> dict[str, float]:
    """One class against the rest. Type I is the share of the rest marked as it, and type II the share of it missed."""
    hits, true, found = confusion[place, place], confusion[place].sum(), confusion[:, place].sum()
    return {
        "precision": ratio(hits, found),
        "recall": ratio(hits, true),
        "f1": ratio(2 * hits, true + found),
        "iou": ratio(hits, true + found - hits),
        "type_i": ratio(found - hits, confusion.sum() - true),
        "type_ii": ratio(true - hits, true),
    }


def kappa(confusion: np.ndarray) -> float:
    """Cohen's: the agreement beyond chance. Where both sides have one and the same class, it is taken as 1."""
    shares = confusion / confusion.sum()
    chance = (shares.sum(axis=0) * shares.sum(axis=1)).sum()
    return float((shares.trace() - chance) / (1 - chance)) if chance < 1 else 1.0


def adjusted_mutual_information(table: np.ndarray) -> float:
    """As in Vinh, Epps and Bailey (2010), normalised by the arithmetic mean of the two entropies."""
    rows, cols = table.sum(axis=1), table.sum(axis=0)
    rows, cols = rows[rows > 0], cols[cols > 0]
    if len(rows) == 1 or len(cols) == 1:
        return float(len(rows) == len(cols))
    both = _entropy(rows) + _entropy(cols)
    chance = _expected_information(rows.astype(float), cols.astype(float))
    return float((both - _entropy(table[table > 0]) - chance) / max(both / 2 - chance, np.finfo(float).eps))


def _entropy(counts: np.ndarray) -> float:
    shares = counts / counts.sum()
    return float(-(shares * np.log(shares)).sum())


@kernel
def _expected_information(rows: np.ndarray, cols: np.ndarray) -> float:
    total, information = rows.sum(), 0.0
    for row in rows:
        for col in cols:
            information += _expected_in_cell(row, col, total)
    return information


@kernel
def _expected_in_cell(row: float, col: float, total: float) -> float:
    """A cell's count is hypergeometric. With billions of pixels it is narrow and smooth, so few terms give its sum."""
    mean = row * col / total
    spread = math.sqrt(mean * (1 - row / total) * (1 - col / total))
    count = max(0.0, row + col - total, np.floor(mean - 12 * spread - 30))
    last, step = min(row, col, mean + 12 * spread + 30), max(1.0, np.floor(spread / 4))
    peak, weights, information = _log_odds(np.rint(mean), row, col, total), 0.0, 0.0
    while count <= last:
        weight = math.exp(_log_odds(count, row, col, total) - peak)
        weights += weight
        information += weight * count / total * math.log(max(count, 1.0) / mean)
        count += step
    return information / weights


@kernel
def _log_odds(count: float, row: float, col: float, total: float) -> float:
    others = math.lgamma(row - count + 1) + math.lgamma(col - count + 1) + math.lgamma(total - row - col + count + 1)
    return -math.lgamma(count + 1) - others


def match_objects(pairs: Pairs, min_iou: float) -> tuple[int, int, list[float]]:
    """The numbers of true and of found objects, and the IoU of each match. Matches are one to one, the best first."""
    areas = []
    for labels in (pairs.true, pairs.found):
        ids, places = np.unique(labels, return_inverse=True)
        areas.append((np.count_nonzero(ids), np.bincount(places, pairs.counts)[places]))
    overlaps = pairs.counts / (areas[0][1] + areas[1][1] - pairs.counts)
    candidates = np.flatnonzero((pairs.true != 0) & (pairs.found != 0) & (overlaps >= min_iou))
    taken_true, taken_found, matches = set(), set(), []
    for pair in candidates[np.argsort(-overlaps[candidates], kind="stable")]:
        if pairs.true[pair] not in taken_true and pairs.found[pair] not in taken_found:
            taken_true.add(pairs.true[pair])
            taken_found.add(pairs.found[pair])
            matches.append(float(overlaps[pair]))
    return int(areas[0][0]), int(areas[1][0]), matches


def within_reach(marked: np.ndarray, radius: float) -> np.ndarray:
    """The pixels whose centre lies within `radius` of a marked one's."""
    near, widened, width = np.zeros_like(marked), marked.copy(), 0
    for down in range(int(radius), -1, -1):
        while (width + 1) ** 2 + down**2 <= radius**2:
            width += 1
            widened[:, width:] |= marked[:, :-width]
            widened[:, :-width] |= marked[:, width:]
        near[down:] |= widened[: -down or None]
        near[: -down or None] |= widened[down:]
    return near
