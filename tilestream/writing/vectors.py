"""Tables and their geometries, streamed to GeoPackage and from there to other formats."""

import json
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS

from tilestream.errors import StoppedError, TilestreamError
from tilestream.geo.crs import same_crs, transformer
from tilestream.geo.grid import Grid
from tilestream.storage.integrity import check_rows, count_rows, quoted
from tilestream.writing.shapefile import to_shapefile
from tilestream.writing.spreadsheet import to_csv

WRITER_BYTES = 130 * 10**6
"""pyarrow, shapely and pyogrio's own GDAL, with the part of a spatial index that is built in memory."""
MAX_INDEXED = 500_000
"""GDAL builds the index of a FlatGeobuf file in memory."""

Batch = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, Any]
    """NumPy's numbers and booleans, `str`, or Arrow's types."""
    batches: Callable[[], Iterable[Batch]]
    """Gives the rows in their final order, some thousands at a time. With `FromTiles`, the workers make them."""
    geometry: str | None = None
    """A type such as "Polygon". Each batch then holds shapely geometries on the map, under "geometry"."""

    @classmethod
    def like(cls, schema: Any) -> "Table":
        """A table with no rows, from what `parquet_schema` gave."""
        columns = dict(zip(schema.names, schema.types, strict=True))
        if b"geo" not in (schema.metadata or {}):
            return cls(columns, tuple)
        del columns["geometry"]
        types = json.loads(schema.metadata[b"geo"])["columns"]["geometry"]["geometry_types"]
        return cls(columns, tuple, types[0] if types else "Unknown")

    @property
    def schema(self) -> Any:
        import pyarrow as pa

        types = {key: _arrow_type(one) for key, one in self.columns.items()}
        return pa.schema(types | {"geometry": pa.binary()} if self.geometry else types)

    def encoded(self, batches: Iterable[Batch] | None = None) -> Iterator[Any]:
        """As Arrow's record batches, with geometries in WKB: some of its batches, or else all."""
        import pyarrow as pa
        import shapely

        schema = self.schema
        for batch in self.batches() if batches is None else batches:
            columns = [shapely.to_wkb(batch[key]) if key == "geometry" else batch[key] for key in schema.names]
            yield pa.record_batch(columns, schema=schema)


def write_layer(path: Path, name: str, table: Table, grid: Grid, encoded: Iterable[Any] | None = None) -> int:
    """Add a table to a GeoPackage in one stream, and count its rows. They may come `encoded` already."""
    import pyarrow as pa
    import pyogrio

    rows = 0
    failure: list[BaseException] = []

    def batches() -> Iterator[Any]:
        nonlocal rows
        try:
            for batch in table.encoded() if encoded is None else encoded:
                rows += len(batch)
                yield batch
        except BaseException as error:  # Arrow would pass it on as text alone.
            failure.append(error)

    geometry = {"geometry_name": "geometry", "geometry_type": table.geometry, "crs": grid.wkt} if table.geometry else {}
    with _writing(path):
        pyogrio.write_arrow(pa.RecordBatchReader.from_batches(table.schema, batches()), path, name, "GPKG", **geometry)
    if failure:
        raise failure[0]
    check_rows(path, name, rows)
    return rows


def parquet_schema(schema: Any, geometry: str | None, crs: str | None) -> Any:
    """With GeoParquet's metadata, if there is a type of geometry."""
    import pyproj

    if not geometry:
        return schema
    types = [] if geometry == "Unknown" else [geometry]
    column = {"encoding": "WKB", "geometry_types": types, "crs": pyproj.CRS(crs).to_json_dict() if crs else None}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return schema.with_metadata({"geo": json.dumps(geo)})


def _arrow_type(dtype: Any) -> Any:
    """GeoPackage has no unsigned integers."""
    import pyarrow as pa

    if isinstance(dtype, pa.DataType):
        return dtype
    return pa.string() if dtype is str else pa.from_numpy_dtype(np.int64 if np.dtype(dtype).kind == "u" else dtype)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    import pyogrio

    options = {"OGR_GPKG_MAX_RAM_USAGE_RTREE": str(32 * 10**6), "OGR_GEOJSON_MAX_OBJ_SIZE": "0"}
    former = {key: pyogrio.get_gdal_config_option(key) for key in options}
    pyogrio.set_gdal_config_options(options)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="pyogrio")  # The file is read back.
            yield
    except (RuntimeError, OSError, sqlite3.Error) as error:
        raise StoppedError(f"Cannot write {path.name}: {error}") from None
    finally:
        pyogrio.set_gdal_config_options(former)


