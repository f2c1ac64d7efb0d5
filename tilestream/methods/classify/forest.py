"""A forest of decision trees as plain arrays, and its votes.

Pixels go down the trees in squares of 8 by 8, as the bits of a mask. A node splits the mask with one vector comparison,
and a branch that no pixel takes is skipped. Neighbours mostly take the same branches, so few nodes are visited.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types

from tilestream.kernels.compiling import inlined, kernel, wide

intrinsic: Any = extending.intrinsic

SIDE = 8
LANES = SIDE * SIDE
MAX_TREES = 255
"""Votes are counted in bytes."""


class DecisionTree(NamedTuple):
    """Nodes in breadth-first order, so that the children of the k-th split are the nodes 2k + 1 and 2k + 2."""

    nodes: list[int]
    """The feature that a split tests, from 0. For a leaf, -1 minus the index of its class."""
    thresholds: list[float]
    """For each split. A value that is at most this goes to the first child."""

    def fits(self, features: int, classes: int) -> bool:
        """Whether it is a whole tree that names only so many features and classes."""
        if not self.nodes or min(self.nodes) < -classes or max(self.nodes) >= features:
            return False
        splits = np.flatnonzero(np.array(self.nodes) >= 0)
        whole = len(self.nodes) == 2 * len(splits) + 1 and len(self.thresholds) == len(splits)
        return whole and bool((splits <= 2 * np.arange(len(splits))).all())


class Forest(NamedTuple):
    """The splits of all the trees. A link is the index of a split or, if negative, a leaf as in `DecisionTree`."""

    roots: np.ndarray
    features: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    classes: int

    @classmethod
    def of(cls, trees: Sequence[DecisionTree], classes: int) -> Forest:
        nodes = np.concatenate([tree.nodes for tree in trees])
        starts = np.cumsum([0, *(len(tree.nodes) for tree in trees[:-1])])
        links = np.where(nodes >= 0, np.cumsum(nodes >= 0) - 1, nodes)
        with np.errstate(over="ignore"):
            thresholds = np.concatenate([tree.thresholds for tree in trees]).astype(np.float32)
        return cls(links[starts], nodes[nodes >= 0], thresholds, np.delete(links, starts).reshape(-1, 2), classes)

    def votes(self, features: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """How many trees choose each class, as (class, pixel), from float32 (feature, pixel). Nodata gets none."""
        valid = np.ascontiguousarray(np.atleast_2d(valid))
        votes = np.empty((self.classes, *valid.shape), np.uint8)
        _vote(self, np.ascontiguousarray(features).reshape(-1, *valid.shape), valid, votes)
        return votes.reshape(self.classes, -1)


def winners(votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's class with the most votes, and their number. A tie goes to the first class."""
    best, most = np.zeros(votes.shape[1], np.uint8), votes[0].copy()
    _find_winners(votes, best, most)
    return best, most


@kernel
def _find_winners(votes: np.ndarray, best: np.ndarray, most: np.ndarray) -> None:
    for index in range(1, len(votes)):
        own = votes[index]
        for pixel in range(own.size):
            best[pixel] = np.uint8(index) if own[pixel] > most[pixel] else best[pixel]
            most[pixel] = max(own[pixel], most[pixel])


@kernel
def _vote(forest: Forest, features: np.ndarray, valid: np.ndarray, votes: np.ndarray) -> None:
    values, counts = np.zeros((len(features), LANES), np.float32), np.zeros((forest.classes, LANES), np.uint8)
    room = len(forest.features) + len(forest.roots) + 1
    splits, leaves = np.empty((room, 2), np.int64), np.empty((room, 2), np.int64)
    for top in range(0, valid.shape[0], SIDE):
        for left in range(0, valid.shape[1], SIDE):
            mask = _load_square(features, valid, top, left, values)
            counts[:] = 0
            for leaf in range(_descend(forest, values, mask, splits, leaves)):
                _count(counts, -1 - leaves[leaf, 0], leaves[leaf, 1])
            _store_square(counts, top, left, votes)


