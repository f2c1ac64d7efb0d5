import random

import numpy as np
import pytest
import rasterio

import tilestream as ts
from tests.scenes import command, segment, speckle, stored, write_raster
from tilestream.reading.expressions.grammar import MAX_CHARACTERS, MAX_DEPTH
from tilestream.reading.expressions.operations import FUNCTIONS
from tilestream.reading.options import Reading
from tilestream.reading.sources import as_scene

NAMES = ("red", "nir", "swir1", "swir2")
PIXELS = np.random.default_rng(0).integers(1, 65535, (4, 12, 17)).astype("uint16")


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return as_scene(write_raster(tmp_path_factory.mktemp("maths") / "scene.tif", PIXELS, descriptions=NAMES))


def value(scene, text):
    raster = scene.single(text).raster
    block = raster.read(raster.frame)
    return np.where(block.valid, block.values[0], np.nan)


def number(rng, depth):
    """A random expression that Python reads as the grammar does."""
    if not depth:
        return rng.choice([*NAMES, *NAMES, "2.0", "0.5", "1e3"])
    a, b, c = (number(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            f"{a} {rng.choice('+-*/')} {b} {rng.choice(['+', '-', '*', '/', '%', '//'])} {c}",
            f"({a} {rng.choice('+-')} {b})",
            f"-{a}",
            f"abs({a}) ** -0.5 ** 2",
            f"{rng.choice(['abs', 'sqrt', 'log', 'log10', 'floor', 'ceil', 'tanh', 'arctan', 'sign'])}({a})",
            f"{rng.choice(['minimum', 'maximum', 'hypot', 'arctan2'])}({a}, {b})",
            f"clip({a}, 10, 40000)",
            f"where((red {rng.choice(['<', '>=', '!='])} nir) {rng.choice('&|')} ~(swir1 > 30000), {a}, {b})",
        ]
    )


def test_random_expressions_equal_numpy_in_float64(scene):
    names, rng, compared = vars(np) | dict(zip(NAMES, PIXELS.astype(float), strict=True)), random.Random(0), 0
    for _ in range(600):
        text = f"red * 0 + {number(rng, 4)}"
        try:
            with np.errstate(all="ignore"):
                expected = eval(text, names).astype("float32")
        except ZeroDivisionError:
            continue
        expected[np.isinf(expected)] = np.nan
        compared += np.isfinite(expected).any()
        np.testing.assert_allclose(value(scene, text), expected, rtol=2e-7, err_msg=text)
    assert compared > 500


red, nir, swir1, swir2 = PIXELS.astype(float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("red - nir", red - nir),
        ("red * nir * swir1", red * nir * swir1),
        ("red > 20000 & nir < 40000 | swir1 < 9000", (red > 20000) & (nir < 40000) | (swir1 < 9000)),
        ("not red > nir and NIR > 9000", ~(red > nir) & (nir > 9000)),
        ("~(red > nir) * 5", ~(red > nir) * 5),
        ("9000 < red <= nir < 50000", (red > 9000) & (red <= nir) & (nir < 50000)),
        ("(red > 9000) + (nir > 9000)", (red > 9000).astype(int) + (nir > 9000)),
        ("-red ** 2 / 2 ** 3 ** 2", -(red**2) / 512),
        ("nd(2,1) - ndvi + nd(swir1, b4)", (swir1 - swir2) / (swir1 + swir2)),
        ("band1 + b2 + 'band 3' + \"swir2\"", red + nir + swir1 + swir2),
        ("mean(red, nir, 3) + max(red, nir, swir1)", (red + nir + 3) / 3 + PIXELS[:3].max(axis=0)),
        ("isin(red % 5, 1, 3)", np.isin(red % 5, [1, 3])),
        ("bit(red, 3)", PIXELS[0] & 8 > 0),
        ("where(red > nir, red, nodata)", np.where(red > nir, red, np.nan)),
        ("sqrt(red - nir) > 50", np.where(red >= nir, red - nir > 2500, np.nan)),
        ("fill(log(red - red), 7)", np.full(red.shape, 7)),
        ("swir/2", swir1 / 2),
        ("swir-2", swir2),
        ("near-infrared", nir),
        (" + ".join(["red"] * 600), 600 * red),
    ],
    ids=lambda text: text[:40] if isinstance(text, str) else "",
)
def test_an_expression_means_what_it_says(scene, text, expected):
    np.testing.assert_allclose(value(scene, text), expected, rtol=1e-6, atol=1e-12)


