"""The block cache, which ensures that each block of a run's input is fetched and decoded only once.

`BlockCache.bind` gives a raster that reads through it. The cache keeps cells (rectangles of pixels) as files in
scratch, and the plan names one of these strategies for filling it:

    none     The input is read in place.
    blocks   The first task to need a cell of whole blocks decodes it, under a lock that the others wait for.
    tiles    The same, but each tile is made of whole blocks, so a cell is a tile and needs no copy.
    staged   A separate pass fills the cache first, for an input that cannot be read tile by tile.

With any strategy, passes that run together also share what a task has just read.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock, get_ident
from typing import NamedTuple

import numpy as np
from numcodecs.zstd import Zstd

from tilestream.engine.passes import Job, Pass, TileResult
from tilestream.errors import StoppedError
from tilestream.storage.chunks import SCRATCH, chunk_shape
from tilestream.storage.folder import Folder, Lease
from tilestream.storage.locks import file_lock
from tilestream.tiling.raster import Access, Block, Cost, Layout, Raster, StoredBands
from tilestream.tiling.window import Tiling, Window

AHEAD_TILES = 8
LOCK_SECONDS = 600
"""After waiting this long for another task, a task decodes the cell itself."""
STAGING = Pass("staging")


@dataclass(frozen=True)
class Cells:
    """The cached part of one raster. A cell's file holds its values and, unless all are valid, its mask."""

    count: int
    dtype: np.dtype
    tiling: Tiling
    extent: Window
    source: StoredBands | None = None
    """What fills a cell on demand. Such cells are not compressed, which would cost as much as decoding them again."""
    folder: Folder = field(default_factory=lambda: Folder(""))

    def touching(self, window: Window) -> list[Window]:
        return [cell.overlap(self.extent) for cell in self.tiling.touching(window.overlap(self.extent))]

    def save(self, block: Block) -> None:
        content = np.ascontiguousarray(block.values)
        bits = content.view(f"u{min(content.itemsize, 8)}")
        if not self.source and not block.valid.all():
            content = np.concatenate([one.reshape(-1).view(np.uint8) for one in (content, block.valid)])
        elif all((part == bits[:, :1, :1]).all() for part in (bits[:, ::61, ::67], bits)):
            content = content[:, 0, 0].copy()  # A constant cell is stored as one pixel.
        data = content.view(np.uint8).data.cast("B")
        self.folder.put("{}.{}".format(*block.window), data if self.source else Zstd(SCRATCH.level).encode(data))

    def load(self, cell: Window) -> Block | None:
        if not (content := self.folder.view("{}.{}".format(*cell))):
            return None
        data = np.frombuffer(content if self.source else Zstd().decode(content), np.uint8)
        shape, size = (self.count, *cell.shape), self.count * cell.pixels * self.dtype.itemsize
        values = data[:size].view(self.dtype)
        values = values.reshape(shape) if len(data) >= size else np.broadcast_to(values[:, None, None], shape)
        valid = data[size:].view(bool).reshape(cell.shape) if len(data) > size else np.broadcast_to(True, cell.shape)
        return Block(values, valid, cell)


class _Task(NamedTuple):
    ahead: Sequence[int]
    """The numbers of its tile and of those that follow."""
    recent: dict[Hashable, Block] | None


