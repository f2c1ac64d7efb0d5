"""Small values kept on disk between passes, and between a stopped run and the next."""

from __future__ import annotations

import dataclasses
import io
import pickle
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs.blosc import Blosc

from tilestream.errors import StoppedError
from tilestream.storage.folder import Folder
from tilestream.tiling.window import Tiling, Window

_PLAIN = {
    ("collections", "Counter"),
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
}


def pack(value: Any) -> bytes:
    """Serialise plain data: numbers, text, arrays, containers, and tilestream's own named tuples and dataclasses."""
    plain = pickle.dumps(value, protocol=4)
    # Most records are columns of small numbers in 8 bytes each, which compress quickly after a byte shuffle.
    content = Blosc("lz4", 1, Blosc.SHUFFLE).encode(np.frombuffer(plain + bytes(-len(plain) % 8), np.int64))
    return _checksum(content) + content


def unpack(content: bytes) -> Any:
    if len(content) <= 4 or content[:4] != _checksum(body := memoryview(content)[4:]):
        raise StoppedError("The saved work is damaged. Delete the output and start again.")
    return _PlainUnpickler(io.BytesIO(Blosc().decode(body))).load()


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(4)


class _PlainUnpickler(pickle.Unpickler):
    """An unfinished output may come from anyone, so loading from it must not run code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _PLAIN:
            return super().find_class(module, name)
        if module.startswith("tilestream.") and "." not in name:
            found = super().find_class(module, name)
            ours = isinstance(found, type) and found.__module__ == module
            if ours and (issubclass(found, tuple) or dataclasses.is_dataclass(found)):
                return found
        raise StoppedError(f"The saved work holds a {module}.{name}, which is not plain data.")


@dataclass(frozen=True)
class Records:
    """One value for each tile. Tasks and the step itself may both read and write them."""

    folder: Folder
    tiling: Tiling

    def save(self, tile: Window, value: Any) -> None:
        self.folder.put(str(self.tiling.number(tile)), pack(value))

    def load(self, tile: Window) -> Any:
        """The tile's value, or None if it has none."""
        content = self.folder.get(str(self.tiling.number(tile)))
        return unpack(content) if content else None

    def beside(self, name: str) -> Records:
        """Another set of records, in which a step can save each tile's share of a solution."""
        return Records(self.folder / name, self.tiling)
