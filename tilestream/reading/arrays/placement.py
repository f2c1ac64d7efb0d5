"""The georeferencing of an xarray array. Coordinates take priority, since slicing leaves a stored transform stale."""

import math
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from tilestream.errors import TilestreamError, warn
from tilestream.geo.grid import ALIGNED, Grid
from tilestream.geo.labels import CORNERS
from tilestream.messages.guesses import guess
from tilestream.reading.arrays.attributes import numbers
from tilestream.reading.arrays.dimensions import coordinate_of, is_latitude, runs_along
from tilestream.reading.arrays.reference import FARTHEST, crs_of, grid_mapping

_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilomet(er|re)s?": 1e3,
    "cm|centimet(er|re)s?": 0.01,
    "mi|miles?": 1609.344,
    "ft|f(oo|ee)t": 0.3048,
    "us.survey.f(oo|ee)t": 1200 / 3937,
}
_RADIANS = {"rad(ians?)?": 1.0, "(micro|u)rad(ians?)?": 1e-6, "degrees?": math.pi / 180}


class Place(NamedTuple):
    grid: Grid
    crs_from: str
    corners: bool = False
    """Whether the coordinates give the pixels' top left corners."""


def place_of(array: xr.DataArray, y: Hashable, x: Hashable) -> Place:
    shape, stored = (array.sizes[y], array.sizes[x]), _stored_transform(array)
    rows, cols = coordinate_of(array, y), coordinate_of(array, x)
    crs, source = crs_of(array, _unit(cols, _METRES) or 1.0)
    if rows is not None and is_latitude(rows) and abs(_unpacked(rows)).max() < 91 and not (crs and crs.is_geographic):
        crs, source = CRS.from_epsg(4326), "assumed, from its latitudes"
    if stored and (stored.b or stored.d) and rows is not None and cols is not None:
        return Place(Grid(shape, stored @ _in_pixels(rows, cols), crs), source)
    if rows is None or cols is None:
        if meshed := _by_meshes(array, y, x, stored, crs):
            return Place(meshed, source or "assumed, from its latitudes" * bool(meshed.crs))
        _check_unsliced(array, shape, stored)
        if stored and (stored.b or stored.d):
            return Place(Grid(shape, stored, crs), source)
    guide = stored or Affine.identity()
    down, across = (_on_map(one, crs, array, step) for one, step in ((rows, guide.e), (cols, guide.a)))
    if across is not None and cols is not None and (crs.is_geographic if crs else "lon" in str(cols.name).lower()):
        across = np.unwrap(across, period=360) if across.size > 2 and abs(np.diff(across)).max() > 180 else across
    pixel = _labelled_by_corners(array, down, across)
    if pixel and down is not None and across is not None:
        down, across, guide = down + pixel.e / 2, across + pixel.a / 2, pixel
    (width, left), (height, top) = _spacing(cols, across, guide.a, guide.c), _spacing(rows, down, guide.e, guide.f)
    return Place(Grid(shape, Affine(width, 0, left, 0, height, top), crs), source, bool(pixel))


def _stored_transform(array: xr.DataArray) -> Affine | None:
    attrs = array.attrs
    if len(terms := numbers(grid_mapping(array).get("GeoTransform", attrs.get("GeoTransform")))) == 6:
        return Affine.from_gdal(*terms)
    on_nodes = attrs.get("spatial:registration") == "node"
    shift = Affine.translation(-0.5, -0.5) if on_nodes else Affine.identity()
    for key in ("spatial:transform", "proj:transform", "transform"):
        if len(terms := numbers(attrs.get(key))) in (6, 9):
            return Affine(*terms[:6]) @ shift
    if len(box := numbers(attrs.get("spatial:bbox", attrs.get("proj:bbox")))) == 4:
        rows, cols = (length - on_nodes for length in _stated_shape(array) or array.shape[-2:])
        return Affine((box[2] - box[0]) / max(cols, 1), 0, box[0], 0, (box[1] - box[3]) / max(rows, 1), box[3]) @ shift
    return None


def _stated_shape(array: xr.DataArray) -> list[int]:
    return numbers(array.attrs.get("spatial:shape", array.attrs.get("proj:shape")))[-2:]


