"""A CSV file of points, or of geometries as WKT, as vector features."""

import numpy as np
from rasterio.crs import CRS

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.delimited import Sheet, read_sheet
from tilestream.reading.vectors.features import Geometries, local_copy
from tilestream.storage.folder import Folder
from tilestream.storage.paths import short_name

LONGITUDE = ("longitude", "lon", "long", "lng", "decimallongitude", "londd", "longdd")
LATITUDE = ("latitude", "lat", "decimallatitude", "latdd")
X = ("x", "easting", "east", "pointx", "xcoord", "utmx", "utme")
Y = ("y", "northing", "north", "pointy", "ycoord", "utmy", "utmn")
WKT = ("geometry", "wkt", "geom")


def read_points(path: str, grid: Grid, crs: CRS | None, flag: str) -> Geometries:
    """Each row as a feature. Without a `crs`, it follows from the columns' names, or else is guessed."""
    import shapely

    scratch = Folder.temporary()
    sheet = read_sheet(local_copy(path, scratch), name := short_name(path), {*LONGITUDE, *LATITUDE, *X, *Y, *WKT})
    degrees, plain = (sheet.find(LONGITUDE), sheet.find(LATITUDE)), (sheet.find(X), sheet.find(Y))
    pairs = [pair for pair in ((plain, degrees) if crs and crs.is_projected else (degrees, plain)) if all(pair)]
    fields = sheet.table()
    if column := sheet.find(WKT):
        geometries, fields = _from_wkt(sheet, column), fields.drop_columns(column)
    elif pairs:
        x, y = (sheet.numbers(str(one)) for one in pairs[0])
        geometries = shapely.points(np.nan_to_num(x), np.nan_to_num(y))
        geometries[np.isnan(x + y)] = None
        if pairs[0] is degrees and not crs:
            _check_degrees(sheet, x, y, flag)
            crs = CRS.from_epsg(4326)
    else:
        raise TilestreamError(
            f"{name} has no columns of coordinates. Call them lon and lat, or x and y. It has {listing(sheet.columns)}."
        )
    features = Geometries(name, geometries, crs, fields)
    if crs or not grid.crs or not features.bounds:
        return features
    west, south, east, north = features.bounds
    in_degrees = max(-west, east) <= 360 and max(-south, north) <= 90 and not grid.geographic
    crs = (
        CRS.from_epsg(4326) if in_degrees and not grid.covers((west - 1, south - 1, east + 1, north + 1)) else grid.crs
    )
    taken = grid.crs_name if crs is grid.crs else "longitude and latitude"
    guess(f"The coordinates of {name} are taken to be in {taken}. Settle it with {flag}.")
    return Geometries(name, geometries, crs, fields)


def _from_wkt(sheet: Sheet, column: str) -> np.ndarray:
    import shapely

    cells = np.array([cell or None for cell in sheet.columns[column]], object)
    geometries = shapely.from_wkt(cells, on_invalid="ignore")
    for row in np.flatnonzero(shapely.is_missing(geometries) & cells.astype(bool))[:1]:
        raise TilestreamError(f"Line {sheet.lines[row]} of {sheet.name} has {cells[row]!r:.40}, which is not WKT.")
    return geometries


def _check_degrees(sheet: Sheet, x: np.ndarray, y: np.ndarray, flag: str) -> None:
    for row in np.flatnonzero((abs(x) > 360) | (abs(y) > 90))[:1]:
        raise TilestreamError(
            f"Line {sheet.lines[row]} of {sheet.name} has the longitude {x[row]:.10g} and the latitude {y[row]:.10g}. "
            f"If they are not swapped, and are not in degrees, give {flag}."
        )
