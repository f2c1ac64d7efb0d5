"""The user's examples, from vector features or a raster of codes: their pixels in each tile, and what is left out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.methods.classify.sampling import DISPUTED, UNCLAIMED, claim
from tilestream.methods.labelling import Runs, run_sums
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, on_grid
from tilestream.reading.vectors.features import Features
from tilestream.reading.vectors.masks import open_zones
from tilestream.reading.vectors.rasterize import Rasterized
from tilestream.steps.shared.classes import require_whole
from tilestream.steps.shared.feature_classes import FeatureClasses, field_names
from tilestream.steps.shared.regions.components import LABEL_BYTES, Components, Labelled, find_components
from tilestream.steps.shared.zones.runs import feature_zones
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Tiling, Window

PATCHES = Pass("patches", halo=1, pixel_bytes=LABEL_BYTES + 12, reads_input=False)
MAX_CODE = 2**32 - 2
_USUAL_FIELDS = {"class", "classname", "class_name", "label", "cover", "landcover"}


class Marks(NamedTuple):
    """Some of the examples that meet a tile."""

    runs: Runs
    codes: np.ndarray
    ids: np.ndarray


class ExampleCounts(NamedTuple):
    """What became of the examples. For features each is an array of their ids, and for a raster a count of pixels."""

    placed: Any
    valid: Any
    disputed: Any

    def merged(self, other: ExampleCounts) -> ExampleCounts:
        return ExampleCounts(*map(np.union1d if isinstance(self.placed, np.ndarray) else np.add, self, other))


class TileExamples(NamedTuple):
    marks: list[Marks]
    codes: np.ndarray
    """Each pixel's, or `UNCLAIMED` or `DISPUTED`."""
    owners: np.ndarray

    @classmethod
    def of(cls, marks: Iterable[Marks], tile: Window) -> TileExamples:
        marks = [one for one in marks if len(one.runs.rows)]
        shape = tile.shape if marks else (0, 0)
        codes, owners = np.full(shape, UNCLAIMED), np.zeros(shape, np.int64)
        for one in marks:
            claim(*one, codes, owners)
        return cls(marks, codes, owners)


@dataclass(frozen=True)
class FeatureExamples:
    features: Rasterized
    classes: FeatureClasses
    unit = "features"

    def at(self, tile: Window) -> TileExamples:
        zones = feature_zones(*self.features.placed(tile), tile, self.features.frame, "centre")
        return TileExamples.of((Marks(one.runs, self._codes(one.ids), one.ids) for one in zones), tile)

    def count(self, found: TileExamples, valid: np.ndarray) -> ExampleCounts:
        def meeting(pixels: np.ndarray) -> np.ndarray:
            met = [ids[runs.regions[run_sums(runs, pixels) > 0]] for runs, _, ids in found.marks]
            ids = np.unique(np.concatenate([np.empty(0, np.int64), *met]))
            return ids[self._codes(ids) != UNCLAIMED]

        return ExampleCounts(meeting(np.ones_like(valid)), meeting(valid), meeting(valid & (found.codes == DISPUTED)))

    def summary(self, counted: ExampleCounts) -> dict[str, int]:
        given, classed = len(self.classes.codes), int(np.isfinite(self.classes.codes).sum())
        placed, valid, disputed = map(len, counted)
        lost = {"off_scene": classed - placed, "on_nodata": placed - valid, "in_conflict": disputed}
        return {"features": given, **lost, "without_class": given - classed}

    def _codes(self, ids: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.classes.of(ids - 1), nan=UNCLAIMED).astype(np.int64)


@dataclass(frozen=True)
class RasterExamples:
    """A connected patch of one code stands for a feature."""

    patches: Components
    off_scene: int
    unit = "patches"

    @classmethod
    def find(cls, examples: Scene) -> Job[RasterExamples]:
        off_scene = 0
        if own := examples.others.get("unaligned"):
            count = partial(_count_off_scene, own.raster, own.grid, examples.grid)
            task = Pass("examples off the scene", count, np.add, tiling=Tiling(own.grid.shape, (512, 512)))
            off_scene = int((yield task).summary)
        return cls((yield from find_components(PATCHES, partial(_label, examples.raster, examples.name))), off_scene)

    def at(self, tile: Window) -> TileExamples:
        found = self.patches.at(tile)
        return TileExamples.of([Marks(found.runs, found.measures["value"], found.measures["first"])], tile)

    def count(self, found: TileExamples, valid: np.ndarray) -> ExampleCounts:
        marked = found.codes >= 0
        return ExampleCounts(np.count_nonzero(marked), np.count_nonzero(marked & valid), 0)

    def summary(self, counted: ExampleCounts) -> dict[str, int]:
        placed, valid, _ = map(int, counted)
        return {"pixels": placed + self.off_scene, "off_scene": self.off_scene, "on_nodata": placed - valid}