def _check_unsliced(array: xr.DataArray, shape: tuple[int, int], stored: Affine | None) -> None:
    if stored and _stated_shape(array) not in ([], list(shape)):
        raise TilestreamError(
            f"The array's transform is for a shape of {_stated_shape(array)}, and it has no coordinates to say which "
            "part of that it is. Give the whole array, and crop it with --bbox."
        )


def _unpacked(coordinate: xr.DataArray) -> np.ndarray:
    (scale, *_), (offset, *_) = (
        numbers(coordinate.attrs.get(key, n)) for key, n in (("scale_factor", 1), ("add_offset", 0))
    )
    return coordinate.values.astype(float) * scale + offset


def _unit(coordinate: xr.DataArray | None, sizes: dict[str, float]) -> float | None:
    """The size of a coordinate's unit, which may be written as "km" or as "100 km"."""
    text = "" if coordinate is None else str(coordinate.attrs.get("units", "")).strip()
    for pattern, size in sizes.items():
        if match := re.fullmatch(rf"(\d+\.?\d*(?:e-?\d+)?)?\s*(?:{pattern})", text, re.I):
            return float(match[1] or 1) * size
    return None


def _on_map(coordinate: xr.DataArray | None, crs: CRS | None, array: xr.DataArray, step: float) -> np.ndarray | None:
    """A coordinate's values in the unit of the CRS. `step` is that of the stored transform."""
    if coordinate is None:
        return None
    values, unit = _unpacked(coordinate), str(coordinate.attrs.get("units", "")).strip()
    if re.fullmatch(r"degrees?_?(w|west|s|south)", unit, re.I):
        return -values
    if not crs or not (crs.is_projected or crs.is_geographic):
        return values
    size, angle, reach = _unit(coordinate, _METRES), _unit(coordinate, _RADIANS), abs(values).max()
    if crs.is_geographic:
        return np.degrees(values) if angle == 1 and reach < 7 else values
    # A geostationary satellite's scan angles, times its height, are the projection's coordinates.
    if not size and reach * (angle or 1) < 0.3 and (projection := crs.to_dict()).get("proj") == "geos":
        size = (angle or 1) * projection["h"]
    if not size and not re.fullmatch(r"1?|none|unknown|pixels?", unit, re.I) and unit != crs.units_factor[0]:
        guess(f"The unit '{unit:.40}' of the coordinate '{coordinate.name}' is taken to be its CRS's own.")
    # Some writers call every unit a metre, and arithmetic on a coordinate leaves its unit stale.
    mislabelled = size == 1 and values.size > 1 and math.isclose(abs(values[1] - values[0]), abs(step), rel_tol=1e-6)
    if not size or mislabelled or reach * size > FARTHEST or math.isclose(size, crs.units_factor[1], rel_tol=1e-5):
        return values
    return values * (size / crs.units_factor[1])


def _labelled_by_corners(array: xr.DataArray, down: np.ndarray | None, across: np.ndarray | None) -> Affine | None:
    """The transform of the pixels whose top left corners the coordinates give, as stackstac's do by default."""
    if down is None or across is None:
        return None
    marked = CORNERS in grid_mapping(array)
    stacked = marked or "spec" in array.attrs or ("epsg" in array.coords and not array["epsg"].ndim)
    terms = numbers(getattr(array.attrs.get("spec"), "transform", array.attrs.get("transform")))
    pixel = _stored_transform(array) if marked else Affine(*terms[:6]) if len(terms) in (6, 9) else None
    sure = pixel is not None
    if pixel is None and stacked and not grid_mapping(array).get("GeoTransform") and min(down.size, across.size) > 1:
        pixel = Affine.scale(across[1] - across[0], down[1] - down[0])  # It snaps its bounds to whole pixels.
    if pixel is None or not pixel.a or not pixel.e:
        return None
    places = (down - pixel.f) / pixel.e, (across - pixel.c) / pixel.a
    strides = [abs(one[1] - one[0]) if one.size > 1 else 1 for one in places]
    if _are_whole(*places, strides) and np.allclose(strides, 1, atol=ALIGNED):
        if sure:
            return pixel
    elif not stacked or not _are_whole(strides, *(2 * one for one in places)):
        return None
    elif not marked and _are_whole(*(one / max(round(k), 1) - 0.5 for one, k in zip(places, strides, strict=True))):
        return None  # They are the centres of the pixels, or of blocks of them.
    if not marked:
        guess(
            "The coordinates seem to come from the top left corners of stackstac's pixels, and are read as such. "
            "To settle it, stack with xy_coords='center'."
        )
    return pixel


