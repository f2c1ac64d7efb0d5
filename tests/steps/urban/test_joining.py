import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import run_job, seeds, tile_sizes
from tilestream.methods.urban.hough import Voting, find_segments
from tilestream.methods.urban.stitching import OpenLines, draw_lines
from tilestream.steps.urban import joining
from tilestream.storage.folder import Folder
from tilestream.storage.records import Records
from tilestream.tiling.window import Tiling

VOTING = Voting(cell=16, theta_step=1.0, rho_step=1.0, min_votes=3, min_length=4.0, max_gap=3)
SHAPE = (100, 130)


@given(seeds, tile_sizes(13, 50), st.booleans())
def test_the_tree_and_the_rows_both_give_the_lines_of_the_whole_scene(monkeypatch, seed, tile, crowded):
    monkeypatch.setattr(joining, "MAX_FROZEN", 0 if crowded else 10**9)
    rng = np.random.default_rng(seed)
    normals = np.where(rng.random(SHAPE) < 0.3, rng.integers(0, 60, SHAPE), 255).astype("uint8")
    normals[:, 40] = 0
    segments, records = (
        find_segments(normals, (0, 0), (0, 0, *SHAPE), VOTING),
        Records(Folder.temporary(), Tiling(SHAPE, tile)),
    )
    for one in records.tiling:
        records.save(one, segments.compress(one.meets(segments["row"], segments["col"], segments["col"] + 1)))
    stitches = OpenLines.of(segments, SHAPE[1], VOTING)
    whole, _ = stitches.stitched(np.zeros(len(stitches.pieces), bool), VOTING)
    crossing, count, _ = run_job(joining.join_segments(records, VOTING), records.tiling)
    assert count == len(whole)
    assert {line for one in records.tiling for line in crossing.load(one).tolist()} == set(whole.tolist())
    for one in records.tiling:
        assert (draw_lines(crossing.load(one), 0, 0, SHAPE) == draw_lines(whole, 0, 0, SHAPE))[one.slices].all()
