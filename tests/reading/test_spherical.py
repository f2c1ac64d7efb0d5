"""GeoParquet whose edges are great circles."""

import json

import geopandas
import numpy as np
import pyarrow.parquet
import pytest
import shapely
from affine import Affine

import tilestream as ts
from tests.scenes import write_raster


@pytest.mark.parametrize(
    "corners",
    [[(0, 40), (60, 35), (50, 65)], [(160, -20), (-150, -30), (-170, 30)], [(0, 60), (120, 65), (-120, 55)]],
    ids=["plain", "across the antimeridian", "round the pole"],
)
def test_a_spherical_triangle_holds_the_points_on_the_inner_side_of_its_three_planes(tmp_path, corners):
    path, place = tmp_path / "area.parquet", {"crs": "EPSG:4326", "transform": Affine(2, 0, -180, 0, -2, 90)}
    geopandas.GeoDataFrame(geometry=[shapely.Polygon(corners), None], crs="OGC:CRS84").to_parquet(path)
    table = pyarrow.parquet.read_table(path)
    about = json.loads(table.schema.metadata[b"geo"])
    about["columns"]["geometry"]["edges"] = "spherical"
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(about)}), path)
    scene = ts.open_scene(write_raster(tmp_path / "a.tif", np.ones((90, 180), "uint8"), **place), mask=path)

    def vector(longitude, latitude):
        x, y = np.radians([longitude, latitude])
        return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=-1)

    ends, points = vector(*np.transpose(corners)), vector(*np.meshgrid(scene["x"], scene["y"]))
    inside = (points @ np.cross(ends, np.roll(ends, -1, axis=0)).T > 0).all(axis=-1)
    assert inside.sum() > 100
    np.testing.assert_array_equal(scene["valid"], inside)
