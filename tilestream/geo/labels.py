"""A scene's original xarray coordinates, kept so that its results align with it."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilestream.geo.grid import Grid
from tilestream.tiling.window import Window

CORNERS = "labels_are_corners"
"""An attribute of `spatial_ref`, where x and y give the pixels' top left corners, as stackstac's do."""

Coordinate = tuple[tuple[Hashable, ...], np.ndarray, dict[Any, Any]]


@dataclass(frozen=True, eq=False)
class Labels:
    grid: Grid
    """The grid that the coordinates describe. A result lies on it, or on a part of it."""
    dims: tuple[Hashable, Hashable]
    coords: Mapping[Hashable, Coordinate] = field(default_factory=dict)
    """Coordinates along one of the two dimensions, and scalar ones."""
    corners: bool = False

    def on(self, grid: Grid) -> Labels | None:
        window = self.grid.locate(grid)
        if window is None or window.overlap(Window.whole(self.grid.shape)) != window:
            return None
        parts = dict(zip(self.dims, window.slices, strict=True))
        coords = {
            name: (dims, values[parts[dims[0]]] if dims else values, attrs)
            for name, (dims, values, attrs) in self.coords.items()
        }
        return Labels(grid, self.dims, coords, self.corners)

    def encoded(self) -> bytes:
        """As JSON, without what JSON cannot hold."""
        coords = {
            str(name): [dims, _plain(values).tolist(), values.dtype.str, _plain_attributes(attrs)]
            for name, (dims, values, attrs) in self.coords.items()
            if values.dtype.kind in "iufM"
        }
        return json.dumps({"dims": self.dims, "coords": coords, "corners": self.corners}, default=str).encode()

    @classmethod
    def decoded(cls, content: bytes, grid: Grid) -> Labels:
        saved = json.loads(content)
        coords = {
            name: (tuple(dims), np.array(values, dtype), attrs)
            for name, (dims, values, dtype, attrs) in saved["coords"].items()
        }
        return cls(grid, tuple(saved["dims"]), coords, saved["corners"])


def _plain(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if values.dtype.kind == "M" else values


def _plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): value for key, value in attrs.items() if isinstance(value, str | int | float)}
