"""A tree over the tiles, in which workers join the features that cross seams.

Each node resolves what lies wholly inside it, saves that, and passes up only what touches its border (`climb`). Then
each passes the results down to its children (`descend`). A level is a pass over larger tiles, so it resumes like any
other, and the client sees only the root's output. All values are plain data, and all functions picklable.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.storage.records import Records
from tilestream.tiling.window import Shape, Tiling, Window

MIN_CHILDREN, MAX_CHILDREN = 4, 16
BORDER_PIXELS = 2**16
"""A node has more than MIN_CHILDREN only if their borders total no more than this."""


class JoinNode(NamedTuple):
    window: Window
    seams: tuple[bool, bool, bool, bool]
    """Whether the scene goes on beyond its top, bottom, left and right."""

    @classmethod
    def of(cls, window: Window, shape: Shape) -> "JoinNode":
        return cls(window, (window.top > 0, window.bottom < shape[0], window.left > 0, window.right < shape[1]))

    @property
    def is_root(self) -> bool:
        return not any(self.seams)


Settle = Callable[[JoinNode, dict[Window, Any]], tuple[Any, Any]]
"""Takes the outputs of a node's children, in raster order. Returns what it passes up, and what it keeps."""
Share = Callable[[JoinNode, Any, Any], Iterable[Any]]
"""Takes what a node kept and its parent's message. Returns a message for each child, in order."""


class JoinTree(NamedTuple):
    title: str
    store: Records
    kept: list[Records]
    """What the nodes of each level kept, from the tiles' parents up to the root."""
    top: Any
    """What the root passed up."""


def climb(title: str, store: Records, leaf: Callable[[Window], Any], settle: Settle) -> Job[JoinTree]:
    """The upward sweep, from what `leaf` gives for each tile. `store` is only for this tree's records."""
    kept: list[Records] = []
    for below, level in pairwise(levels(store.tiling)):
        kept.append(Records(store.folder / f"kept-{len(kept)}", level))
        outcome = yield Pass(title, partial(_up, below, leaf, settle, kept[-1]), tiling=level, reduces=True)
        leaf = outcome.records.load
    return JoinTree(title, store, kept, outcome.summary)


def descend(tree: JoinTree, share: Share, news: Any = None, store: Records | None = None) -> Job[Records]:
    """The downward sweep: give the root `news`, and return each tile's message. Each descent needs its own `store`."""
    store, told = store or tree.store, partial(_same, news)
    for height, kept in reversed(list(enumerate(tree.kept))):
        below = Records(store.folder / f"told-{height}", tree.kept[height - 1].tiling) if height else store
        yield Pass(tree.title, partial(_down, kept, told, share, below), tiling=kept.tiling, reduces=True)
        told = partial(Records.load, below)
    return store


def levels(tiling: Tiling) -> list[Tiling]:
    """The tiles, and ever larger ones up to the whole scene. They grow towards squares, whose borders are shortest."""
    found, shape = [tiling], tiling.shape
    while len(found) == 1 or len(found[-1]) > 1:
        (rows, cols), children = found[-1].tile, 1
        limit = min(max(BORDER_PIXELS // (2 * (rows + cols)), MIN_CHILDREN), MAX_CHILDREN)
        while (children := 2 * children) <= limit:
            downward = cols >= shape[1] or rows < min(cols, shape[0])
            rows, cols = (2 * rows, cols) if downward else (rows, 2 * cols)
        found.append(Tiling(shape, (min(rows, shape[0]), min(cols, shape[1]))))
    return found


def border_pixels(shape: Shape) -> int:
    """With square tiles, the maximum total length of the borders of one node's children."""
    return min(max(BORDER_PIXELS, min(8 * min(shape), 6 * max(shape))), 4 * math.prod(shape))


def _up(below: Tiling, load: Callable[[Window], Any], settle: Settle, kept: Records, window: Window) -> TileResult:
    node = JoinNode.of(window, below.shape)
    rising, staying = settle(node, {child: load(child) for child in below.touching(window)})
    kept.save(window, staying)
    return TileResult(summary=rising) if node.is_root else TileResult(record=rising)


def _down(kept: Records, told: Callable[[Window], Any], share: Share, below: Records, window: Window) -> TileResult:
    shares = share(JoinNode.of(window, kept.tiling.shape), kept.load(window), told(window))
    for child, news in zip(below.tiling.touching(window), shares, strict=True):
        below.save(child, news)
    return TileResult()


def _same(news: Any, window: Window) -> Any:
    return news
