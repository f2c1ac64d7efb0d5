"""Writing a shapefile, whose fields have short names and few types."""

from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from tilestream.errors import TilestreamError, listing, warn
from tilestream.storage.integrity import DamageError

MAX_FIELDS = 255
NAME_BYTES = 10
TEXT_BYTES = 254


def to_shapefile(package: Path, layer: str, target: Path) -> None:
    """Copy a layer of a GeoPackage. Times become text, and whatever does not fit is warned of."""
    import pyarrow as pa
    import pyogrio
    from pyarrow import compute

    cut: set[str] = set()

    def batches(reader: Any) -> Iterator[Any]:
        for batch in reader:
            columns = [one.cast(field.type) for one, field in zip(batch.columns, schema, strict=True)]
            for name, column in zip(reader.schema.names, columns, strict=True):
                if (
                    column.type == pa.string()
                    and (compute.max(compute.binary_length(column)).as_py() or 0) > TEXT_BYTES
                ):
                    cut.add(name)
            yield pa.record_batch(columns, schema=schema)

    with pyogrio.open_arrow(package, layer=layer, batch_size=8192, use_pyarrow=True) as (about, reader):
        fields = [one for one in reader.schema if one.name != about["geometry_name"]]
        if len(fields) > MAX_FIELDS or (raw := [one.name for one in fields if one.type == pa.binary()]):
            fault = f"{len(fields)} fields" if len(fields) > MAX_FIELDS else f"the binary field {raw[0]}"
            raise TilestreamError(f"A shapefile cannot hold {fault}. Choose others with --fields, or write a .gpkg.")
        names = short_names([one.name for one in fields])
        schema = pa.schema(
            pa.field(names[one.name], pa.string() if pa.types.is_timestamp(one.type) else one.type)
            if one.name in names
            else one.with_name("tilestream_geometry")
            for one in reader.schema
        )
        # GDAL gives all the files suffixes in lower case.
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, batches(reader)),
            written := target.with_suffix(".shp"),
            driver="ESRI Shapefile",
            geometry_name="tilestream_geometry",
            geometry_type=about["geometry_type"],
            crs=about["crs"],
            encoding="UTF-8",
        )
    if not target.with_suffix(".cpg").exists() or (about["crs"] and not target.with_suffix(".prj").exists()):
        raise DamageError(target.name, "its .cpg or its .prj is missing")
    written.rename(target)
    if renamed := [f"{name} is {short}" for name, short in names.items() if name != short]:
        warn(f"A shapefile's field names have at most {NAME_BYTES} bytes, so {listing(renamed, MAX_FIELDS)}.")
    if cut:
        warn(f"A shapefile's text has at most {TEXT_BYTES} bytes, so some of {listing(sorted(cut))} is cut short.")


def short_names(names: Sequence[str]) -> dict[str, str]:
    """A distinct name for each that fits. One that fits already is kept."""

    def shortened(name: str, ending: str) -> str:
        return name.encode()[: NAME_BYTES - len(ending)].decode(errors="ignore").rstrip() + ending

    found, taken = {}, {name.lower() for name in names if len(name.encode()) <= NAME_BYTES}
    for name in names:
        choices = (shortened(name, f"_{number}" * bool(number)) for number in count())
        fits = len(name.encode()) <= NAME_BYTES
        found[name] = name if fits else next(one for one in choices if one.lower() not in taken)
        taken.add(found[name].lower())
    return found