def copy_layer(package: Path, layer: str, target: Path, own_crs: bool = False) -> None:
    """Copy a layer of a GeoPackage to the format of the target's suffix, and read it back.

    GeoJSON is in longitude and latitude, as its standard requires, unless it is to keep its `own_crs`.
    """
    suffix = target.suffix.lower()
    with _writing(target):
        (partial(_to_geojson, own_crs=own_crs) if suffix == ".geojson" else COPIES[suffix])(package, layer, target)
        check_rows(target, layer, count_rows(package, layer))


def check_geojson(crs: CRS | None) -> None:
    """Refuse a CRS that has no longitude and latitude."""
    try:
        if crs:
            transformer(crs, CRS.from_epsg(4326))
    except TilestreamError:
        name = replace(Grid.plain((1, 1)), crs=crs).crs_name
        raise TilestreamError(
            f"GeoJSON is in longitude and latitude, and the CRS '{name}' cannot be transformed to those. "
            "Write GeoPackage or GeoParquet, which keep the CRS."
        ) from None


def _to_geojson(package: Path, layer: str, target: Path, own_crs: bool = False) -> None:
    import pyogrio

    with pyogrio.open_arrow(package, layer=layer, batch_size=8192) as (about, reader):
        geometry = {key: about[key] for key in ("geometry_name", "geometry_type", "crs") if about["geometry_type"]}
        crs = CRS.from_user_input(about["crs"]) if about["crs"] else None
        standard = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"} if crs else {}
        if not (crs and own_crs) or same_crs(crs, CRS.from_epsg(4326)):
            check_geojson(crs)
        elif code := crs.to_epsg():
            standard, geometry = {}, geometry and geometry | {"crs": f"EPSG:{code}"}
        else:
            raise TilestreamError("GeoJSON can name a CRS only by an EPSG code. Give one for --crs, or write a .gpkg.")
        pyogrio.write_arrow(reader, target, layer, "GeoJSON", layer_options=standard, **geometry)


def _to_flatgeobuf(package: Path, layer: str, target: Path) -> None:
    """With a spatial index, unless a row has no geometry, or there are too many to sort in memory."""
    import pyogrio

    column = quoted(pyogrio.read_info(package, layer=layer)["geometry_name"])
    query = f"SELECT DISTINCT iif(ST_IsEmpty({column}) = 0, ST_GeometryType({column}), '') FROM {quoted(layer)}"
    types = set(pyogrio.raw.read(package, sql=query, read_geometry=False)[3][0])
    indexed = all(types) and count_rows(package, layer) <= MAX_INDEXED
    with pyogrio.open_arrow(package, layer=layer, batch_size=8192) as (about, reader):
        geometry = {key: about[key] for key in ("geometry_name", "geometry_type", "crs")}
        geometry |= {"geometry_type": "Unknown"} if types - {"", about["geometry_type"].upper()} else {}
        # GDAL takes any other suffix for the name of a folder.
        written, options = target.with_suffix(".fgb"), {"SPATIAL_INDEX": "YES" if indexed else "NO"}
        pyogrio.write_arrow(reader, written, layer, "FlatGeobuf", layer_options=options, **geometry)
    written.rename(target)


def _to_parquet(package: Path, layer: str, target: Path) -> None:
    import pyarrow as pa
    import pyogrio
    from pyarrow import parquet

    with pyogrio.open_arrow(package, layer=layer, batch_size=8192, use_pyarrow=True) as (about, reader):
        schema = pa.schema(
            pa.field("geometry", pa.binary()) if one.name == about["geometry_name"] else one.remove_metadata()
            for one in reader.schema
        )
        schema = parquet_schema(schema, about["geometry_type"], about["crs"])
        with parquet.ParquetWriter(target, schema, compression="zstd") as writer:
            for batch in reader:
                writer.write_batch(pa.record_batch(batch.columns, names=schema.names).cast(schema))


COPIES: dict[str, Callable[[Path, str, Path], None]] = {
    ".csv": to_csv,
    ".shp": to_shapefile,
    ".fgb": _to_flatgeobuf,
    ".geojson": _to_geojson,
    ".parquet": _to_parquet,
}
