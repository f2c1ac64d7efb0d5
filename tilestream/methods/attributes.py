"""What is known of each component of a max-tree, added up from child to parent.

All the sums are integers, and are moved to the component's own corner before any float is made of them. So a component
measures the same, bit for bit, wherever the window round it begins.
"""

from __future__ import annotations

import math

import numpy as np

from tilestream.compiled import inlined, kernel
from tilestream.methods.component_tree import Tree

SHAPE = np.dtype(
    [
        *((name, "i4") for name in ("area", "first", "top", "left", "rows", "cols")),
        *((name, "f8") for name in ("perimeter", "hull", "chord", "row", "col", "row_row", "col_col", "row_col")),
        *((name, "f8") for name in ("height", "step")),
        ("cut", "?"),
    ],
    align=True,
)
"""A component's first pixel and box in the relief; its lengths; its centroid, from the box's corner, and second
moments; its mean height; the mean step down across its outline; and whether it touches nodata."""

_SUMS = np.dtype(
    [
        (name, "i8")
        for name in (
            "first",
            "row",
            "col",
            "row_row",
            "col_col",
            "row_col",
            "height",
            "sides",
            "corners",
            "step",
            "cut",
        )
    ]
)
DIRECTIONS = 16
_UNIT = 1024
_ANGLES = np.arange(2 * DIRECTIONS) * np.pi / DIRECTIONS
_DOWN, _ACROSS = (np.rint(_UNIT * part(_ANGLES)).astype(np.int32) for part in (np.sin, np.cos))
NODE_BYTES = SHAPE.itemsize + _SUMS.itemsize + 8 * DIRECTIONS + 4


def measure(tree: Tree, relief: np.ndarray) -> np.ndarray:
    """The `SHAPE` of each node."""
    count = len(tree.nodes)
    sums, reach = np.zeros(count, _SUMS), np.full((count, 2 * DIRECTIONS), np.iinfo(np.int32).min, np.int32)
    sums["first"] = relief.size
    _accumulate(tree.order, tree.nodes, relief.reshape(-1), relief.shape[1], sums, reach)
    shapes = np.empty(count, SHAPE)
    _describe(tree.nodes, sums, reach, shapes)
    return shapes


@kernel
def _accumulate(
    order: np.ndarray, nodes: np.ndarray, relief: np.ndarray, width: int, sums: np.ndarray, reach: np.ndarray
) -> None:
    """Each pixel is added once, to the least node that holds it: those of a node lie between its children's runs."""
    done = np.empty(len(nodes), np.int32)
    for index in range(len(nodes)):
        done[index] = nodes[index]["start"]
    for index in range(len(nodes)):
        start, parent = nodes[index]["start"], nodes[index]["parent"]
        end = start + nodes[index]["area"]
        for owner, stop in ((np.int64(index), np.int64(end)), (np.int64(parent), np.int64(start))):
            if owner >= 0:
                _add_pixels(order, done[owner], stop, relief, width, sums[owner], reach, np.uint64(owner))
        if parent >= 0:
            done[parent] = end
            _add_child(sums[parent], sums[index])
            for way in range(2 * DIRECTIONS):
                reach[np.uint64(parent), way] = max(reach[np.uint64(parent), way], reach[index, way])


@inlined
def _add_pixels(
    order: np.ndarray, start: int, end: int, relief: np.ndarray, width: int, sums: np.void, reach: np.ndarray, at: int
) -> None:
    for place in range(start, end):
        pixel = order[np.uint64(place)]
        down = pixel // np.uint32(width)
        row, col = np.int64(down), np.int64(pixel - down * np.uint32(width))
        sums["first"] = min(sums["first"], pixel)
        sums["row"] += row
        sums["col"] += col
        sums["row_row"] += row * row
        sums["col_col"] += col * col
        sums["row_col"] += row * col
        _add_neighbourhood(relief, np.int64(pixel), width, sums)
        for way in range(2 * DIRECTIONS):
            reach[at, way] = max(reach[at, way], np.int32(row * _DOWN[way] + col * _ACROSS[way]))


