"""The Zarr store of a result: the metadata that turns its chunks into georeferenced arrays.

Its few JSON files are written directly, since importing Zarr would take a fifth of a short run.
"""

import json
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numcodecs.zstd import Zstd

from tilestream.geo.georeference import coordinates
from tilestream.geo.grid import Grid
from tilestream.storage.chunks import ChunkedArray, Encoding
from tilestream.storage.completion import MARKS, Record

LEVEL = 1
"""Zstandard's compression level."""

ZarrFormat = Literal[2, 3]


def encoding(zarr_format: ZarrFormat) -> Encoding:
    return Encoding(side=1024, level=LEVEL, key="{}.{}" if zarr_format == 2 else "c/{}/{}")


def metadata(
    arrays: Mapping[str, ChunkedArray], grid: Grid, record: Record, zarr_format: ZarrFormat
) -> dict[str, bytes]:
    """Every file of a store except the arrays' chunks, in writing order. The completion marker comes last."""
    files, nodes = {}, {}
    counts = {name: array.count for name, array in arrays.items() if array.layer.bands}
    # Arrays with different numbers of bands cannot share a dimension.
    band_dims = {
        name: "band" if count == next(iter(counts.values())) else f"band_{count}" for name, count in counts.items()
    }
    numbers = {dim: ((dim,), np.arange(1, counts[name] + 1), dict[str, Any]()) for name, dim in band_dims.items()}
    for name, (dims, values, attributes) in (coordinates(grid) | numbers).items():
        nodes[name] = _Array(dims, values.shape, values.shape, values.dtype, None, attributes)
        key = "0" if zarr_format == 2 else "c" + "/0" * values.ndim
        files[f"{name}/{key}"] = Zstd(LEVEL).encode(values.tobytes())
    for name, array in arrays.items():
        fill, attributes = (
            array.layer.nodata if array.layer.marks_nodata else None,
            _attributes(array, grid, zarr_format),
        )
        dims = (band_dims[name], "y", "x") if array.layer.bands else ("y", "x")
        nodes[name] = _Array(dims, *array.zarr_shapes, array.dtype, fill, attributes)
    documents = (_format_2 if zarr_format == 2 else _format_3)(dict(sorted(nodes.items())), {"tilestream": record})
    files |= {name: json.dumps(document, indent=2).encode() for name, document in documents.items()}
    return {name: files[name] for name in sorted(files, key=lambda name: (name in MARKS, "/" not in name))}


class _Array(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill: float | None
    attributes: dict[str, Any]

    @property
    def fill_value(self) -> float | str | None:
        return "NaN" if self.fill is not None and np.isnan(self.fill) else self.fill


def _format_2(arrays: Mapping[str, _Array], attributes: dict[str, Any]) -> dict[str, Any]:
    documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": attributes}
    for name, array in arrays.items():
        documents[f"{name}/.zattrs"] = array.attributes | {"_ARRAY_DIMENSIONS": array.dims}
        documents[f"{name}/.zarray"] = {
            "shape": array.shape,
            "chunks": array.chunks,
            "dtype": array.dtype.str,
            "fill_value": array.fill_value,
            "order": "C",
            "filters": None,
            "dimension_separator": ".",
            "compressor": {"id": "zstd", "level": LEVEL},
            "zarr_format": 2,
        }
    return documents | {".zmetadata": {"metadata": documents, "zarr_consolidated_format": 1}}


def _format_3(arrays: Mapping[str, _Array], attributes: dict[str, Any]) -> dict[str, Any]:
    members = {
        name: {
            "shape": array.shape,
            "data_type": array.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": array.fill_value or array.dtype.type(0).item(),
            "codecs": [
                {"name": "bytes"} | ({"configuration": {"endian": "little"}} if array.dtype.itemsize > 1 else {}),
                {"name": "zstd", "configuration": {"level": LEVEL, "checksum": False}},
            ],
            "attributes": array.attributes,
            **({"dimension_names": array.dims} if array.dims else {}),
            "zarr_format": 3,
            "node_type": "array",
            "storage_transformers": [],
        }
        for name, array in arrays.items()
    }
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    root = {"attributes": attributes, "zarr_format": 3, "consolidated_metadata": consolidated, "node_type": "group"}
    return {f"{name}/zarr.json": member for name, member in members.items()} | {"zarr.json": root}


def _attributes(array: ChunkedArray, grid: Grid, zarr_format: ZarrFormat) -> dict[str, Any]:
    attributes: dict[str, Any] = {"long_name": array.layer.description}
    attributes |= {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
    if any(array.layer.bands):  # As rioxarray names bands.
        attributes["long_name"] = list(array.layer.bands) if array.count > 1 else array.layer.bands[0]
    if array.layer.scales:  # With CF's own names, xarray would turn the array into floats.
        attributes["scales"], attributes["offsets"] = map(list, zip(*array.layer.scales, strict=True))
    if grid.crs:
        attributes["_CRS"] = {"wkt": grid.wkt}
    if zarr_format == 3 and not np.isnan(array.layer.nodata):
        attributes["_FillValue"] = array.layer.nodata
    return attributes
