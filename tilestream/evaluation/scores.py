"""The passes that compare a result with a reference on its grid, and their scores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult, summarise
from tilestream.errors import TilestreamError
from tilestream.methods import agreement
from tilestream.methods.agreement import Pairs, ratio
from tilestream.steps.shared.regions.components import LABEL_BYTES, Components, Labelled, find_components
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

MAX_CLASSES = 1024
MAX_PAIRS = 1_000_000
COMPARING = Pass("comparing", pixel_bytes=90)
LABELLING = Pass("seams", halo=1, pixel_bytes=90 + LABEL_BYTES)

Scores = dict[str, Any]
Reader = Callable[[Window], Block]


def near_pass(tolerance: float) -> Pass:
    return Pass("comparing", halo=int(tolerance), pixel_bytes=16)


def score_classes(found: Raster, true: Raster) -> Job[Scores]:
    pairs = yield from _count_pairs(found.read, true.read, classes=True)
    labels = np.union1d(pairs.true, pairs.found)
    confusion = pairs.table(labels, labels)
    each = {str(label): agreement.class_scores(confusion, place) for place, label in enumerate(labels)}
    means = {key: float(np.mean([one[key] for one in each.values()])) for key in next(iter(each.values()))}
    return {
        "pixels": int(confusion.sum()),
        "accuracy": ratio(confusion.trace(), confusion.sum()),
        **(each["1"] if labels.tolist() == [0, 1] else means),
        "ami": agreement.adjusted_mutual_information(confusion),
        "classes": each,
        "confusion": {"reference": labels.tolist(), "result": labels.tolist(), "counts": confusion.tolist()},
    }


def score_clusters(found: Raster, true: Raster) -> Job[Scores]:
    pairs = yield from _count_pairs(found.read, true.read, classes=True)
    rows, cols = np.unique(pairs.true), np.unique(pairs.found)
    table = pairs.table(rows, cols)
    return {
        "pixels": int(table.sum()),
        "ami": agreement.adjusted_mutual_information(table),
        "purity": ratio(table.max(axis=0).sum(), table.sum()),
        "confusion": {"reference": rows.tolist(), "result": cols.tolist(), "counts": table.tolist()},
    }


def score_objects(found: Raster, true: Raster, min_iou: float, *, has_ids: bool) -> Job[Scores]:
    reader: Reader = true.read
    if not has_ids:
        low, high = yield from summarise(
            Pass("reference"), true, _marks, lambda a, b: (min(a[0], b[0]), max(a[1], b[1]))
        )
        if low >= high:  # With one value it is a mask, whose objects are its connected parts.
            reader = partial(_read_components, true, (yield from find_components(LABELLING, partial(_label, true))))
    pairs = yield from _count_pairs(found.read, reader, classes=False)
    known, seen, matches = agreement.match_objects(pairs, min_iou)
    return {
        "pixels": int(pairs.counts.sum()),
        "reference": known,
        "found": seen,
        "matched": len(matches),
        "missed": known - len(matches),
        "false": seen - len(matches),
        "precision": ratio(len(matches), seen),
        "recall": ratio(len(matches), known),
        "f1": ratio(2 * len(matches), known + seen),
        "iou": ratio(sum(matches), len(matches)),
    }


def score_edges(found: Raster, true: Raster, tolerance: float) -> Job[Scores]:
    outcome = yield near_pass(tolerance).doing(partial(_count_near, found, true, tolerance), np.add)
    pixels, seen, right, known, recalled, far = outcome.summary.tolist()
    if not pixels:
        raise _nothing_shared()
    precision, recall = ratio(right, seen), ratio(recalled, known)
    return {
        "pixels": pixels,
        "tolerance": tolerance,
        "reference": known,
        "found": seen,
        "precision": precision,
        "recall": recall,
        "f1": ratio(2 * precision * recall, precision + recall),
        "type_i": ratio(seen - right, far),
        "type_ii": ratio(known - recalled, known),
    }


def _count_pairs(found: Reader, true: Reader, *, classes: bool) -> Job[Pairs]:
    outcome = yield COMPARING.doing(partial(_tile_pairs, found, true, classes), partial(_merge_pairs, classes))
    if not outcome.summary.counts.size:
        raise _nothing_shared()
    return outcome.summary


def _tile_pairs(found: Reader, true: Reader, classes: bool, tile: Window) -> TileResult:
    blocks = true(tile), found(tile)
    valid = blocks[0].valid & blocks[1].valid
    labels = [block.values[0][valid] for block in blocks]
    for side, values in zip(("reference", "result"), labels, strict=True):
        if values.dtype.kind == "f" and (values % 1).any():
            raise TilestreamError(f"The {side} holds fractions, and labels are whole numbers.")
    return TileResult(summary=_checked(Pairs.of(*labels), classes))


def _merge_pairs(classes: bool, first: Pairs, second: Pairs) -> Pairs:
    return _checked(first.merged(second), classes)


def _checked(pairs: Pairs, classes: bool) -> Pairs:
    if classes and max(len(np.unique(labels)) for labels in pairs[:2]) > MAX_CLASSES:
        raise TilestreamError(f"There are over {MAX_CLASSES} classes. If they are objects' ids, give --kind objects.")
    if len(pairs.counts) > MAX_PAIRS:
        raise TilestreamError(
            f"There are over {MAX_PAIRS:,} objects and overlaps. Compare a part at a time with --bbox."
        )
    return pairs


def _marks(block: Block) -> tuple[float, float]:
    marks = block.values[0][block.valid & (block.values[0] != 0)]
    return (float(marks.min()), float(marks.max())) if marks.size else (np.inf, -np.inf)


def _label(mask: Raster, tile: Window) -> Labelled:
    block = mask.read(tile)
    return Labelled.of(block.values[0] != 0, block.valid, tile)


def _read_components(mask: Raster, components: Components, tile: Window) -> Block:
    regions = components.at(tile)
    ids = regions.paint(regions.measures["first"] + 1, np.zeros(tile.shape, np.int64))
    return mask.read(tile)._replace(values=ids[None])


def _count_near(found: Raster, true: Raster, tolerance: float, tile: Window) -> TileResult:
    blocks = [raster.around(tile, int(tolerance)) for raster in (found, true)]
    valid, core = blocks[0].valid & blocks[1].valid, tile.inside(blocks[0].window)
    seen, known = (valid & (block.values[0] != 0) for block in blocks)
    near_seen, near_known = (agreement.within_reach(marked, tolerance) for marked in (seen, known))
    parts = valid, seen, seen & near_known, known, known & near_seen, valid & ~near_known
    return TileResult(summary=np.array([np.count_nonzero(part[core]) for part in parts]))


def _nothing_shared() -> TilestreamError:
    return TilestreamError("No pixel is valid in both the result and the reference.")
