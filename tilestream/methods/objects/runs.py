"""The pixels of chosen components as horizontal runs, which is how objects are painted, averaged and outlined."""

import numpy as np

from tilestream.kernels.compiling import kernel, wide
from tilestream.methods.labelling import Runs


def runs_of(order: np.ndarray, starts: np.ndarray, shapes: np.ndarray, width: int) -> np.ndarray:
    """The row, start, stop and component of each run, as four rows, on the image that a relief of this width borders.

    A component is given by its shape and its start in the flood's `order`. Its runs are together, in raster order.
    """
    runs = np.empty((4, shapes["area"].sum()), np.int32)
    box = np.zeros((shapes["rows"] * (shapes["cols"] + np.int64(1))).max(initial=0), np.uint8)
    return runs[:, : _find_runs(order, starts, shapes, width, box, runs)].copy()


def run_totals(runs: Runs, values: np.ndarray) -> np.ndarray:
    """The sum of the values along each run, as floats added from left to right."""
    totals = np.zeros(len(runs.rows))
    _run_totals(runs.rows, runs.starts, runs.stops, values, totals)
    return totals


@kernel
def _find_runs(
    order: np.ndarray, starts: np.ndarray, shapes: np.ndarray, width: int, box: np.ndarray, runs: np.ndarray
) -> int:
    """Mark each component in a blank box, with a spare column that ends every run, and clear the box while reading."""
    count = 0
    for index in range(len(shapes)):
        shape = shapes[index]
        top, left, cols = shape["top"], shape["left"], shape["cols"] + 1
        for place in range(starts[index], starts[index] + shape["area"]):
            pixel = order[np.uint64(place)]
            row = wide(pixel // np.uint32(width))
            box[np.uint64((row - top) * cols + wide(pixel) - row * width - left)] = 1
        for row in range(shape["rows"]):
            inside = 0
            for col in range(cols):
                at = np.uint64(row * cols + col)
                if box[at] != inside:
                    runs[0, count], runs[1 + inside, count], runs[3, count] = top + row - 1, left + col - 1, index
                    count, inside = count + inside, 1 - inside
                box[at] = 0
    return count


@kernel
def _run_totals(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray, totals: np.ndarray
) -> None:
    for run in range(rows.size):
        row, total = np.uint64(rows[run]), 0.0
        for col in range(np.uint64(starts[run]), np.uint64(stops[run])):
            total += values[row, col]
        totals[run] = total
