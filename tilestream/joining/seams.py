"""Joining the parts of features that cross seams, so that each tile gets the measures of the whole feature.

Only parts that touch a tile's edge are involved. Each node of a tree joins its children's parts along the seams inside
it, and passes up those that touch its own edge. The totals are then passed back down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job
from tilestream.joining.ordering import Rows, stack, take
from tilestream.joining.tree import JoinNode, border_pixels, climb, descend
from tilestream.kernels.compiling import kernel
from tilestream.kernels.union_find import number_sets, unite
from tilestream.storage.records import Records
from tilestream.tiling.window import Shape, Window

NONE = -1
_TOP, _BOTTOM, _LEFT, _RIGHT = range(4)

Sides = Sequence[np.ndarray]
"""One value for each pixel along the top, bottom, left and right edges."""


class Border(NamedTuple):
    """The parts that touch a tile's edge."""

    sides: tuple[np.ndarray, ...]
    """Along the top, bottom, left and right: the part at each pixel, as a row of `measures`, or NONE."""
    measures: Rows
    """If there is a column "value", only parts of equal value join."""

    @classmethod
    def of(cls, sides: Sequence[np.ndarray], measures: Rows) -> Border:
        """From the sides and measures of all a tile's parts."""
        parts = touching(sides)
        rows = np.full(int(parts.max(initial=NONE)) + 2, NONE, np.int32)  # NONE indexes the last.
        rows[parts] = np.arange(len(parts))
        return cls(tuple(rows[side] for side in sides), take(measures, parts))


def touching(sides: Sequence[np.ndarray]) -> np.ndarray:
    """The parts that appear on any side, in the order of a `Border`'s rows."""
    parts = np.concatenate(sides)
    seen = np.zeros(int(parts.max(initial=NONE)) + 2, bool)
    seen[parts] = True  # NONE indexes the last.
    return np.flatnonzero(seen[:-1]).astype(parts.dtype)


def seam_bytes(shape: Shape, columns: int) -> int:
    """The peak memory of a task of `join_seams`, when every pixel on an edge is a part of its own."""
    return border_pixels(shape) * (100 + 40 * columns)


def join_seams(
    store: Records, borders: Callable[[Window], Border], reductions: Mapping[str, np.ufunc], *, corners: bool
) -> Job[Records]:
    """Save in `store`, for each tile, its border's measures with each row now that of the whole feature.

    Columns are integers and are summed, unless `reductions` names another exact way, such as `np.minimum`. With
    `corners`, parts also join where their pixels meet diagonally. `borders` is picklable.
    """
    tree = yield from climb("joining", store, borders, partial(_join_children, reductions, corners))
    return (yield from descend(tree, _share_measures))


class _Joined(NamedTuple):
    """The parts of a node's children, joined."""

    things: np.ndarray
    """The feature that each part belongs to."""
    starts: np.ndarray
    """Where each child's parts start, and where the last one's end."""
    measures: dict[str, np.ndarray]
    carried: np.ndarray
    """The features that are passed up to the parent."""


def _join_children(
    reductions: Mapping[str, np.ufunc], corners: bool, node: JoinNode, children: dict[Window, Border]
) -> tuple[Border, _Joined]:
    parts = stack([border.measures for border in children.values()])
    starts = np.cumsum([0, *(len(next(iter(border.measures.values()))) for border in children.values())])
    seams, outermost = meeting(node, numbered_sides({child: one.sides for child, one in children.items()}, starts))
    links = facing(seams, corners)
    if "value" in parts:
        links = links[:, parts["value"][links[0]] == parts["value"][links[1]]]
    things, leaders = connect(starts[-1], links)
    measures = take(parts, leaders)
    followers = np.delete(np.arange(len(things)), leaders)
    for name in measures.keys() - {"value"}:
        reductions.get(name, np.add).at(measures[name], things[followers], parts[name][followers])
    thing_of = np.append(things, NONE)
    sides = [thing_of[side] for side in outermost]
    return Border.of(sides, measures), _Joined(things, starts, measures, touching(sides))


def numbered_sides(children: Mapping[Window, Sides], starts: np.ndarray) -> dict[Window, Sides]:
    """The children's sides with their parts numbered in one series, given where each child's start."""
    return {
        child: [np.where(side == NONE, NONE, side + start) for side in sides]
        for (child, sides), start in zip(children.items(), starts, strict=False)
    }


def meeting(node: JoinNode, children: Mapping[Window, Sides]) -> tuple[list[tuple[np.ndarray, np.ndarray]], Sides]:
    """The sides that face each other inside a node, the upper or left one first, and the node's own sides."""
    rows = [[children[child] for child in row] for _, row in groupby(children, lambda child: child.top)]
    seams = [(_along(upper, _BOTTOM), _along(lower, _TOP)) for upper, lower in pairwise(rows)]
    seams += [(left[_RIGHT], right[_LEFT]) for row in rows for left, right in pairwise(row)]
    outermost = rows[0], rows[-1], [row[0] for row in rows], [row[-1] for row in rows]
    # A side on the scene's edge has no neighbour, so it is left empty.
    return seams, [_along(row, side)[: None if node.seams[side] else 0] for side, row in enumerate(outermost)]


def facing(seams: list[tuple[np.ndarray, np.ndarray]], corners: bool) -> np.ndarray:
    """The (2, link) pairs of parts that touch across a seam: one for each pair of pixels."""
    links = [np.empty((2, 0), np.int64)]
    for near, far in seams:
        for pair in [(near, far), (near[1:], far[:-1]), (near[:-1], far[1:])] if corners else [(near, far)]:
            pairs = np.stack(pair)
            links.append(pairs[:, (pairs != NONE).all(axis=0)])
    return np.concatenate(links, axis=1)


def connect(count: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Union-find on (2, link) pairs of parts. Returns each part's feature, and each feature's first part."""
    return _connect(count, links[0].copy(), links[1].copy())


def _along(children: Sequence[Sides], side: int) -> np.ndarray:
    return np.concatenate([sides[side] for sides in children])


def _share_measures(node: JoinNode, joined: _Joined, wholes: Rows | None) -> Iterator[Rows]:
    for name, column in (wholes or {}).items():
        joined.measures[name][joined.carried] = column
    return (take(joined.measures, joined.things[start:stop]) for start, stop in pairwise(joined.starts))


@kernel
def _connect(count: int, these: np.ndarray, those: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parents = np.arange(count)
    for link in range(these.size):
        unite(parents, these[link], those[link])
    return number_sets(parents)
