"""Keeping the input's decoded blocks in scratch, so that each is fetched and decoded once, whoever reads it.

The first task to need a cell of whole blocks decodes it under a lock, which other threads and processes wait for. Cells
are plain files: to compress them would cost about as much as decoding them again.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock

import numpy as np

from tilestream.errors import StoppedError
from tilestream.storage.folder import Folder, Lease
from tilestream.storage.locks import file_lock
from tilestream.tiling.raster import Raster
from tilestream.tiling.stored_bands import StoredBands, keeper
from tilestream.tiling.window import Shape, Tiling, Window

CELL_BYTES = 2**22
"""Enough for one request to merge several blocks, and little enough to follow a mask."""
AHEAD_TILES = 8
PATIENCE = 600
"""Seconds after which a task decodes a cell for itself. Only a file system without locks leaves a dead task's lock."""


@dataclass(frozen=True)
class Shelf:
    """The bands and the part of one file that a run reads."""

    packed: StoredBands
    extent: Window
    name: str
    tile: Shape | None = None
    """The run's tile, if that serves as the cell."""

    @classmethod
    def for_all(cls, rasters: Sequence[Raster]) -> dict[Hashable, Shelf]:
        shelves: dict[Hashable, Shelf] = {}
        for packed, window in (need for raster in rasters for need in raster.packed(raster.frame)):
            extent = packed.whole_blocks(window)
            known = shelves.get(packed.key) or cls(packed, extent, str(len(shelves)))
            bands = tuple(sorted({*known.packed.bands, *packed.bands}))
            shelves[packed.key] = cls(replace(packed, bands=bands), Window.around([known.extent, extent]), known.name)
        return shelves

    @property
    def pixel_bytes(self) -> int:
        return len(self.packed.bands) * self.packed.dtype.itemsize

    @property
    def cells(self) -> Tiling:
        """Wider than high, since the blocks of a row lie together in a file."""
        if self.tile:
            return Tiling(self.packed.shape, self.tile)
        (rows, cols), (height, width) = self.packed.block, self.packed.shape
        while 2 * min(rows, height) * min(cols, width) * self.pixel_bytes <= CELL_BYTES:
            if cols < width and (cols <= rows or rows >= height):
                cols *= 2
            elif rows < height:
                rows *= 2
            else:
                break
        return Tiling(self.packed.shape, (min(rows, height), min(cols, width)))

    def touching(self, window: Window) -> list[Window]:
        return [cell.overlap(self.extent) for cell in self.cells.touching(window.overlap(self.extent))]

    def holds(self, packed: StoredBands, window: Window) -> bool:
        return set(packed.bands) <= set(self.packed.bands) and self.extent.overlap(window) == window


