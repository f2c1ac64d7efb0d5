"""Unsupervised classification: land-cover clusters from PCA and the multispectral histogram of all pixels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tilestream.drawing.colours import Style
from tilestream.drawing.svg import Chart
from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.errors import TilestreamError, warn
from tilestream.methods.cluster.counting import CELLS_BYTES, TABLE_BYTES, Lookup
from tilestream.methods.cluster.hierarchy import GROWTH_BYTES, ClusterTree, Form, SplitRules
from tilestream.methods.cluster.neighbours import MAX_COMPARED, joins
from tilestream.methods.cluster.pca import FINEST_DETAIL, projection_of
from tilestream.methods.cluster.scales import LEVELS, OCTAVES, BandScales
from tilestream.methods.cluster.tree import MAX_CLUSTERS, ClusterNode, TreeCut, cut, lineages
from tilestream.methods.majority import MAX_RADIUS
from tilestream.options.measures import Length
from tilestream.reading.scene import Scene
from tilestream.steps.cluster.bands import surface_bands
from tilestream.steps.cluster.charts import spectrum_chart, tree_chart
from tilestream.steps.cluster.labelling import (
    DIVIDED,
    NEIGHBOURS,
    SPECTRA,
    CachedLabels,
    Labeller,
    SpectralLabeller,
    labelling_pass,
)
from tilestream.steps.cluster.pixels import (
    CELLS,
    COVARIANCE,
    FINER_CELLS,
    RANGE,
    count_cells,
    on_levels,
    scene_moments,
    scene_scales,
)
from tilestream.steps.cluster.serialised import MAX_AXES, PackedCellMap, Space
from tilestream.steps.cluster.table import cluster_table
from tilestream.steps.shared.base import Model, Step, StepResult
from tilestream.tiling.raster import Raster

MAX_SPECTRA = 18
"""As many as a chart can tell apart by colour. The table has them all."""


class Cluster(Step):
    """Find a scene's spectral clusters, numbered from 1, largest first. It needs no cluster count, seed or sample."""

    compared_as: ClassVar = "clusters"

    form: Form = Field(
        default="full",
        description="valleys is the paper's hierarchy, which leaves poorly separated classes unassigned. full keeps "
        "them, and also splits classes with no histogram valley between them. flat finds the peaks once, with no tree.",
    )
    separability: float = Field(
        default=0.15,
        gt=0,
        le=1,
        description="A cluster is separate if its border is below this share of its peak. Higher gives more clusters.",
    )
    gain: float = Field(
        default=0.015,
        ge=0.0001,
        description="For full: the gain in log-likelihood, in nats per scene pixel, of two Gaussians over one "
        "that is needed to split a cluster. Lower values give more clusters.",
    )
    min_share: float = Field(
        default=0.0002, ge=1e-7, le=0.5, description="The minimum share of the valid pixels in a cluster."
    )
    detail: int | None = Field(
        default=None,
        ge=4,
        le=FINEST_DETAIL,
        description="Histogram cells across six standard deviations of a region's first axis. By default the best.",
    )
    dimensions: int = Field(default=4, ge=1, le=MAX_AXES, description="The maximum number of PCA components.")
    axes: Literal["scene", "cluster"] = Field(
        default="scene", description="Use the PCA of the whole scene, or compute it again inside each cluster."
    )
    standardise: bool = Field(
        default=False, description="Divide each band by its standard deviation, for bands in different units."
    )
    refine: bool = Field(
        default=False, description="Refine the clusters' borders by fitting a Gaussian mixture model to them all."
    )
    keep: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Merge spatially mixed clusters while this share of the mutual information between neighbouring "
        "pixels remains. Higher values give more clusters. It can be changed in a saved model that was fitted with it.",
    )
    smooth: Length[int] = Field(
        default=0, ge=0, le=MAX_RADIUS, description="The radius of a majority filter on the clusters."
    )
    stage: int | None = Field(
        default=None, ge=1, description="Cut the tree after this many splits. It can be changed in a saved model."
    )
    max_clusters: int | None = Field(
        default=None, ge=1, description="Merge similar clusters until this many remain. Adjustable in a saved model."
    )

    def array_names(self) -> tuple[str, ...]:
        return ("clusters",)

    def table_names(self) -> tuple[str, ...]:
        return ("clusters",)

    def select(self, scene: Scene) -> Scene:
        if self.band is not None:
            return scene.single(self.band)
        return scene.subset(self.bands) if self.bands else surface_bands(scene.subset())

    def demand(self, scene: Scene) -> Demand:
        bands = scene.raster.count
        survey = [] if BandScales.of_type(scene.raster.dtype, bands) else [RANGE]
        moments, stats = 16 * (bands + 1) ** 2 + bands * LEVELS // 8, 32 * (bands + 1) * MAX_CLUSTERS
        summary = max(24 * OCTAVES * bands, moments, CELLS_BYTES, stats)
        neighbours = [SPECTRA, NEIGHBOURS] if self.keep else []
        # Every pass holds the levels, and a copy of the valid ones with their indices.
        pixel_bytes = 2 * bands * (1 if scene.raster.dtype in (np.uint8, np.uint16) else 2) + 10
        return Demand(
            [*survey, COVARIANCE, CELLS, FINER_CELLS, *neighbours, labelling_pass(self.smooth)],
            solve_bytes=GROWTH_BYTES + 2 * TABLE_BYTES + 200 * bands**2,
            advice="choose fewer --bands" if bands > 20 else "",
        ).plus(pixel_bytes, 5 * TABLE_BYTES + 4 * summary, summary)

    def learn(self, scene: Scene) -> Job[ClusterModel]:
        model, *_ = yield from self._learn(scene)
        return model

    def perform(self, scene: Scene) -> Job[StepResult]:
        model, levels, cached = yield from self._learn(scene)
        return (yield from model.predict_from(scene, levels, cached))

    def _learn(self, scene: Scene) -> Job[tuple[ClusterModel, Raster, CachedLabels | None]]:
        scales = yield from scene_scales(scene)
        moments, levels = yield from scene_moments(scene, scales)
        mean, covariance = moments.mean_and_covariance()
        deviations = np.sqrt(covariance.diagonal())
        units = 1 / np.where(deviations > 0, deviations, 1) if self.standardise else scales.steps
        projection = projection_of(mean, covariance, units, moments.spacings(), self.dimensions)
        cells = (yield from count_cells(CELLS, levels, projection)).in_order()
        rules = SplitRules(self.form, self.separability, self.gain, self.min_share, self.detail, self.axes == "cluster")
        growth = ClusterTree(cells, rules)
        if unresolved := growth.unresolved():
            growth.refine((yield from count_cells(FINER_CELLS, levels, projection, unresolved)))
        if self.keep and self.form == "full":
            growth.halve()
        if self.refine:
            growth.mix()
        tree, charts = growth.tree()
        space = Space.of(scene.bands, scales, projection)
        model = ClusterModel(step=self, space=space, tree=tree, charts=list(map(PackedCellMap.of, charts)))
        model, cached = (yield from model.among_neighbours(levels)) if self.keep else (model, None)
        if len(cut(tree, None, None, False, model._joined()).nodes) == 1:
            warn(f"{scene.name} shows no separate covers, so there is one cluster.")
        return model, levels, cached


