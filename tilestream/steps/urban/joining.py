"""Stitching the tiles' Hough segments into lines up a tree, which then passes each line to the tiles that it crosses.

A segment is frozen while it may still join one outside its node. In noise or with a wide gap, freezing spreads across
whole nodes, and would reach the root. One task then stitches instead, a row of cells at a time, with the same result.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.joining.cells import cells_of, on_seams
from tilestream.joining.tree import MAX_CHILDREN, JoinNode, border_pixels, climb, descend
from tilestream.methods.urban import stitching
from tilestream.methods.urban.hough import MARGIN, SEGMENT, Voting
from tilestream.methods.urban.stitching import LINE, OpenLines, chained
from tilestream.storage.records import Records
from tilestream.tiling.window import Shape, Tiling, Window

DIRECTIONS = 12
LENGTH_STEPS = 2**24
"""Lengths are summed as integers in these fractions of a pixel, so that the order does not affect the sum."""
MAX_FROZEN = 1.5
"""Frozen segments per pixel of a node's seams, above which the tree gives up. A town has a third of this."""
STITCH_BYTES = 250
"""Memory per segment while it is stitched."""


class _Rising(NamedTuple):
    """What a tile or a node passes up."""

    unfinished: OpenLines
    lines: np.ndarray
    """Finished, but not kept."""
    number: int
    lengths: np.ndarray
    """The total length of the lines that were finished within it, by direction."""

    @classmethod
    def of(cls, lines: np.ndarray, unfinished: OpenLines) -> "_Rising":
        lengths = np.zeros(DIRECTIONS, np.int64)
        classes = np.rint(stitching.angles(lines) * DIRECTIONS / 180).astype(int) % DIRECTIONS
        np.add.at(lengths, classes, np.rint(stitching.lengths(lines) * LENGTH_STEPS).astype(np.int64))
        return cls(unfinished, lines, len(lines), lengths)


def joining_bytes(shape: Shape, voting: Voting) -> int:
    """A task holds the lines of some tiles, what is frozen along some seams, or two rows of cells, packed closely."""
    density, pixels = 1 / (2 * min(voting.min_length, MARGIN) + 8), math.prod(shape)
    unfinished = max(MAX_FROZEN * border_pixels(shape), density * min(2 * voting.cell * shape[1], pixels))
    return int(max(3 * LINE.itemsize * density * min(MAX_CHILDREN * 2**20, pixels), STITCH_BYTES * unfinished))


def join_segments(segments: Records, voting: Voting) -> Job[tuple[Records, int, np.ndarray]]:
    """The lines that may cross each tile, the number of lines, and their length in equal bins of angle."""
    shape = segments.tiling.shape
    settle = partial(_settle, shape, voting)
    tree = yield from climb("joining", segments.beside("lines"), partial(_stitch_tile, segments, voting), settle)
    if tree.top is None:
        strips = Records(segments.folder / "strips", Tiling(shape, (voting.cell, segments.tiling.tile[1])))
        yield Pass(
            "joining", partial(_stitch_rows, segments, strips, voting), tiling=Tiling(shape, shape), reduces=True
        )
        tree = yield from climb("joining", segments.beside("rows"), partial(_from_strips, strips, voting), settle)
    return (yield from descend(tree, partial(_share, shape))), tree.top.number, tree.top.lengths / LENGTH_STEPS


def _stitch_tile(segments: Records, voting: Voting, tile: Window) -> _Rising | None:
    shape = segments.tiling.shape
    return _stitch(OpenLines.of(segments.load(tile), shape[1], voting), JoinNode.of(tile, shape), voting)


def _stitch(stitches: OpenLines, node: JoinNode, voting: Voting) -> _Rising | None:
    exposed = on_seams(node, stitches.pieces["row"], stitches.pieces["col"], voting.cell)
    lines, unfinished = stitches.stitched(exposed, voting)
    rows, cols = cells_of(node.window, voting.cell).shape
    seams = np.dot(node.seams, (cols, cols, rows, rows))
    return _Rising.of(lines, unfinished) if len(unfinished.pieces) <= MAX_FROZEN * seams else None


def _settle(shape: Shape, voting: Voting, node: JoinNode, children: dict[Window, Any]) -> tuple[_Rising | None, Any]:
    """Stitch what is unfinished, and keep the lines that no tile outside will draw."""
    if not all(children.values()):
        return None, None
    if not (own := _stitch(OpenLines.together([child.unfinished for child in children.values()]), node, voting)):
        return None, None
    parts, window = [own, *children.values()], node.window
    lines = chained([part.lines for part in parts])
    top, left, bottom, right = _boxes(lines, shape)
    inside = (top >= window.top) & (left >= window.left) & (bottom <= window.bottom) & (right <= window.right)
    count, lengths = sum(part.number for part in parts), np.sum([part.lengths for part in parts], axis=0)
    return _Rising(own.unfinished, lines.compress(~inside), count, lengths), (lines.compress(inside), list(children))


def _share(shape: Shape, node: JoinNode, kept: tuple[np.ndarray, list[Window]], told: Any) -> Iterator[np.ndarray]:
    lines = kept[0] if node.is_root else chained([kept[0], told])
    top, left, bottom, right = _boxes(lines, shape)
    for child in kept[1]:
        yield lines.compress((top < child.bottom) & (bottom > child.top) & (left < child.right) & (right > child.left))


def _boxes(lines: np.ndarray, shape: Shape) -> np.ndarray:
    """Bounding boxes clipped to the scene, each with at least one pixel."""
    last, boxes = np.array(shape)[:, None] - 1, stitching.boxes(lines)
    return np.vstack([boxes[:2].clip(0, last), boxes[2:].clip(1, last + 1)])


def _stitch_rows(segments: Records, strips: Records, voting: Voting, scene: Window) -> TileResult:
    """Leave in each strip, which is a tile's share of a row of cells, the lines that are finished there."""
    unfinished = _nothing(voting)
    for row in strips.tiling.rows():
        top, bottom = row[0].top, row[0].bottom
        found = map(segments.load, segments.tiling.touching(scene._replace(top=top, bottom=top + 1)))
        new = OpenLines.of(chained([its.compress(its["row"] == top) for its in found]), scene.right, voting)
        stitches = OpenLines.together([unfinished, new])
        lines, unfinished = stitches.stitched((stitches.pieces["row"] == top) & (bottom < scene.bottom), voting)
        # Older segments have met all their neighbours.
        unfinished = unfinished._replace(
            pieces=unfinished.pieces.compress(unfinished.pieces["row"] >= top - voting.cell)
        )
        lefts = _boxes(lines, scene.shape)[1]
        for strip in row:
            strips.save(strip, lines.compress((lefts >= strip.left) & (lefts < strip.right)))
    return TileResult()


def _from_strips(strips: Records, voting: Voting, tile: Window) -> _Rising:
    own = strips.tiling.touching(cells_of(tile, voting.cell)._replace(left=tile.left, right=tile.right))
    return _Rising.of(chained([np.zeros(0, LINE), *map(strips.load, own)]), _nothing(voting))


def _nothing(voting: Voting) -> OpenLines:
    return OpenLines.of(np.zeros(0, SEGMENT), 1, voting)
