"""Roles that names imply, and bands that hold no data."""

import json

import numpy as np
import pytest

import tilestream as ts
from tests.scenes import command, speckle, write_raster
from tilestream.reading.bands import Band, named
from tilestream.reading.sources import as_scene


@pytest.mark.parametrize(
    ("names", "roles"),
    [
        (["VV", "Sigma0_VH_db", "VV/VH", "hh"], ["vv", "vh", None, "hh"]),
        (["B02", "B3N", "B12"], [None] * 3),
        ([f"b{n}" for n in range(1, 13)], [None] * 12),
        (["sur_refl_b01", "sur_refl_b02", "sur_refl_qc_500m"], ["red", "nir", None]),
        (["B03", "B08"], ["green", "nir"]),
        ([f"B{n:02}" for n in range(1, 12)], [None] * 11),
    ],
)
def test_names_give_roles_only_beyond_doubt(names, roles):
    assert [band.role for band in named([Band()] * len(names), names)] == roles


def test_nir08_answers_to_nir_where_there_is_no_other():
    pixels = np.stack([np.full((4, 4), value) for value in (3, 1, 2)])
    assert ts.open_scene(pixels, band_names="green,nir08,red", band="ndwi").values[0, 0, 0] == 0.5
    assert ts.open_scene(pixels, band_names="green,nir08,nir", band="nir").values[0, 0, 0] == 2


def test_bands_that_are_wholly_nodata_are_left_out_and_the_record_says_so(tmp_path, out):
    cube = speckle((5, 300, 300), "int16")
    cube[[1, 3, 4]] = -1
    cube[4, 299, 0] = 7
    path = write_raster(tmp_path / "cube.tif", cube, nodata=-1)
    with pytest.warns(ts.TilestreamWarning, match="band 2, band 4. Choose"):
        assert [band.name for band in as_scene(path).subset().bands] == ["band 1", "band 3", "band 5"]
    assert ts.open_scene(path).shape == cube.shape
    result = command("cluster", write_raster(path, cube[:4, :40, :40], nodata=-1), "-o", out, "--json", "--no-report")
    assert "band 2, band 4" in result.stderr
    assert "band 2, band 4" in json.loads(result.stdout)["guesses"][0]
