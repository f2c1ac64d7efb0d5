"""The keyword options of the public functions, for type checkers, which cannot read them from their declarations."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

Numbers = str | float | Sequence[float] | None
Words = str | Sequence[str] | None


class ReadingKeywords(TypedDict, total=False):
    nodata: float | str | None
    band_names: Words
    band_scale: Numbers
    band_offset: Numbers
    bbox: Any
    bbox_crs: Any
    mask: Any
    mask_clouds: bool
    variable: Words
    time: Any
    composite: Literal["first", "last", "median", "mean", "min", "max"] | None
    match: bool
    crs: Any
    resolution: Numbers
    like: Any
    resampling: Literal["nearest", "bilinear", "cubic", "average", "mode"]
    crop: bool


class RunningKeywords(TypedDict, total=False):
    tile: str | int | Sequence[int] | None
    memory: str | float | None
    workers: int | None
    scheduler: Any
    scratch: str | os.PathLike[str] | None
    progress: bool


class FitKeywords(ReadingKeywords, RunningKeywords):
    pass


class RunKeywords(FitKeywords, total=False):
    band: int | str | None
    bands: str | Sequence[int | str] | None
    overwrite: bool
    report: bool
    vectors: str | Sequence[str]
    partitioned: bool
    zarr_format: Literal[2, 3]


class PipelineKeywords(RunKeywords, total=False):
    source: Any
    output: str | os.PathLike[str] | None


class ExportKeywords(RunningKeywords, total=False):
    crs: Any
    simplify: float | str
    points: bool
    fields: Words


class EvaluateKeywords(RunningKeywords, total=False):
    kind: Literal["classes", "clusters", "objects", "edges"] | None
    tolerance: float | str | None
    iou: float
    positive: str | int | Sequence[int] | None
    band: int | str | None
    nodata: float | None
    layer: str | None
    reference_crs: str | None
    field: str | None
    names: str | Mapping[int, str]
    csv: str | os.PathLike[str] | None
    overwrite: bool
    bbox: Any
