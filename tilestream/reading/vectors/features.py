"""Vector features, in a file or in memory, from which a task reads those that intersect a box."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.crs import CRS

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Bounds
from tilestream.reading.gdal import remote
from tilestream.reading.vectors.fields import fields_of, free_names, storable
from tilestream.reading.vectors.spherical import straightened
from tilestream.storage.folder import Folder
from tilestream.storage.integrity import check_rows
from tilestream.storage.paths import is_remote, local_path, short_name, system_path, within

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
MAX_PARTS = 100_000
BATCH_FEATURES = 8192
_TYPES = ("Point", "LineString", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon", "Unknown")
"""Indexed by shapely's type id."""


class Found(NamedTuple):
    numbers: np.ndarray
    """Each feature's place in its source."""
    geometries: np.ndarray


class Listed(NamedTuple):
    numbers: np.ndarray
    geometries: np.ndarray
    fields: Any
    """An Arrow table."""


class VectorLayer:
    """One layer of a file that OGR reads."""

    def __init__(self, path: str, layer: str | None, scratch: str | None) -> None:
        self.name, self.scratch = short_name(path), Folder.temporary(scratch)
        self.path = local_copy(path, self.scratch)
        self.layer, about = _describe(self.path, layer)
        self.crs = CRS.from_user_input(about["crs"]) if about["crs"] else None
        self.geometry = about["geometry_type"].removesuffix(" Z")
        if about["driver"] == "ESRI Shapefile" and self.geometry in ("Polygon", "LineString"):  # It has no multi types.
            self.geometry = f"Multi{self.geometry}"
        if not about["capabilities"]["fast_spatial_filter"]:  # Every window would parse the whole file.
            self.path = _indexed_copy(self.path, self.layer, self.scratch)
            check_rows(Path(self.path), self.layer, about["features"])
            about = _describe(self.path, None)[1]
        self.count = about["features"]
        self.bounds: Bounds | None = about["total_bounds"] if self.count else None

    def meeting(self, box: Bounds) -> Found:
        import pyogrio
        import shapely

        _, fids, wkb, _ = pyogrio.raw.read(
            self.path, layer=self.layer, columns=[], bbox=box, return_fids=True, force_2d=True
        )
        return Found(fids, shapely.from_wkb(wkb, on_invalid="fix"))

    def listed(self) -> Iterator[Listed]:
        """All the features with all their fields, some thousands at a time."""
        import pyarrow as pa
        import pyogrio
        import shapely

        options = {"read_geometry": False, "return_fids": True, "use_pyarrow": True, "batch_size": BATCH_FEATURES}
        with pyogrio.open_arrow(self.path, layer=self.layer, **options) as (_, reader):
            for batch in reader:
                numbers = batch.column(0).to_numpy()
                # This way of reading turns curves into lines.
                wkb = pyogrio.raw.read(self.path, layer=self.layer, columns=[], fids=numbers, force_2d=True)[2]
                fields = storable(pa.table(batch.remove_column(0)))
                yield Listed(numbers, shapely.from_wkb(wkb, on_invalid="fix"), fields)


@dataclass(frozen=True, eq=False)
class Geometries:
    """Shapely's geometries, held in memory."""

    name: str
    geometries: np.ndarray
    crs: CRS | None
    source: Any = None
    """The source of their attributes: a GeoDataFrame, a GeoJSON object or a GeoParquet file."""

    def __reduce__(self) -> tuple[type, tuple]:
        """Workers do not need the attributes."""
        return type(self), (self.name, self.geometries, self.crs)

    @classmethod
    def of(cls, given: Any) -> "Geometries | None":
        """From a GeoDataFrame, a GeoSeries, GeoJSON's objects, a geometry or a list of them; else None."""
        import shapely

        if hasattr(given, "total_bounds"):
            crs = CRS.from_wkt(given.crs.to_wkt()) if given.crs else None
            return cls(f"the {type(given).__name__}", np.array(given.geometry.values, object), crs, given)
        many = list(given) if isinstance(given, list | tuple) else [given]
        if many and all(isinstance(one, shapely.Geometry) for one in many):
            return cls("the geometry", np.array(many, object), None)
        document = getattr(given, "__geo_interface__", given)
        if isinstance(document, dict) and "type" in document:
            members = document.get("features", [document])
            shapes = [json.dumps(shape) if (shape := one.get("geometry", one)) else None for one in members]
            return cls("the GeoJSON", shapely.from_geojson(np.array(shapes, object)), CRS.from_epsg(4326), members)
        return None

    @classmethod
    def from_parquet(cls, path: str) -> "Geometries":
        """GeoParquet, for which pyogrio's GDAL has no driver."""
        import pyarrow.parquet
        import shapely

        scratch = Folder.temporary()
        try:
            table = pyarrow.parquet.ParquetDataset(local_copy(path, scratch))
            about = json.loads(table.schema.metadata[b"geo"])
            column = about["primary_column"]
            geometries = shapely.from_wkb(table.read([column])[column].to_numpy())
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise TilestreamError(f"Cannot read {short_name(path)} as GeoParquet in WKB: {error!r}") from None
        if about["columns"][column].get("edges", "planar") != "planar":
            geometries = np.frompyfunc(straightened, 1, 1)(geometries)
        crs = about["columns"][column].get("crs", "OGC:CRS84")
        return cls(short_name(path), geometries, crs and CRS.from_user_input(json.dumps(crs).strip('"')), path)

    @property
    def count(self) -> int:
        return len(self.geometries)

    @property
    def geometry(self) -> str:
        """The single geometry type that covers them all."""
        import shapely

        types = sorted({_TYPES[one] for one in np.unique(shapely.get_type_id(self.geometries)) if one >= 0}, key=len)
        return types[-1] if len({one.removeprefix("Multi") for one in types}) == 1 else "Unknown"

    def listed(self) -> Iterator[Listed]:
        import shapely

        scratch = Folder.temporary()
        fields = fields_of(local_copy(self.source, scratch) if isinstance(self.source, str) else self.source)
        for start in range(0, self.count, BATCH_FEATURES):
            numbers = np.arange(start, min(start + BATCH_FEATURES, self.count))
            yield Listed(numbers, shapely.force_2d(self.geometries[numbers]), fields.slice(start, BATCH_FEATURES))

    @property
    def bounds(self) -> Bounds | None:
        import shapely

        return (
            tuple(shapely.total_bounds(self.geometries)) if shapely.get_num_coordinates(self.geometries).any() else None
        )

    def meeting(self, box: Bounds) -> Found:
        import shapely

        edges = shapely.bounds(self.geometries)
        numbers = np.flatnonzero((edges[:, :2] <= box[2:]).all(axis=1) & (edges[:, 2:] >= box[:2]).all(axis=1))
        return Found(numbers, self.geometries[numbers])


