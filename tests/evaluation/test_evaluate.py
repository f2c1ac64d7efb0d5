import json

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform_geom
from scipy import ndimage
from sklearn import metrics

import tilestream as ts
from tests.scenes import command, seeds, speckle, tile_sizes, write_raster
from tilestream.methods.agreement import adjusted_mutual_information


def labels(seed, classes, shape=(24, 30)):
    return np.random.default_rng(seed).integers(0, classes, shape).astype("uint8")


def save(path, geometries, crs="EPSG:32633", **fields):
    """Features given in the pixels of the tests' UTM grid."""
    placed = shapely.transform(geometries, lambda points: points * [10, -10] + [500_000, 4_100_000])
    placed = [shapely.geometry.shape(transform_geom("EPSG:32633", crs, one)) for one in placed]
    columns = [np.array(values) for values in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(placed), columns, list(fields), geometry_type="Unknown", crs=crs)
    return path


@given(seeds, tile_sizes(), st.integers(2, 6))
def test_class_scores_equal_scikit_learns(seed, tile, classes):
    true = np.ma.masked_array(labels(seed, classes), labels(seed + 1, 9) == 0)
    found = np.ma.masked_array(
        np.where(labels(seed + 2, 3), true.data, labels(seed + 3, classes)), labels(seed + 4, 9) == 0
    )
    scores, both = ts.evaluate(found, true, tile=tile), ~(true.mask | found.mask)
    pair, average = (true.data[both], found.data[both]), "binary" if classes == 2 else "macro"
    assert scores["confusion"]["counts"] == metrics.confusion_matrix(*pair).tolist()
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(*pair))
    assert scores["ami"] == pytest.approx(metrics.adjusted_mutual_info_score(*pair))
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    for key, name in {"precision": "precision", "recall": "recall", "f1": "f1", "iou": "jaccard"}.items():
        assert scores[key] == pytest.approx(getattr(metrics, f"{name}_score")(*pair, average=average))
    for one, ((tn, fp), (fn, tp)) in zip(
        scores["classes"].values(), metrics.multilabel_confusion_matrix(*pair), strict=True
    ):
        assert (one["type_i"], one["type_ii"]) == pytest.approx((fp / (fp + tn), fn / (fn + tp)))


@pytest.mark.parametrize(
    ("size", "classes", "clusters"), [(12, 3, 5), (2000, 16, 60), (300_000, 3, 4), (50, 1, 1), (50, 1, 3)]
)
def test_adjusted_mutual_information_equals_scikit_learns(size, classes, clusters):
    true, noise = labels(0, classes, (1, size)), labels(1, clusters, (1, size))
    found = np.where(labels(2, 4, (1, size)), noise, true % clusters)
    expected = metrics.adjusted_mutual_info_score(true[0], found[0])
    assert ts.evaluate(found, true, kind="clusters")["ami"] == pytest.approx(expected, abs=1e-9)


def test_with_a_trillion_pixels_chance_plays_no_part():
    table = np.array([[5, 1, 0], [1, 3, 2]])
    expected = metrics.normalized_mutual_info_score(
        *np.repeat(np.indices(table.shape).reshape(2, -1), table.ravel(), axis=1)
    )
    assert adjusted_mutual_information(table * 10**11) == pytest.approx(expected, abs=1e-7)


@given(seeds, tile_sizes(), st.sampled_from([0, 1, 1.5, 3, 26]))
def test_edges_match_within_a_tolerance_as_by_a_distance_transform(seed, tile, tolerance):
    found, true = labels(seed, 40) == 0, labels(seed + 1, 40) == 0
    scores = ts.evaluate(found, true, tolerance=tolerance, tile=tile)
    assert scores["precision"] == (ndimage.distance_transform_edt(~true)[found] <= tolerance).mean()
    assert scores["recall"] == (ndimage.distance_transform_edt(~found)[true] <= tolerance).mean()


