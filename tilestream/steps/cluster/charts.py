"""The report's charts for `Cluster`."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from tilestream.drawing.colours import css, distinct
from tilestream.drawing.svg import GREY, INK, Axis, Chart
from tilestream.methods.cluster.tree import ClusterNode, lineages
from tilestream.steps.cluster.serialised import FittedBand


def spectrum_chart(listed: list[list[float] | None], fitted: list[FittedBand], clusters: int) -> Iterator[Chart]:
    if spectra := {label: spectrum for label, spectrum in enumerate(listed, 1) if spectrum}:
        names = [band.role or band.name.removeprefix("band ") or str(n) for n, band in enumerate(fitted, 1)]
        labels = {float(n): names[n][:8] for n in range(0, len(names), len(names) // 9 + 1)}
        bands = Axis("band", -0.3, len(names) - 0.7, labels=labels)
        means = Axis("mean of the stored values", min(map(min, spectra.values())), max(map(max, spectra.values())))
        note = f"The first {len(listed)} are shown." if len(listed) < clusters else ""
        chart = Chart("Each cluster's spectrum", bands, means, note)
        for label, spectrum in reversed(spectra.items()):
            chart.line(np.arange(len(names)), spectrum, _colour(label), 1.5)
            for band, mean in enumerate(spectrum if len(names) < 16 else ()):
                chart.dot(band, mean, _colour(label), 2.2)
        yield chart


def tree_chart(tree: list[ClusterNode], labels: np.ndarray, stage: int | None) -> Chart:
    ways = sorted(way for way in lineages(tree) if len(way) - 1 <= (stage or len(tree)))
    inner = {number for way in ways for number in way[:-1]}
    leaves = [way for way in ways if way[-1] not in inner]
    places = {way[-1]: fmean(n for n, leaf in enumerate(leaves) if way[-1] in leaf) for way in ways}
    stages = Axis("stage", max(map(len, ways)) - 0.6, -0.2, whole=True)
    note = "A dark branch splits at a valley of the histogram, and a pale one does not. A dot grows with its pixels."
    chart = Chart("The tree of clusters", Axis("", -0.7, len(leaves) - 0.3, labels={}), stages, note)
    for *above, number in ways[1:]:
        across, down = [places[above[-1]], places[number], places[number]], [len(above) - 1] * 2 + [len(above)]
        chart.line(across, down, INK if tree[number].origin == "valley" else GREY, 1.2)
    for *above, number in leaves:
        radius = 2.5 + 9 * (tree[number].pixels / tree[0].pixels) ** 0.5
        chart.dot(places[number], len(above), _colour(labels[number]), radius)
    return chart


def _colour(label: int) -> str:
    return css(distinct(np.array(label)))