Features = VectorLayer | Geometries


def layers_of(path: str) -> list[str]:
    """The layers of a local file that have geometry."""
    import pyogrio
    from pyogrio.errors import DataSourceError

    try:
        return [str(one) for one, geometry in pyogrio.list_layers(path) if geometry]
    except DataSourceError as error:
        raise TilestreamError(f"Cannot open {Path(path).name} as a vector file: {error}") from None


def local_copy(path: str, scratch: Folder) -> str:
    """pyogrio has a GDAL of its own, with other settings and a cache that cannot be emptied, so URLs are fetched."""
    if not is_remote(path):
        return path if path.startswith("/vsi") else system_path(local_path(path))
    name = Path(short_name(path))
    try:
        scratch.put(name.name, remote.download(path))
    except remote.RequestError:
        parts = None if path.startswith("http") else remote.names_under(path.rstrip("/"), True, MAX_PARTS)
        if not parts:
            raise
        for part in parts:  # GeoParquet may be a folder of files.
            if not part.endswith("/") and ".." not in re.split(r"[/\\]", part):
                scratch.put(f"{name.name}/{part}", remote.download(within(path, part)))
    for suffix in SHAPEFILE_PARTS * (name.suffix == ".shp"):
        if content := remote.fetch(path.replace(name.name, name.stem + suffix)):
            scratch.put(name.stem + suffix, content)
    return (scratch / name.name).location


def _describe(path: str, layer: str | None) -> tuple[str, dict[str, Any]]:
    import pyogrio

    name, layers = Path(path).name, layers_of(path)
    if layer not in layers and (layer or len(layers) != 1):
        raise TilestreamError(
            f"Choose a layer of {name} with --layer: {listing(layers) or 'it has none with geometry'}."
        )
    about = pyogrio.read_info(path, layer=layer or layers[0], force_feature_count=True, force_total_bounds=True)
    return layer or layers[0], about


def _indexed_copy(path: str, layer: str, scratch: Folder) -> str:
    import pyarrow as pa
    import pyogrio

    scratch.put("made", b"")
    copy, options = (scratch / "indexed.gpkg").location, {"FID": "tilestream_row", "GEOMETRY_NAME": "tilestream_shape"}
    ids = _id_field(path, layer)
    reading = {"batch_size": BATCH_FEATURES, "use_pyarrow": True, "return_fids": bool(ids)}
    with pyogrio.open_arrow(path, layer=layer, **reading) as (about, reader):
        names = free_names([ids, *reader.schema.names[1:]] if ids else reader.schema.names, options.values())
        schema = pa.schema(one.with_name(name) for one, name in zip(reader.schema, names, strict=True))
        renamed = pa.RecordBatchReader.from_batches(schema, (pa.record_batch(one.columns, schema) for one in reader))
        geometry = {"geometry_name": about["geometry_name"] or "wkb_geometry", "geometry_type": "Unknown"}
        pyogrio.write_arrow(
            renamed, copy, layer, "GPKG", crs=about["crs"] or "EPSG:4326", layer_options=options, **geometry
        )
    return copy


def _id_field(path: str, layer: str) -> str | None:
    """A name for the numeric ids of GeoJSON's features, if it has any. OGR gives those only as row numbers."""
    import pyogrio

    about = pyogrio.read_info(path, layer=layer)
    if not about["driver"].startswith("GeoJSON"):
        return None
    taken = [name for name in about["fields"] if name.lower() == "id"][:1]
    _, ids, _, fields = pyogrio.raw.read(path, layer=layer, columns=taken, read_geometry=False, return_fids=True)
    if np.array_equal(ids, np.arange(len(ids))):  # So OGR numbers features that have no id.
        with suppress(OSError), Path(path).open("rb") as file:
            return "id" if not taken and re.search(rb'"id"\s*:\s*0\b', file.read(2**20)) else None
        return None
    return "id" if not taken else None if np.array_equal(ids, fields[0]) else "feature_id"