@inlined
def _load_square(features: np.ndarray, valid: np.ndarray, top: int, left: int, values: np.ndarray) -> int:
    """Copy a square's features into the lanes, and return the mask of its valid pixels."""
    mask, width = 0, np.uint64(min(SIDE, valid.shape[1] - left))
    for down in range(min(SIDE, valid.shape[0] - top)):
        row, col, lane = np.uint64(top + down), np.uint64(left), np.uint64(down * SIDE)
        for step in range(width):
            mask |= wide(valid[row, col + step]) << wide(lane + step)
        for feature in range(len(features)):
            if width == SIDE:  # With a fixed length, the loop becomes one move.
                for step in range(np.uint64(SIDE)):
                    values[feature, lane + step] = features[feature, row, col + step]
            else:
                values[feature, lane : lane + width] = features[feature, row, col:]
    return mask


@inlined
def _store_square(counts: np.ndarray, top: int, left: int, votes: np.ndarray) -> None:
    for index in range(len(counts)):
        for down in range(min(SIDE, votes.shape[1] - top)):
            row, col, lane = np.uint64(top + down), np.uint64(left), np.uint64(down * SIDE)
            for step in range(np.uint64(min(SIDE, votes.shape[2] - left))):
                votes[index, row, col + step] = counts[index, lane + step]


@inlined
def _descend(forest: Forest, values: np.ndarray, mask: int, splits: np.ndarray, leaves: np.ndarray) -> int:
    """List the leaves that some pixels reach, each with the mask of those pixels, and return their number."""
    roots, features, thresholds, children, _ = forest
    done = waiting = reached = 0
    for root in roots:
        waiting, reached = _queue(root, mask, splits, waiting, leaves, reached)
    while done < waiting:
        split, here = np.uint64(splits[done, 0]), splits[done, 1]
        low = _at_most(values, features[split], thresholds[split])
        waiting, reached = _queue(children[split, 0], here & low, splits, waiting, leaves, reached)
        waiting, reached = _queue(children[split, 1], here & ~low, splits, waiting, leaves, reached)
        done += 1
    return reached


@inlined
def _queue(link: int, mask: int, splits: np.ndarray, waiting: int, leaves: np.ndarray, reached: int) -> tuple[int, int]:
    """It is written to both lists and counted in one at most, since a branch here could not be predicted."""
    splits[np.uint64(waiting), 0], splits[np.uint64(waiting), 1] = link, mask
    leaves[np.uint64(reached), 0], leaves[np.uint64(reached), 1] = link, mask
    return waiting + ((mask != 0) & (link >= 0)), reached + ((mask != 0) & (link < 0))


# Numba has no words for going between a vector and a mask. LLVM has, on every processor.


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to a row of a C-contiguous (row, lane) array, as one vector."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[1]])


@intrinsic
def _at_most(typing: Any, values: Any, row: Any, threshold: Any) -> Any:
    """The mask of the lanes of a row whose value is at most the threshold."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.load(_row(context, builder, signature, arguments), align=4)
        first = builder.insert_element(lanes, arguments[2], ir.IntType(32)(0))
        limits = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
        return builder.bitcast(builder.fcmp_ordered("<=", lanes, limits), ir.IntType(LANES))

    return types.int64(values, types.int64, types.float32), build


@intrinsic
def _count(typing: Any, counts: Any, row: Any, mask: Any) -> Any:
    """Add 1 to the lanes of a row that are in the mask."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _row(context, builder, signature, arguments)
        lanes, chosen = builder.load(place, align=1), builder.bitcast(arguments[2], ir.VectorType(ir.IntType(1), LANES))
        builder.store(builder.add(lanes, builder.zext(chosen, lanes.type)), place, align=1)

    return types.void(counts, types.int64, types.int64), build
