"""Where two regions meet against the straight edge of a third.

With a vertex there too, neighbours have the same vertices along their border, so no transform can open a gap between
them. A GIS calls this a coverage.
"""

import numpy as np

from tilestream.methods.outlines import Outlines


def find_junctions(ids: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The id with the straight edge, and the row and column of the corner, counted from the second pixel's top left."""
    across = (inside[:, 1:] != inside[:, :-1]) | (inside[:, 1:] & (ids[:, 1:] != ids[:, :-1]))
    down = (inside[1:] != inside[:-1]) | (inside[1:] & (ids[1:] != ids[:-1]))
    rows, cols = np.nonzero(across[:-1].view(np.uint8) + across[1:] + down[:, :-1] + down[:, 1:] == 3)
    # The one side that is no border lies between two pixels of the third, and so touches one of these.
    step = across[rows, cols] & down[rows, cols]
    kept = inside[rows + step, cols + step]
    return ids[rows + step, cols + step][kept], rows[kept], cols[kept]


def with_junctions(outlines: Outlines, ids: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> Outlines:
    """With a vertex at each of these corners that lies within an edge of its id."""
    points, (rings, polygons, regions) = outlines.points.astype(np.int64), outlines.offsets
    known = np.isin(ids, outlines.ids)
    whose, corners = np.searchsorted(outlines.ids, ids[known]), np.column_stack([cols, rows])[known]
    owners = np.repeat(np.arange(len(outlines.ids)), np.diff(rings[polygons[regions]]))
    edges = np.delete(np.arange(len(points)), rings[1:] - 1)
    extent = len(outlines.ids), *np.maximum(points.max(axis=0), corners.max(axis=0, initial=0)) + 1
    places, added = [], []
    for along, across in ((0, 1), (1, 0)):
        sizes = extent[0], extent[1 + across], extent[1 + along]
        wanted = np.ravel_multi_index((whose, corners[:, across], corners[:, along]), sizes)
        keys = np.ravel_multi_index((owners, points[:, across], points[:, along]), sizes)
        order, its = np.argsort(wanted), edges[points[edges, across] == points[edges + 1, across]]
        firsts = np.searchsorted(wanted[order], np.minimum(keys[its], keys[its + 1]), "right")
        counts = np.searchsorted(wanted[order], np.maximum(keys[its], keys[its + 1])) - firsts
        edge = np.repeat(np.arange(len(its)), counts)
        turn = np.arange(len(edge)) - (counts.cumsum() - counts)[edge]
        turn = np.where((keys[its] < keys[its + 1])[edge], turn, counts[edge] - 1 - turn)
        places.append(its[edge] + 1)
        added.append(corners[order[firsts[edge] + turn]])
    before = np.concatenate(places)
    rings = rings + np.searchsorted(np.sort(before), rings)
    points = np.insert(outlines.points, before, np.concatenate(added), axis=0)
    return Outlines(outlines.ids, points, (rings, polygons, regions))
