"""The attributes of each component of a max-tree, accumulated from child to parent.

All the sums are integers, and are moved to the component's own corner before any float is made of them. So a component
measures the same, bit for bit, wherever the window around it begins.
"""

import math

import numpy as np

from tilestream.kernels.compiling import inlined, kernel, wide
from tilestream.methods.objects.component_tree import MaxTree

_MOMENTS = ("row", "col", "row_row", "col_col", "row_col")
SHAPE = np.dtype(
    [
        *((name, "i4") for name in ("area", "first", "top", "left", "rows", "cols")),
        *((name, "f8") for name in ("perimeter", "hull", "chord", *_MOMENTS, "height", "step")),
        ("cut", "?"),
    ],
    align=True,
)
"""A component's first pixel and box in the relief; its lengths; its centroid, from the box's corner, and second
moments; its mean height; the mean step down across its outline; and whether it touches nodata."""

_SUMS = np.dtype([(name, "i8") for name in ("first", *_MOMENTS, "height", "sides", "corners", "step", "cut")])
DIRECTIONS = 16
_UNIT = 1024
_ANGLES = np.arange(2 * DIRECTIONS) * np.pi / DIRECTIONS
_DOWN, _ACROSS = (np.rint(_UNIT * part(_ANGLES)).astype(np.int32) for part in (np.sin, np.cos))
_NOWHERE = np.iinfo(np.int32).min


def measure(tree: MaxTree, relief: np.ndarray) -> np.ndarray:
    """The `SHAPE` of each node."""
    depths = _depths(tree.nodes)
    rows = int(depths.max(initial=0)) + 1
    sums, reach = np.zeros(rows + 1, _SUMS), np.full((rows, 2 * DIRECTIONS), _NOWHERE, np.int32)
    sums["first"] = relief.size
    shapes = np.empty(len(tree.nodes), SHAPE)
    _measure(tree, depths, tree.nodes["start"].copy(), relief.reshape(-1), relief.shape[1], sums, reach, shapes)
    return shapes


@kernel
def _depths(nodes: np.ndarray) -> np.ndarray:
    """From 1 for a root."""
    depths = np.ones(len(nodes), np.int32)
    for index in range(len(nodes) - 1, -1, -1):
        if nodes[index]["parent"] >= 0:
            depths[index] += depths[nodes[index]["parent"]]
    return depths


@kernel
def _measure(
    tree: MaxTree,
    depths: np.ndarray,
    done: np.ndarray,
    relief: np.ndarray,
    width: int,
    sums: np.ndarray,
    reach: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """Add each pixel to the smallest node that holds it, whose own pixels lie between its children's runs.

    The unfinished nodes are nested, so one row of `sums` and of `reach` for each depth serves them all.
    """
    order, nodes = tree
    for index in range(len(nodes)):
        node, shape = nodes[index], shapes[index]
        start, end, parent = node["start"], np.int32(node["start"] + node["area"]), node["parent"]
        own, below = np.uint64(depths[index]), np.uint64(depths[index] - 1)
        for at, first, stop in ((own, done[index], end), (below, done[parent] if parent >= 0 else start, start)):
            for place in range(first, stop):
                _add_pixel(wide(order[np.uint64(place)]), relief, width, sums[at], reach, at)
        _describe(shape, wide(node["area"]), sums[own], reach, own)
        if parent >= 0:
            done[parent] = end
        _hand_down(sums[own], sums[below])
        sums[own] = sums[len(reach)]  # The spare row, which stays blank.
        # Given a constant for its bound, the compiler would unroll a loop over `reach` instead of vectorising it.
        for way in range(reach.shape[1]):
            reach[below, way], reach[own, way] = max(reach[below, way], reach[own, way]), _NOWHERE


@inlined
def _add_pixel(pixel: int, relief: np.ndarray, width: int, sums: np.void, reach: np.ndarray, at: np.uint64) -> None:
    row = wide(np.uint32(pixel) // np.uint32(width))
    col = pixel - row * width
    _add_position(sums, pixel, row, col)
    _add_neighbourhood(relief, pixel, width, sums)
    for way in range(reach.shape[1]):
        along = np.int32(np.int32(row) * _DOWN[way]) + np.int32(np.int32(col) * _ACROSS[way])
        reach[at, way] = max(reach[at, way], np.int32(along))


@kernel
def _add_position(sums: np.void, pixel: int, row: int, col: int) -> None:
    sums["first"] = min(sums["first"], pixel)
    sums["row"] += row
    sums["col"] += col
    sums["row_row"] += row * row
    sums["col_col"] += col * col
    sums["row_col"] += row * col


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
def _at(relief: np.ndarray, pixel: int) -> int:
    return wide(relief[np.uint64(pixel)])


@kernel
def _hand_down(child: np.void, parent: np.void) -> None:
    """Add a finished node's sums to its parent. A root's go to the row of depth 0, which nothing reads."""
    parent["first"] = min(parent["first"], child["first"])
    parent["row"] += child["row"]
    parent["col"] += child["col"]
    parent["row_row"] += child["row_row"]
    parent["col_col"] += child["col_col"]
    parent["row_col"] += child["row_col"]
    parent["height"] += child["height"]
    parent["sides"] += child["sides"]
    parent["corners"] += child["corners"]
    parent["step"] += child["step"]
    parent["cut"] += child["cut"]


@inlined
def _describe(shape: np.void, area: int, sums: np.void, reach: np.ndarray, at: np.uint64) -> None:
    shape["area"], shape["first"], shape["cut"] = area, sums["first"], sums["cut"] > 0
    shape["top"], shape["left"] = -reach[at, 3 * DIRECTIONS // 2] // _UNIT, -reach[at, DIRECTIONS] // _UNIT
    shape["rows"] = reach[at, DIRECTIONS // 2] // _UNIT - shape["top"] + 1
    shape["cols"] = reach[at, 0] // _UNIT - shape["left"] + 1
    shape["chord"], shape["hull"], shape["perimeter"] = _lengths(sums, area, reach, at)
    shape["height"] = sums["height"] / area
    shape["step"] = sums["step"] / max(4 * area - 2 * sums["sides"] - sums["cut"], 1)
    _set_moments(shape, sums, area)


@inlined
def _lengths(sums: np.void, area: int, reach: np.ndarray, at: np.uint64) -> tuple[float, float, float]:
    """The longest chord, the length of the convex hull, and the perimeter.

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


@kernel
def _set_moments(shape: np.void, sums: np.void, area: int) -> None:
    top, left = wide(shape["top"]), wide(shape["left"])
    rows, cols = sums["row"] - area * top, sums["col"] - area * left
    shape["row"], shape["col"] = rows / area, cols / area
    # A pixel is a unit square, whose own variance is 1/12.
    shape["row_row"] = (sums["row_row"] - top * (sums["row"] + rows)) / area - shape["row"] ** 2 + 1 / 12
    shape["col_col"] = (sums["col_col"] - left * (sums["col"] + cols)) / area - shape["col"] ** 2 + 1 / 12
    shape["row_col"] = (sums["row_col"] - top * sums["col"] - left * rows) / area - shape["row"] * shape["col"]
