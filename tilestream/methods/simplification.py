"""Simplifying outlines so that neighbours still share their borders, one batch of them at a time.

Outlines are cut into arcs at the nodes where three or more edges meet. Each arc is simplified by Douglas and Peucker's
method, always from the same end. A shortcut is refused if any other vertex of the original lies on it, or between it
and the arc, which keeps all the results from crossing. So an arc's result depends only on the original outlines near
it, and two batches that share the arc give it the same vertices.
"""

from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import inlined, kernel

REACH = 2.1
"""In tolerances: no vertex further than this from an arc bears on it."""
CLEARANCE = 0.02
"""In tolerances: how far a shortcut stays from other vertices, so that it misses them in another CRS too."""


class Paths(NamedTuple):
    """Lines, or rings whose last point is their first."""

    points: np.ndarray
    offsets: np.ndarray
    """Where each path starts, and where the last ends."""


class _Vertices(NamedTuple):
    """Distinct points, indexed by the square cells of a grid."""

    x: np.ndarray
    y: np.ndarray
    corner: tuple[float, float]
    side: float
    shape: tuple[int, int]
    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> "_Vertices":
        width, height = np.ptp(x), np.ptp(y)
        side = float(max(np.sqrt(width * height / len(x)), max(width, height) / len(x))) or 1.0
        rows, cols = ((y - y.min()) / side).astype(np.int64), ((x - x.min()) / side).astype(np.int64)
        shape = int(rows.max()) + 1, int(cols.max()) + 1
        cells = rows * shape[1] + cols
        starts = np.append(0, np.bincount(cells, minlength=shape[0] * shape[1]).cumsum())
        return cls(x, y, (float(x.min()), float(y.min())), side, shape, starts, np.argsort(cells))


class _Graph(NamedTuple):
    starts: np.ndarray
    neighbours: np.ndarray
    nodes: np.ndarray
    """Which vertices end an arc."""


def simplify_paths(
    paths: Paths, closed: np.ndarray, others: np.ndarray, tolerance: float, precision: float, aspect: float = 1.0
) -> Paths:
    """Simplify some paths, among the (edge, end, x or y) edges of any `others` within `REACH` of them.

    `closed` says which paths are rings. A vertex within `precision` of an edge lies on it. Distances along x count
    `aspect` times.
    """
    points = np.concatenate([paths.points, others.reshape(-1, 2)]) + 0.0
    distinct, ids = np.unique(points.view(np.complex128).ravel(), return_inverse=True)
    vertices = _Vertices.of(distinct.real * aspect, distinct.imag.copy())
    offsets = np.append(paths.offsets, len(paths.points) + 2 * np.arange(1, len(others) + 1))
    ids, offsets = _noded(vertices, ids, offsets, precision)
    graph, offsets = _graph(ids, offsets, len(distinct)), offsets[: len(paths.offsets)]
    graph.nodes[ids[offsets[:-1][~closed]]] = graph.nodes[ids[offsets[1:][~closed] - 1]] = True
    ids, offsets = _simplified(vertices, graph, ids, offsets, closed, float(tolerance))
    return Paths(np.column_stack([distinct.real[ids], distinct.imag[ids]]), offsets)


def _graph(ids: np.ndarray, offsets: np.ndarray, count: int) -> _Graph:
    joined = np.ones(len(ids), bool)
    joined[offsets[1:] - 1] = False
    these, those = ids[joined], ids[1:][joined[:-1]]
    pairs = np.sort(np.concatenate([these * count + those, those * count + these]))
    sources, neighbours = np.divmod(pairs[np.diff(pairs, prepend=-1) != 0], count)
    degrees = np.bincount(sources, minlength=count)
    return _Graph(np.append(0, degrees.cumsum()), neighbours, degrees != 2)


@inlined
def _distance(vertices: _Vertices, point: int, first: int, last: int) -> float:
    """From a point to a segment. It is the same in either direction, to the last bit."""
    x, y, a, b = vertices.x, vertices.y, min(first, last), max(first, last)
    dx, dy, px, py = x[b] - x[a], y[b] - y[a], x[point] - x[a], y[point] - y[a]
    along = 0.0 if a == b else min(max((px * dx + py * dy) / (dx * dx + dy * dy), 0.0), 1.0)
    return np.sqrt((px - along * dx) ** 2 + (py - along * dy) ** 2)


@inlined
def _cells(vertices: _Vertices, first: int, last: int, margin: float) -> tuple[int, int, int, int]:
    """The first and last row, and the first and last column, of the cells near a segment."""
    x, y, (west, south), side, (rows, cols) = vertices.x, vertices.y, vertices.corner, vertices.side, vertices.shape
    return (
        int(max((min(y[first], y[last]) - margin - south) / side, 0.0)),
        int(min((max(y[first], y[last]) + margin - south) / side, rows - 1.0)),
        int(max((min(x[first], x[last]) - margin - west) / side, 0.0)),
        int(min((max(x[first], x[last]) + margin - west) / side, cols - 1.0)),
    )


