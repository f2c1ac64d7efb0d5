import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tilestream as ts
from tilestream.engine.passes import Pass
from tilestream.engine.plan import MB, Demand, Planner
from tilestream.engine.resources import Running, local_resources
from tilestream.tiling.raster import Access, Layout

TILED, STRIPED = Layout(4, (512, 512), 2**19), Layout(4, (1, 32768), 2**16)


def demand_of(pixel_bytes, halo=0, **rest):
    return Demand([Pass("test", halo=halo, pixel_bytes=pixel_bytes)], **rest)


def plan(layout=TILED, demand=None, shape=(32768, 32768), budget=600 * MB, workers=2, tile=None):
    return Planner(shape, layout, demand or demand_of(2), budget).plan(workers, tile)


def test_tiles_are_whole_blocks_of_the_file():
    assert plan().tiling.tile == (2048, 2048)
    assert plan(Layout(4, (300, 400))).tiling.tile == (1800, 2000)
    assert plan(STRIPED).tiling.tile == (128, 32768)
    assert not plan().staging
    assert not plan(STRIPED).staging


def test_strips_are_staged_for_a_step_with_a_halo_and_slow_formats_for_a_second_pass():
    assert plan(STRIPED, demand_of(2, halo=8)).staging.tile[1] == 32768
    slow = Layout(4, (1024, 1024), access=Access.SLOW)
    assert plan(slow, Demand.in_turn([demand_of(2)] * 2)).staging.tile == (2048, 2048)
    assert not plan(slow).staging


def test_a_long_thin_scene_needs_no_more_than_a_square_one():
    thin, square = (plan(demand=demand_of(30, halo=100), shape=shape) for shape in ((256, 200_000), (7155, 7155)))
    assert thin.projected <= square.projected


def test_a_small_budget_gives_up_tile_size_and_then_workers():
    assert (plan(budget=360 * MB).workers, plan(budget=360 * MB).tiling.tile) == (2, (1024, 1024))
    assert plan(budget=600 * MB, workers=64).workers < 64


@given(st.integers(1, 200), st.integers(0, 3000), st.integers(1, 16), st.sampled_from([TILED, STRIPED]))
def test_a_refusal_names_a_budget_that_is_enough(pixel_bytes, halo, workers, layout):
    demand = demand_of(pixel_bytes, halo, advice="lower --max-extent")
    with pytest.raises(ts.TilestreamError, match="lower `max_extent`") as refusal:
        plan(layout, demand, budget=100 * MB, workers=workers)
    budget = int(re.search(r"`memory` to (\d+)MB", str(refusal.value))[1]) * MB
    assert plan(layout, demand, budget=budget, workers=workers).projected <= budget


def test_the_default_budget_grows_for_a_job_that_needs_more_and_a_given_one_does_not():
    job = (4096, 4096), TILED, demand_of(2, solve_bytes=900 * MB)
    assert local_resources(Running(workers=1)).plan(*job).budget > 1000 * MB
    with pytest.raises(ts.TilestreamError, match="its budget is 1 GB"):
        local_resources(Running(workers=1, memory="1GB")).plan(*job)
