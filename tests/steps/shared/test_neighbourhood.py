import json
import pkgutil
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilestream as ts
from tests.scenes import assert_same, seeds, segment, tile_sizes
from tests.towns import town

both_steps = pytest.mark.parametrize(("kind", "array"), [(ts.Urban, "edges"), (ts.Objects, "objects")])


def found(step, image, array):
    return segment(step, image).arrays[array] > 0


def overlap(one, other):
    return (one & other).sum() / (one | other).sum()


@both_steps
@pytest.mark.parametrize(("dtype", "unit"), [("uint16", 9), ("float32", 0.0013)])
def test_a_town_gives_the_same_beside_a_sea_or_a_brighter_town(kind, array, dtype, unit):
    alone, step, near = town(3)[0] * float(unit), kind(neighbourhood=64), np.s_[:, :104]
    expected = found(step, alone.astype(dtype), array)[near]
    for rest in (np.random.default_rng(0).normal(10 * unit, unit, (168, 400)), np.tile(alone, 2) * 8):
        mosaic = np.hstack([alone, rest]).astype(dtype)
        assert overlap(found(step, mosaic, array)[near], expected) > 0.98
    assert overlap(found(kind(neighbourhood=0), mosaic, array)[near], expected) < 0.7


@both_steps
def test_a_street_that_fades_is_found_evenly_to_its_end(kind, array):
    plot = np.pad(np.ones((12, 12)), 9)
    street = np.tile(plot, (2, 30)) + np.random.default_rng(0).normal(1, 0.03, (60, 900))
    marked = found(kind(neighbourhood=64), (street * np.geomspace(20_000, 500, 900)).astype("uint16"), array)
    counts = marked.reshape(2, 30, 30, 30).sum(axis=(1, 3))
    assert 0 < 0.85 * counts.max() < counts.min()
    assert not (marked & ~ndimage.binary_dilation(np.tile(plot, (2, 30)), np.ones((3, 3)))).any()


@pytest.mark.parametrize(
    "step", [ts.Urban(), ts.Urban(walls=True), ts.Urban(edges="canny"), ts.Objects(), ts.Objects(blur=1.5)], ids=repr
)
def test_plain_noise_holds_nothing(step):
    rng, shape = np.random.default_rng(0), (256, 256)
    halves = rng.normal(0, np.where(np.arange(256) < 128, 1, 30), shape)
    for noise in (rng.integers(0, 256, shape, "uint8"), rng.normal(900, 4, shape).astype("uint16"), halves):
        assert not any(
            array.any() for array in segment(step, noise.astype(noise.dtype.name.replace("64", "32"))).arrays.values()
        )


@settings(max_examples=10)
@given(
    seeds,
    tile_sizes(21, 70),
    st.sampled_from([64, 100]),
    st.sampled_from(
        [
            (ts.Urban, {"iterations": 8, "pheromone": True}),
            (ts.Urban, {"edges": "canny", "walls": True}),
            (ts.Objects, {"polarity": "both", "blur": 1, "max_extent": 50}),
        ]
    ),
)
def test_any_tiling_gives_the_one_tile_answer(seed, tile, radius, setting):
    image = (town(3, seed=seed)[0][:131] * np.geomspace(1, 9, 168)).astype("float32")
    image[np.random.default_rng(seed).random(image.shape) < 0.002] = image[30:70, 90:130] = np.nan
    step = setting[0](neighbourhood=radius, **setting[1])
    whole = segment(step, image, tile=256)
    assert (whole.arrays[step.array_names()[0]] == 1).any()
    assert_same(segment(step, image, tile=tile, workers=2), whole)


@pytest.mark.parametrize(
    ("step", "work"),
    [
        (ts.Urban(iterations=8, pheromone=True, neighbourhood=64), "urban.edges.ridges"),
        (ts.Objects(polarity="both", neighbourhood=64), "objects.tiles.ObjectDetector._reliefs"),
    ],
    ids=["urban", "objects"],
)
def test_tiles_with_no_data_are_not_searched(step, work):
    image = np.pad(town(2)[0] * np.float32(0.1), [(0, 144), (128, 16)], constant_values=np.nan)
    whole, target = segment(step, image, tile=256), f"tilestream.steps.{work}"
    with mock.patch(target, autospec=True, side_effect=pkgutil.resolve_name(target)) as calls:
        assert_same(segment(step, image, tile=64), whole)
    assert calls.call_count == 4
    assert (whole.arrays[step.array_names()[0]] == 1).any()


@both_steps
def test_a_model_saved_with_no_neighbourhood_keeps_the_scene_wide_rule(tmp_path, kind, array):
    image = (town(3)[0] * np.geomspace(1, 30, 168)).astype("uint16")
    document = kind(neighbourhood=0).fit(image).document()
    del document["step"]["neighbourhood"]
    (tmp_path / "model.json").write_text(json.dumps(document))
    drawn = ts.load_model(tmp_path / "model.json").apply(image)[array].values > 0
    np.testing.assert_array_equal(drawn, found(kind(neighbourhood=0), image, array))
    assert (drawn != found(kind(), image, array)).any()


@both_steps
def test_a_model_with_a_neighbourhood_suits_a_scene_of_another_range(tmp_path, kind, array):
    image = town(2)[0] * np.float32(0.003)
    kind().fit(town(2, seed=1)[0] * np.uint16(50)).save(tmp_path / "model.json")
    drawn = ts.load_model(tmp_path / "model.json").apply(image)[array].values > 0
    np.testing.assert_array_equal(drawn, found(kind(), image, array))


@both_steps
def test_8_bit_values_give_one_result_in_any_dtype(kind, array):
    image = town(2)[0]
    np.testing.assert_array_equal(found(kind(), image.astype("float32"), array), found(kind(), image, array))


def test_a_threshold_of_the_users_is_on_the_scenes_one_scale():
    image = (town(2)[0] * np.geomspace(1, 9, 112)).astype("uint16")
    low, high = np.quantile(image, [16.5 / image.size, 1 - 16.5 / image.size], method="inverted_cdf")
    levels = np.floor((image - float(low)) * 255 / (high - low) + 0.5).clip(0, 255).astype("uint8")
    step = ts.Urban(edges="canny", threshold=6)
    assert overlap(found(step, image, "edges"), found(step, levels, "edges")) > 0.99


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        (ts.Urban, {"neighbourhood": 10}, "from 64 to 2048 pixels, or 0"),
        (ts.Urban, {"neighbourhood": 128, "threshold": 5}, "not both"),
        (ts.Objects, {"neighbourhood": 128, "criterion": "area"}, "needs the criterion contrast or largest"),
    ],
)
def test_a_neighbourhood_that_cannot_apply_is_refused(kind, parameters, message):
    with pytest.raises(ts.TilestreamError, match=message):
        kind(**parameters)
