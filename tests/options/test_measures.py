"""One idea has one option, which takes pixels or a unit. The scenes here have pixels of 10 m."""

import numpy as np
import pytest

import tilestream as ts
from tests.scenes import UTM, command, segment, speckle, write_raster
from tilestream.geo.grid import Grid
from tilestream.options.parameters import bare_unit
from tilestream.steps import STEPS, step_class

GRID = Grid((40, 50), UTM["transform"], ts.open_scene(speckle()).rio.write_crs(UTM["crs"]).rio.crs)


@pytest.mark.parametrize(
    ("step", "key", "given", "expected"),
    [
        (ts.Regions, "min_area", "0.5ha", 50),
        (ts.Coast, "min_land", "1001m2", 11),
        (ts.Water, "min_area", "1001 m²", 11),
        (ts.Objects, "max_area", "9999m2", 99),
        (ts.Segments, "size", "1040m2,1060m2", (10, 11)),
        (ts.Smooth, "min_area", "40px", 40),
        (ts.Smooth, "radius", "26m", 3),
        (ts.Objects, "max_extent", "0.129km", 12),
        (ts.Objects, "neighbourhood", "1km", 100),
        (ts.Coast, "blur", "15m", 1.5),
        (ts.Urban, "blur", "2px", 2),
        (ts.Urban, "max_gap", "39m", 3),
        (ts.Coast, "min_length", "5px", 50),
        (ts.Water, "min_length", "2km", 2000),
    ],
)
def test_limits_are_rounded_inwards_and_all_else_to_the_nearest(step, key, given, expected):
    assert getattr(step(**{key: given}).in_pixels(GRID), key) == expected


@pytest.mark.parametrize("kind", STEPS)
def test_no_description_leaves_a_length_without_a_unit(kind):
    fields = step_class(kind).model_fields
    assert [key for key, one in fields.items() if "in pixels" in one.description and not bare_unit(one)] == []


@pytest.mark.parametrize(("values", "words"), [({"blur": "1ha"}, "not a length"), ({"min_land": "50m"}, "not an area")])
def test_a_length_is_no_area(values, words):
    with pytest.raises(ts.TilestreamError, match=words):
        ts.Coast(**values)


def test_a_length_is_checked_on_its_scene_and_recorded_as_it_was_given(tmp_path, out):
    scene = write_raster(tmp_path / "scene.tif", speckle() // 50)
    assert "That is 9000m in this scene's pixels" in command("smooth", scene, "--radius", "9km", "-o", out).stderr
    with pytest.raises(ts.TilestreamError, match="no CRS"):
        segment(ts.Smooth(radius="20m"), speckle())
    result = ts.Pipeline([ts.Smooth(radius="30m")]).run(scene, out)
    assert result.models["smoothed"].step == ts.Smooth(radius="30m") == ts.Smooth(radius="30m").fit(scene).step
    for found in (result, result.models["smoothed"].apply(scene)):
        np.testing.assert_array_equal(found["smoothed"], segment(ts.Smooth(radius=3), scene).arrays["smoothed"])


def test_released_spellings_keep_working(tmp_path, out):
    assert ts.Coast(sigma=3, min_water=5) == ts.Coast(blur=3, min_area=5)
    assert (ts.Water(blur=2).sigma, ts.Segments(min_size=4).min_size) == (2, 4)
    scene = write_raster(tmp_path / "scene.tif", speckle())
    assert command("coast", scene, "--sigma", 3, "--threshold", 60, "-o", out).exit_code == 0
    assert ts.open_result(out).attrs["tilestream"]["steps"][0]["parameters"]["sigma"] == 3
    with pytest.raises(ts.TilestreamError, match="another name for blur"):
        ts.Coast(sigma=1, blur=2)


def test_a_step_may_be_subclassed(out):
    class Halves(ts.Threshold):
        classes: int = 2

    assert ts.Pipeline([Halves()]).run(speckle(), out).models["classes"].step == ts.Threshold(classes=2)
