"""The passes that compare objects or edges with a reference on their grid, and their scores."""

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

MAX_PAIRS = 1_000_000
COMPARING = Pass("comparing", pixel_bytes=130)
LABELLING = Pass("seams", halo=1, pixel_bytes=90 + LABEL_BYTES)

Scores = dict[str, Any]
Reader = Callable[[Window], Block]


def near_pass(tolerance: float) -> Pass:
    return Pass("comparing", halo=int(tolerance), pixel_bytes=16)


def score_objects(found: Raster, true: Raster, min_iou: float, *, has_ids: bool) -> Job[Scores]:
    reader: Reader = true.read
    if not has_ids:
        low, high = yield from summarise(
            Pass("reference"), true, _marks, lambda a, b: (min(a[0], b[0]), max(a[1], b[1]))
        )
        if low >= high:  # With one value it is a mask, whose objects are its connected parts.
            reader = partial(_read_components, true, (yield from find_components(LABELLING, partial(_label, true))))
    pairs = yield from _count_overlaps(found.read, reader)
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
        raise nothing_shared()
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


def whole_pairs(true: np.ndarray, found: np.ndarray) -> Pairs:
    for side, values in (("reference", true), ("result", found)):
        if values.dtype.kind == "f" and (values % 1).any():
            raise TilestreamError(f"The {side} holds fractions, and labels are whole numbers.")
    return Pairs.of(true, found)


def _count_overlaps(found: Reader, true: Reader) -> Job[Pairs]:
    outcome = yield COMPARING.doing(partial(_tile_overlaps, found, true), _merge_overlaps)
    if not outcome.summary.counts.size:
        raise nothing_shared()
    return outcome.summary


def _tile_overlaps(found: Reader, true: Reader, tile: Window) -> TileResult:
    blocks = true(tile), found(tile)
    valid = blocks[0].valid & blocks[1].valid
    return TileResult(summary=_checked(whole_pairs(*(block.values[0][valid] for block in blocks))))


def _merge_overlaps(first: Pairs, second: Pairs) -> Pairs:
    return _checked(first.merged(second))


def _checked(pairs: Pairs) -> Pairs:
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


def nothing_shared() -> TilestreamError:
    return TilestreamError("No pixel is valid in both the result and the reference.")
