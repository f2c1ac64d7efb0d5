"""The report's charts for `Threshold`."""

from collections.abc import Iterator

import numpy as np

from tilestream.drawing.colours import css, ramp
from tilestream.drawing.svg import Axis, Chart
from tilestream.steps.shared.statistics import Counts


def threshold_charts(histogram: Counts, band: str, thresholds: list[float], sigmas: list[float]) -> Iterator[Chart]:
    classes = len(thresholds) + 1
    colours = [css(colour) for colour in ramp(np.arange(classes) / max(classes - 1, 1))]
    yield histogram.chart(band, thresholds, colours)
    if not sigmas:
        return
    sigmas = sigmas[: max(20, 2 * classes)]
    axes = Axis("classes", 1, len(sigmas), whole=True), Axis("σ", 0, sigmas[0])
    chart = Chart(
        "Error against the number of classes", *axes, "σ is the RMS error with each pixel at its class's mean."
    )
    yield chart.line(np.arange(len(sigmas)) + 1, sigmas).dot(classes, sigmas[classes - 1])