class ClusterModel(Model):
    adjustable: ClassVar[frozenset[str]] = Model.adjustable | {"stage", "max_clusters", "keep", "smooth"}
    later: ClassVar = frozenset({"refine", "keep", "smooth", "joins"})

    step: Cluster
    space: Space
    tree: list[ClusterNode] = Field(min_length=1, max_length=2 * MAX_CLUSTERS)
    charts: list[PackedCellMap] = Field(min_length=1, max_length=2)
    joins: list[tuple[int, int, float]] | None = Field(default=None, max_length=MAX_CLUSTERS)
    """If fitted with `keep`: each merge of two leaves in order, with the share of mutual information that remains."""
    spectra: list[list[float] | None] = Field(default_factory=list)
    """Set by `predict`: the mean in each band of the first clusters, or None for one that the scene lacks."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for number, node in enumerate(self.tree):
            placed = node.parent in range(number) if number else node.parent is None
            if not placed or node.pixels < 1 or len(node.centre) != len(self.space.offsets):
                raise ValueError(f"node {number} of the tree does not fit the others")
        if any(chart.unpacked().nodes.max() >= len(self.tree) for chart in self.charts):
            raise ValueError("a cell belongs to a node that the tree lacks")
        return self

    def cut(self, stage: int | None = None, max_clusters: int | None = None) -> ClusterModel:
        """The same tree, cut after `stage` splits or to at most `max_clusters` clusters. With neither, it is uncut."""
        parameters: dict[str, Any] = self.step.given() | {"stage": stage, "max_clusters": max_clusters}
        return self.model_copy(update={"step": type(self.step)(**parameters), "spectra": []})

    @property
    def clusters(self) -> TreeCut:
        """Which nodes of the tree make which cluster."""
        step = self.step
        joined = [] if step.stage else self._joined()
        return cut(self.tree, step.stage, step.max_clusters, step.form == "valleys", joined)

    def _joined(self) -> list[tuple[int, int]]:
        return [(kept, gone) for kept, gone, left in self.joins or () if self.step.keep and left >= self.step.keep]

    def select(self, scene: Scene) -> Scene:
        if self.step.keep and self.joins is None:
            raise TilestreamError("The model was fitted without --keep, and knows no neighbours. Fit again with it.")
        chosen = self.step.select(scene)
        if len(chosen.bands) < len(self.space.bands) and self.step.band is None:
            chosen = scene.subset(self.step.bands)  # It may have been fitted on the atmospheric bands too.
        if len(chosen.bands) < len(self.space.bands) == len(scene.bands) and not (self.step.band or self.step.bands):
            chosen = scene.subset(range(1, len(scene.bands) + 1))  # And on a stack's quality bands.
        self.space.check(chosen := self.as_fitted(chosen))
        return chosen

    def style(self, array: str) -> Style:
        return Style(names=["unassigned", *(f"cluster {label}" for label in range(1, len(self.tree) + 1))])

    def figures(self, summary: Mapping[str, Any]) -> Iterator[Chart]:
        yield from spectrum_chart(self.spectra, self.space.bands, summary["clusters"])
        yield tree_chart(self.tree, self.clusters.labels, self.step.stage)

    def predict(self, scene: Scene) -> Job[StepResult]:
        return self.predict_from(scene, on_levels(scene.raster, self.space.scales))

    def among_neighbours(self, levels: Raster) -> Job[tuple[ClusterModel, CachedLabels | None]]:
        """The model with its `joins`, and the labels from which they were found."""
        leaves = cut(self.tree, None, MAX_COMPARED, self.step.form == "valleys")
        labels, pairs = yield from self._finder(levels, leaves).cache_labels()
        nodes = leaves.nodes
        # If there were too many leaves to compare, some have already been merged by their spectra.
        found = [(nodes[one - 1], n, 1.0) for n, one in enumerate(leaves.labels.tolist()) if one and n not in nodes]
        found += [(nodes[kept], nodes[gone], round(left, 6)) for kept, gone, left in joins(pairs)]
        model = self.model_copy(update={"joins": found})
        if self.step.stage:
            return model, None
        joined = np.full(int(labels.layer.nodata) + 1, labels.layer.nodata, labels.dtype)
        joined[leaves.labels] = model.clusters.labels
        return model, CachedLabels(labels, joined)

    def _finder(self, levels: Raster, clusters: TreeCut) -> SpectralLabeller:
        labels, charts = clusters.labels.copy(), [packed.unpacked() for packed in self.charts]
        if len(charts) > 1:
            labels[[node.parent for node in self.tree if node.parent is not None]] = DIVIDED
        projection = self.space.projection
        lookups = [Lookup.of(projection.axes, one.doublings, one.keys, labels[one.nodes]) for one in charts]
        return SpectralLabeller(levels, projection, lookups, len(clusters.nodes))

    def predict_from(self, scene: Scene, levels: Raster, cached: CachedLabels | None = None) -> Job[StepResult]:
        clusters = self.clusters
        labeller = Labeller(self._finder(levels, clusters), cached, self.step.smooth, scene.grid)
        totals = yield from labeller.publish(scene)
        pixels = totals.stats.statistics()[0].tolist()
        if totals.unknown > 0.9 * sum(pixels):
            warn(f"Most of {scene.name} is unlike anything that the model saw. Check its units, or fit it anew.")
        summary: dict[str, Any] = {
            "clusters": len(clusters.nodes),
            "pixels": pixels[1:],
            "unassigned": pixels[0],
            "stages": max(map(len, lineages(self.tree))) - 1,
            "bands": len(self.space.bands),
            "axes": self.space.projection.axes,
            "cells": sum(chart.unpacked().keys.size for chart in self.charts),
            "pixels_in_new_cells": totals.unknown,
        }
        means = totals.spectra(self.space.scales)[0][:MAX_SPECTRA]
        spectra = [mean.tolist() if count else None for mean, count in zip(means, pixels[1:], strict=False)]
        table = cluster_table(self.tree, clusters, totals, scene, self.space.scales)
        return StepResult(self.model_copy(update={"spectra": spectra}), summary, {"clusters": table})
