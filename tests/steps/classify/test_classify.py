import json
import subprocess
import sys
from functools import partial

import distributed
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings

import tilestream as ts
from tests.scenes import HOSTILE, UTM, assert_same, command, seeds, segment, stored, tile_sizes, write_raster

TRUTH = np.repeat([10, 20, 50], 20) + np.zeros((40, 1), int)
NAMES = {10: "wood", 20: "crop", 50: "lake"}
CLICKS = [(row, left + col) for left in (0, 20, 40) for row, col in ((3, 4), (11, 15), (19, 8), (28, 12), (35, 5))]
Quick = partial(ts.Classify, trees=5, context="none")
anyhow = pytest.mark.filterwarnings("ignore::tilestream.TilestreamWarning")


def imagery(noise=20, seed=0):
    spectra = np.stack([1000 + 20 * TRUTH, 3000 - 30 * TRUTH, 1500 + 400 * (TRUTH == 20)])
    return (spectra + np.random.default_rng(seed).normal(0, noise, spectra.shape)).clip(1).astype("uint16")


def features(geometries, **fields):
    """Given in (col, row)."""
    placed = shapely.transform(geometries, lambda points: points * [10, -10] + [500_000, 4_100_000])
    return geopandas.GeoDataFrame(fields, geometry=placed, crs=UTM["crs"])


def clicks(places=CLICKS):
    codes = [TRUTH[place] for place in places]
    points = [shapely.Point(col + 0.5, row + 0.5) for row, col in places]
    return features(points, code=codes, cover=[NAMES[code] for code in codes])


def clicked():
    codes = np.zeros(TRUTH.shape, "uint8")
    codes[*np.transpose(CLICKS)] = TRUTH[*np.transpose(CLICKS)]
    return codes


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", imagery(), nodata=0, descriptions=("green", "red", "nir"))


@pytest.mark.parametrize("form", ["a.gpkg", "a.geojson", "a.shp", "a.parquet", "frame", "a.tif", "array"])
def test_codes_are_kept_from_any_form_of_examples(scene, tmp_path, form):
    examples, field = tmp_path / form, None if form in ("a.tif", "array") else "code"
    if form in ("frame", "array"):
        examples = clicks() if field else clicked()
    elif field:
        frame = clicks().to_crs(4326)
        (frame.to_parquet if form.endswith("parquet") else frame.to_file)(examples)
    else:
        write_raster(examples, clicked())
    result = segment(Quick(examples, field=field), scene, tile=16, report=False)
    np.testing.assert_array_equal(result.arrays["classified"], TRUTH)
    assert 0.5 < result.arrays["confidence"].min() <= result.arrays["confidence"].max() == 1
    assert result.summaries[0]["held_out_accuracy"] == 1
    assert [result.tables["classified"][key] for key in ("id", "area")] == [[10, 20, 50], [80_000] * 3]


def test_a_csv_of_points_serves_as_examples_and_as_a_reference(scene, tmp_path, out):
    points, file = clicks().to_crs(3857), tmp_path / "points.csv"
    points.assign(x=points.geometry.x, y=points.geometry.y)[["x", "y", "cover"]].to_csv(file, sep=";", index=False)
    ts.Pipeline([Quick(file, field="cover", examples_crs="EPSG:3857")]).run(scene, out, report=False)
    scores = ts.evaluate(out / "classified", file, field="cover", reference_crs="EPSG:3857")
    assert (scores["pixels"], scores["kappa"], scores["confusion"]["names"]) == (15, 1, ["crop", "lake", "wood"])


