"""Overviews: an array at coarser scales, so that a view of the whole scene reads only a few chunks.

The pass that writes an array downsamples each tile in memory. Reduce tasks build the coarser levels from that.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from tilestream.engine.passes import Job, Pass, PassResult, TileResult
from tilestream.storage.chunks import ChunkedArray, Layer
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Raster
from tilestream.tiling.window import Shape, Tiling, Window
from tilestream.writing import store
from tilestream.writing.downsampling import Downsampled, pooled

FOLDER = ".overviews"
"""It lies among its array's chunks, where Zarr and GDAL ignore it."""
FIRST: Literal[4] = 4
"""A first factor of 2 would cost four times as much, and save a viewer little."""
SMALL = 512
"""The side of an array that needs no overview."""
ENCODING = store.encoding(2)
TASK_BYTES = 32 * 10**6


def factors(shape: Shape) -> list[int]:
    found: list[int] = []
    while max(shape) > SMALL * (found[-1] if found else 1):
        found.append(2 * found[-1] if found else FIRST)
    return found


def stored(array: Folder, layer: Layer, shape: Shape) -> dict[int, Raster]:
    """The overviews of a finished array, by factor. A store of the first release has none."""
    homes = {factor: array / f"{FOLDER}/{factor}" for factor in factors(shape)}
    return {
        f: ChunkedArray(home, layer, _chunks(shape, f), ENCODING) for f, home in homes.items() if home.get(".zarray")
    }


@dataclass(frozen=True)
class Pyramid:
    """What a GIS needs to know of an array."""

    array: ChunkedArray
    levels: Mapping[int, ChunkedArray]
    highest: int
    """The last label in its colour table, if it can have one."""

    def paths(self, name: str) -> list[str]:
        """The path in the store of each level as a Zarr format 2 array, starting at full resolution.

        Most GDAL versions cannot read format 3, but a .zarray file in its folder of chunks makes that a format 2 array.
        """
        return [
            name if self.array.encoding == ENCODING else f"{name}/c",
            *(f"{name}/{FOLDER}/{f}" for f in self.levels),
        ]

    def metadata(self, name: str) -> dict[str, bytes]:
        arrays = zip(self.paths(name), [self.array, *self.levels.values()], strict=True)
        return {f"{path}/.zarray": _description(array) for path, array in arrays if path != name}


def with_overviews(
    task: Pass, tiling: Tiling, scales: list[int], thin: bool
) -> Job[tuple[PassResult, dict[str, Pyramid]]]:
    """Run a pass that publishes arrays, and give each of them an overview at each of these factors."""
    # If squares would span tiles, reduce tasks downsample the stored array instead, to the same values.
    whole = all(tile % FIRST == 0 or tile >= length for tile, length in zip(tiling.tile, tiling.shape, strict=True))
    seeds = {name: f"{name}.{FIRST}" for name in task.arrays if whole and scales}
    outcome = yield replace(
        task,
        work=partial(_visit, task.work, task.arrays, seeds, thin),
        merge=partial(_merge, task.merge),
        arrays={**task.arrays, **{seed: replace(task.arrays[name], factor=FIRST) for name, seed in seeds.items()}},
    )
    summary, highest = outcome.summary
    pyramids = {}
    for name, layer in task.arrays.items():
        array, levels = outcome.arrays[name], dict[int, ChunkedArray]()
        for factor in scales:
            seeded = factor == FIRST and name in seeds
            source = outcome.arrays[seeds[name]] if seeded else Downsampled({1: array, **levels}, factor, layer, thin)
            levels[factor] = yield from _save(source, array, factor)
        pyramids[name] = Pyramid(array, levels, highest[name])
    return replace(outcome, summary=summary, arrays={name: outcome.arrays[name] for name in task.arrays}), pyramids


def _visit(
    work: Callable[[Window], TileResult],
    layers: Mapping[str, Layer],
    seeds: Mapping[str, str],
    thin: bool,
    tile: Window,
) -> TileResult:
    piece = work(tile)
    arrays = {name: piece.arrays[name].reshape(-1, *tile.shape) for name in layers}
    highest = {name: _highest(arrays[name], layer) for name, layer in layers.items()}
    arrays |= {seed: pooled(arrays[name], FIRST, layers[name], thin) for name, seed in seeds.items()}
    return replace(piece, arrays=arrays, summary=(piece.summary, highest))


def _highest(values: np.ndarray, layer: Layer) -> int:
    if layer.kind in ("mask", "values") or np.dtype(layer.dtype) not in (np.uint8, np.uint16):
        return 1
    if (top := int(values.max())) < layer.nodata:
        return top
    return max(int((values + values.dtype.type(1)).max()) - 1, 0)  # Nodata overflows to 0.


def _merge(merge: Callable[[Any, Any], Any] | None, first: tuple[Any, Any], second: tuple[Any, Any]) -> Any:
    return merge and merge(first[0], second[0]), {name: max(top, second[1][name]) for name, top in first[1].items()}


def _save(source: Raster, array: ChunkedArray, factor: int) -> Job[ChunkedArray]:
    outcome = yield Pass(
        "overviews",
        partial(_copy, source),
        arrays={"level": array.layer},
        reduces=True,
        homes={"level": array.folder / f"{FOLDER}/{factor}"},
        encoding=ENCODING,
        tiling=_chunks(array.shape, factor),
    )
    return outcome.arrays["level"]


def _copy(source: Raster, chunk: Window) -> TileResult:
    return TileResult({"level": source.read(chunk).values})


def _chunks(shape: Shape, factor: int) -> Tiling:
    return Tiling(Window.whole(shape).coarser(factor).shape, (ENCODING.side, ENCODING.side))


def _description(array: ChunkedArray) -> bytes:
    shape, chunks = array.zarr_shapes
    layout = {"shape": shape, "chunks": chunks, "dtype": array.dtype.str, "order": "C"}
    coding = {"compressor": {"id": "zstd", "level": array.encoding.level}, "filters": None}
    fill = "NaN" if array.dtype.kind == "f" else array.layer.nodata if array.layer.marks_nodata else None
    separator = "." if array.encoding == ENCODING else "/"
    return json.dumps(
        {"zarr_format": 2, **layout, **coding, "fill_value": fill, "dimension_separator": separator}
    ).encode()
