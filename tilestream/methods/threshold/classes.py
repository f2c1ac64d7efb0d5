"""Classes of grey level: how many to take, and which one each pixel falls in."""

import numpy as np

from tilestream.kernels.compiling import kernel

KNEE_CLASSES = 32
"""The part of the σ curve that is searched for a knee. It is fixed, so that the bit depth does not move the knee."""


def knee(sigmas: np.ndarray) -> int:
    """The number of classes at which the σ curve lies furthest below its chord."""
    curve = np.zeros(KNEE_CLASSES)
    curve[: len(sigmas)] = sigmas[:KNEE_CLASSES]
    return int(np.argmax(np.linspace(curve[0], curve[-1], KNEE_CLASSES) - curve)) + 1


def entropy(counts: np.ndarray) -> float:
    """In bits."""
    shares = counts / counts.sum()
    return float(-(shares * np.log2(shares)).sum())


def classify(values: np.ndarray, valid: np.ndarray, thresholds: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each pixel the label of its class, or the last label if it is not valid.

    A class holds the values above the previous threshold, up to and including its own.
    """
    out = np.empty(values.shape, labels.dtype)
    flat, flat_valid, flat_out = values.reshape(-1), valid.reshape(-1), out.reshape(-1)
    narrow = values.dtype.kind != "f" and values.itemsize <= 2
    numbered = labels.dtype == np.uint8 and np.array_equal(labels[:-1], np.arange(len(labels) - 1))
    if numbered and len(thresholds) <= 16 and (cuts := _in_dtype(thresholds, values.dtype)) is not None:
        _count_below(flat, flat_valid, cuts, labels[-1], flat_out)
    elif narrow and values.size > 256**values.itemsize:
        codes = np.arange(256**values.itemsize, dtype=f"u{values.itemsize}")
        table = labels[np.searchsorted(thresholds, codes.view(values.dtype))]
        _look_up(flat.view(codes.dtype), flat_valid, table, labels[-1], flat_out)
    else:
        _search(flat, flat_valid, thresholds, labels, flat_out)
    return out


def _in_dtype(thresholds: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """The thresholds in the pixels' own type, which is compared many pixels at a time, if it holds them exactly."""
    with np.errstate(all="ignore"):
        cuts = thresholds.astype(dtype)
    return cuts if np.array_equal(cuts, thresholds) and (dtype.kind == "f" or dtype.itemsize < 8) else None


@kernel
def _count_below(values: np.ndarray, valid: np.ndarray, cuts: np.ndarray, nodata: int, out: np.ndarray) -> None:
    for start in range(0, values.size, 4096):  # A stretch stays in the L1 cache for all the cuts.
        stretch, known, labels = values[start : start + 4096], valid[start : start + 4096], out[start : start + 4096]
        labels[:] = 0
        for cut in cuts:
            for pixel in range(stretch.size):
                labels[pixel] += stretch[pixel] > cut
        for pixel in range(stretch.size):
            labels[pixel] = labels[pixel] if known[pixel] else nodata


@kernel
def _look_up(codes: np.ndarray, valid: np.ndarray, table: np.ndarray, nodata: float, out: np.ndarray) -> None:
    for pixel in range(codes.size):
        out[pixel] = table[codes[pixel]] if valid[pixel] else nodata


@kernel
def _search(values: np.ndarray, valid: np.ndarray, thresholds: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
    for pixel in range(values.size):
        first, span = 0, thresholds.size + 1
        while span > 1:
            half = span // 2
            first += half * (values[pixel] > thresholds[first + half - 1])
            span -= half
        out[pixel] = labels[first] if valid[pixel] else labels[-1]
