"""The tree of clusters, and the maps that can be cut from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

MAX_CLUSTERS = 1000

Origin = Literal["scene", "valley", "rest", "shoulder", "half"]
"""The root; split at a valley; the poorly separated remainder; one of two Gaussians; or a plain half."""


@dataclass(frozen=True)
class ClusterNode:
    parent: int | None
    """The place in the tree of an earlier node."""
    origin: Origin
    pixels: int
    separability: float
    detail: int
    dimension: int
    """The detail and the number of axes with which its parent was divided."""
    centre: tuple[float, ...]
    """Its mean place on the scene's axes, in cells."""


class TreeCut(NamedTuple):
    labels: np.ndarray
    """Each node's cluster, from 1 for the largest. It is 0 for the background, and for nodes above the cut."""
    nodes: list[int]
    """Each cluster's node, or the largest of those that were joined to make it."""
    parents: list[int | None]
    """The lowest common ancestor of each cluster's nodes."""


def lineages(tree: Sequence[ClusterNode]) -> list[list[int]]:
    """For each node, the path to it from the root. Its stage is the number of steps."""
    ways: list[list[int]] = []
    for number, node in enumerate(tree):
        ways.append([number] if node.parent is None else [*ways[node.parent], number])
    return ways


def cut(
    tree: Sequence[ClusterNode],
    stage: int | None,
    limit: int | None,
    fold_back: bool,
    joins: Iterable[tuple[int, int]] = (),
) -> TreeCut:
    """The clusters at a stage, with some pairs of leaves joined, and then others until at most `limit` remain.

    With `fold_back`, a poorly separated region that is divided no further joins the background.
    """
    ways = [way[: None if stage is None else stage + 1] for way in lineages(tree)]
    ends = sorted({way[-1] for way in ways} - {number for way in ways for number in way[:-1]})
    homes = {end: end for end in ends if not (fold_back and tree[end].origin == "rest")}
    for kept, gone in joins:
        if kept in homes and gone in homes:
            homes = {end: homes[kept] if home == homes[gone] else home for end, home in homes.items()}
    groups = [[end for end in homes if homes[end] == home] for home in dict.fromkeys(homes.values())]
    groups = _joined(tree, groups, limit)
    groups.sort(key=lambda group: -sum(tree[number].pixels for number in group))
    label_of = {number: label for label, group in enumerate(groups, 1) for number in group}
    return TreeCut(
        np.array([label_of.get(way[-1], 0) for way in ways]),
        [max(group, key=lambda number: tree[number].pixels) for group in groups],
        [max(set.intersection(*(set(ways[number][:-1]) for number in group)), default=None) for group in groups],
    )


def _joined(tree: Sequence[ClusterNode], groups: list[list[int]], limit: int | None) -> list[list[int]]:
    """Ward's rule: each time, join the two whose union adds the least squared error."""
    if limit is None or limit >= len(groups):
        return groups
    sizes = np.array([sum(tree[n].pixels for n in group) for group in groups], float)
    centres = np.array([np.average([tree[n].centre for n in one], 0, [tree[n].pixels for n in one]) for one in groups])

    def costs_of(one: int) -> np.ndarray:
        costs = ((centres - centres[one]) ** 2).sum(axis=1) * sizes * sizes[one] / (sizes + sizes[one])
        return np.where([bool(group) and other != one for other, group in enumerate(groups)], costs, np.inf)

    costs = np.array([costs_of(one) for one in range(len(groups))])
    for _ in range(len(groups) - limit):
        kept, gone = divmod(int(costs.argmin()), len(groups))
        centres[kept] = np.average(centres[[kept, gone]], axis=0, weights=sizes[[kept, gone]])
        sizes[kept] += sizes[gone]
        groups[kept], groups[gone] = groups[kept] + groups[gone], []
        costs[kept] = costs[:, kept] = costs_of(kept)
        costs[gone] = costs[:, gone] = np.inf
    return [group for group in groups if group]
