import numpy as np
import pytest
from scipy import ndimage

import tilestream as ts

NAMES = "red,green,blue,nir"
STEPS = [
    ts.Threshold(classes=3, band="nir"),
    ts.Threshold(classes=3),
    ts.Coast(band="nir"),
    ts.Cluster(),
    ts.Segments(size=100),
]


def counts():
    ground = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 5)
    levels = np.reshape([900, 700, 500, 2800], (4, 1, 1)) * (0.1 + (ground > 0) + 0.4 * (ground > ground.std()))
    return (levels + np.random.default_rng(1).uniform(0, 60, levels.shape)).astype("uint16")


@pytest.mark.parametrize("step", STEPS, ids=repr)
def test_a_saved_model_gives_the_same_for_the_same_physical_values(tmp_path, step):
    old = {"band_names": NAMES, "band_scale": 1e-4}
    step.fit(counts(), **old).save(tmp_path / "model.json")
    model = ts.load_model(tmp_path / "model.json")
    expected = model.apply(counts(), **old).compute()
    assert all(np.ptp(array.values) for array in expected.values())
    assert model.apply(counts() + 1000, **old, band_offset=-0.1).compute().equals(expected)
    if step.band:
        assert model.apply(counts() / 1e4, band_names=NAMES, band_scale=1).compute().equals(expected)


def test_a_run_records_the_scale_and_a_scene_without_one_is_doubted(out):
    result = ts.Pipeline(STEPS[:1]).run(counts(), out, band_names=NAMES, band_scale=1e-4, report=False)
    with pytest.warns(ts.TilestreamWarning, match="states no scale or offset"):
        again = result.models["classes"].apply(counts(), band_names=NAMES)
    np.testing.assert_array_equal(again["classes"], result["classes"])
