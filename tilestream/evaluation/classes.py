"""Comparing a map of classes or clusters with a reference: one pass counts, and the scores follow from the counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilestream.engine.passes import Job, TileResult
from tilestream.errors import TilestreamError, listing, warn
from tilestream.evaluation.assessment import assess, distinct_names
from tilestream.evaluation.references import UNMAPPED, ClassedFeatures
from tilestream.evaluation.scores import COMPARING, Scores, nothing_shared, whole_pairs
from tilestream.geo.ruler import Ruler
from tilestream.methods import agreement
from tilestream.methods.agreement import Pairs, ratio
from tilestream.methods.areas import effective_units
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

MAX_CLASSES = 1024
FEATURE_BYTES = 400
"""For each of a reference's features: its class, and its pixels by mapped class."""
_NONE = Pairs(*np.empty((3, 0), np.int64))


class ClassCounts(NamedTuple):
    pairs: Pairs
    mapped: Pairs
    """The whole map's area by class, in pixels or, where those differ in area, in `Ruler.area_step`."""
    by_feature: Pairs
    """Features against mapped classes, if the reference has features."""

    def merged(self, other: ClassCounts) -> ClassCounts:
        return ClassCounts(*map(Pairs.merged, self, other)).checked()

    def checked(self) -> ClassCounts:
        if max(len(np.unique(self.pairs.true)), len(self.mapped.found)) > MAX_CLASSES:
            raise TilestreamError(
                f"There are over {MAX_CLASSES} classes. If they are objects' ids, give --kind objects."
            )
        return self


@dataclass(frozen=True)
class ClassComparison:
    found: Raster
    true: Raster | ClassedFeatures
    ruler: Ruler
    names: Mapping[int, str]
    """Of the result's codes and the reference's."""

    def as_classes(self) -> Job[Scores]:
        counts, names = yield from self._count()
        pairs, mapped, by_feature = counts
        labels, every = np.union1d(pairs.true, pairs.found), np.union1d(pairs.true, mapped.found)
        if not set(every.tolist()) <= {0, 1} and not np.isin(pairs.true, mapped.found).any():
            true, found = (
                listing(distinct_names(np.unique(one).tolist(), names)) for one in (pairs.true, mapped.found)
            )
            raise TilestreamError(
                f"The legends share no class: the reference has {true}, and the result {found}. Give both the same "
                "codes with relabel, or compare them with --kind clusters."
            )
        confusion, table = pairs.table(labels, labels), pairs.table(every, every)
        each = {str(label): agreement.class_scores(confusion, place) for place, label in enumerate(labels)}
        means = {key: float(np.mean([one[key] for one in each.values()])) for key in next(iter(each.values()))}
        areas, units = np.zeros(len(every)), table.sum(axis=0)
        step = self.ruler.pixel_areas(0, 0) if self.ruler.uniform else self.ruler.area_step
        areas[np.searchsorted(every, mapped.found)] = mapped.counts * step
        if isinstance(self.true, ClassedFeatures):
            units = effective_units(np.searchsorted(every, by_feature.found), by_feature.counts, len(every))
        shown = dict(zip(every.tolist(), distinct_names(every.tolist(), names), strict=True))
        return {
            "pixels": int(confusion.sum()),
            "accuracy": ratio(confusion.trace(), confusion.sum()),
            "kappa": agreement.kappa(confusion),
            **(each["1"] if labels.tolist() == [0, 1] else means),
            "ami": agreement.adjusted_mutual_information(confusion),
            "classes": each,
            "confusion": _listed(labels, labels, confusion, shown),
            "assessment": assess(
                list(shown), list(shown.values()), table, areas, units, "m2" if self.ruler.grid.crs else "px"
            ),
        }

    def as_clusters(self) -> Job[Scores]:
        (pairs, _, _), names = yield from self._count()
        rows, cols = np.unique(pairs.true), np.unique(pairs.found)
        table = pairs.table(rows, cols)
        return {
            "pixels": int(table.sum()),
            "ami": agreement.adjusted_mutual_information(table),
            "purity": ratio(table.max(axis=0).sum(), table.sum()),
            "confusion": _listed(rows, cols, table, names),
        }

    def _count(self) -> Job[tuple[ClassCounts, dict[int, str]]]:
        """The counts and the names, in which the classes that only the reference names follow all the others."""
        counts: ClassCounts = (yield COMPARING.doing(self._count_tile, ClassCounts.merged)).summary
        if not counts.pairs.counts.size:
            raise nothing_shared()
        if isinstance(self.true, ClassedFeatures):
            given = len(self.true.classes.codes)
            if unused := given - len(np.unique(counts.by_feature.true)):
                warn(
                    f"Left out of {self.true.features.features.name}: {unused:,} of its {given:,} features, which have "
                    "no class or lie on no valid pixel of the result."
                )
        true, names = counts.pairs.true.copy(), dict(self.names)
        unmapped = [code for code in names if code >= UNMAPPED]
        taken = [0, *true.tolist(), *counts.mapped.found.tolist(), *names]
        for new, old in enumerate(sorted(unmapped), max(set(taken) - set(unmapped)) + 1):
            true[counts.pairs.true == old], names[new] = new, names.pop(old)
        return counts._replace(pairs=counts.pairs._replace(true=true)), names

    def _count_tile(self, tile: Window) -> TileResult:
        found, by_feature = self.found.read(tile), _NONE
        if isinstance(self.true, ClassedFeatures):
            at, codes, owners = self.true.observations(tile)
            valid, labels = found.valid.reshape(-1)[at], found.values.reshape(-1)[at]
            pairs, by_feature = (whole_pairs(one[valid], labels[valid]) for one in (codes, owners))
        else:
            true = self.true.read(tile)
            pairs = whole_pairs(*(block.values[0][true.valid & found.valid] for block in (true, found)))
        return TileResult(summary=ClassCounts(pairs, self._mapped(found), by_feature).checked())

    def _mapped(self, found: Block) -> Pairs:
        labels = found.values[0][found.valid]
        mapped = whole_pairs(np.zeros(len(labels), np.uint8), labels)
        if self.ruler.uniform:
            return mapped
        places = np.where(found.valid, np.searchsorted(mapped.found, found.values[0]), len(mapped.found))
        return mapped._replace(counts=self.ruler.steps_by_label(places, found.window, len(mapped.found)))


def _listed(rows: np.ndarray, cols: np.ndarray, table: np.ndarray, names: Mapping[int, str]) -> Scores:
    """`names` are those of the rows."""
    named = distinct_names(rows.tolist(), names)
    return {"reference": rows.tolist(), "result": cols.tolist(), "counts": table.tolist(), "names": named}