Examples = FeatureExamples | RasterExamples


def open_examples(source: Any, grid: Grid, crs: str | None) -> Scene:
    """On the scene's grid. A raster that has another grid is also kept as it is, under "unaligned"."""
    if drawn := open_zones(source, grid, crs, "--examples-crs"):
        return drawn
    own = as_scene(source)
    if len(own.bands) > 1:
        raise TilestreamError(f"{own.name} has {len(own.bands)} bands. A raster of examples has one, of codes.")
    aligned = on_grid(own, grid)
    if aligned.raster is own.raster:
        return aligned
    if not grid.locate(own.grid):
        guess(
            f"{own.name} has another grid, so each of the scene's pixels takes the example under its centre. Examples "
            "smaller than a pixel may be missed: give those as points."
        )
    return replace(aligned, others={"unaligned": own})


def class_field(features: Features) -> str:
    """The field that holds the classes, where none was named."""
    fields = field_names(features)
    if len(fields) == 1:
        return fields[0]
    if len(usual := [field for field in fields if field.lower() in _USUAL_FIELDS]) != 1:
        choices = listing(fields) or "it has none"
        raise TilestreamError(f"Name the field of {features.name} that holds the classes with --field: {choices}.")
    guess(f"The classes are taken from the field '{usual[0]}' of {features.name}. Choose another with --field.")
    return usual[0]


def by_code(classes: FeatureClasses, values: list[Any], field: str, check: Callable[[str], str]) -> Mapping[int, str]:
    """What a further field says of each class, such as its name. All the features of a class must agree."""
    found: dict[int, str] = {}
    for code, value in dict.fromkeys(zip(classes.codes.tolist(), values, strict=True)):
        if value is None or np.isnan(code):
            continue
        try:
            text = check(str(value))
        except ValueError as error:
            raise TilestreamError(f"In the field {field}, {error}.") from None
        if found.setdefault(int(code), text).casefold() != text.casefold():
            name = classes.names.get(int(code), int(code))
            raise TilestreamError(f"The field {field} gives class {name} both '{found[int(code)]}' and '{text}'.")
    return found


def require_codes(codes: np.ndarray, name: str) -> None:
    if (odd := codes[(codes < 0) | (codes > MAX_CODE)]).size:
        raise TilestreamError(
            f"{name} has the class {odd[0]:.15g}, and codes run from 0 to {MAX_CODE:,}. If it stands for no class, "
            "leave it empty, or in a raster make it 0."
        )


def _label(raster: Raster, name: str, tile: Window) -> Labelled:
    block = raster.read(tile)
    marked = block.valid & (block.values[0] != 0)
    require_whole(found := block.values[0][marked], name)
    require_codes(found, name)
    codes = np.zeros(tile.shape, np.int64)
    codes[marked] = found
    return Labelled.of(codes, marked, tile)


def _count_off_scene(raster: Raster, own: Grid, grid: Grid, window: Window) -> TileResult:
    import pyproj

    block = raster.read(window)
    rows, cols = np.nonzero(block.valid & (block.values[0] != 0))
    x, y = own.to_map(rows + window.top + 0.5, cols + window.left + 0.5)
    if own.crs and grid.crs and own.crs != grid.crs:
        x, y = pyproj.Transformer.from_crs(own.crs, grid.crs, always_xy=True).transform(x, y)
    with np.errstate(invalid="ignore"):
        cols, rows = ~grid.transform @ (x, y)
    inside = (rows >= 0) & (rows < grid.shape[0]) & (cols >= 0) & (cols < grid.shape[1])
    return TileResult(summary=np.count_nonzero(~inside))
