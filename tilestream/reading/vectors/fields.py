"""The attribute fields of vector features, as Arrow tables with types that a GeoPackage can hold."""

import json
from collections.abc import Iterable, Iterator
from typing import Any


def fields_of(source: Any) -> Any:
    """The fields of a local GeoParquet file, a GeoDataFrame or a list of GeoJSON features. Anything else has none."""
    import pyarrow as pa
    from pyarrow import parquet

    if isinstance(source, pa.Table):
        return source
    if isinstance(source, str):
        dataset = parquet.ParquetDataset(source)
        shapes = json.loads(dataset.schema.metadata[b"geo"])["columns"]
        boxes = [one["covering"]["bbox"]["xmin"][0] for one in shapes.values() if "covering" in one]
        return storable(dataset.read([name for name in dataset.schema.names if name not in (*shapes, *boxes)]))
    columns = {}
    if isinstance(source, list):
        rows = [one.get("properties") or {} for one in source]
        columns = {name: [row.get(name) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)}
        ids = [one.get("id") for one in source]
        if any(one is not None for one in ids) and ids != columns.get("id"):
            columns["feature_id" if "id" in columns else "id"] = ids
    elif hasattr(source, "columns"):
        plain = not any(source.index.names) and source.index.tolist() == list(range(len(source)))
        frame = source if plain else source.reset_index(allow_duplicates=True)
        columns = {str(name): one for name, one in frame.items() if str(one.dtype) != "geometry"}
    return storable(pa.table({name: _as_array(one) for name, one in columns.items()}))


def storable(table: Any) -> Any:
    """Decode categories, and convert to text anything that is not a number, text, date or bytes."""
    import pyarrow as pa

    def stored(column: Any) -> Any:
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if str(column.type).startswith(("int", "float", "double", "bool", "string", "binary", "date", "timestamp")):
            return column
        if pa.types.is_unsigned_integer(column.type) or pa.types.is_decimal(column.type):
            return column.cast(pa.float64() if pa.types.is_decimal(column.type) else pa.int64())
        return _as_text(column.to_pylist())

    return pa.table(list(map(stored, table.columns)), table.column_names)


def free_names(names: Iterable[str], reserved: Iterable[str]) -> Iterator[str]:
    """Each name, with a prefix if it is taken. GeoPackage does not tell upper from lower case."""
    taken = {name.lower() for name in reserved}
    for name in names:
        while name.lower() in taken:
            name = f"zone_{name}"
        taken.add(name.lower())
        yield name


def _as_array(values: Any) -> Any:
    import pyarrow as pa

    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return _as_text(values)


def _as_text(values: Iterable[Any]) -> Any:
    import pyarrow as pa

    nested = (json.dumps(one, default=str) if isinstance(one, list | dict) else one for one in values)
    return pa.array([None if one is None else str(one) for one in nested], pa.string())
