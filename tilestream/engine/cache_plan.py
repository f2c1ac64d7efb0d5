"""Choosing the strategy of a run's block cache, together with its tiles."""

import math
import shutil
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir

from tilestream.engine.cache import BlockCache, Cells
from tilestream.engine.plan import Demand, Plan, format_bytes
from tilestream.engine.resources import Resources
from tilestream.errors import TilestreamError, warn
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Access, Cost, Layout, Raster, StoredBands
from tilestream.tiling.window import Shape, Tiling, Window

CELL_BYTES = 2**22
"""Large enough for one request to merge several blocks, and small enough to skip masked areas."""
READERS = (8, 4, 2, 0)
READER_CELLS = 4
"""A reader holds its cell as fetched, in GDAL's caches of downloads and of blocks, and as an array."""
SLIGHT_HALO = 2
"""Steps with a halo up to this size mostly read tiles without one."""
DISK_SHARE = 0.5
"""The share of free disk space that the cache may use. The rest is for the steps' scratch and the result."""


def plan_run(
    resources: Resources,
    rasters: Sequence[Raster],
    layout: Layout,
    demand: Demand,
    scratch: Folder,
    tile: Shape | None = None,
) -> Plan:
    """A plan for some rasters on one grid. Their blocks are cached if any would be fetched, or decoded twice."""
    shape, cache = rasters[0].shape, BlockCache(_cells_of(rasters))
    remote = any(one.source and one.source.cost == Cost.REMOTE for one in cache.files.values())
    if resources.cluster and scratch.remote:  # A bucket has no locks, so the input is staged.
        access = max(layout.access, Access.SLOW) if remote else layout.access
        return resources.plan(shape, replace(layout, access=access), demand, tile)
    plain = resources.plan(shape, layout, demand, tile)
    if not (remote or _repeats(plain, rasters, demand)) or not _has_room(cache, scratch, plain, demand):
        return plain
    if not remote and not plain.staging and demand.halo <= SLIGHT_HALO:
        # A task may also decode a neighbouring tile for its halo, or the bands of another step.
        beside = max(one.count * one.dtype.itemsize for one in cache.files.values()) * (
            demand.halo > 0 or len(rasters) > 1
        )
        with suppress(TilestreamError):
            plan = resources.plan(shape, layout, demand.plus(pixel_bytes=beside), tile)
            if plan.workers == plain.workers and not plan.staging and _follows_blocks(plan.tiling, rasters):
                files = {key: replace(one, tiling=plan.tiling) for key, one in cache.files.items()}
                return replace(plan, cache=BlockCache(files))
    for readers in READERS if remote else (0,):
        ahead = readers * cache.cell_bytes
        more = demand.plus(task_bytes=max(cache.cell_bytes - CELL_BYTES - layout.block_bytes, 0))
        with suppress(TilestreamError):
            plan = resources.plan(
                shape, layout, replace(more, solve_bytes=more.solve_bytes + READER_CELLS * ahead), tile
            )
            if plan.workers == plain.workers:
                tiling, halo = (plan.staging, 0) if plan.staging else (plan.tiling, demand.halo)
                cache = BlockCache(cache.files, readers, tiling, halo, rasters if readers else ())
                return replace(plan, cache=cache, cache_bytes=plan.cache_bytes + ahead)
    return plain


def _cells_of(rasters: Sequence[Raster]) -> dict[Hashable, Cells]:
    """For each file, the bands and the part that any of the rasters reads."""
    files: dict[Hashable, tuple[StoredBands, Window]] = {}
    for stored, window in (need for raster in rasters for need in raster.stored_bands(raster.frame)):
        known, extent = files.get(stored.file) or (stored, stored.whole_blocks(window))
        bands = sorted({*known.bands, *stored.bands})
        both = StoredBands(
            stored.file, stored.load, bands, stored.shape, stored.dtype, stored.layout.block, stored.cost
        )
        files[stored.file] = both, Window.around([extent, stored.whole_blocks(window)])
    return {key: Cells(one.count, one.dtype, _cell_tiling(one), extent, one) for key, (one, extent) in files.items()}


def _cell_tiling(stored: StoredBands) -> Tiling:
    """Cells are wider than high, since the blocks of a row lie together in a file."""
    (rows, cols), (height, width) = stored.layout.block, stored.shape
    while 2 * min(rows, height) * min(cols, width) * stored.pixel_bytes <= CELL_BYTES and (
        rows < height or cols < width
    ):
        rows, cols = (rows, 2 * cols) if cols < width and (cols <= rows or rows >= height) else (2 * rows, cols)
    return Tiling(stored.shape, (min(rows, height), min(cols, width)))


def _repeats(plan: Plan, rasters: Sequence[Raster], demand: Demand) -> bool:
    """Whether reading in place would decode a block twice. Two passes with no halo over cheap blocks are allowed."""
    tiling = plan.staging or plan.tiling
    needs = [need for raster in rasters for need in raster.stored_bands(_middle(tiling))]
    spare = bool(needs) and all(stored.cost == Cost.LOW for stored, _ in needs)
    if not plan.staging and (demand.reads > 1 + spare or (demand.halo and len(tiling) > 1)):
        return True
    picks = {(stored.file, stored.bands) for stored, _ in needs}
    cut = len(tiling) > 1 and any(stored.whole_blocks(window) != window for stored, window in needs)
    return cut or len(picks) > len(dict(picks))


def _follows_blocks(tiling: Tiling, rasters: Sequence[Raster]) -> bool:
    """Whether a tile is whole blocks of every file, so that it can be cached as it is and reread with no copy."""
    first = tiling.at(0, 0)
    return all(
        stored.shape == tiling.shape and window == raster.frame and stored.whole_blocks(first) == first
        for raster in rasters
        for stored, window in raster.stored_bands(raster.frame)
    )


def _middle(tiling: Tiling) -> Window:
    return tiling.at(*(count // 2 for count in tiling.counts))


def _has_room(cache: BlockCache, scratch: Folder, plan: Plan, demand: Demand) -> bool:
    if not cache.files:
        return False
    path = Path(gettempdir()) if scratch.remote else scratch.path
    place = next(folder for folder in (path, *path.parents) if folder.exists())
    if cache.bytes <= DISK_SHARE * (free := shutil.disk_usage(place).free):
        return True
    stored = next(one.source for one in cache.files.values() if one.source)
    tile = _middle(plan.tiling)
    decoded = stored.whole_blocks(tile.grown(demand.halo)).pixels / tile.pixels
    times = math.ceil(max(decoded, 1) + max(demand.reads - 1, 0))
    warn(
        f"To decode the input once would take {format_bytes(cache.bytes)} of scratch, and {place} has only "
        f"{format_bytes(free)} free. So it is {'fetched' if stored.cost == Cost.REMOTE else 'decoded'} about {times} "
        "times instead. For speed, write to a larger disk."
    )
    return False
