"""Planning how a run takes in its input: in place, with its blocks kept, or staged."""

import math
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir

from tilestream.engine.cache import CELL_BYTES, Keeping, Shelf
from tilestream.engine.plan import Demand, Plan, format_bytes
from tilestream.engine.resources import Resources
from tilestream.errors import TilestreamError, warn
from tilestream.storage.folder import Folder
from tilestream.tiling.raster import Access, Layout, Raster
from tilestream.tiling.window import Shape, Tiling, Window

READERS = (8, 4, 2, 0)
READER_CELLS = 4
"""A reader holds its cell as fetched, in GDAL's caches of downloads and of blocks, and as an array."""
SLIGHT_HALO = 2
"""Steps with no more than this mostly read bare tiles."""
DISK_SHARE = 0.5
"""Of the free space. The rest is left for the steps' own scratch and the result."""


def plan_run(
    resources: Resources,
    rasters: Sequence[Raster],
    layout: Layout,
    demand: Demand,
    scratch: Folder,
    tile: Shape | None = None,
) -> Plan:
    """A plan for reading some rasters on one grid, whose blocks are kept if any would be fetched, or decoded twice."""
    shape, keeping = rasters[0].shape, Keeping(Shelf.for_all(rasters))
    remote = any(shelf.packed.remote for shelf in keeping.shelves.values())
    if resources.cluster and scratch.remote:  # A bucket has no locks, so there a pass of its own copies the input.
        access = max(layout.access, Access.SLOW) if remote else layout.access
        return resources.plan(shape, replace(layout, access=access), demand, tile)
    plain = resources.plan(shape, layout, demand, tile)
    if not (remote or _repeats(plain, rasters, demand)) or not _has_room(keeping, scratch, plain, demand):
        return plain
    if not remote and not plain.staging and demand.halo <= SLIGHT_HALO:
        # Beside what it reads, a task may decode a neighbour's tile for its halo, or the bands of another step.
        beside = max(shelf.pixel_bytes for shelf in keeping.shelves.values()) * (demand.halo > 0 or len(rasters) > 1)
        with suppress(TilestreamError):
            plan = resources.plan(shape, layout, replace(demand, pixel_bytes=demand.pixel_bytes + beside), tile)
            if plan.workers == plain.workers and not plan.staging and _follows_blocks(plan.tiling, rasters):
                shelves = {key: replace(shelf, tile=plan.tiling.tile) for key, shelf in keeping.shelves.items()}
                return replace(plan, keeping=Keeping(shelves))
    for readers in READERS if remote else (0,):
        cache = readers * keeping.cell_bytes
        more = replace(
            demand,
            solve_bytes=demand.solve_bytes + READER_CELLS * cache,
            task_bytes=demand.task_bytes + max(keeping.cell_bytes - CELL_BYTES - layout.block_bytes, 0),
        )
        with suppress(TilestreamError):
            if (plan := resources.plan(shape, layout, more, tile)).workers == plain.workers:
                tiling, halo = (plan.staging, 0) if plan.staging else (plan.tiling, demand.halo)
                keeping = Keeping(keeping.shelves, readers, rasters if readers else (), tiling, halo)
                return replace(plan, keeping=keeping, cache_bytes=plan.cache_bytes + cache)
    return plain


def _repeats(plan: Plan, rasters: Sequence[Raster], demand: Demand) -> bool:
    """Whether reading in place would decode some block twice. Two bare passes over a quick one do not count."""
    tiling = plan.staging or plan.tiling
    needs = [need for raster in rasters for need in raster.packed(_middle(tiling))]
    spare = bool(needs) and all(packed.quick for packed, _ in needs)
    if not plan.staging and (len(demand.passes) > 1 + spare or (demand.halo and len(tiling) > 1)):
        return True
    picks = {(packed.key, packed.bands) for packed, _ in needs}
    cut = len(tiling) > 1 and any(packed.whole_blocks(window) != window for packed, window in needs)
    return cut or len(picks) > len(dict(picks))


def _follows_blocks(tiling: Tiling, rasters: Sequence[Raster]) -> bool:
    """Whether a tile is whole blocks of every file, so that it can be kept as it is, and read again with no copy."""
    first = tiling.at(0, 0)
    return all(
        packed.shape == tiling.shape and window == raster.frame and packed.whole_blocks(first) == first
        for raster in rasters
        for packed, window in raster.packed(raster.frame)
    )


def _middle(tiling: Tiling) -> Window:
    return tiling.at(*(count // 2 for count in tiling.counts))


def _has_room(keeping: Keeping, scratch: Folder, plan: Plan, demand: Demand) -> bool:
    if not keeping.shelves:
        return False
    path = Path(gettempdir()) if scratch.remote else scratch.path
    place = next(folder for folder in (path, *path.parents) if folder.exists())
    if keeping.bytes <= DISK_SHARE * (free := shutil.disk_usage(place).free):
        return True
    packed = next(iter(keeping.shelves.values())).packed
    tile = _middle(plan.tiling)
    decoded = packed.whole_blocks(tile.grown(demand.halo)).pixels / tile.pixels
    times = math.ceil(max(decoded, 1) + max(len(demand.passes) - 1, 0))
    warn(
        f"To decode the input once would take {format_bytes(keeping.bytes)} of scratch, and {place} has only "
        f"{format_bytes(free)} free. So it is {'fetched' if packed.remote else 'decoded'} about {times} times instead. "
        "For speed, write to a larger disk."
    )
    return False