def test_names_and_colours_reach_tables_exports_and_later_steps(scene, tmp_path, out):
    examples = clicks().assign(paint=lambda frame: frame.code.map({10: "#004400", 20: "gold"}))
    examples["cover"] = examples.cover.replace("crop", HOSTILE)
    step = Quick(examples, field="code", name_field="cover", colour_field="paint", colours={"Lake": "blue"})
    ts.Pipeline([step, ts.Regions(source="classified")]).run(scene, out)
    tables = stored(out).tables
    assert tables["classified"]["name"] == tables["regions"]["name"] == ["wood", HOSTILE, "lake"]
    assert HOSTILE not in out.with_suffix(".html").read_text(encoding="utf-8")
    ts.export(out / "classified", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.tags(1)["CLASS_50"] == "lake"
        assert [file.colormap(1)[code][:3] for code in NAMES] == [(0, 68, 0), (255, 215, 0), (0, 0, 255)]


def test_a_named_map_serves_as_examples_and_keeps_its_legend(scene, tmp_path):
    named = ts.Relabel(names=NAMES, colours={10: "red"})
    ts.Pipeline([named]).run(write_raster(tmp_path / "codes.tif", clicked()), tmp_path / "named.tif", report=False)
    classes = Quick(tmp_path / "named.tif").fit(scene).classes
    assert ({one.code: one.name for one in classes}, classes[0].colour) == (NAMES, "#ff0000")


def test_text_is_numbered_alphabetically_or_as_named(scene):
    fit = partial(Quick, clicks(), field="COVER")
    assert [(one.code, one.name) for one in fit().fit(scene).classes] == [(1, "crop"), (2, "lake"), (3, "wood")]
    assert [(one.code, one.name) for one in fit(names="0=Wood,7=lake").fit(scene).classes] == [
        (0, "Wood"),
        (7, "lake"),
        (8, "crop"),
    ]


@anyhow
@settings(max_examples=4)
@given(seeds, tile_sizes(12))
def test_any_tiling_gives_the_one_tile_answer(seed, tile):
    rng = np.random.default_rng(seed)
    pixels = np.ma.masked_array(imagery(400, seed), np.broadcast_to(rng.random(TRUTH.shape) < 0.1, (3, 40, 60)))
    examples = TRUTH * (rng.random((10, 15)) < 0.3).repeat(4, 0).repeat(4, 1)
    ids = rng.integers(0, 30, (8, 12)).repeat(5, 0).repeat(5, 1)
    steps = [Quick(examples, context="wide"), Quick(examples, segments=ids, name="parcels")]
    assert_same(*(segment(steps, pixels, tile=one, report=False) for one in (tile, 64)))


@anyhow
def test_polygons_give_the_same_bytes_on_a_cluster(tmp_path):
    scene = write_raster(tmp_path / "scene.tif", imagery(400))
    (plots := clicks()).set_geometry(plots.buffer(70)).to_crs(4326).to_file(tmp_path / "plots.gpkg")
    steps = [
        ts.Calc(expression="b1 / 200", dtype="uint8"),
        Quick(tmp_path / "plots.gpkg", field="cover", context="auto", segments="calc"),
    ]
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert_same(segment(steps, scene, tile=23, scheduler=client), segment(steps, scene))


@anyhow
def test_neighbours_are_used_only_where_they_help():
    examples = TRUTH * (np.indices(TRUTH.shape) % 4 == 0).all(axis=0)
    noisy = segment(ts.Classify(examples, trees=10), imagery(600), report=False)
    assert noisy.summaries[0]["context"] != "none"
    plain = segment(Quick(examples), imagery(600), report=False)
    assert (noisy.arrays["classified"] == TRUTH).mean() > 0.9 > 0.8 > (plain.arrays["classified"] == TRUTH).mean()
    order = np.random.default_rng(0).permutation(TRUTH.size).reshape(TRUTH.shape)
    scattered = ts.Classify(TRUTH.ravel()[order] * (examples > 0), trees=10).fit(imagery().reshape(3, -1)[:, order])
    assert scattered.context == "none"


@anyhow
def test_a_segment_takes_the_class_of_most_of_its_pixels():
    ids = np.random.default_rng(0).integers(0, 12, (8, 12)).repeat(5, 0).repeat(5, 1) * 10**10
    arrays = segment([Quick(clicked()), Quick(clicked(), segments=ids, name="by")], imagery(300), tile=17).arrays
    for one in np.unique(ids)[1:]:
        counts = np.bincount(arrays["classified"][ids == one])
        assert set(arrays["by"][ids == one]) == {counts.argmax()}
        np.testing.assert_allclose(arrays["by_confidence"][ids == one], counts.max() / counts.sum(), 1e-6)
    assert (arrays["by"][ids == 0] == 255).all()


def test_the_examples_classes_are_part_of_the_job():
    assert Quick(clicks()) == Quick(clicks()) != Quick(clicks().assign(code=1))


def test_lost_examples_are_counted_and_said(tmp_path):
    pixels = imagery()
    pixels[:, 0, :5] = 0
    scene = write_raster(tmp_path / "scene.tif", pixels, nodata=0)
    more = {
        (-9, 4): "wood",
        (900, 4): "snow",
        (1.5, 0.5): "wood",
        (7.5, 7.5): None,
        (7.2, 9.2): "wood",
        (7.7, 9.7): "crop",
    }
    good = clicks()
    bad = features(shapely.points(list(more)), cover=list(more.values()))
    examples = geopandas.GeoDataFrame({"cover": [*good.cover, *bad.cover]}, geometry=[*good.geometry, *bad.geometry])
    with pytest.warns(ts.TilestreamWarning, match="21 example features: 2 off .* 1 on nodata.* left of snow"):
        summary = segment(Quick(examples), scene, tile=16).summaries[0]
    assert summary["examples"] == {"features": 21, "off_scene": 2, "on_nodata": 1, "in_conflict": 2, "without_class": 1}
    wider = np.pad(clicked(), ((0, 0), (3, 0)))
    wider[5, :2] = wider[0, 4] = 10
    raster = write_raster(tmp_path / "wider.tif", wider, transform=UTM["transform"] @ Affine.translation(-3, 0))
    with pytest.warns(ts.TilestreamWarning, match="18 example pixels: 2 off .* 1 on nodata"):
        Quick(raster).fit(scene)


def test_thin_and_confused_classes_are_warned_of(scene):
    with pytest.warns(
        ts.TilestreamWarning, match=r"Too few examples of lake \(features 1, pixels 1\).*cannot be held out"
    ):
        rows = segment(Quick(clicks(CLICKS[:11]), field="cover"), scene).tables["classified"]
    assert rows["producers_accuracy"] == [1, None, 1]
    examples = clicked()
    examples[1::4, 10], examples[1::4, 18] = 10, 11
    with pytest.warns(ts.TilestreamWarning, match="confused: .*% of 1[01] as 1[01]"):
        Quick(examples).fit(scene)


@pytest.mark.parametrize(
    ("examples", "options", "message"),
    [
        (lambda: clicks().rename(columns={"cover": "kind"}), {}, "`field`: code, kind"),
        (clicks, {"field": "covre"}, "Did you mean 'cover'"),
        (clicks, {"field": "cover", "colours": {"wod": "red"}}, "Did you mean 'wood'"),
        (lambda: clicks().assign(code=0.5), {"field": "code"}, "fractions"),
        (lambda: clicks().assign(code=-1), {"field": "code"}, "class -1"),
        (lambda: clicks().assign(n=range(15)), {"field": "code", "name_field": "n"}, "class 10 both '0' and '1'"),
        (lambda: clicks(CLICKS[:5]), {"field": "cover"}, "only wood has one"),
        (lambda: clicked() * 0, {}, "none has one"),
        (lambda: clicked() / 3, {}, "no map of classes"),
        (clicked, {"field": "cover"}, "has no fields"),
        (imagery, {}, "3 bands"),
    ],
)
def test_bad_examples_are_refused(scene, examples, options, message):
    with pytest.raises(ts.TilestreamError, match=message):
        Quick(examples(), **options).fit(scene)


def test_a_saved_model_needs_neither_its_examples_nor_scikit_learn(scene, tmp_path, out):
    clicks().to_file(examples := tmp_path / "clicks.gpkg")
    model, arguments = tmp_path / "model.json", ("--examples", examples, "--field", "cover", "--context", "near")
    assert command("classify", scene, *arguments, "--trees", 5, "--save-model", model, "-o", out).exit_code == 0
    examples.unlink()
    bare = [sys.executable, "-c", "import sys; sys.modules['sklearn'] = None; from tilestream.cli import main; main()"]
    subprocess.run([*bare, "classify", scene, "--model", model, "-o", tmp_path / "again.zarr"], check=True)
    for name, array in stored(out).arrays.items():
        np.testing.assert_array_equal(stored(tmp_path / "again.zarr").arrays[name], array)
        np.testing.assert_array_equal(ts.load_model(model).apply(scene)[name], array)


def test_fitting_without_scikit_learn_names_the_extra(scene, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ts.TilestreamError, match=r"tilestream\[classify\]"):
        Quick(clicked()).fit(scene)


def test_a_model_follows_a_scale_and_notices_other_bands_or_units(tmp_path):
    def scaled(name, offset):
        with rasterio.open(write_raster(tmp_path / name, imagery() + offset), "r+") as file:
            file.scales, file.offsets = [1e-4] * 3, [-offset / 1e4] * 3
        return tmp_path / name

    model = Quick(clicked()).fit(scaled("old.tif", 0))
    np.testing.assert_array_equal(segment(model, scaled("new.tif", 1000)).arrays["classified"], TRUTH)
    with pytest.raises(ts.TilestreamError, match="fitted on 3 bands"):
        model.apply(imagery()[:2])
    for factor in (0.01, 10):
        with pytest.warns(ts.TilestreamWarning, match="unlike the model's examples"):
            segment(Quick(clicked()).fit(imagery()), imagery() * float(factor))


@pytest.mark.parametrize(
    "tree", [[[99, -1, -2], [0]], [[0, -1, -9], [0]], [[0, -1], [0]], [[-1, 0, -1], [0]], [[0, -1, -2], []], [[], []]]
)
def test_a_damaged_tree_is_refused(tmp_path, tree):
    document = Quick(clicked()).fit(imagery()).document()
    document["forest"][2] = tree
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ts.TilestreamError, match="tree 2 is not whole"):
        ts.load_model(tmp_path / "model.json")
