import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.draw import line as bresenham

from tests.scenes import seeds
from tilestream.methods.urban.hough import Voting, find_segments
from tilestream.methods.urban.stitching import OpenLines, angles, boxes, chained, draw_lines, lengths

VOTING = Voting(cell=64, theta_step=1.0, rho_step=1.0, min_votes=5, min_length=10.0, max_gap=2)


def blank(shape):
    return np.full(shape, 255, "uint8")


def stroke(normals, start, end):
    """Draw from one (row, col) to another."""
    normals[bresenham(*start, *end)] = round(np.degrees(np.arctan2(end[0] - start[0], end[1] - start[1])) + 90) % 180
    return normals


def lines_of(normals, **changes):
    voting = VOTING._replace(**changes)
    segments = find_segments(normals, (0, 0), (0, 0, *normals.shape), voting)
    stitches = OpenLines.of(segments, normals.shape[1], voting)
    return stitches.stitched(np.zeros(len(stitches.pieces), bool), voting)[0]


@given(st.integers(0, 179), st.integers(-40, 40), st.sampled_from([16, 33, 64]), st.sampled_from([0.5, 1.0, 4.0]))
def test_a_stroke_through_many_cells_is_one_line(degrees, shift, cell, theta_step):
    reach = np.rint([-200 * np.sin(np.radians(degrees)), 200 * np.cos(np.radians(degrees))]).astype(int)
    start, end = 256 + shift - reach, 256 + shift + reach
    normals = stroke(blank((512, 512)), start, end)
    (line,) = lines = lines_of(normals, cell=cell, theta_step=theta_step)
    for row, col in (start, end):
        assert min(abs(line["start"] - complex(col, row)), abs(line["end"] - complex(col, row))) < 1.2
    assert abs((angles(lines)[0] - degrees + 90) % 180 - 90) < 0.3
    assert line["support"] == pytest.approx((normals < 180).sum(), rel=0.02)
    assert (draw_lines(lines, 0, 0, (512, 512)) & (normals < 180)).sum() > 0.8 * line["support"]


@pytest.mark.parametrize("col", [30, 63])
@pytest.mark.parametrize(("gap", "max_gap", "count"), [(2, 2, 1), (3, 2, 2), (1, 0, 2), (20, 20, 1), (21, 20, 2)])
def test_gaps_are_bridged_up_to_the_maximum_in_a_cell_and_across_cells(col, gap, max_gap, count):
    normals = stroke(blank((20, 140)), (9, 5), (9, 130))
    normals[9, col : col + gap] = 255
    assert len(lines_of(normals, max_gap=max_gap)) == count


@pytest.mark.parametrize("least", [5, 10, 100])
@pytest.mark.parametrize("col", [2, 60])
def test_the_minimum_length_is_that_of_the_whole_line(least, col):
    normals = stroke(stroke(blank((30, 200)), (5, col), (5, col + least - 1)), (20, col), (20, col + least - 2))
    assert lengths(lines_of(normals, min_length=float(least))).tolist() == [pytest.approx(least)]


def test_lines_that_cross_or_run_side_by_side_stay_apart():
    normals = stroke(stroke(blank((150, 150)), (62, 5), (62, 140)), (65, 5), (65, 140))
    assert sorted(angles(lines_of(stroke(normals, (140, 10), (10, 140)))).round()) == [0, 0, 45]


def test_a_bend_does_not_become_a_chord():
    normals, turn = blank((900, 900)), np.linspace(0, 2 * np.pi, 6000)
    points = 450 + 450j + 420 * np.exp(1j * turn)
    normals[np.rint(points.imag).astype(int), np.rint(points.real).astype(int)] = np.rint(np.degrees(turn)) % 180
    lines = lines_of(normals)
    rows, cols = np.nonzero(draw_lines(lines, 0, 0, normals.shape))
    assert abs(np.hypot(rows - 450, cols - 450) - 420).max() < 2.5
    assert lengths(lines).sum() == pytest.approx(2 * np.pi * 420, rel=0.08)


def test_33000_dashes_are_33000_lines():
    normals = blank((165 * 6, 200 * 19))
    normals[3::6, np.arange(200 * 19) % 19 < 12] = 90
    lines = lines_of(normals)
    assert len(lines) == 33_000
    assert set(lines["support"]) == {12}


@given(seeds, st.sampled_from([0.5, 1.0, 15.0]), st.sampled_from([0.1, 1.0]))
def test_in_noise_no_pixel_supports_two_lines_and_boxes_cover_the_drawing(seed, rho_step, density):
    rng = np.random.default_rng(seed)
    normals = np.where(rng.random((90, 110)) < density, rng.integers(0, 180, (90, 110)), 255).astype("uint8")
    lines = lines_of(normals, rho_step=rho_step, min_votes=2, min_length=2.0)
    assert 0 < lines["support"].sum() <= (normals < 180).sum()
    canvas = draw_lines(lines, 0, 0, normals.shape)
    for top, left, bottom, right in boxes(lines).T.clip(0):
        canvas[top:bottom, left:right] = 0
    assert not canvas.any()


@given(seeds, st.sampled_from([0.01, 0.1, 0.5]))
def test_lines_that_are_frozen_and_taken_up_again_end_as_if_stitched_at_once(seed, share):
    rng = np.random.default_rng(seed)
    normals = np.where(rng.random((90, 110)) < 0.4, rng.integers(60, 120, (90, 110)), 255).astype("uint8")
    voting = VOTING._replace(cell=16, min_votes=3, min_length=4.0)
    stitches, found = OpenLines.of(find_segments(normals, (0, 0), (0, 0, 90, 110), voting), 110, voting), []
    exposure = dict(zip(stitches.pieces["rank"], rng.random(len(stitches.pieces)), strict=True))
    for limit in (share, share / 3, 0):
        exposed = np.array([exposure[rank] < limit for rank in stitches.pieces["rank"]], bool)
        lines, stitches = stitches.stitched(exposed, voting)
        found.append(lines)
    whole = lines_of(normals, **voting._asdict())
    assert np.sort(chained(found), order="rank").tolist() == whole.tolist()
