"""Exporting a table: its fields are chosen, and its geometries simplified, reduced to points and reprojected."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS

from tilestream.errors import TilestreamError, suggestion
from tilestream.exporting.options import Exporting
from tilestream.exporting.packages import PackageLayer
from tilestream.exporting.simplifying import Simplifier
from tilestream.geo.crs import parse_crs, transformer
from tilestream.geo.grid import Grid
from tilestream.geo.reprojection import reprojected
from tilestream.geo.ruler import Ruler
from tilestream.writing.vectors import Batch, Table, copy_layer, write_layer

_NEED_GEOMETRY = (".shp", ".fgb")


def export_table(
    package: Path, name: str, target: Path, scratch: Path, options: Exporting, grid: Callable[[], Grid], centred: bool
) -> None:
    """If `centred`, any columns x and y are the rows' centres on the map, rather than fields of the user's."""
    layer, suffix = PackageLayer(package, name), target.suffix.lower()
    centred = centred and {"x", "y"} <= set(layer.fields.names)
    points = options.points or (suffix in _NEED_GEOMETRY and not layer.geometry)
    if not (layer.geometry or centred) and (points or options.crs):
        raise TilestreamError(f"{name} has no geometry. Run its step with --polygons, or export it as it is to .csv.")
    if options.simplify and (points or not layer.geometry):
        raise TilestreamError(f"--simplify needs outlines. Run the step of {name} with --polygons, and omit --points.")
    if options == Exporting() and not points and suffix != ".gpkg":
        return copy_layer(package, name, target)
    crs = _target_crs(layer, grid, options.crs)
    source = layer.crs or (grid().crs if points or crs else None)
    fields = _chosen_fields(layer, options.fields)
    geometry = "Point" if points else layer.geometry
    if suffix == ".csv" and options.fields and "geometry" not in options.fields and not points:
        geometry = None
    simplifier = _simplifier(layer, grid(), options) if options.simplify else None
    rows = _Rows(layer, simplifier, points, centred, (source, crs) if source and crs else None)
    table = Table({key: layer.fields.field(key).type for key in fields}, rows.batches, geometry)
    draft = target if suffix == ".gpkg" else scratch / "changed.gpkg"
    write_layer(draft, name, table, replace(Grid.plain((1, 1)), crs=crs or source))
    return None if draft == target else copy_layer(draft, name, target, own_crs=crs is not None)


@dataclass(frozen=True)
class _Rows:
    layer: PackageLayer
    simplifier: Simplifier | None
    points: bool
    centred: bool
    move: tuple[CRS, CRS] | None

    def batches(self) -> Iterator[Batch]:
        import shapely

        for keys, table, geometries in self.layer.batches():
            rows: dict[str, Any] = {name: table[name].combine_chunks() for name in table.column_names}
            centres = [rows[axis].to_numpy(zero_copy_only=False) for axis in "xy" * self.centred]
            if geometries is not None and self.simplifier:
                geometries = self.simplifier.simplified(geometries, self.layer.near(keys, self.simplifier.margins))
            if self.points:
                geometries = shapely.points(*centres) if geometries is None else shapely.point_on_surface(geometries)
            if self.move and centres:
                rows["x"], rows["y"] = shapely.get_coordinates(self._moved(shapely.points(*centres))).T
            if geometries is not None:
                rows["geometry"] = self._moved(geometries) if self.move else geometries
            yield rows

    def _moved(self, geometries: np.ndarray) -> np.ndarray:
        import shapely

        assert self.move
        moved = reprojected(geometries, *self.move)
        if np.isinf(shapely.bounds(moved)).any():
            raise TilestreamError(
                f"Some of {self.layer.name} lies outside what that CRS can show. Choose another --crs."
            )
        return moved


def _target_crs(layer: PackageLayer, grid: Callable[[], Grid], text: str | None) -> CRS | None:
    if text is None:
        return None
    crs, source = parse_crs(text, "--crs"), layer.crs or grid().crs
    if not source:
        raise TilestreamError(f"{layer.name} has no CRS, so it cannot be reprojected. Leave out --crs.")
    transformer(source, crs)
    return crs


def _chosen_fields(layer: PackageLayer, wanted: tuple[str, ...] | Any) -> list[str]:
    known = layer.fields.names
    for name in wanted or ():
        if name not in known and name != "geometry":
            raise TilestreamError(f"--fields: {layer.name} has no column {name!r:.60}. {suggestion(name, known)}")
    return known if wanted is None else [name for name in dict.fromkeys(wanted) if name != "geometry"]


def _simplifier(layer: PackageLayer, grid: Grid, options: Exporting) -> Simplifier:
    """In longitude and latitude, distances are those at the scene's centre."""
    pixels = options.converted(Ruler(grid).pixels).simplify
    aspect = math.cos(math.radians(np.mean(grid.bounds[1::2]))) if grid.geographic else 1.0
    tolerance = pixels * math.sqrt(abs(grid.transform.determinant) * aspect)
    return Simplifier(tolerance, aspect, 16 * math.ulp(float(np.nanmax(np.abs([1.0, *(layer.bounds or ())])))))