@dataclass(eq=False)
class BlockCache:
    files: Mapping[Hashable, Cells] = field(default_factory=dict)
    """The cells that are filled on demand, by the file that they come from."""
    readers: int = 0
    """Prefetch threads in each process. They mostly wait, so they are not counted as workers."""
    tiling: Tiling = field(default_factory=lambda: Tiling((1, 1), (1, 1)))
    halo: int = 0
    rasters: Sequence[Raster] = ()
    """The rasters that are prefetched, in these tiles and with this halo."""
    lease: Lease = field(default_factory=lambda: Lease(Folder("")))
    folder: Folder = field(default_factory=lambda: Folder(""))
    _tasks: dict[int, _Task] = field(default_factory=dict, init=False)

    @property
    def bytes(self) -> int:
        return sum(one.extent.pixels * one.count * one.dtype.itemsize for one in self.files.values())

    @property
    def cell_bytes(self) -> int:
        return max(
            (math.prod(one.tiling.tile) * one.count * one.dtype.itemsize for one in self.files.values()), default=0
        )

    def opened(self, lease: Lease) -> BlockCache:
        """A copy with an empty folder. Cells are never flushed to disk, so those of an earlier run are not trusted."""
        folder = Folder.temporary() if lease.folder.remote else lease.folder / "staging" / "blocks"
        folder.remove()
        files = {key: replace(one, folder=folder / str(n)) for n, (key, one) in enumerate(self.files.items())}
        cache = replace(self, files=files, lease=lease, folder=folder)
        cache.rasters = list(map(cache.bind, self.rasters))
        return cache

    def close(self) -> None:
        """From now on the rasters that are bound to it read in place, unless they were staged."""
        self.files, self.rasters = {}, ()
        self.folder.discard()

    def bind(self, raster: Raster) -> Raster:
        """The same pixels, read through this cache."""
        if isinstance(raster, Cached | _Shared):
            return raster
        if isinstance(raster, StoredBands):
            cells = self.files.get(raster.file)
            held = cells and cells.source and set(raster.bands) <= set(cells.source.bands)
            return Cached(self, cells, raster) if cells and held else raster
        return raster.rebuilt(self.bind) if raster.key is None else _Shared(self, raster.rebuilt(self.bind))

    def stage(self, raster: Raster, tiling: Tiling, folder: Folder) -> Job[Raster]:
        """Read all of a raster into the cache, in these tiles."""
        chunks, access = Tiling(raster.shape, chunk_shape(tiling, SCRATCH.side)), raster.layout.access
        cells = Cells(raster.count, raster.dtype, chunks, raster.frame, folder=folder)
        task = STAGING.doing(partial(self._stage_tile, raster, cells), tiling=tiling)
        yield replace(task, in_order=access == Access.SEQUENTIAL, in_process=access == Access.MEMORY)
        return _Shared(self, Cached(self, cells))

    def _stage_tile(self, raster: Raster, cells: Cells, tile: Window) -> TileResult:
        block = raster.read(tile)
        self.lease.check()
        for cell in cells.touching(tile):
            cells.save(block.crop(cell))
        return TileResult()

    @contextmanager
    def serving(self, ahead: Sequence[int], sharing: bool) -> Iterator[None]:
        """The context of a thread that works on the first of these tiles, for one pass or, if `sharing`, several."""
        self._tasks[get_ident()] = _Task(ahead, {} if sharing else None)
        try:
            yield
        finally:
            del self._tasks[get_ident()]

    @property
    def task(self) -> _Task:
        return self._tasks.get(get_ident()) or _Task((), None)

    def cell(self, cells: Cells, cell: Window, timeout: float) -> Block | None:
        """Load a cell, filling it first if needed. None if another task is still filling it."""
        if block := cells.load(cell):
            return block
        if not cells.source:
            raise StoppedError(f"{cells.folder.url} has lost its {cell}. Delete the output and start again.")
        self.lease.check()
        try:
            with file_lock((cells.folder / "{}.{}.lock".format(*cell)).path, timeout):
                if not (block := cells.load(cell)) and not np.ma.isMaskedArray((block := cells.source.read(cell))[0]):
                    cells.save(block)  # A cell's file cannot hold a mask for each band.
        except TimeoutError:
            return None
        except OSError as error:
            raise StoppedError(f"Cannot write to {cells.folder.url}: {error.strerror}.") from None
        return block

    def fetch_ahead(self) -> None:
        with _lock:
            if self.folder.url not in _ahead:
                _ahead[self.folder.url] = ThreadPoolExecutor(self.readers, "tilestream-reader"), set()
            pool, asked = _ahead[self.folder.url]
            numbers = [number for number in self.task.ahead[:AHEAD_TILES] if number not in asked]
            asked.update(numbers)
        windows = (self.tiling[number].grown(self.halo).overlap(self.rasters[0].frame) for number in numbers)
        needs = (need for window in windows for one in self.rasters for need in one.stored_bands(window, peek=True))
        cells = {
            (stored.file, cell): None
            for stored, window in needs
            if stored.cost == Cost.REMOTE and stored.file in self.files
            for cell in self.files[stored.file].touching(window)
        }
        with suppress(RuntimeError):  # The pass has been stopped.
            for file, cell in cells:  # A failure is reported by the task that needs the cell.
                pool.submit(self.cell, self.files[file], cell, 0)


