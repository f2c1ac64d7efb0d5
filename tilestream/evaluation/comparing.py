"""Opening a result and a reference on one grid, and choosing how to compare them."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Unpack

import numpy as np
from pydantic import Field

from tilestream.engine.passes import Job
from tilestream.engine.plan import Demand
from tilestream.engine.resources import Running
from tilestream.errors import TilestreamError
from tilestream.evaluation import scores
from tilestream.evaluation.assessment import assessment_rows
from tilestream.evaluation.classes import FEATURE_BYTES, ClassComparison
from tilestream.evaluation.references import ClassedFeatures, matched_by_name, require_shared_names
from tilestream.geo.grid import Grid
from tilestream.geo.ruler import Ruler
from tilestream.joining.seams import seam_bytes
from tilestream.options.keywords import EvaluateKeywords
from tilestream.options.measures import Length
from tilestream.options.parameters import CommaSeparated, Location, Paired, Parameters
from tilestream.options.signatures import accepts
from tilestream.reading.bands import Band
from tilestream.reading.legend import Legend
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, on_grid
from tilestream.reading.vectors.features import Features, VectorLayer
from tilestream.reading.vectors.masks import open_zones, split_layer
from tilestream.reading.vectors.rasterize import VECTOR_SUFFIXES, Rasterized, RasterizeMode
from tilestream.report.previews import style_of
from tilestream.steps import STEPS, step_class
from tilestream.steps.shared.classes import ClassName, chosen_legend
from tilestream.steps.shared.layers import ENTRY, as_stored
from tilestream.steps.shared.standalone import temporary_engine
from tilestream.storage.completion import read_record
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Block, Raster
from tilestream.writing.cog import STEP_TAG, read_tag
from tilestream.writing.destination import locate
from tilestream.writing.readback import Stored
from tilestream.writing.spreadsheet import rows_as_csv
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
    reference_crs: str | None = Field(default=None, description="The CRS of reference features, in place of their own.")
    field: str | None = Field(
        default=None,
        description="The field that holds each feature's class, as text or a code. Ground with no feature is then "
        "left out.",
    )
    names: Annotated[dict[int, ClassName], Paired] = Field(
        default={}, description="Names for the result's codes, such as 1=forest,2=water, in place of its own."
    )
    bbox: Annotated[tuple[float, ...], CommaSeparated] | None = Field(
        default=None, description="Compare only WEST,SOUTH,EAST,NORTH, in the result's CRS."
    )
    csv: Location | None = Field(default=None, description="For classes: also write the assessment to this CSV file.")
    overwrite: bool = Field(default=False, description="Replace that file if it exists.")


class EvaluateOptions(Comparing, Running):
    pass


@accepts(EvaluateOptions)
def evaluate(result: Any, reference: Any, **options: Unpack[EvaluateKeywords]) -> scores.Scores:
    """Compare a result with a reference raster or vector file, tile by tile, leaving out the nodata of both.

    `result` is OUT.zarr/ARRAY, any raster of labels, or an array. The options are the flags of `tilestream evaluate`.
    """
    chosen = EvaluateOptions(**dict[str, Any](options))
    sheet = _sheet(chosen, reference)
    found, step = _open_result(result)
    known = (found.legend.names if found.legend else {}) | chosen.names
    found = as_scene(found, Reading(bbox=chosen.bbox))
    chosen = chosen.converted(Ruler(found.grid).pixels)
    usual: Any = step_class(step).compared_as if step and step in STEPS else "classes"
    kind: Kind = chosen.kind or ("edges" if chosen.tolerance is not None else "classes" if usual == "mask" else usual)
    if sheet and kind != "classes":
        raise TilestreamError(f"--csv writes an assessment of classes, and this result is compared as {kind}.")
    binary = bool(chosen.positive or usual in ("mask", "edges"))
    true: Raster | ClassedFeatures
    if chosen.field:
        true = _classed_features(reference, found, kind, chosen.field, known, chosen)
        names = true.classes.names
    else:
        true, names = _reference_raster(reference, found, kind, known, binary, chosen)
    if kind == "classes":
        require_shared_names(names, known)
        names = names | known
    if kind in ("classes", "clusters"):
        outcome = _compare_classes(found, true, names, kind, chosen)
    else:
        assert isinstance(true, Raster)
        outcome = _compare_shapes(found, true, _is_vector(reference), kind, chosen)
    if sheet:
        sheet.parent.put(sheet.name, rows_as_csv(assessment_rows(outcome)))
        sheet.flush()
    return {"kind": kind, **outcome}


def _compare_classes(
    found: Scene, true: Raster | ClassedFeatures, names: Mapping[int, str], kind: Kind, chosen: EvaluateOptions
) -> scores.Scores:
    features = len(true.classes.codes) if isinstance(true, ClassedFeatures) else 0
    demand = Demand([scores.COMPARING], solve_bytes=WRITER_BYTES + features * FEATURE_BYTES, side=1024)
    rasters = [found.raster, true] if isinstance(true, Raster) else [found.raster]
    with temporary_engine(rasters, demand, chosen) as (engine, cached):
        comparison = ClassComparison(cached[0], true if features else cached[1], Ruler(found.grid), names)
        return engine.run(comparison.as_classes() if kind == "classes" else comparison.as_clusters())


def _compare_shapes(found: Scene, true: Raster, vector: bool, kind: Kind, chosen: EvaluateOptions) -> scores.Scores:
    job: Callable[..., Job[scores.Scores]]
    if kind == "edges":
        tolerance = 2 if chosen.tolerance is None else chosen.tolerance
        job, task, held = partial(scores.score_edges, tolerance=tolerance), scores.near_pass(tolerance), 0
    else:
        job = partial(scores.score_objects, min_iou=chosen.iou, has_ids=vector and not chosen.positive)
        task, held = scores.LABELLING, 120 * scores.MAX_PAIRS + seam_bytes(found.grid.shape, 3)
    demand = Demand([task], solve_bytes=vector * WRITER_BYTES + held, side=1024)
    with temporary_engine([found.raster, true], demand, chosen) as (engine, rasters):
        return engine.run(job(*rasters))


def _sheet(chosen: EvaluateOptions, reference: Any) -> Folder | None:
    """Where the CSV goes, once it is clear that this destroys nothing."""
    if chosen.csv is None:
        return None
    if not chosen.csv.lower().endswith(".csv"):
        raise TilestreamError(f"--csv names a file that ends in .csv, not {chosen.csv}.")
    sheet = locate(chosen.csv)
    if isinstance(reference, str | os.PathLike) and sheet.url == locate(reference).url:
        raise TilestreamError(f"{chosen.csv} is the reference. Choose another name for --csv.")
    if sheet.exists() and not chosen.overwrite:
        raise TilestreamError(f"{chosen.csv} exists already. Give --overwrite to replace it.")
    return sheet


def _open_result(result: Any) -> tuple[Scene, str | None]:
    """The labels, and the kind of step that made them, where that is known."""
    if len(getattr(result, "data_vars", ())) == 1:
        (result,) = result.values()
    if not isinstance(result, str | os.PathLike):
        scene, encoding = _one_band(as_scene(result), None, "result"), getattr(result, "encoding", {})
        if ENTRY in encoding and not scene.legend:
            stored = as_stored(result)
            scene = replace(scene, legend=_legend(stored, stored.choose(None)))
        return scene, encoding.get("tilestream_step")
    path = os.fspath(result)
    if path.startswith("http") or not any(map(read_record, (locate(path), locate(path).parent))):
        return _one_band(as_scene(path), None, "result"), read_tag(path, STEP_TAG)
    stored, name = Stored.open_part(path)
    array = stored.arrays[name := stored.choose(name)]
    return Scene(name, array.raster, stored.grid, (Band(name),), legend=_legend(stored, name)), array.step


def _legend(stored: Stored, name: str) -> Legend | None:
    return style_of(stored, name).legend(stored.arrays[name].layer)


def _is_vector(reference: Any) -> bool:
    if isinstance(reference, str | os.PathLike):
        return split_layer(os.fspath(reference))[0].lower().endswith((*VECTOR_SUFFIXES, ".csv", ".parquet"))
    return hasattr(reference, "total_bounds")


def _features(reference: Any, grid: Grid, chosen: EvaluateOptions) -> Features:
    source = os.fspath(reference) if isinstance(reference, os.PathLike) else reference
    plain = isinstance(source, str) and source.lower().endswith(VECTOR_SUFFIXES)
    if plain and not chosen.reference_crs:  # It may be empty, which says that there is nothing to find.
        return VectorLayer(source, chosen.layer, chosen.scratch)
    source = f"{source}:{chosen.layer}" if chosen.layer and isinstance(source, str) else source
    opened = open_zones(source, grid, chosen.reference_crs, "--reference-crs")
    if not (opened and isinstance(opened.raster, Rasterized)):
        raise TilestreamError("--field, --layer and --reference-crs are for vectors, and the reference is a raster.")
    return opened.raster.features


def _classed_features(
    reference: Any, found: Scene, kind: Kind, field: str, known: Mapping[int, str], chosen: EvaluateOptions
) -> ClassedFeatures:
    if kind in ("objects", "edges"):
        raise TilestreamError(f"--field gives classes, and this result is compared as {kind}.")
    return ClassedFeatures.of(_features(reference, found.grid, chosen), found.grid, field, known, chosen.positive)


def _reference_raster(
    reference: Any, found: Scene, kind: Kind, known: Mapping[int, str], binary: bool, chosen: EvaluateOptions
) -> tuple[Raster, dict[int, str]]:
    """With the names of its classes, if the user has named both its classes and the result's."""
    true: Raster
    if _is_vector(reference) or chosen.layer or chosen.reference_crs:
        if kind == "classes" and not binary and chosen_legend(found) and set(known) - {0, 1}:
            raise TilestreamError("Name the field that holds the reference's classes with --field.")
        mode: RasterizeMode = "ids" if kind == "objects" else "outlines" if kind == "edges" else "areas"
        true = Rasterized(_features(reference, found.grid, chosen), found.grid, mode)
    else:
        scene = as_scene(reference, Reading(nodata=chosen.nodata))
        if chosen.band is None and len(scene.bands) == 3 and (kind in ("objects", "edges")):
            return on_grid(scene, found.grid).raster.map(_any_colour, np.uint8), {}
        true, own = on_grid(_one_band(scene, chosen.band, "reference"), found.grid).raster, chosen_legend(scene)
        if own and own.names and kind == "classes" and not binary and (chosen.names or chosen_legend(found)):
            return matched_by_name(true, own.names, known)
    return true.map(partial(_positive, chosen.positive), np.uint8, spare=2) if binary else true, {}


def _one_band(scene: Scene, band: int | str | None, side: str) -> Scene:
    if band is None and len(scene.bands) > 1:
        advice = "Choose one with --band." if side == "reference" else "Give one."
        raise TilestreamError(f"The {side} {scene.name} has {len(scene.bands)} bands. {advice}")
    return scene.subset([band or 1])


def _positive(values: tuple[int, ...] | None, block: Block) -> Block:
    return block._replace(values=(np.isin(block.values, values) if values else block.values != 0).view(np.uint8))


def _any_colour(block: Block) -> Block:
    return block._replace(values=(block.values != 0).max(axis=0, keepdims=True).view(np.uint8))
