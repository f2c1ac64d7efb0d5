import json

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from pyarrow import parquet
from rasterio.crs import CRS

from tests.scenes import UTM
from tilestream.errors import StoppedError, TilestreamError
from tilestream.geo.grid import Grid
from tilestream.writing.vectors import Table, copy_layer, write_layer

GRID = Grid((4, 4), UTM["transform"], CRS.from_string(UTM["crs"]))
COLUMNS = {"id": np.uint64, "size": np.float64, "kind": str, "cut": bool}


def table(count=3, geometry="Point"):
    def batches():
        for number in range(count):
            yield {
                "id": np.array([2**32 + number], np.uint64),
                "size": np.array([0.1]),
                "kind": np.array(["café"], object),
                "cut": np.array([True]),
                "geometry": shapely.points([[500_000, 4_100_000 + number]]),
            }

    return Table(COLUMNS, batches, geometry)


def test_layers_keep_their_rows_types_and_crs(tmp_path):
    path = tmp_path / "out.gpkg"
    assert [write_layer(path, name, table(count), GRID) for name, count in (("some", 3), ("none", 0))] == [3, 0]
    about, rows = pyogrio.read_arrow(path, layer="some")
    assert about["crs"] == UTM["crs"]
    assert rows.to_pylist()[2] == {
        **{"id": 2**32 + 2, "size": 0.1, "kind": "café", "cut": True},
        about["geometry_name"]: shapely.Point(500_000, 4_100_002).wkb,
    }
    assert pyogrio.read_info(path, layer="none")["fields"].tolist() == list(COLUMNS)


@pytest.mark.parametrize("grid", [GRID, Grid.plain((4, 4))])
@pytest.mark.parametrize("geometry", ["Point", None])
@pytest.mark.parametrize("count", [0, 3])
def test_copies_hold_the_same_rows(tmp_path, grid, geometry, count):
    write_layer(tmp_path / "out.gpkg", "things", table(count, geometry), grid)
    for form in ("geojson", "parquet"):
        copy_layer(tmp_path / "out.gpkg", "things", tmp_path / f"out.{form}")
    features, rows = (
        json.loads((tmp_path / "out.geojson").read_bytes())["features"],
        parquet.read_table(tmp_path / "out.parquet"),
    )
    assert [one["properties"]["id"] for one in features] == rows["id"].to_pylist() == [2**32 + n for n in range(count)]
    if geometry and count:
        assert rows["geometry"][0].as_py() == shapely.Point(500_000, 4_100_000).wkb
        crs = json.loads(rows.schema.metadata[b"geo"])["columns"]["geometry"]["crs"]
        assert (crs and pyproj.CRS(crs).to_epsg()) == (grid.crs and 32633)
        assert features[0]["geometry"]["coordinates"][0] == pytest.approx(15 if grid.crs else 500_000)


def test_a_failure_among_the_rows_reaches_the_caller(tmp_path):
    def batches():
        yield from table().batches()
        raise TilestreamError("lost")

    with pytest.raises(TilestreamError, match="lost"):
        write_layer(tmp_path / "out.gpkg", "things", Table(COLUMNS, batches, "Point"), GRID)


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(StoppedError, match=r"Cannot write out\.gpkg"):
        write_layer(tmp_path / "absent" / "out.gpkg", "things", table(), GRID)