def _are_whole(*arrays: Any) -> bool:
    return all(np.allclose(one, np.rint(one), rtol=0, atol=ALIGNED) for one in arrays)


def _spacing(
    coordinate: xr.DataArray | None, centres: np.ndarray | None, step: float, start: float
) -> tuple[float, float]:
    """Pixel size and origin along an axis. The stored ones are used if the centres agree, or are absent."""
    if coordinate is None or centres is None:
        return step, start
    places = np.arange(centres.size) + 0.5
    rounding = 2 * float(np.finfo(coordinate.dtype).eps * abs(centres).max()) if coordinate.dtype.kind == "f" else 0
    if np.allclose(centres, start + places * step, rtol=0, atol=ALIGNED * abs(step) + rounding):
        return step, start
    if centres.size > 1:
        step = (centres[-1] - centres[0]) / (centres.size - 1)
    start = centres[0] - step / 2
    if not step or not np.allclose(centres, start + places * step, rtol=0, atol=0.1 * abs(step) + rounding):
        raise TilestreamError(
            f"The coordinates of '{coordinate.name}' are not evenly spaced. Resample onto a regular grid first."
        )
    return float(step), float(start)


def in_pixels(coordinate: xr.DataArray) -> bool:
    """Whether a rotated array's coordinate counts its pixels, as those of odc-geo and of `open_scene` do."""
    return (
        not coordinate.attrs.get("standard_name") and _are_whole(2 * coordinate.values) and coordinate.dtype.kind == "f"
    )


def _in_pixels(rows: xr.DataArray, cols: xr.DataArray) -> Affine:
    """From a slice's pixels to those of the rotated array from which it was cut."""
    if not all(in_pixels(one) and one.attrs.get("units") in (None, "pixel", "pixels") for one in (rows, cols)):
        return Affine.identity()
    (height, top), (width, left) = (_spacing(one, one.values, 1, 0) for one in (rows, cols))
    return Affine(width, 0, left, 0, height, top)


def _by_meshes(array: xr.DataArray, y: Hashable, x: Hashable, stored: Affine | None, crs: CRS | None) -> Grid | None:
    """The grid of 2-D coordinates, which have a value for each pixel, if they are regular."""
    meshes = {
        runs_along(name, one.attrs): one
        for name, one in array.coords.items()
        if set(one.dims) == {y, x} and not (is_latitude(one) and crs and not crs.is_geographic)
    }
    if "Y" not in meshes or "X" not in meshes:
        return None
    shape = array.sizes[y], array.sizes[x]
    rows, cols = (np.unique(np.linspace(0, length - 1, 5).astype(int)) for length in shape)
    points = np.stack([_unpacked(meshes[axis].isel({y: rows, x: cols}).transpose(y, x)).ravel() for axis in "XY"], 1)
    centres = np.array([(col + 0.5, row + 0.5, 1) for row in rows for col in cols])
    if np.isfinite(points).all():
        guide = np.reshape((stored or Affine.identity())[:6], (2, 3)).T
        change = np.linalg.lstsq(centres - [0.5, 0.5, 0], points - centres @ guide)[0]
        terms = guide + change - [[0], [0], [0.5]] * change[:2].sum(axis=0)
        size = math.sqrt(abs(np.linalg.det(terms[:2])))
        terms = guide if abs(centres @ guide - points).max() < ALIGNED * size else terms
        terms[:2][abs(terms[:2]) * max(shape) < ALIGNED * size] = 0
        if abs(centres @ terms - points).max() < 0.1 * size:
            latitudes = CRS.from_epsg(4326) if is_latitude(meshes["Y"]) else None
            return Grid(shape, Affine(*terms.T.ravel().tolist()), crs or latitudes)
    if not stored:
        warn("The scene is placed by a latitude and longitude for each pixel, which are dropped. Rectify it first.")
    return None
