"""Union-find, or disjoint sets, on an array that holds each element's parent. A root is its own parent."""

import numpy as np

from tilestream.kernels.compiling import inlined, kernel


@kernel
def find(parents: np.ndarray, element: int) -> int:
    """The root of an element's set. The path to it is halved on the way."""
    while parents[element] != element:
        parents[element] = parents[parents[element]]
        element = parents[element]
    return element


@kernel
def flatten(parents: np.ndarray) -> np.ndarray:
    """Make each element's parent its root, in place."""
    for element in range(parents.size):
        parents[element] = find(parents, element)
    return parents


@inlined
def unite(parents: np.ndarray, this: int, that: int) -> None:
    """Join two sets by Rem's algorithm. A parent never comes after its child, so a set's root is its first element."""
    while parents[this] != parents[that]:
        if parents[this] < parents[that]:
            this, that = that, this
        parents[this], this = parents[that], parents[this]


@kernel
def number_sets(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """After `unite`: the number of each element's set, in place of its parent, and the first element of each set."""
    firsts, found = np.empty_like(parents), 0
    for element in range(parents.size):
        if parents[element] == element:
            firsts[found], parents[element] = element, found
            found += 1
        else:
            parents[element] = parents[parents[element]]
    return parents, firsts[:found]