@kernel
def _noded(
    vertices: _Vertices, ids: np.ndarray, offsets: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """The paths without repeated vertices, and with every vertex that lies on one of their edges."""
    found, ends, starts, width = [ids[0]][:0], np.zeros_like(offsets), vertices.starts, vertices.shape[1]
    for path in range(len(offsets) - 1):
        found.append(ids[offsets[path]])
        for at in range(offsets[path] + 1, offsets[path + 1]):
            first, last, begun = ids[at - 1], ids[at], len(found)
            if first == last:
                continue
            top, bottom, left, right = _cells(vertices, first, last, precision)
            for row in range(top, bottom + 1):
                for member in range(starts[row * width + left], starts[row * width + right + 1]):
                    point = vertices.members[member]
                    if point in (first, last) or _distance(vertices, point, first, last) > precision:
                        continue
                    away, place = _distance(vertices, point, first, first), len(found)
                    if min(away, _distance(vertices, point, last, last)) > precision:
                        while place > begun and _distance(vertices, found[place - 1], first, first) > away:
                            place -= 1
                        found.insert(place, point)
            found.append(last)
        ends[path + 1] = len(found)
    return np.array(found), ends


@kernel
def _simplified(
    vertices: _Vertices, graph: _Graph, ids: np.ndarray, offsets: np.ndarray, closed: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    kept, places = graph.nodes.copy(), np.full(len(graph.nodes), -1)
    found, ends, count, numbered = np.empty(offsets[-1], np.int64), np.zeros_like(offsets), 0, 0
    for number in range(len(closed)):
        path = ids[offsets[number] : offsets[number + 1]]
        path = _from_a_node(path, graph.nodes) if closed[number] else path.copy()
        kept[path[0]], start = True, 0
        for stop in range(1, len(path)):
            if graph.nodes[path[stop]] or stop == len(path) - 1:
                if stop > start + 1 and places[path[start + 1]] < 0:  # A neighbour may have done this arc.
                    arc = path[start : stop + 1]
                    arc = arc[::-1].copy() if (arc[0], arc[1]) > (arc[-1], arc[-2]) else arc.copy()
                    for place in range(1, len(arc) - 1):
                        places[arc[place]] = numbered + place
                    _simplify_arc(vertices, graph, arc, tolerance, places, numbered, kept)
                    numbered += len(arc)
                start = stop
        for point in path:
            if kept[point]:
                found[count] = point
                count += 1
        ends[number + 1] = count
    return found[:count], ends


@inlined
def _from_a_node(ring: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The ring, starting at a node or, if it has none, at its lowest vertex."""
    start, turned = 0, np.empty_like(ring)
    for place in range(len(ring)):
        if nodes[ring[place]] or ring[place] < ring[start]:
            start = place
        if nodes[ring[place]]:
            break
    for place in range(len(ring)):
        turned[place] = ring[(start + place) % max(len(ring) - 1, 1)]
    return turned


@kernel
def _simplify_arc(
    vertices: _Vertices,
    graph: _Graph,
    arc: np.ndarray,
    tolerance: float,
    places: np.ndarray,
    origin: int,
    kept: np.ndarray,
) -> None:
    """Mark the vertices to keep. `places` holds `origin` plus the position of each inner vertex in the arc."""
    # A span comes with the number of times that it must be split in any case, so that no ring collapses.
    spans = [(0, len(arc) - 1, 2 if arc[0] == arc[-1] else 1 if _has_twin(vertices, graph, arc, tolerance) else 0)]
    while spans:
        first, last, forced = spans.pop()
        farthest, distance = first, -1.0
        for place in range(first + 1, last):
            own = _distance(vertices, arc[place], arc[first], arc[last])
            if own > distance:
                farthest, distance = place, own
        if farthest > first and (
            forced > 0
            or distance > tolerance
            or _is_blocked(vertices, arc[first : last + 1], distance, CLEARANCE * tolerance, places, origin + first)
        ):
            kept[arc[farthest]] = True
            spans.append((first, farthest, forced - 1))
            spans.append((farthest, last, forced - 1))


@kernel
def _has_twin(vertices: _Vertices, graph: _Graph, arc: np.ndarray, tolerance: float) -> bool:
    """Whether another arc between the same nodes could become the same straight line."""
    for edge in range(graph.starts[arc[0]], graph.starts[arc[0] + 1]):
        before, point = arc[0], graph.neighbours[edge]
        if point == arc[1]:
            continue
        while not graph.nodes[point] and _distance(vertices, point, arc[0], arc[-1]) <= tolerance:
            onward = graph.neighbours[graph.starts[point]] + graph.neighbours[graph.starts[point] + 1] - before
            before, point = point, onward
        if point == arc[-1]:
            return True
    return False


@kernel
def _is_blocked(
    vertices: _Vertices, span: np.ndarray, distance: float, clearance: float, places: np.ndarray, origin: int
) -> bool:
    """Whether another vertex lies near the shortcut of a span, or between the two."""
    x, y, first, last, width = vertices.x, vertices.y, span[0], span[-1], vertices.shape[1]
    top, bottom, left, right = _cells(vertices, first, last, distance + 2 * clearance)
    for row in range(top, bottom + 1):
        for member in range(vertices.starts[row * width + left], vertices.starts[row * width + right + 1]):
            point = vertices.members[member]
            if point in (first, last) or origin < places[point] < origin + len(span) - 1:
                continue
            away = _distance(vertices, point, first, last)
            if away <= clearance:
                return True
            inside = False
            for place in range(len(span) if away <= distance + clearance else 0):
                a, b = span[place - 1], span[place]
                if (y[a] > y[point]) != (y[b] > y[point]):
                    inside ^= x[point] - x[a] < (y[point] - y[a]) * (x[b] - x[a]) / (y[b] - y[a])
            if inside:
                return True
    return False
