"""Reading all of a finished result, to find the parts of it that are damaged."""

import json
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs.zstd import Zstd

from tilestream.errors import TilestreamError
from tilestream.reading.gdal.cache_limit import cache_limit
from tilestream.storage.completion import Record, finished_record
from tilestream.storage.folder import Folder
from tilestream.storage.integrity import DamageError, check_pages, check_rows, count_rows, reading_back
from tilestream.writing import cog, overviews
from tilestream.writing.destination import locate, sidecar
from tilestream.writing.installing import GEOTIFFS
from tilestream.writing.tables import PARTITIONED

Check = tuple[str, Callable[[], Any]]
"""A part's name, and a function that raises if the part is damaged."""


def verify(path: str | os.PathLike[str]) -> tuple[int, dict[str, str]]:
    """The number of chunks, tables and files that were read, and what is wrong with each that is damaged."""
    result = locate(path)
    if not result.name.lower().endswith(GEOTIFFS):
        record = finished_record(result)
    elif not (record := json.loads(cog.read_tag(result.url, cog.RECORD_TAG) or "null")):
        raise TilestreamError(f"{result.url} is no tilestream result, or is too damaged to be known as one.")
    checks, count, faults = _checks(result, record), 0, dict[str, str]()
    with cache_limit(cog.CACHE_BYTES), ThreadPoolExecutor(8) as pool:
        while batch := list(islice(checks, 1024)):
            count += len(batch)
            faults |= {name: fault for (name, _), fault in zip(batch, pool.map(_fault, batch), strict=True) if fault}
    return count, faults


def _fault(check: Check) -> str | None:
    try:
        with reading_back(Path(check[0])):
            check[1]()
    except DamageError as error:
        return error.cause
    return None


def _checks(result: Folder, record: Record) -> Iterator[Check]:
    tables = {name: rows for entry in record["steps"] for name, rows in entry["tables"].items()}
    for suffix in (one for one in record["sidecars"] if not one.endswith((".html", ".vrt"))):
        file = sidecar(result, suffix)
        yield file.name, partial(_check_file, file, tables)
    if result.name.lower().endswith(GEOTIFFS):
        return
    arrays = [name for entry in record["steps"] for name in entry["arrays"]]
    factors = overviews.factors(tuple(record["scene"]["shape"]))
    levels = [f"{name}/{overviews.FOLDER}/{factor}" for name in arrays for factor in factors]
    extra = [name for name in ("x", "y", "band", "spatial_ref", *levels) if (result / name).exists()]
    for name in (*arrays, *extra):
        yield from _chunks(result, name)
    for name, rows in {} if ".gpkg" in record["sidecars"] else tables.items():
        yield f"{result.name}/{name}{PARTITIONED}", partial(_check_parts, result / f"{name}{PARTITIONED}", rows)


def _chunks(store: Folder, name: str) -> Iterator[Check]:
    array = store / name
    try:
        about = json.loads(array.get(".zarray") or array.get("zarr.json") or "")
    except ValueError:
        yield f"{store.name}/{name}", partial(_refuse, "its metadata is missing or damaged")
        return
    third = about["zarr_format"] == 3
    chunk = about["chunk_grid"]["configuration"]["chunk_shape"] if third else about["chunks"]
    size = math.prod(chunk) * np.dtype(about["data_type" if third else "dtype"]).itemsize
    for place in product(*(range(-(-whole // part)) for whole, part in zip(about["shape"], chunk, strict=True))):
        key = "/".join(["c", *map(str, place)]) if third else ".".join(map(str, place)) or "0"
        yield f"{store.name}/{name}/{key}", partial(_check_chunk, array, key, size)


def _refuse(cause: str) -> None:
    raise DamageError("", cause)


def _check_chunk(array: Folder, key: str, size: int) -> None:
    if (content := array.get(key)) is None:
        _refuse("it is missing")
    elif not _decodes(content, size):
        cut = _decodes(content + b"\x1a", size)
        _refuse("it lacks its last byte, 0x1A, which Windows cut off" if cut else "it cannot be decoded")


def _decodes(content: bytes, size: int) -> bool:
    try:
        return bool(content) and len(Zstd().decode(content)) == size
    except (RuntimeError, ValueError, MemoryError):
        return False


def _local(file: Folder, scratch: Folder) -> Path:
    if not file.exists():
        _refuse("it is missing")
    if not file.remote:
        return file.path
    scratch.path.mkdir(exist_ok=True)
    return file.fetch((scratch / file.name).path)


def _check_file(file: Folder, tables: dict[str, int]) -> None:
    path = _local(file, scratch := Folder.temporary())
    if path.suffix.lower() in GEOTIFFS:
        cog.checksums_of(path)
    elif path.suffix == ".gpkg":
        check_pages(path)
        for name, rows in tables.items():
            check_rows(path, name, rows)
    elif path.suffix in (".geojson", ".parquet"):
        check_rows(path, name := path.stem.rpartition(".")[2], tables[name])
    scratch.remove()


def _check_parts(folder: Folder, expected: int) -> None:
    scratch = Folder.temporary()
    names = [name for name in folder.names() if name.endswith(PARTITIONED)]
    if (rows := sum(count_rows(_local(folder / name, scratch), "") for name in names)) != expected or not names:
        _refuse(f"it has {rows:,} rows of {expected:,}")
