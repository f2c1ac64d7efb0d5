"""The table of clusters: a row each, with its size, its spectrum and its place in the tree."""

from collections.abc import Sequence

import numpy as np

from tilestream.methods.cluster.scales import BandScales
from tilestream.methods.cluster.tree import ClusterNode, TreeCut, lineages
from tilestream.reading.bands import band_keys
from tilestream.reading.scene import Scene
from tilestream.steps.cluster.labelling import ClusterTotals
from tilestream.writing.vectors import Table

MAX_LISTED_BANDS = 990
"""A GeoPackage's table holds 2,000 columns."""


def cluster_table(
    tree: Sequence[ClusterNode], clusters: TreeCut, totals: ClusterTotals, scene: Scene, scales: BandScales
) -> Table:
    nodes, ways = [tree[number] for number in clusters.nodes], lineages(tree)
    rows = {
        "id": np.arange(1, len(nodes) + 1),
        "pixels": totals.stats.statistics()[0][1:],
        "area": totals.areas(scene.grid)[1:],
        "separability": np.array([node.separability for node in nodes]),
        "detail": np.array([node.detail for node in nodes]),
        "dimension": np.array([node.dimension for node in nodes]),
        "origin": np.array([node.origin for node in nodes], object),
        "stage": np.array([len(ways[number]) - 1 for number in clusters.nodes]),
        "node": np.array(clusters.nodes),
        "parent": np.array([-1 if parent is None else parent for parent in clusters.parents]),
    }
    names = band_keys(scene.bands)[:MAX_LISTED_BANDS]
    for prefix, values in zip(("mean", "std"), totals.spectra(scales), strict=True):
        rows |= {f"{prefix}_{name}": values[:, band].copy() for band, name in enumerate(names)}
    return Table({key: str if key == "origin" else column.dtype for key, column in rows.items()}, lambda: [rows])
