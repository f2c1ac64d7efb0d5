"""The partition of a histogram with the least squared error: one-dimensional k-means, or multi-level Otsu.

The best start of the last class never falls as more levels are included, so each further class is placed by divide and
conquer, in O(L log L) for L levels.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel


class Optima(NamedTuple):
    """The best partitions for each number of classes up to some limit."""

    last_starts: np.ndarray
    """At [k, j], where the last of k + 1 classes starts, if they end with level j."""
    errors: np.ndarray
    """The total squared error with 1, 2, ... classes."""

    def starts(self, classes: int) -> np.ndarray:
        """The first level of each class."""
        starts = [self.last_starts.shape[1]]
        for row in self.last_starts[classes - 1 :: -1]:
            starts.append(int(row[starts[-1] - 1]))
        return np.array(starts[:0:-1])


def best_partitions(values: np.ndarray, counts: np.ndarray, max_classes: int) -> Optima:
    """Solve for 1 to `max_classes` classes, of at most 65,536 levels."""
    middle = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    centred = values - values[middle]
    sums = np.column_stack([_sums_from(middle, counts * centred**power) for power in range(3)])
    return Optima(*_solve(sums, min(max_classes, values.size)))


def _sums_from(middle: int, terms: np.ndarray) -> np.ndarray:
    """Running sums taken outward from the median, so that an outlier at either end costs no other range precision."""
    return np.concatenate([-np.cumsum(terms[:middle][::-1])[::-1], [0], np.cumsum(terms[middle:])])


@inlined
def _error(sums: np.ndarray, first: int, last: int) -> float:
    count, total = sums[last + 1, 0] - sums[first, 0], sums[last + 1, 1] - sums[first, 1]
    error = sums[last + 1, 2] - sums[first, 2] - total * total / count
    return max(error, 0.0) if last > first else 0.0


@kernel
def _solve(sums: np.ndarray, max_classes: int) -> tuple[np.ndarray, np.ndarray]:
    levels = len(sums) - 1
    last_starts, errors = np.zeros((max_classes, levels), np.uint16), np.empty(max_classes)
    best_errors, fewer = np.empty(levels), np.empty(levels)
    for last in range(levels):
        best_errors[last] = _error(sums, 0, last)
    errors[0] = best_errors[-1]
    for earlier in range(1, max_classes):
        best_errors, fewer = fewer, best_errors
        _add_class(sums, fewer, earlier, best_errors, last_starts[earlier])
        errors[earlier] = best_errors[-1]
    return last_starts, errors


@kernel
def _add_class(sums: np.ndarray, fewer: np.ndarray, earlier: int, best_errors: np.ndarray, starts: np.ndarray) -> None:
    """Fill `best_errors` and `starts` from the minimum errors with one class fewer."""
    pending = [(earlier, len(best_errors) - 1, earlier, len(best_errors) - 1)]
    while pending:
        low, high, earliest, latest = pending.pop()
        last = (low + high) // 2
        best, best_start = np.inf, earliest
        for start in range(earliest, min(latest, last) + 1):
            error = fewer[start - 1] + _error(sums, start, last)
            if error < best:
                best, best_start = error, start
        best_errors[last], starts[last] = best, best_start
        if low < last:
            pending.append((low, last - 1, earliest, best_start))
        if last < high:
            pending.append((last + 1, high, best_start, latest))