@inlined
def _add_neighbourhood(relief: np.ndarray, pixel: int, width: int, sums: np.void) -> None:
    """Count the links that a pixel completes, as if pixels came by falling height and then in raster order."""
    own, north, south = _at(relief, pixel), _at(relief, pixel - width), _at(relief, pixel + width)
    west, east = _at(relief, pixel - 1), _at(relief, pixel + 1)
    n, w, e, s = int(north >= own), int(west >= own), int(east > own), int(south > own)
    nw, ne = int(_at(relief, pixel - width - 1) >= own), int(_at(relief, pixel - width + 1) >= own)
    sw, se = int(_at(relief, pixel + width - 1) > own), int(_at(relief, pixel + width + 1) > own)
    sums["height"] += own
    sums["sides"] += n + w + e + s
    # The third and the fourth pixel of a 2 x 2 square each join one of its diagonals.
    sums["corners"] += ((n + w + nw) >> 1) + ((n + e + ne) >> 1) + ((s + w + sw) >> 1) + ((s + e + se) >> 1)
    # Steps between two pixels of a component cancel, which leaves those across its outline.
    known = int(north > 0) + int(west > 0) + int(east > 0) + int(south > 0)
    sums["step"] += known * own - north - west - east - south
    sums["cut"] += 4 - known


@inlined
def _at(relief: np.ndarray, pixel: int) -> np.int64:
    return np.int64(relief[np.uint64(pixel)])


@inlined
def _add_child(sums: np.void, child: np.void) -> None:
    sums["first"] = min(sums["first"], child["first"])
    sums["row"] += child["row"]
    sums["col"] += child["col"]
    sums["row_row"] += child["row_row"]
    sums["col_col"] += child["col_col"]
    sums["row_col"] += child["row_col"]
    sums["height"] += child["height"]
    sums["sides"] += child["sides"]
    sums["corners"] += child["corners"]
    sums["step"] += child["step"]
    sums["cut"] += child["cut"]


@kernel
def _describe(nodes: np.ndarray, sums: np.ndarray, reach: np.ndarray, shapes: np.ndarray) -> None:
    for index in range(len(nodes)):
        shape, own, area = shapes[index], sums[index], np.int64(nodes[index]["area"])
        shape["area"], shape["first"], shape["cut"] = area, own["first"], own["cut"] > 0
        shape["top"], shape["left"] = -reach[index, 3 * DIRECTIONS // 2] // _UNIT, -reach[index, DIRECTIONS] // _UNIT
        shape["rows"] = reach[index, DIRECTIONS // 2] // _UNIT - shape["top"] + 1
        shape["cols"] = reach[index, 0] // _UNIT - shape["left"] + 1
        shape["chord"], shape["hull"], shape["perimeter"] = _lengths(own, area, reach, index)
        shape["height"] = own["height"] / area
        shape["step"] = own["step"] / max(4 * area - 2 * own["sides"] - own["cut"], 1)
        _set_moments(shape, own, area)


@inlined
def _lengths(sums: np.void, area: int, reach: np.ndarray, at: int) -> tuple[float, float, float]:
    """The longest chord, the length round the convex hull, and the perimeter.

    By Crofton's formula the perimeter is π times the mean, over directions, of the lines that enter the shape.

    The links give that for 4 directions, which makes an upright square 5% too short. The widths give it for the convex
    hull in 16 as well as in those 4, and the difference corrects it.
    """
    widest, in_all, in_four = 0, 0, 0
    for way in range(DIRECTIONS):
        width = reach[at, way] + reach[at, way + DIRECTIONS]
        widest, in_all, in_four = max(widest, width), in_all + width, in_four + width * (way % (DIRECTIONS // 4) == 0)
    entries = (2 * area - sums["sides"] + (2 * area - sums["corners"]) / math.sqrt(2)) / 4
    mean_width = in_all / DIRECTIONS / _UNIT
    return widest / _UNIT + 1, math.pi * (mean_width + 1), math.pi * (entries + mean_width - in_four / 4 / _UNIT)


@inlined
def _set_moments(shape: np.void, sums: np.void, area: int) -> None:
    top, left = np.int64(shape["top"]), np.int64(shape["left"])
    rows, cols = sums["row"] - area * top, sums["col"] - area * left
    shape["row"], shape["col"] = rows / area, cols / area
    # A pixel is a unit square, whose own variance is 1/12.
    shape["row_row"] = (sums["row_row"] - top * (sums["row"] + rows)) / area - shape["row"] ** 2 + 1 / 12
    shape["col_col"] = (sums["col_col"] - left * (sums["col"] + cols)) / area - shape["col"] ** 2 + 1 / 12
    shape["row_col"] = (sums["row_col"] - top * sums["col"] - left * rows) / area - shape["row"] * shape["col"]
