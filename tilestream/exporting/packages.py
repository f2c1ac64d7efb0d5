"""Reading a layer of a GeoPackage in batches of bounded size, and the features near each batch."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS

from tilestream.errors import TilestreamError
from tilestream.storage.integrity import quoted

BATCH_BYTES = 3 * 10**6
"""Of geometries, which take 16 bytes a vertex."""
BATCH_ROWS = 8192


class PackageLayer:
    def __init__(self, path: Path, name: str) -> None:
        import pyogrio

        self.path, self.name = path, name
        about = pyogrio.read_info(path, layer=name)
        self.crs = CRS.from_user_input(about["crs"]) if about["crs"] else None
        self.geometry: str | None = about["geometry_type"]
        self.bounds, self._column, self._key = about["total_bounds"], about["geometry_name"], about["fid_column"]
        self.fields = self._read("0")[0].schema

    def batches(self) -> Iterator[tuple[tuple[int, int], Any, np.ndarray | None]]:
        """Each batch's first and last key, its fields as an Arrow table, and its geometries."""
        query = f"SELECT {quoted(self._key)}, {self._size} FROM {quoted(self.name)} ORDER BY 1"
        with closing(sqlite3.connect(self.path)) as database:
            for keys in _grouped(database.execute(query)):
                yield (keys[0], keys[-1]), *self._read(f"{quoted(self._key)} BETWEEN {keys[0]} AND {keys[-1]}")

    def near(self, keys: tuple[int, int], margins: tuple[float, float]) -> Iterator[np.ndarray]:
        """In batches, the other geometries whose boxes come within these margins, in x and y, of some features'."""
        import pyogrio
        import shapely

        index = quoted(f"rtree_{self.name}_{self._column}")
        query = f"""
            SELECT {quoted(self._key)}, {self._size} FROM {quoted(self.name)} WHERE {quoted(self._key)} IN (
                SELECT other.id FROM {quoted(self.name)} AS row CROSS JOIN {index} AS own CROSS JOIN {index} AS other
                WHERE row.{quoted(self._key)} BETWEEN :first AND :last AND own.id = row.{quoted(self._key)}
                AND other.minx <= own.maxx + :x AND other.maxx >= own.minx - :x
                AND other.miny <= own.maxy + :y AND other.maxy >= own.miny - :y
                AND other.id + 0 NOT BETWEEN :first AND :last
            )"""
        values = dict(zip(("first", "last", "x", "y"), (*keys, *margins), strict=True))
        with closing(sqlite3.connect(self.path)) as database:
            try:
                found = database.execute(query, values)
            except sqlite3.OperationalError as error:
                raise TilestreamError(f"--simplify needs the spatial index of {self.path.name}: {error}.") from None
            for others in _grouped(found):
                yield shapely.from_wkb(pyogrio.raw.read(self.path, layer=self.name, columns=[], fids=others)[2])

    @property
    def _size(self) -> str:
        return f"ifnull(length({quoted(self._column)}), 0)" if self.geometry else "0"

    def _read(self, where: str) -> tuple[Any, np.ndarray | None]:
        import pyogrio
        import shapely

        table = pyogrio.read_arrow(self.path, layer=self.name, where=where)[1]
        if not self.geometry:
            return table, None
        return table.drop_columns(self._column), shapely.from_wkb(table[self._column].to_numpy())


def _grouped(rows: Iterable[tuple[int, int]]) -> Iterator[list[int]]:
    """The keys of (key, bytes) rows, in batches."""
    keys, held = [], 0
    for key, size in rows:
        keys.append(key)
        if (held := held + size) >= BATCH_BYTES or len(keys) == BATCH_ROWS:
            yield keys
            keys, held = [], 0
    if keys:
        yield keys