class Cached(Raster):
    """A raster that is read from cells in scratch: all of a staged one, or some `stored` bands of a file."""

    def __init__(self, cache: BlockCache, cells: Cells, stored: StoredBands | None = None) -> None:
        self.bands = [cells.source.bands.index(one) for one in stored.bands] if cells.source and stored else None
        count = cells.count if stored is None else stored.count
        super().__init__(cells.tiling.shape, count, cells.dtype, Layout(count * cells.dtype.itemsize + 1))
        self.cache, self.cells, self.stored, self.key = cache, cells, stored, cells.folder.url

    def parts(self, window: Window) -> list[tuple[Raster, Window]]:
        return [(self.stored, window)] if self.stored else []

    def read(self, window: Window) -> Block:
        block, stored = None, self.stored
        if not stored or (self.cache.files and self.cells.extent.overlap(window) == window):
            if stored and stored.cost == Cost.REMOTE and self.cache.readers and self.cache.task.ahead:
                self.cache.fetch_ahead()
            # Damage to a band that is cached for another reader must not stop this one.
            with nullcontext() if self.count == self.cells.count else suppress(StoppedError):
                block = self._gathered(window)
        assert block or stored
        return block or stored.read(window)  # type: ignore[union-attr]

    def _gathered(self, window: Window) -> Block | None:
        waiting, bands = self.cells.touching(window), self.bands or range(self.count)
        if waiting == [window] and self.bands == list(range(self.cells.count)):
            block = self.cache.cell(self.cells, window, LOCK_SECONDS)
            return block and block._replace(values=np.require(block.values, requirements=("C", "W")))
        values = np.empty((self.count, *window.shape), self.dtype)
        valid = np.broadcast_to(True, window.shape) if self.stored else np.empty(window.shape, bool)
        for timeout in (0, LOCK_SECONDS):  # First fill the cells that no other task is filling, then wait.
            for cell in waiting.copy():
                if not (block := self.cache.cell(self.cells, cell, timeout)):
                    continue
                if np.ma.isMaskedArray(block.values):
                    return None
                there, here = (cell.overlap(window).inside(one) for one in (cell, window))
                for plane, band in zip(values, bands, strict=True):
                    plane[here] = block.values[band, *there]
                if not self.stored:
                    valid[here] = block.valid[there]
                waiting.remove(cell)
        return None if waiting else Block(values, valid, window)


class _Shared(Raster):
    """A raster whose last block is reused by the other passes of the same task."""

    def __init__(self, cache: BlockCache, parent: Raster) -> None:
        super().__init__(parent.shape, parent.count, parent.dtype, parent.layout)
        self.cache, self.parent = cache, parent

    def pick(self, bands: Sequence[int]) -> Raster:
        return self.cache.bind(self.parent.pick(bands))

    def read(self, window: Window) -> Block:
        return self.covering(window).crop(window)

    def covering(self, window: Window) -> Block:
        recent, key = self.cache.task.recent, self.parent.key
        if recent is None:
            return self.parent.read(window)
        if key not in recent or recent[key].window.overlap(window) != window:
            recent[key] = self.parent.read(window)
        return recent[key]


_lock = Lock()
_ahead: dict[str, tuple[ThreadPoolExecutor, set[int]]] = {}
"""For each cache folder, this process's prefetch threads and the tiles already requested."""


def stop_readers(folder: str) -> None:
    with _lock:
        ahead = _ahead.pop(folder, None)
    if ahead:
        ahead[0].shutdown(cancel_futures=True)
