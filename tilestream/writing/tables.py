"""Tables that the workers order, build and encode, part by part: for the client to stream, or as GeoParquet files."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tilestream.engine.passes import reduce_tasks
from tilestream.engine.runner import Engine
from tilestream.errors import StoppedError
from tilestream.geo.grid import Grid
from tilestream.joining.sorting import FromTiles, Parts, partition, renumbered
from tilestream.storage.folder import Folder
from tilestream.storage.integrity import check_rows
from tilestream.writing.vectors import Table, parquet_schema

PARTITIONED = ".parquet"
"""The suffix of a table's folder in a store."""
FILE_BYTES = 8 * 10**6
"""Encoded rows are held and saved this many bytes at a time."""
PARQUET_BYTES = 16 * 10**6
"""Parts are put together until a Parquet file has so much, before it is compressed."""


def stream_table(name: str, table: Table, engine: Engine) -> Generator[Any]:
    """A table's record batches in order, each as soon as a worker has made it."""
    if not isinstance(table.batches, FromTiles):
        yield from table.encoded()
        return
    encoder = _Encoder(table, engine.run(partition(name, table.batches), f"tables/{name}"))
    with closing(encoder.run(name, engine)) as parts:
        for part in parts:
            yield from encoder.load(part)


def write_partitioned(folder: Folder, name: str, table: Table, grid: Grid, engine: Engine) -> int:
    """Write a table as GeoParquet files whose names sort as their rows do, and count the rows."""
    schema = parquet_schema(table.schema, table.geometry, grid.wkt)
    write = partial(_write_parquet, folder, schema, engine.lease.folder)
    if not isinstance(table.batches, FromTiles):
        return write(0, table.encoded())
    encoder = _Encoder(table, engine.run(partition(name, table.batches), f"tables/{name}"))
    files: list[list[_Encoded]] = [[]]
    weight = 0
    for part in encoder.run(name, engine):
        if weight >= PARQUET_BYTES and part.files:
            files, weight = [*files, []], 0
        files[-1].append(part)
        weight += part.nbytes
    return sum(
        engine.stream(
            reduce_tasks(name, partial(_write_parts, encoder, files, write), len(files)), f"tables/{name}/written"
        )
    )


def read_partitioned(folder: Folder) -> Iterator[Any]:
    """The Arrow table of each of a folder's GeoParquet files in turn, if there is such a folder."""
    import pyarrow as pa
    from pyarrow import parquet

    for name in folder.names():
        if name.startswith("part-") and name.endswith(PARTITIONED):
            yield parquet.ParquetFile(pa.BufferReader(folder.get(name))).read()


class _Encoded(NamedTuple):
    """A part in scratch."""

    number: int
    files: int = 0
    nbytes: int = 0
    names: tuple[int, int, int] | None = None
    """If its ids are yet to be renumbered: the first, the last, and how many are distinct."""
    before: tuple[int, int] = (0, -1)
    """The number of distinct ids in the earlier parts, and the last of them."""


@dataclass(frozen=True)
class _Encoder:
    table: Table
    parts: Parts

    def run(self, name: str, engine: Engine) -> Generator[_Encoded]:
        task = reduce_tasks(name, self._save, self.parts.count)
        count, latest = 0, -1
        with closing(engine.stream(task, f"tables/{name}/encoded")) as saved:
            for part in saved:
                yield part._replace(before=(count, latest))
                if part.names:
                    first, last, distinct = part.names
                    count, latest = count + distinct - (first == latest), last

    def load(self, part: _Encoded) -> Iterator[Any]:
        import pyarrow as pa

        batches = (self._load(f"{part.number}-{file}") for file in range(part.files))
        if not part.names:
            return batches
        columns = (dict(zip(batch.schema.names, batch.columns, strict=True)) for batch in batches)
        return (pa.record_batch(rows, self.table.schema) for rows in renumbered(columns, *part.before))

    @property
    def _folder(self) -> Folder:
        return self.parts.rows.store.folder / "encoded"

    def _load(self, name: str) -> Any:
        import pyarrow as pa

        if not (content := self._folder.get(name)):
            raise StoppedError(f"{self._folder.url} has lost its file {name}. Delete the output and start again.")
        return pa.ipc.open_stream(content, options=pa.ipc.IpcReadOptions(use_threads=False)).read_next_batch()

    def _save(self, number: int) -> _Encoded:
        import pyarrow as pa

        part, options = _Encoded(number), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        for batch in _enlarged(self.table.encoded(self.parts.built(part.number))):
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema, options=options) as writer:
                writer.write_batch(batch)
            self._folder.put(f"{part.number}-{part.files}", memoryview(sink.getvalue()))
            part = part._replace(files=part.files + 1, nbytes=part.nbytes + batch.nbytes)
            if self.parts.rows.renumber:
                names = batch["id"].to_numpy()
                first, last, distinct = part.names or (int(names[0]), -1, 0)
                distinct += int(np.count_nonzero(np.diff(names, prepend=last)))
                part = part._replace(names=(first, int(names[-1]), distinct))
        return part


def _enlarged(batches: Iterable[Any]) -> Iterator[Any]:
    import pyarrow as pa

    held, size = [], 0
    for batch in filter(len, batches):
        held.append(batch)
        if (size := size + batch.nbytes) >= FILE_BYTES:
            yield pa.concat_batches(held)
            held, size = [], 0
    if held:
        yield pa.concat_batches(held)


def _write_parts(encoder: _Encoder, files: list[list[_Encoded]], write: partial[int], number: int) -> int:
    return write(number, _enlarged(batch for part in files[number] for batch in encoder.load(part)))


def _write_parquet(folder: Folder, schema: Any, scratch: Folder, number: int, batches: Iterable[Any]) -> int:
    from pyarrow import parquet

    rows = 0
    try:
        with tempfile.TemporaryDirectory(dir=None if scratch.remote else scratch.path) as drafts:
            with parquet.ParquetWriter(draft := Path(drafts, "draft.parquet"), schema, compression="zstd") as writer:
                for batch in batches:
                    writer.write_batch(batch)
                    rows += len(batch)
            check_rows(draft, folder.name, rows)
            folder.take(f"part-{number:06}.parquet", draft)
    except OSError as error:
        raise StoppedError(f"Cannot write to {folder.url}: {error.strerror or error}.") from None
    return rows
