import csv

import numpy as np
import pytest
import shapely
from affine import Affine
from pyproj import Geod

import tilestream as ts
from tests.evaluation.test_evaluate import save
from tests.scenes import command, write_raster
from tilestream.methods.areas import stratified_estimates

MAP = np.repeat([1, 2, 3], [5, 10, 15]).astype("uint8") + np.zeros((24, 1), "uint8")
NAMES = {1: "wood", 2: "=crop", 3: "lake"}


@pytest.fixture
def named(tmp_path, out):
    ts.Pipeline([ts.Relabel(names=NAMES)]).run(write_raster(tmp_path / "map.tif", MAP), out, report=False)
    return out


@pytest.mark.parametrize("design", ["stratified", "simple"])
def test_intervals_hold_the_true_areas_95_times_in_100(design):
    rng, weights = np.random.default_rng(0), np.array([0.15, 0.3, 0.55])
    within = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.12, 0.08, 0.8]])
    hits = []
    for _ in range(2000):
        units = np.full(3, 150) if design == "stratified" else rng.multinomial(450, weights)
        found = stratified_estimates(rng.multinomial(units, within).T, weights, units)
        errors = abs(np.append(found.shares - weights @ within, found.accuracy - weights @ within.diagonal()))
        hits.append(errors <= np.append(found.share_margins, found.accuracy_margin))
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.015)


@pytest.mark.parametrize("tile", [7, 64])
def test_points_with_text_give_a_named_assessment(named, tmp_path, tile):
    cols = [1, 1, 2, 3, 6, 7, 8, 9, 20, 21, 22, 23, 99]
    cover = ["wood", "Wood ", "wood", "=crop"] + ["=crop"] * 4 + ["lake", "lake", "lake", "snow", "lake"]
    points = save(tmp_path / "points.gpkg", shapely.points(np.add(cols, 0.5), 3.5), "EPSG:4326", cover=cover)
    with pytest.warns(ts.TilestreamWarning, match="1 of its 13 features|only in case"):
        scores = ts.evaluate(named, points, field="cover", tile=tile, csv=tmp_path / "sheet.csv")
    assert scores["confusion"]["names"] == ["wood", "=crop", "lake", "snow"]
    assert scores["confusion"]["counts"] == [[3, 0, 0, 0], [1, 4, 0, 0], [0, 0, 3, 0], [0, 0, 1, 0]]
    wood, crop, _, snow = scores["assessment"]["classes"]
    assert (wood["users_accuracy"], crop["producers_accuracy"], snow["users_accuracy"]) == (0.75, 0.8, None)
    assert (crop["mapped_area"], crop["corrected_area"]) == pytest.approx((24_000, 24_000 + 12_000 / 4))
    assert crop["area_high"] - crop["corrected_area"] == pytest.approx(1.96 * 12_000 * (3 / 16 / 3) ** 0.5, 1e-4)
    assert "random" in scores["assessment"]["condition"]
    rows = list(csv.DictReader((tmp_path / "sheet.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["name"], row["mapped_as_wood"]) for row in rows][1::3] == [("'=crop", "1"), ("all", "4")]
    assert float(rows[-1]["kappa"]) == scores["kappa"]
    with pytest.raises(ts.TilestreamError, match="exists already"):
        ts.evaluate(named, points, field="cover", csv=tmp_path / "sheet.csv")


def test_a_polygon_counts_as_one_observation(named, tmp_path):
    def margins(geometries):
        reference = save(tmp_path / "a.gpkg", geometries, cover=["lake", "wood", "lake", "lake"])
        return [
            row["area_high"] for row in ts.evaluate(named, reference, field="cover", tile=8)["assessment"]["classes"]
        ]

    boxes = [shapely.box(16, top, 26, top + 5) for top in (0, 6, 12, 18)]
    assert margins(boxes) == pytest.approx(margins(shapely.centroid(boxes)))
    assert "lake" in command("evaluate", named, tmp_path / "a.gpkg", "--field", "cover").stdout


def test_legends_that_share_no_class_get_a_message(named, tmp_path):
    points = save(tmp_path / "a.gpkg", shapely.points([1.5, 7.5], 3.5), cover=["bois", "culture"], code=[10, 20])
    for result, reference, field in (
        (named, points, "cover"),
        (named, points, "code"),
        (tmp_path / "map.tif", points, "cover"),
        (named, MAP * 10, None),
    ):
        with pytest.raises(ts.TilestreamError, match="share no class"):
            ts.evaluate(result, reference, field=field)
    assert ts.evaluate(named, points, field="cover", names="1=bois,2=culture")["accuracy"] == 1
    assert ts.evaluate(MAP * 0, MAP * 0 + 1)["accuracy"] == 0


def test_two_named_maps_are_matched_by_name_whatever_their_codes(named, tmp_path):
    recoded = ts.Relabel(mapping={1: 2, 2: 1, 3: 9}, names={2: "Wood", 1: "=crop", 9: "sea"})
    ts.Pipeline([recoded]).run(tmp_path / "map.tif", other := tmp_path / "other.tif", report=False)
    for result, reference in ((named, other), (other, named / "relabelled")):
        scores = ts.evaluate(result, reference, bbox=(500_000, 4_099_900, 500_300, 4_100_000))
        assert scores["accuracy"] == 0.5
        assert {"lake", "sea"} < set(scores["confusion"]["names"])


def test_areas_in_degrees_are_those_on_the_ellipsoid(tmp_path):
    found = write_raster(tmp_path / "a.tif", MAP.T.copy(), crs="EPSG:4326", transform=Affine(1, 0, 0, 0, -1, 70))
    rows = ts.evaluate(found, found, tile=7)["assessment"]["classes"]
    box = shapely.box(0, 65, 24, 70).segmentize(0.05)
    assert rows[0]["corrected_area"] == pytest.approx(Geod(ellps="WGS84").geometry_area_perimeter(box)[0], 1e-4)
