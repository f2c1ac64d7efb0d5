"""Pooling fine histogram cells into coarser ones, and finding the nearest cluster for an unassigned cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel

MAX_LANDMARKS = 2048


def occupied(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The sorted keys of the distinct (point, axis) places, each point's rank among them, and the axes' lengths."""
    columns = [column - column.min() for column in places.T]
    # A spare level on each axis keeps the end of one row from touching the start of the next.
    lengths = [int(column.max()) + 2 for column in columns]
    return *np.unique(np.ravel_multi_index(columns, lengths), return_inverse=True), lengths


def pool(places: np.ndarray, limit: int, side: int = 1) -> tuple[np.ndarray, int]:
    """Each point's cell in a grid with at most `limit` occupied cells, and the side of those cells."""
    places = places - places.min(axis=0)
    while True:
        keys, cells, _ = occupied(places // side)
        if keys.size <= limit:
            return cells, side
        side = int(side * max(1.25, (keys.size / limit) ** (1 / places.shape[1]))) + 1


def centres(places: np.ndarray, counts: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean place of each group, as (group, axis)."""
    sums = np.column_stack([np.bincount(groups, counts * column) for column in places.T])
    return sums / np.bincount(groups, counts)[:, None]


def covariance_of(places: np.ndarray, counts: np.ndarray) -> np.ndarray:
    shares = counts / counts.sum()
    centred = np.ascontiguousarray(places.T, float) - np.einsum("p,pi->i", shares, places)[:, None]
    return np.einsum("ip,jp->ij", centred * shares, centred)


class Landmarks(NamedTuple):
    """Points spread over each cluster, so that a long or bent one is near wherever any part of it is."""

    places: np.ndarray
    """(axis, landmark)"""
    labels: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, labels: np.ndarray) -> Landmarks:
        cells, _ = pool(places, MAX_LANDMARKS, max(1, int(np.ptp(places, axis=0).max()) // 64))
        keys, groups, lengths = occupied(np.column_stack([cells, labels]))
        middles = centres(places, np.ones(len(places)), groups)
        return cls(np.array(middles.T, np.float32, order="C"), keys % lengths[1] + labels.min())

    def nearest(self, places: np.ndarray) -> np.ndarray:
        return self.labels[_nearest(np.array(places, np.float32, order="C"), self.places)]


@kernel
def _nearest(places: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    nearest, squares = np.empty(len(places), np.int64), np.empty(landmarks.shape[1], np.float32)
    # Floats of one sign sort as their bits do, and a search among integers vectorises.
    bits = squares.view(np.int32)
    for point in range(len(places)):
        squares[:] = 0
        for axis in range(len(landmarks)):
            along, place = landmarks[axis], places[point, axis]
            for mark in range(squares.size):
                squares[mark] += (along[mark] - place) * (along[mark] - place)
        best = np.int64(2**63 - 1)
        for mark in range(squares.size):
            best = min(best, np.int64(bits[mark]) << 32 | mark)
        nearest[point] = best & (2**32 - 1)
    return nearest
