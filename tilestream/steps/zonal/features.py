"""The table of zones that are vector features: each one's statistics, beside its own fields and geometry."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.joining.ordering import Rows, stack, take
from tilestream.joining.sorting import Parts
from tilestream.reading.vectors.features import BATCH_FEATURES, Listed
from tilestream.reading.vectors.fields import free_names
from tilestream.reading.vectors.rasterize import Rasterized
from tilestream.writing.vectors import Batch, Table

_RESERVED = "fid", "geom", "geometry"


def feature_table(
    zones: Rasterized, columns: Mapping[str, Any], parts: Parts, finish: Callable[[Rows], Rows], empty: Rows
) -> Table:
    """A row for every feature and date, in their order. `parts` has the partial sums of those that meet the scene.

    `empty` has a row for each date, with the columns that even a feature outside the scene has.
    """
    schema, geometry = next(zones.features.listed()).fields.schema, zones.features.geometry
    fields = dict(zip(free_names(schema.names, [*columns, *_RESERVED]), schema.types, strict=True))
    rows = partial(_rows, zones, columns, list(fields), partial(_measured, parts, finish), geometry, empty)
    return Table({"id": np.int64, **fields, **columns}, rows, geometry)


def _measured(parts: Parts, finish: Callable[[Rows], Rows]) -> Iterator[Rows]:
    return map(finish, chain.from_iterable(map(parts.built, range(parts.count))))


def _rows(
    zones: Rasterized,
    columns: Mapping[str, Any],
    fields: list[str],
    measured: Callable[[], Iterator[Rows]],
    geometry: str,
    empty: Rows,
) -> Iterator[Batch]:
    import pyarrow as pa

    coming, last, shift, dates = measured(), -1, None, len(empty["pixels"])
    held = {name: np.empty(0, object if dtype is str else dtype) for name, dtype in columns.items()}
    for numbers, geometries, own in _listed(zones, max(BATCH_FEATURES // dates, 1)):
        if (np.diff(numbers, prepend=last) <= 0).any():
            raise TilestreamError(f"{zones.features.name} lists its features out of order. Save it as a GeoPackage.")
        feature, date = np.divmod(np.arange(len(numbers) * dates), dates)
        keys, last = (numbers[feature] + 1) * dates + date, numbers[-1]
        shift = int(numbers[0] == 0) if shift is None else shift
        while not (held["id"][-1:] >= keys[-1]).any() and (more := next(coming, None)):
            held = stack([held, more])
        count = np.searchsorted(held["id"], keys[-1], "right")
        these, held = take(held, slice(count)), take(held, slice(count, None))
        met = np.isin(keys, these["id"])
        places = pa.array(met.cumsum() - 1, mask=~met)
        rows = {name: pa.array(np.asarray(one)).take(places) for name, one in these.items() if len(one)}
        rows = {name: rows.get(name) or pa.nulls(len(keys)) for name in columns} | take(empty, date)
        for name in empty.keys() & these.keys():
            rows[name][met] = these[name]
        outlines = _of_type(zones.on_map(geometries), geometry)
        rows |= {"id": numbers[feature] + shift, "geometry": outlines[feature]}
        yield rows | dict(zip(fields, (one.take(feature).combine_chunks() for one in own.columns), strict=True))


def _listed(zones: Rasterized, size: int) -> Iterator[Listed]:
    for numbers, geometries, own in zones.features.listed():
        for start in range(0, len(numbers), size):
            yield Listed(numbers[start : start + size], geometries[start : start + size], own.slice(start, size))


def _of_type(geometries: np.ndarray, name: str) -> np.ndarray:
    """A layer of MultiPolygons has room for no plain Polygon, and likewise for lines and points."""
    import shapely

    if name.startswith("Multi"):
        plain = shapely.get_type_id(geometries) == shapely.GeometryType[name.removeprefix("Multi").upper()]
        geometries = geometries.copy()
        geometries[plain] = getattr(shapely, f"{name.lower()}s")(geometries[plain, None])
    return geometries
