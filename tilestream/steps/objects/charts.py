"""The report's charts for `Objects`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tilestream.drawing.svg import BLUE, INK, Axis, Chart
from tilestream.methods.levels import Scale


def threshold_chart(curves: Mapping[str, Any], scale: Scale, band: str, thresholds: list[float]) -> Chart:
    """The objects of each polarity at each level: of a global threshold if given, or else of their own."""
    levels = scale.values(np.arange(256))
    if not thresholds:  # Few objects share a level, so eight levels are taken together.
        curves = {key: np.reshape(counts, (-1, 8)).sum(axis=1) for key, counts in curves.items()}
        levels = levels.reshape(-1, 8).mean(axis=1)
    heights = Axis("objects", 0, max(1, *(max(curve) for curve in curves.values())), whole=True)
    title = "Objects at each threshold" if thresholds else "Objects by their own threshold"
    note = "Bright objects are blue, and dark ones grey." if len(curves) > 1 else ""
    chart = Chart(title, Axis(band, levels[0], levels[-1]), heights, note)
    for polarity, curve in curves.items():
        chart.line(levels, curve, BLUE if polarity == "bright" else INK, 1.4)
    for threshold in thresholds:
        chart.rule(threshold)
    return chart


def size_chart(by_size: list[int]) -> Chart:
    occupied = np.flatnonzero(by_size).tolist()
    first, end = max(occupied[0] - 1, 0), occupied[-1] + 2
    areas = Axis(
        "area in pixels", first, end, labels={n: f"{2**n:,}" for n in range(first, end + 1, (end - first) // 8 + 1)}
    )
    chart = Chart("Their sizes", areas, Axis("objects", 0, max(by_size), whole=True))
    return chart.bars(np.arange(first, end + 1), [*by_size, 0][first:end], gap=1.5)
