"""Reading a file back to verify it. On a full disk, GDAL can leave a truncated file and report no error."""

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tilestream.errors import StoppedError


class DamageError(StoppedError):
    def __init__(self, name: str, cause: object) -> None:
        self.name, self.cause = name, str(cause).rstrip(".")
        super().__init__(f"{name} was not written whole: {self.cause}. The disk may be full.")

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.name, self.cause)


@contextmanager
def reading_back(path: Path) -> Iterator[None]:
    """Any failure inside means that the file is damaged. Each library has its own errors for that."""
    try:
        yield
    except DamageError:
        raise
    except Exception as error:
        raise DamageError(path.name, error.__cause__ or error) from None


def check_rows(path: Path, layer: str, expected: int) -> None:
    """Raise unless a table, in the format of its suffix, has this many rows."""
    with reading_back(path):
        if (found := count_rows(path, layer)) != expected:
            raise DamageError(path.name, f"{layer} has {found:,} rows of {expected:,}")


def count_rows(path: Path, layer: str) -> int:
    return _COUNTERS[path.suffix.lower()](path, layer)


def check_pages(package: Path) -> None:
    """Raise unless a GeoPackage passes SQLite's integrity check. This reads the whole file."""
    with reading_back(package), closing(sqlite3.connect(package)) as database:
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise DamageError(package.name, verdict.splitlines()[-1])


def _in_geopackage(path: Path, layer: str) -> int:
    size = path.stat().st_size  # SQLite would create a file that is missing.
    with closing(sqlite3.connect(path)) as database:

        def one(query: str, *values: str) -> int:
            return database.execute(query, values).fetchone()[0]

        if size < (needed := one("PRAGMA page_count") * one("PRAGMA page_size")):
            raise DamageError(path.name, f"it has {size:,} bytes of {needed:,}")
        if not one("SELECT count(*) FROM gpkg_contents WHERE table_name = ?", layer):
            raise DamageError(path.name, f"it does not list {layer}")
        rows = one(f"SELECT count(*) FROM {quoted(layer)}")
        query = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
        for (column,) in database.execute(query, [layer]).fetchall():
            indexed = one(f"SELECT count(*) FROM {quoted(f'rtree_{layer}_{column}_rowid')}")
            # The fourth byte of a geometry is below 16 unless it is empty. Empty ones are not indexed.
            drawn = f"SELECT count(*) FROM {quoted(layer)} WHERE substr({quoted(column)}, 4, 1) < x'10'"
            if indexed < rows and indexed < one(drawn):
                raise DamageError(path.name, f"the spatial index of {layer} has {indexed:,} rows of {rows:,}")
        return rows


def quoted(name: str) -> str:
    """A name as an identifier in SQL."""
    return '"{}"'.format(name.replace('"', '""'))


def _in_geojson(path: Path, _: str) -> int:
    import pyogrio

    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        if not b"".join(file.read().split()).endswith(b"]}"):
            raise DamageError(path.name, "it is cut short")
    return pyogrio.read_info(path, force_feature_count=True)["features"]


def _in_parquet(path: Path, _: str) -> int:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        return sum(map(len, file.iter_batches(8192, use_threads=False)))


def _in_csv(path: Path, _: str) -> int:
    """A row ends at a line's end that is outside quotes."""
    lines = quotes = 0
    with path.open("rb") as file:
        for line in file:
            quotes += line.count(b'"')
            lines += line.endswith(b"\n") and not quotes % 2
    return lines - 1


def _in_flatgeobuf(path: Path, _: str) -> int:
    """Every feature is read, since the header's count says nothing of the rest."""
    import pyogrio

    with pyogrio.open_arrow(path, batch_size=8192, use_pyarrow=True) as (_, reader):
        return sum(map(len, reader))


def _in_shapefile(path: Path, _: str) -> int:
    """Each of its files must be as long as its header says, and they must agree on the number of rows."""
    files, heads = (path, path.with_suffix(".shx"), path.with_suffix(".dbf")), []
    for file in files:
        with file.open("rb") as stream:
            heads.append(stream.read(28))
    rows, start, width = struct.unpack_from("<IHH", heads[2], 4)
    sizes = [2 * int.from_bytes(head[24:]) for head in heads[:2]] + [start + rows * width + 1]
    for file, needed in zip(files, sizes, strict=True):
        if (size := file.stat().st_size) != needed:
            raise DamageError(path.name, f"{file.name} has {size:,} bytes of {needed:,}")
    with files[1].open("rb") as index:
        index.seek(-8, 2)
        end = 2 * sum(struct.unpack(">II", index.read())) + 8 if rows else 100
    if sizes[1] != 100 + 8 * rows or end != sizes[0]:
        raise DamageError(path.name, "its files do not hold the same rows")
    for suffix, ending in ((".cpg", b"UTF-8"), (".prj", b"]")):
        if (file := path.with_suffix(suffix)).exists() and not file.read_bytes().rstrip().endswith(ending):
            raise DamageError(path.name, f"{file.name} is cut short")
    return rows


_COUNTERS = {
    ".shp": _in_shapefile,
    ".fgb": _in_flatgeobuf,
    ".gpkg": _in_geopackage,
    ".geojson": _in_geojson,
    ".parquet": _in_parquet,
    ".csv": _in_csv,
}