def test_an_index_is_compared_in_float64():
    scene = as_scene(np.array([[[40]], [[60]]], "uint8"), Reading(band_names="red,nir"))
    assert value(scene, "ndvi > 0.2") == 0


def test_sensor_codes_are_never_taken_for_positions(tmp_path):
    path = write_raster(tmp_path / "s.tif", PIXELS, descriptions=("B02", "B03", "B04", "B12"))
    scene = as_scene(path, Reading(band_offset=0))
    np.testing.assert_array_equal(value(scene, "B4 - b3"), swir1 - nir)
    with pytest.raises(ts.TilestreamError, match="'B1', which is not known"):
        scene.single("B1*2")


def test_physical_values_and_each_bands_nodata(tmp_path):
    path = write_raster(tmp_path / "s.tif", np.array([[[0, 10, 20, 0]], [[5, 0, 30, 0]]], "uint16"), nodata=0)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (2, 0.5), (-1, 0)
    scene, nan = as_scene(path), np.nan
    for text, expected in {
        "b1 + b2": [nan, nan, 54, nan],
        "b1 ** 0": [nan, 1, 1, nan],
        "b1 > 20 or b2 > 0": [nan, nan, 1, nan],
        "fill(b1, b2)": [2.5, 19, 39, nan],
        "valid(b1) + valid(b2)": [1, 1, 2, 0],
    }.items():
        np.testing.assert_array_equal(value(scene, text), [expected], err_msg=text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nri / red", "Did you mean 'nir'"),
        ("ndvo > 0", "Did you mean 'ndvi'"),
        ("sqr(red)", "Did you mean 'sqrt'"),
        ("where(red > 9, red, nan)", "Did you mean 'nodata'"),
        ("band9 + 1", "no band '9'"),
        ("red = 1", "Compare with =="),
        ("red ^ 2", r"power with \*\*"),
        ("(red & 8) > 0", r"bit\(A, 3\)"),
        ("red & 8 == 0", r"bit\(A, 3\)"),
        ("(red + 1", r"needs '\)'"),
        ("clip(red, 1)", "takes 3 arguments, not 2"),
        ("__import__('os').getcwd()", "no function '__import__'"),
        ("(red).real", "needs an operator"),
        ("1 + 1", "over the bands"),
        ("(" * 999 + "red" + ")" * 999, f"over {MAX_DEPTH} deep"),
        ("-" * 999 + "red", f"over {MAX_DEPTH} deep"),
        ("red" + "**2" * 999, f"over {MAX_DEPTH} deep"),
        ("1<(" * 20 + "red" + ")<2" * 20, "operations, the limit"),
        ("red+" * 1000 + "1", f"limit is {MAX_CHARACTERS:,}"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_expression_is_explained(scene, text, message):
    with pytest.raises(ts.TilestreamError, match=message):
        scene.single(text)


def test_any_text_gives_a_result_or_a_clear_error(scene):
    rng, results = random.Random(0), 0
    words = [*NAMES, *FUNCTIONS, "nd(", "nodata", "not ", " or ", "1e999", "9" * 400, "**", "==", "b0", "²", "٣", "\0"]
    words += [*"()()+-*/%<>&|~,.'\"[]=!:;\\ \n0123"] * 2
    for _ in range(4000):
        text = list(number(rng, 2))
        for _ in range(rng.randrange(1, 4)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(3)] = [rng.choice(words)]
        try:
            results += value(scene, "".join(text)).shape == red.shape
        except ts.TilestreamError:
            continue
    assert results > 100


def test_band_takes_an_expression(tmp_path, out):
    pixels = speckle((2, 40, 50))
    scene = write_raster(tmp_path / "scene.tif", pixels, descriptions=("red", "nir"))
    assert command("threshold", scene, "-o", out, "--band", "nir / red", "--tile", 16).exit_code == 0
    expected = segment(ts.Threshold(), (pixels[1] / pixels[0]).astype("float32"))
    np.testing.assert_array_equal(stored(out).arrays["classes"], expected.arrays["classes"])
    assert stored(out).summaries[0]["band"] == "nir / red"
