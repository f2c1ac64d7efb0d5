import numpy as np
import pytest

import tilestream as ts
from tests.scenes import speckle, write_raster
from tilestream.pipeline.config import read_config

CONFIG = "# Café\nmemory: 2GB\nsteps:\n  - threshold:\n      sigma: 1e-5\n      pictures: [2, 3]\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "job.yaml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", " \t\r\n"])
def test_yaml_loads_alike_however_it_was_saved(load, encoding, newline):
    request = load(CONFIG.replace("\n", newline), encoding)
    assert request.stages == [ts.Threshold(sigma=0.00001, pictures=(2, 3))]
    assert request.options.memory == 2 * 10**9


@pytest.mark.parametrize(
    ("text", "size"), [("2 gb", 2e9), ("2GiB", 2**31), ("1.5G", 1.5e9), ("600000000", 6e8), ("6e8", 6e8)]
)
def test_sizes(load, text, size):
    assert load(CONFIG.replace("2GB", text)).options.memory == size


def test_anchors_bare_steps_and_hyphens(load):
    request = load(
        "mask-clouds: yes\nsteps:\n- threshold\n- threshold: &a {classes: 2, name: b}\n- threshold: {<<: *a, name: c}"
    )
    assert request.stages == [ts.Threshold(), ts.Threshold(classes=2, name="b"), ts.Threshold(classes=2, name="c")]
    assert request.options.mask_clouds


def test_paths_are_relative_to_the_config(tmp_path):
    folder, image = tmp_path / "job", speckle()
    write_raster(folder / "in" / "scene.tif", image)
    write_raster(folder / "keep.tif", (image > 9).astype("uint8"))
    ts.Threshold(classes=2).fit(image).save(folder / "model.json")
    text = "input: [in/scene.tif]\noutput: out.zarr\nsteps:\n- threshold: {model: model.json, within: keep.tif}"
    (folder / "job.yaml").write_text(text)
    ts.Pipeline.from_file(folder / "job.yaml").run()
    threshold = ts.load_model(folder / "model.json").thresholds[0]
    np.testing.assert_array_equal(
        ts.open_result(folder / "out.zarr")["classes"], np.where(image > 9, image > threshold, 255)
    )


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG.replace("pictures", "picture"), "line 6: picture: no such parameter. Did you mean 'pictures'"),
        (CONFIG.replace("memory", "memroy"), "line 2: memroy: no such key. Did you mean 'memory'"),
        (CONFIG.replace("threshold", "treshold"), "line 4: There is no step 'treshold'. Did you mean 'threshold'"),
        (CONFIG.replace("1e-5", "-1"), "line 5: sigma: should be greater than or equal to 0, not -1"),
        (CONFIG.replace("1e-5", "0,5"), "line 5: sigma: should be a valid number"),
        (CONFIG.replace("2GB", "big"), "line 2: memory: 'big' is not a size"),
        (CONFIG.replace("      ", "    "), "indented beneath"),
        (CONFIG.replace("      ", "\t"), "Indent with spaces"),
        (CONFIG + "memory: 1GB", "line 7: 'memory' is given twice"),
        ("threshold: {}", "Put it in the list"),
        ("", "no YAML documents"),
        ("- threshold", "is no config"),
        ("steps: !!python/object/apply:os.getcwd []", "line 1"),
        pytest.param(BOMB, "100,000 values", id="aliases"),
        ("a: &a [*a]", "100,000 values"),
        pytest.param("[" * 100_000, "20 levels", id="nesting"),
        pytest.param("#" * 4_000_001, "4,000,000 bytes", id="size"),
    ],
)
def test_a_bad_config_names_its_fault(load, text, message):
    with pytest.raises(ts.TilestreamError, match=message):
        load(text)


def test_choices_may_be_in_any_case_and_names_in_any_script(load):
    request = load("steps: [threshold: {classes: AUTO, criterion: Ward, band: NIR, name: Café}]")
    assert request.stages == [ts.Threshold(classes="auto", criterion="ward", band="NIR", name="Café")]
    with pytest.raises(ts.TilestreamError, match="should be a letter"):
        load("steps: [threshold: {name: ../up}]")


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(ts.TilestreamError, match=r"line 1: .* Save it as UTF-8"):
        load(CONFIG, "cp1252")


def test_a_preset_is_found_by_name():
    assert ts.Pipeline.from_file("levels").steps[0].classes == "auto"
    with pytest.raises(ts.TilestreamError, match=r"The presets are: .*levels"):
        ts.Pipeline.from_file("nonesuch")
