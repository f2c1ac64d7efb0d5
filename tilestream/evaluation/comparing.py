"""Opening a result and a reference on one grid, and choosing how to compare them."""

import os
from functools import partial
from typing import Annotated, Any, Literal, Unpack

import numpy as np
from pydantic import Field

from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running
from tilestream.errors import TilestreamError
from tilestream.evaluation import scores
from tilestream.geo.ruler import Ruler
from tilestream.joining.seams import seam_bytes
from tilestream.options.keywords import EvaluateKeywords
from tilestream.options.measures import Length
from tilestream.options.parameters import CommaSeparated, Parameters
from tilestream.options.signatures import accepts
from tilestream.reading.bands import Band
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, on_grid
from tilestream.reading.vectors.rasterize import VECTOR_SUFFIXES, Rasterized, RasterizeMode
from tilestream.steps import STEPS, step_class
from tilestream.steps.shared.standalone import temporary_engine
from tilestream.storage.completion import read_record
from tilestream.tiling.raster import Block, Raster
from tilestream.writing.cog import STEP_TAG, read_tag
from tilestream.writing.destination import locate
from tilestream.writing.readback import Stored
from tilestream.writing.vectors import WRITER_BYTES

Kind = Literal["classes", "clusters", "objects", "edges"]


class Comparing(Parameters):
    kind: Kind | None = Field(
        default=None, description="How to compare. By default it follows the step that made the result."
    )
    tolerance: Length[float | None] = Field(
        default=None,
        ge=0,
        le=100,
        description="For edges and lines: how far they may be off. By default 2 pixels.",
    )
    iou: float = Field(
        default=0.5, gt=0, le=1, description="For objects: the minimum intersection over union (IoU) of a match."
    )
    positive: Annotated[tuple[int, ...], CommaSeparated] | None = Field(
        default=None, description="The reference's values that mean yes. For a mask, by default all but 0."
    )
    band: int | str | None = Field(default=None, description="The band of a reference raster.")
    nodata: int | float | None = Field(default=None, description="The value of a reference raster's unlabelled pixels.")
    layer: str | None = Field(default=None, description="The layer of a reference vector file.")
    field: str | None = Field(
        default=None, description="The field that holds each feature's class. Ground with no feature is then left out."
    )
    bbox: Annotated[tuple[float, ...], CommaSeparated] | None = Field(
        default=None, description="Compare only WEST,SOUTH,EAST,NORTH, in the result's CRS."
    )


class EvaluateOptions(Comparing, Running):
    pass


@accepts(EvaluateOptions)
def evaluate(result: Any, reference: Any, **options: Unpack[EvaluateKeywords]) -> scores.Scores:
    """Compare a result with a reference raster or vector file, tile by tile, leaving out the nodata of both.

    `result` is OUT.zarr/ARRAY, any raster of labels, or an array. The options are the flags of `tilestream evaluate`.
    """
    chosen = EvaluateOptions(**dict[str, Any](options))
    found, step = _open_result(result)
    found = as_scene(found, Reading(bbox=chosen.bbox))
    chosen = chosen.converted(Ruler(found.grid).pixels)
    usual: Any = step_class(step).compared_as if step and step in STEPS else "classes"
    kind: Kind = chosen.kind or ("edges" if chosen.tolerance is not None else "classes" if usual == "mask" else usual)
    true = _open_reference(reference, found, kind, chosen)
    vector = isinstance(true, Rasterized)
    if chosen.positive or (usual in ("mask", "edges") and not chosen.field):
        true = true.map(partial(_positive, chosen.positive), np.uint8, spare=2)
    tolerance = 2 if chosen.tolerance is None else chosen.tolerance
    demand = Demand(
        [
            scores.near_pass(tolerance)
            if kind == "edges"
            else scores.LABELLING
            if kind == "objects"
            else scores.COMPARING
        ],
        solve_bytes=vector * WRITER_BYTES
        + (kind == "objects") * (120 * scores.MAX_PAIRS + seam_bytes(found.grid.shape, 3)),
        side=1024,
    )
    with temporary_engine([found.raster, true], demand, chosen) as (engine, rasters):
        job = {
            "classes": scores.score_classes,
            "clusters": scores.score_clusters,
            "objects": partial(scores.score_objects, min_iou=chosen.iou, has_ids=vector and not chosen.positive),
            "edges": partial(scores.score_edges, tolerance=tolerance),
        }[kind](*rasters)  # type: ignore[operator]
        return {"kind": kind, **engine.run(job)}


def _open_result(result: Any) -> tuple[Scene, str | None]:
    """The labels, and the kind of step that made them, where that is known."""
    if len(getattr(result, "data_vars", ())) == 1:
        (result,) = result.values()
    if not isinstance(result, str | os.PathLike):
        return _one_band(as_scene(result), None, "result"), getattr(result, "encoding", {}).get("tilestream_step")
    path = os.fspath(result)
    if path.startswith("http") or not any(map(read_record, (locate(path), locate(path).parent))):
        return _one_band(as_scene(path), None, "result"), read_tag(path, STEP_TAG)
    stored, name = Stored.open_part(path)
    array = stored.arrays[name := stored.choose(name)]
    return Scene(name, array.raster, stored.grid, (Band(name),)), array.step


def _open_reference(reference: Any, found: Scene, kind: Kind, chosen: EvaluateOptions) -> Raster:
    if isinstance(reference, str | os.PathLike) and os.fspath(reference).lower().endswith(VECTOR_SUFFIXES):
        if chosen.field and kind in ("objects", "edges"):
            raise TilestreamError(f"--field gives classes, and this result is compared as {kind}.")
        mode: RasterizeMode = "ids" if kind == "objects" else "outlines" if kind == "edges" else "areas"
        return Rasterized(os.fspath(reference), found.grid, mode, chosen.layer, chosen.field, chosen.scratch)
    if chosen.field or chosen.layer:
        raise TilestreamError("--field and --layer are for a vector file, and the reference is a raster.")
    scene = as_scene(reference, Reading(nodata=chosen.nodata))
    if chosen.band is None and len(scene.bands) == 3 and (kind in ("objects", "edges")):
        return on_grid(scene, found.grid).raster.map(_any_colour, np.uint8)
    return on_grid(_one_band(scene, chosen.band, "reference"), found.grid).raster


def _one_band(scene: Scene, band: int | str | None, side: str) -> Scene:
    if band is None and len(scene.bands) > 1:
        advice = "Choose one with --band." if side == "reference" else "Give one."
        raise TilestreamError(f"The {side} {scene.name} has {len(scene.bands)} bands. {advice}")
    return scene.subset([band or 1])


def _positive(values: tuple[int, ...] | None, block: Block) -> Block:
    return block._replace(values=(np.isin(block.values, values) if values else block.values != 0).view(np.uint8))


def _any_colour(block: Block) -> Block:
    return block._replace(values=(block.values != 0).max(axis=0, keepdims=True).view(np.uint8))
