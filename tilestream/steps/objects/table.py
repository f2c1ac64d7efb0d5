"""The table of objects: a row of measurements and an outline for each, in the order of their ids."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from tilestream.geo.ruler import Ruler
from tilestream.joining.numbering import Numbering
from tilestream.joining.ordering import Ragged, Rows
from tilestream.joining.sorting import FromTiles
from tilestream.methods.levels import TOP, Scale
from tilestream.methods.objects.selection import axis_elongation, perimeter_elongation
from tilestream.methods.outlines import trace_outlines
from tilestream.steps.objects.detections import Detections
from tilestream.storage.records import Records
from tilestream.tiling.window import Window
from tilestream.writing.vectors import Batch, Table

COLUMNS: dict[str, DTypeLike] = {
    "id": np.int64,
    "polarity": str,
    "threshold": float,
    "pixels": np.int64,
    **dict.fromkeys(("area", "perimeter", "perimeter_elongation", "axis_elongation"), float),
    **dict.fromkeys(("major_axis", "minor_axis", "orientation", "x", "y", "mean", "contrast", "snr"), float),
    "persistence": np.int32,
    "cut": bool,
}


def object_table(records: Records, numbering: Numbering, scale: Scale, ruler: Ruler) -> Table:
    rows = FromTiles(
        records.beside("table"), partial(_own_objects, records, numbering), partial(_finished, scale, ruler)
    )
    return Table(COLUMNS, rows, "Polygon")


def _own_objects(records: Records, numbering: Numbering, tile: Window) -> Iterator[Rows]:
    """The rows of a tile's own objects. They carry runs, which are smaller than outlines."""
    detections: Detections = records.load(tile)
    detections = detections.only(detections.own)
    ids = numbering.ids(tile, detections.objects["shape"]["top"])
    runs = np.stack(detections.runs[:3], axis=1)[np.argsort(detections.runs.regions, kind="stable")]
    counts = np.bincount(detections.runs.regions)
    yield {"key": ids, "mean": detections.means, "object": detections.objects, "runs": Ragged(runs, counts)}


def _finished(scale: Scale, ruler: Ruler, rows: Rows) -> Batch:
    import shapely

    _, corners, offsets = trace_outlines(np.repeat(rows["key"], rows["runs"].counts), *rows["runs"].entries.T)
    points = np.stack(ruler.grid.to_map(corners[:, 1], corners[:, 0]), axis=1)
    return {
        "id": rows["key"],
        "mean": rows["mean"],
        **_brightness(rows["object"], scale),
        **_geometry(rows["object"]["shape"], ruler),
        "geometry": shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets[:2]),
    }


def _brightness(objects: np.ndarray, scale: Scale) -> Batch:
    return {
        "polarity": np.where(objects["dark"], "dark", "bright").astype(object),
        "threshold": scale.values(np.where(objects["dark"], TOP - objects["level"], objects["level"])),
        "contrast": objects["shape"]["step"] * scale.step,
        "snr": objects["snr"],
        "persistence": objects["persistence"],
    }


def _geometry(shapes: np.ndarray, ruler: Ruler) -> Batch:
    rows, cols = shapes["top"] + 0.5 + shapes["row"], shapes["left"] + 0.5 + shapes["col"]
    pixel_areas = ruler.pixel_areas(rows, cols)
    east, north = _steps_on_the_ground(ruler, rows, cols)
    across, along, skew = _moment(shapes, east, east), _moment(shapes, north, north), _moment(shapes, east, north)
    spread = np.sqrt(((along - across) / 2) ** 2 + skew**2)
    x, y = ruler.grid.to_map(rows, cols)
    return {
        "pixels": shapes["area"],
        "area": shapes["area"] * pixel_areas,
        "perimeter": shapes["perimeter"] * np.sqrt(pixel_areas),
        "perimeter_elongation": perimeter_elongation(shapes),
        "axis_elongation": axis_elongation(shapes),
        "major_axis": 4 * np.sqrt((along + across) / 2 + spread),
        "minor_axis": 4 * np.sqrt((along + across) / 2 - spread),
        "orientation": np.degrees(np.arctan2(2 * skew, along - across) / 2).round(9) % 180,
        "x": x,
        "y": y,
        "cut": shapes["cut"],
    }


def _steps_on_the_ground(ruler: Ruler, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far east, and how far north, a step of one column and of one row leads from each point."""
    if not ruler.grid.crs:
        return np.array([1.0, 0.0]), np.array([0.0, -1.0])
    points, size = np.stack([cols, rows], axis=1), ruler.grid.resolution[0]
    forward, back = (np.reshape(one[:6], (2, 3))[:, :2] for one in (ruler.grid.transform, ~ruler.grid.transform))
    along_x, along_y, along_both = (
        ruler.distances(points, points + size * back @ way) / size for way in ([1, 0], [0, 1], [1, 1])
    )
    # On a map such as the sinusoidal, the axes do not meet at a right angle on the ground.
    shear = 0 if ruler.true_to_scale or ruler.geographic else (along_both**2 - along_x**2 - along_y**2) / (2 * along_y)
    east = forward[0, :, None] * np.sqrt(along_x**2 - shear**2)
    return east, forward[1, :, None] * along_y + forward[0, :, None] * shear


def _moment(shapes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of a shape's pixels along two directions."""
    mixed = (first[0] * second[1] + first[1] * second[0]) * shapes["row_col"]
    return first[0] * second[0] * shapes["col_col"] + mixed + first[1] * second[1] * shapes["row_row"]
