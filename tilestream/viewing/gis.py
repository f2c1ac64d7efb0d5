"""What a GIS needs to show a result: a VRT for each array, and a style for each layer of features."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from tilestream.drawing.colours import YELLOW, Style
from tilestream.geo.grid import Grid
from tilestream.report.previews import style_of
from tilestream.storage.chunks import Layer
from tilestream.writing.cog import category_names
from tilestream.writing.overviews import Pyramid
from tilestream.writing.readback import Stored
from tilestream.writing.vectors import Table, write_layer

_SYMBOLS = (("Polygon", "fill"), ("LineString", "line"))
_STYLE_COLUMNS = ("f_table_catalog", "f_table_schema", "f_table_name", "f_geometry_column", "styleName", "styleQML")
_STYLE_COLUMNS_LEFT_EMPTY = ("styleSLD", "description", "owner", "ui", "update_time")


def class_names(style: Style, layer: Layer) -> dict[int, str]:
    legend = style.legend(layer)
    return legend.names if legend else {}


def palette(style: Style, layer: Layer, highest: float) -> np.ndarray | None:
    """Red, green, blue and alpha for the labels from 0, if GDAL can hold a table of them."""
    if layer.kind == "values" or np.dtype(layer.dtype) not in (np.uint8, np.uint16):
        return None
    colours = style.colours(np.arange(int(highest) + 1), layer)
    colours[colours[:, 3] == 0, :3] = 255  # Transparent shows as white where alpha is lost.
    return colours


def vrt(result: Stored, name: str, pyramid: Pyramid) -> bytes:
    """A VRT with its own georeferencing, since GDAL may swap a Zarr array's axes, or lose a rotation or a lone row."""
    grid, layer, style = result.grid, result.arrays[name].layer, style_of(result, name)
    root = Element("VRTDataset", rasterXSize=str(grid.shape[1]), rasterYSize=str(grid.shape[0]))
    if grid.crs:
        _add(root, "SRS", grid.crs.to_wkt())
    if grid.placed:
        _add(root, "GeoTransform", ", ".join(repr(float(term)) for term in grid.transform.to_gdal()))
    # GDAL has signed bytes only from its version 3.7.
    dtype = "int16" if np.dtype(layer.dtype) == np.int8 else np.dtype(layer.dtype).name
    colours_of = dict(zip(layer.shown, ("Red", "Green", "Blue"), strict=False)) if len(layer.shown) == 3 else {}
    for number in range(layer.count):
        band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(number + 1))
        facts = {"Description": layer.bands[number] if layer.bands else name, "ColorInterp": colours_of.get(number)}
        facts |= {"NoDataValue": str(layer.nodata)} if layer.marks_nodata else {}
        facts |= dict(zip(("Scale", "Offset"), map(repr, layer.scales[number]), strict=True)) if layer.scales else {}
        for tag in filter(facts.get, facts):
            _add(band, tag, facts[tag])
        for level, path in enumerate(pyramid.paths(name)):
            source = SubElement(band, "Overview" if level else "SimpleSource")
            _add(source, "SourceFilename", f"{result.store.name}/{path}").set("relativeToVRT", "1")
            _add(source, "SourceBand", number + 1)
    names, entries = class_names(style, layer), ""
    if (colours := palette(style, layer, max([pyramid.highest, *(n for n in names if n < layer.nodata)]))) is not None:
        _add(band, "ColorInterp", "Palette")
        SubElement(band, "ColorTable")
        # As elements, the colours of 60,000 ids would take a second.
        entries = "".join('<Entry c1="{}" c2="{}" c3="{}" c4="{}"/>'.format(*colour) for colour in colours.tolist())
        band.extend(category_names(names))
    elif layer.kind == "ids":
        band.append(_attribute_table(style, layer))
    return tostring(root, encoding="utf-8").replace(b"<ColorTable />", f"<ColorTable>{entries}</ColorTable>".encode())


def _attribute_table(style: Style, layer: Layer) -> Element:
    """For ids too wide for a palette: a row for the background, and one for all the rest."""
    spans = [(0, 0, style.name(0)), (1, layer.nodata - 1, style.name(1))]
    table = Element("GDALRasterAttributeTable", tableType="thematic")
    # The codes are GDAL's, for a column's type and for its use.
    columns = {"min": (1, 3), "max": (1, 4), "name": (2, 2), "red": (0, 6), "green": (0, 7), "blue": (0, 8)}
    for number, (title, (form, use)) in enumerate((columns | {"alpha": (0, 9)}).items()):
        column = SubElement(table, "FieldDefn", index=str(number))
        for tag, text in (("Name", title), ("Type", form), ("Usage", use)):
            _add(column, tag, text)
    for number, span in enumerate(spans):
        row = SubElement(table, "Row", index=str(number))
        for cell in (*span, *style.colours(np.array(span[:1]), layer)[0]):
            _add(row, "F", cell)
    return table


def _add(parent: Element, tag: str, text: Any) -> Element:
    child = SubElement(parent, tag)
    child.text = str(text)
    return child


def add_styles(package: Path, geometries: Mapping[str, str]) -> None:
    """Give layers, with these types of geometry, a default style in the table in which QGIS looks for one."""
    symbols = {name: symbol for name, shape in geometries.items() for end, symbol in _SYMBOLS if shape.endswith(end)}
    if not (rows := [("", "", name, "geom", name, _style(symbol)) for name, symbol in symbols.items()]):
        return
    columns: dict[str, Sequence[Any]] = dict(zip(_STYLE_COLUMNS, zip(*rows, strict=True), strict=True))
    columns |= dict.fromkeys(_STYLE_COLUMNS_LEFT_EMPTY, [""] * len(rows))
    batch = {key: np.array(cells, object) for key, cells in columns.items()} | {
        "useAsDefault": np.ones(len(rows), bool)
    }
    table = Table({**dict.fromkeys(columns, str), "useAsDefault": bool}, lambda: [batch])
    write_layer(package, "layer_styles", table, Grid.plain((1, 1)))


def _style(kind: str) -> str:
    """A bright line on a dark one shows on any imagery, and leaves in view what it encloses."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    symbols = SubElement(SubElement(root, "renderer-v2", type="singleSymbol"), "symbols")
    symbol = SubElement(symbols, "symbol", name="0", type=kind, alpha="1")
    for turn, (colour, width) in enumerate((((0, 0, 0, 150), 0.7), ((*YELLOW, 255), 0.35))):
        stroke = SubElement(symbol, "layer", {"class": "SimpleLine", "enabled": "1", "pass": str(turn)})
        options = SubElement(stroke, "Option", type="Map")
        for key, value in (("line_color", ",".join(map(str, colour))), ("line_width", width), ("joinstyle", "round")):
            SubElement(options, "Option", name=key, type="QString", value=str(value))
    return tostring(root, encoding="unicode")
