import numpy as np
import pytest

import tilestream as ts
from tests.scenes import write_raster

NAME = "LC08_L2SP_191028_20210615_20210622_02_T1"


@pytest.fixture
def product(tmp_path):
    """A lake and a wood, with the top 8 rows never imaged and the next 16 of 64 marked as cloud."""
    folder = tmp_path / NAME
    folder.mkdir()
    rows, cols = np.indices((72, 64))
    for number, (lake, wood) in {3: (0.06, 0.08), 5: (0.02, 0.3)}.items():
        light = np.where(rows < 24, 0.6, np.where(cols < 32, lake, wood))
        write_raster(folder / f"{NAME}_SR_B{number}.TIF", ((light + 0.2) / 2.75e-5 * (rows >= 8)).astype("uint16"))
    write_raster(folder / f"{NAME}_QA_PIXEL.TIF", np.select([rows < 8, rows < 24], [1, 22280], 21824).astype("uint16"))
    return folder


def shares(steps, product, out, **options):
    summary = ts.Pipeline(steps).run(product, out, report=False, overwrite=True, **options).summary
    return [one["hidden_share"] for one in summary.values()]


@pytest.mark.parametrize("tile", [19, 100])
def test_every_summary_has_the_share_that_its_step_left_out(product, out, tile):
    steps = [ts.Water(), ts.Coast(name="sea"), ts.Regions(source="water"), ts.Threshold(band="nir", classes=2)]
    with pytest.warns(ts.TilestreamWarning, match="hides 25%"):
        assert shares(steps, product, out, tile=tile) == [0.25, 0.25, 0.25, 0]
    with pytest.warns(ts.TilestreamWarning, match="hides 25%"):
        assert shares(steps[3:], product, out, tile=tile, mask_clouds=True) == [0.25]


def test_the_share_is_of_the_ground_within_a_mask(product, out, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", (np.indices((72, 64))[0] >= 22).astype("uint8"))
    assert shares([ts.Water()], product, out, mask=mask) == [0.04]
    assert shares([ts.Water(within=mask)], product, out) == [0.04]
    assert shares([ts.Coast(keep_clouds=True)], product, out) == [0]