@pytest.mark.parametrize("tile", [4, 64])
@pytest.mark.parametrize("form", ["ids", "mask", "colours", "boxes.gpkg", "boxes.geojson"])
def test_objects_are_matched_one_to_one(tmp_path, form, tile):
    boxes, true, found = [(1, 1, 7, 7), (10, 1, 16, 7), (1, 12, 7, 18)], *np.zeros((2, 24, 30), "uint8")
    for number, (left, top, right, bottom) in enumerate(boxes, 1):
        true[top:bottom, left:right] = number
    found[2:8, 1:7], found[1:7, 10:13], found[1:7, 13:16], found[20:, 20:] = 9, 4, 5, 6
    rasters = {"ids": true, "mask": (true > 0) * 255, "colours": np.stack([true * 0, true > 0, true * 0])}
    crs = "EPSG:4326" if form.endswith("json") else "EPSG:32633"
    reference = rasters[form] if form in rasters else save(tmp_path / form, [shapely.box(*box) for box in boxes], crs)
    scores = ts.evaluate(write_raster(tmp_path / "found.tif", found), reference, kind="objects", tile=tile)
    assert [scores[key] for key in ("reference", "found", "matched", "missed", "false")] == [3, 4, 2, 1, 2]
    assert (scores["f1"], scores["iou"]) == pytest.approx((4 / 7, (5 / 7 + 1 / 2) / 2))


def test_a_field_gives_classes_and_the_ground_between_features_is_left_out(tmp_path):
    found = write_raster(tmp_path / "found.tif", np.repeat([[3, 7]], 15, axis=1).repeat(24, axis=0).astype("uint8"))
    plots = save(tmp_path / "plots.shp", [shapely.box(0, 0, 4, 5), shapely.box(13, 10, 20, 12)], cover=[3, 7])
    assert ts.evaluate(found, plots, field="cover", tile=8)["confusion"]["counts"] == [[20, 0], [4, 10]]
    with pytest.raises(ts.TilestreamError, match="Did you mean 'cover'"):
        ts.evaluate(found, plots, field="covre")


def test_outlines_are_burnt_alike_at_any_tile_size(tmp_path):
    found = write_raster(tmp_path / "found.tif", (labels(0, 3, (60, 70)) == 0).astype("uint8"))
    shapes = [shapely.Point(30.3, 25.1).buffer(21), shapely.LineString([(-9.2, 3.3), (75.1, 51.7), (2.5, 58.2)])]
    reference = save(tmp_path / "a.gpkg", shapes)
    first, *others = (ts.evaluate(found, reference, tolerance=0, tile=tile) for tile in (128, 7, (13, 29)))
    assert others == [first, first]
    assert 200 < first["reference"] < 330


def test_a_reference_on_another_grid_is_aligned_or_refused(tmp_path):
    coarse = labels(0, 4, (12, 15))
    found = write_raster(tmp_path / "found.tif", coarse.repeat(2, 0).repeat(2, 1))
    part = write_raster(tmp_path / "part.tif", coarse[2:], transform=Affine(20, 0, 500_000, 0, -20, 4_099_960))
    assert [ts.evaluate(found, part)[key] for key in ("pixels", "accuracy")] == [20 * 30, 1]
    far = write_raster(tmp_path / "far.tif", coarse, crs="EPSG:32634")
    for reference, message in (
        (coarse, "15 x 12 pixels with no georeferencing.*30 x 24"),
        (far, "does not meet.*EPSG:32634.*EPSG:32633"),
        (save(tmp_path / "far.gpkg", [shapely.box(900, 0, 990, 9)]), "does not meet"),
        (speckle((24, 30)) / 7, "fractions"),
        (speckle((2, 24, 30)), "`band`"),
    ):
        with pytest.raises(ts.TilestreamError, match=message):
            ts.evaluate(found, reference)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_the_command_scores_a_coast_against_the_demos_truth(harbour, tmp_path, name):
    result, truth = ts.Pipeline([ts.Coast()]).run(harbour, tmp_path / name), harbour.with_name("truth.tif")
    scores = json.loads(command("evaluate", tmp_path / name, truth, "--band", "water", "--json").stdout)
    assert scores["f1"] > 0.97
    assert ts.evaluate(result["water"], truth, band="cover", positive=[0, 1]) == scores
    assert f"F1             {scores['f1']:.4f}" in command("evaluate", tmp_path / name, truth, "--band", "water").stdout
