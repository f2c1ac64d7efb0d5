"""What a click shows: a pixel's place and values, and the rows of what lies there. All of it is text."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.warp import transform

from tilestream.errors import TilestreamError
from tilestream.geo.grid import GdalError
from tilestream.messages.wording import brief
from tilestream.reading.scene import Scene
from tilestream.report.previews import style_of
from tilestream.storage.folder import Folder
from tilestream.tiling.window import Window
from tilestream.writing.readback import Stored, local_package
from tilestream.writing.tables import PARTITIONED

MAX_BANDS = 32
MAX_VERTICES = 50_000
"""Of an outline that is drawn."""

Row = dict[str, Any]
Section = dict[str, Any]


class Inspector:
    def __init__(self, result: Stored, scene: Scene | None) -> None:
        self.result, self.scene, self._lock = result, scene, threading.Lock()
        self._scratch = Folder.temporary()

    def at(self, row: int, col: int, reach: int) -> list[Section]:
        """`reach` is the distance in pixels at which a line still counts as clicked."""
        pixel = Window(row, col, row + 1, col + 1)
        with self._lock:
            blocks = {name: array.raster.read(pixel) for name, array in self.result.arrays.items()}
            values = {
                name: block.values.squeeze().tolist() if block.valid.item() else None for name, block in blocks.items()
            }
            sections = [_section("Pixel", self._place(row, col) | {n: self._named(n, v) for n, v in values.items()})]
            sections += self._rows(values, pixel.grown(reach))
            return sections + ([_section("Scene", _bands(self.scene, pixel))] if self.scene else [])

    def _place(self, row: int, col: int) -> Row:
        grid, place = self.result.grid, {"row, col": f"{row}, {col}"}
        x, y = map(float, grid.to_map(row + 0.5, col + 0.5))
        if grid.placed:
            place["x, y"] = f"{x:.10g}, {y:.10g}"
        if grid.crs and grid.crs.is_projected:
            with suppress(GdalError):  # The pixel may be off the Earth.
                (lon,), (lat,) = transform(grid.crs, "EPSG:4326", [x], [y])
                place["lon, lat"] = f"{lon:.6f}, {lat:.6f}"
        return place

    def _named(self, name: str, value: Any) -> Any:
        if value is None or self.result.arrays[name].layer.kind in ("values", "ids"):
            return "nodata" if value is None else value
        text = style_of(self.result, name).name(value)
        return text if text.partition(":")[0] == str(value) else f"{value}: {text}"

    def _rows(self, values: Row, around: Window) -> Iterator[Section]:
        """A table is searched by id if its own array, or that of its zones, holds its ids, and otherwise by place."""
        numbered = [name for name, array in self.result.arrays.items() if array.layer.kind in ("ids", "classes")]
        for entry in self.result.record["steps"]:
            for name in entry["tables"]:
                key = next((one for one in (name, entry["parameters"].get("zones")) if one in numbered), None)
                try:
                    rows = self._with_id(name, key, values[key]) if key else self._near(name, around)
                except (TilestreamError, RuntimeError, OSError) as error:
                    rows = [{"not shown": str(error)}]
                for row in rows[:1]:
                    shape = row.pop("geom", None) or row.pop("geometry", None)
                    yield _section(name, row) | {"outline": self._outline(shapely.from_wkb(shape)) if shape else []}

    def _with_id(self, name: str, array: str, number: int | None) -> list[Row]:
        import pyogrio

        if number is None or (number == 0 and self.result.arrays[array].layer.kind == "ids"):
            return []
        if (parts := self.result.store / f"{name}{PARTITIONED}").exists():
            return _in_parquet(parts, number)
        # Rows are sorted by id, so the first, indexed query usually finds it.
        for where in (f"fid = {number} AND id = {number}", f"id = {number}"):
            if rows := pyogrio.read_arrow(self._package(name), layer=name, where=where)[1].to_pylist():
                return rows
        return []

    def _near(self, name: str, around: Window) -> list[Row]:
        import pyogrio

        if (self.result.store / f"{name}{PARTITIONED}").exists():
            return []  # Parquet has no spatial index.
        if not pyogrio.read_info(self._package(name), layer=name)["geometry_type"]:
            return []
        box = self.result.grid.crop(around).bounds
        centre = shapely.box(*box).centroid
        rows = pyogrio.read_arrow(self._package(name), layer=name, bbox=box)[1].to_pylist()
        return sorted(rows, key=lambda row: shapely.from_wkb(row["geom"]).distance(centre))

    def _package(self, table: str) -> Path:
        """One that lies in a bucket is fetched once."""
        if not (fetched := (self._scratch / "tables.gpkg").path).exists():
            self._scratch.put("made", b"")
            return local_package(self.result.store, table, fetched.parent)
        return fetched

    def _outline(self, shape: Any) -> list[list[Any]]:
        """As lines of (row, col)."""
        if shapely.get_num_coordinates(shape) > MAX_VERTICES:
            return []
        lines = shapely.get_parts(shape.boundary if shapely.get_dimensions(shape) == 2 else shape)
        to_pixels = ~self.result.grid.transform
        lines = lines[shapely.get_num_points(lines) > 1]
        return [np.column_stack((to_pixels @ tuple(shapely.get_coordinates(one).T))[::-1]).tolist() for one in lines]


def _in_parquet(parts: Folder, number: int) -> list[Row]:
    import fsspec
    from pyarrow import parquet

    system, path = fsspec.url_to_fs(parts.location, **parts.zarr_options.get("storage_options", {}))
    return parquet.read_table(path, filesystem=system, filters=[("id", "=", number)]).to_pylist()


def _bands(scene: Scene, pixel: Window) -> Row:
    """As they are stored."""
    shown = scene.bands[:MAX_BANDS]
    blocks = (scene.raster.pick([number]).read(pixel) for number in range(len(shown)))
    return {
        band.label or f"band {number}": block.values.item() if block.valid.item() else "nodata"
        for number, (band, block) in enumerate(zip(shown, blocks, strict=True), 1)
    }


def _section(title: str, facts: Row) -> Section:
    places = {key: f"{facts[key]:.10g}" for key in ("x", "y") if isinstance(facts.get(key), float)}
    return {"title": title, "facts": [(key, brief(value)) for key, value in (facts | places).items()]}