@dataclass(frozen=True)
class Keeping:
    """What a run keeps, and how it reads remote files ahead of the tiles that will need them."""

    shelves: Mapping[Hashable, Shelf] = field(default_factory=dict)
    readers: int = 0
    """Threads in each process that fetch ahead. They mostly wait, so they are not counted among the workers."""
    rasters: Sequence[Raster] = ()
    tiling: Tiling = field(default_factory=lambda: Tiling((1, 1), (1, 1)))
    halo: int = 0
    order: Sequence[int] = ()
    """The numbers of the tiles as the scheduler will take them, unless that is in raster order."""
    lease: Lease = field(default_factory=lambda: Lease(Folder("")))
    folder: Folder = field(default_factory=lambda: Folder(""))

    @property
    def bytes(self) -> int:
        return sum(shelf.extent.pixels * shelf.pixel_bytes for shelf in self.shelves.values())

    @property
    def cell_bytes(self) -> int:
        return max((math.prod(shelf.cells.tile) * shelf.pixel_bytes for shelf in self.shelves.values()), default=0)

    def begun(self, lease: Lease) -> Keeping:
        """With an empty folder. Cells are never flushed, so those of an earlier attempt are not trusted."""
        folder = Folder.temporary() if lease.folder.remote else lease.folder / "staging" / "blocks"
        folder.remove()
        return replace(self, lease=lease, folder=folder)

    @contextmanager
    def serving(self, tile: Window | None = None) -> Iterator[None]:
        """Serve the reads of this thread, and fetch for the tiles that follow this one."""
        token = keeper.set(partial(self._read, tile) if self.shelves else None)
        try:
            yield
        finally:
            keeper.reset(token)

    def _read(self, tile: Window | None, packed: StoredBands, window: Window) -> np.ndarray:
        shelf, values = self.shelves.get(packed.key), None
        if shelf and shelf.holds(packed, window):
            if tile and self.readers and packed.remote:
                self._look_ahead(self.tiling.number(tile))
            # Damage to a band that is kept for another reader must not stop this one.
            with nullcontext() if set(packed.bands) == set(shelf.packed.bands) else suppress(StoppedError):
                values = self._gathered(shelf, packed.bands, window)
        return packed.load(packed.bands, window) if values is None else values

    def _gathered(self, shelf: Shelf, bands: Sequence[int], window: Window) -> np.ndarray | None:
        cells = shelf.touching(window)
        if cells == [window] and tuple(bands) == shelf.packed.bands:
            pixels = self._cell(shelf, window, PATIENCE)
            return None if pixels is None else np.require(pixels, requirements=("C", "W"))
        values = np.empty((len(bands), *window.shape), shelf.packed.dtype)
        for patience in (0, PATIENCE):  # A task does what nobody else is doing before it waits.
            for cell in cells.copy():
                pixels, shared = self._cell(shelf, cell, patience), cell.overlap(window)
                if np.ma.isMaskedArray(pixels):
                    return None
                if pixels is not None:
                    for plane, band in zip(values, bands, strict=True):
                        plane[shared.inside(window)] = pixels[shelf.packed.bands.index(band), *shared.inside(cell)]
                    cells.remove(cell)
        return None if cells else values

    def _cell(self, shelf: Shelf, cell: Window, patience: float) -> np.ndarray | None:
        """All the shelf's bands in a cell, or None if another task is still at it."""
        folder, name, packed = self.folder / shelf.name, f"{cell.top}.{cell.left}", shelf.packed
        if not (content := folder.view(name)):
            self.lease.check()
            try:
                with file_lock((folder / f"{name}.lock").path, patience):
                    if not (content := folder.view(name)):
                        pixels = packed.load(packed.bands, cell)
                        if not np.ma.isMaskedArray(pixels):  # A plain file has no room for a mask.
                            folder.put(name, _shrunk(np.ascontiguousarray(pixels)).view(np.uint8).data.cast("B"))
                        return pixels
            except TimeoutError:
                return None
            except OSError as error:
                raise StoppedError(f"Cannot write to {folder.url}: {error.strerror}.") from None
        pixels, shape = np.frombuffer(content, packed.dtype), (len(packed.bands), *cell.shape)
        return np.broadcast_to(pixels[:, None, None], shape) if len(pixels) == shape[0] else pixels.reshape(shape)

    def _look_ahead(self, first: int) -> None:
        order = self.order if first in self.order else range(len(self.tiling))
        with _lock:
            if self.folder.url not in _ahead:
                _ahead[self.folder.url] = ThreadPoolExecutor(self.readers, "tilestream-reader"), set()
            pool, asked = _ahead[self.folder.url]
            numbers = [n for n in order[order.index(first) :][:AHEAD_TILES] if n not in asked]
            asked.update(numbers)
        windows = (self.tiling[number].grown(self.halo).overlap(self.rasters[0].frame) for number in numbers)
        needs = (need for window in windows for raster in self.rasters for need in raster.packed(window, look=True))
        cells = {
            (packed.key, cell): None
            for packed, window in needs
            if packed.remote and packed.key in self.shelves
            for cell in self.shelves[packed.key].touching(window)
        }
        with suppress(RuntimeError):  # The pass has been stopped.
            for key, cell in cells:  # A failure is left for the task that needs the cell to meet and to report.
                pool.submit(self._cell, self.shelves[key], cell, 0)


_lock = Lock()
_ahead: dict[str, tuple[ThreadPoolExecutor, set[int]]] = {}
"""By a run's folder, this process's readers and the tiles that they have been given."""


def stop_readers(folder: str) -> None:
    with _lock:
        ahead = _ahead.pop(folder, None)
    if ahead:
        ahead[0].shutdown(cancel_futures=True)


def _shrunk(pixels: np.ndarray) -> np.ndarray:
    """One pixel, if all are the same, as in a collar or a sparse file."""
    bits = pixels.view(f"u{min(pixels.itemsize, 8)}")
    uniform = all((part == bits[:, :1, :1]).all() for part in (bits[:, ::61, ::67], bits))
    return pixels[:, 0, 0].copy() if uniform else pixels
