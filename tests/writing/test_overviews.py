"""Overviews hold what brute force says, whatever the tiling."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tilestream as ts
from tests.scenes import run_job, seeds, speckle, tile_sizes
from tilestream.engine.passes import Pass, TileResult
from tilestream.storage.chunks import Layer
from tilestream.storage.folder import Folder
from tilestream.tiling.window import Tiling
from tilestream.writing import overviews
from tilestream.writing.downsampling import pooled

LAYERS = [
    Layer("uint8", kind="classes"),
    Layer("int8", kind="values"),
    Layer("uint8", kind="mask"),
    Layer("uint32", kind="ids"),
    Layer("float32"),
]


def labels(shape, layer, seed):
    random = np.random.default_rng(seed)
    choices = np.array([0, 1, -3 if layer.kind == "values" else 1 if layer.kind == "mask" else 2, layer.nodata])
    return random.choice(choices, shape, p=random.dirichlet([0.6] * 4)).astype(layer.dtype)


def by_hand(values, side, layer, thin):
    def one(square):
        known = [value for value in square.ravel().tolist() if value == value and value != layer.nodata]
        if values.dtype.kind == "f":
            return np.mean(known) if known else np.nan
        marked = [value for value in known if value] if thin or layer.kind == "ids" else []
        return Counter(marked or known or [layer.nodata]).most_common(1)[0][0]

    tops, lefts = (range(0, length, side) for length in values.shape)
    return np.array([[one(values[r : r + side, c : c + side]) for c in lefts] for r in tops], values.dtype)


@given(st.sampled_from(LAYERS), st.sampled_from([2, 4]), st.booleans(), tile_sizes(least=1), seeds)
@example(LAYERS[0], 4, False, (5, 2100), 0)
@example(LAYERS[3], 4, False, (9, 2100), 3)
@example(LAYERS[-1], 2, False, (3, 1100), 0)
def test_pooling_matches_brute_force(layer, side, thin, shape, seed):
    values = labels(shape, layer, seed)
    np.testing.assert_array_equal(pooled(values, side, layer, thin), by_hand(values, side, layer, thin), strict=True)


def cut(values, tile):
    return TileResult({"a": values[tile.slices]})


def built(values, layer, tile):
    home, tiling = Folder.temporary(), Tiling(values.shape, tile)
    task = Pass("", partial(cut, values), arrays={"a": layer}, homes={"a": home})
    pyramid = run_job(overviews.with_overviews(task, tiling, overviews.factors(values.shape), False), tiling)[1]["a"]
    files = {(file.parent.name, file.name): file.read_bytes() for file in (home / overviews.FOLDER).files()}
    return files, pyramid


@settings(max_examples=10)
@given(st.sampled_from(LAYERS), st.integers(9, 60), st.integers(300, 3000), seeds)
@example(LAYERS[0], 12, 1024, 0)
@example(LAYERS[3], 60, 1000, 0)
@example(LAYERS[4], 20, 2048, 0)
def test_overviews_have_the_same_bytes_at_any_tiling(layer, rows, cols, seed):
    values = labels((37, 9001), layer, seed)
    (files, pyramid), (expected, whole) = built(values, layer, (rows, cols)), built(values, layer, values.shape)
    assert (files, pyramid.highest) == (expected, whole.highest)
    assert list(pyramid.levels) == [4, 8, 16, 32]
    sixteenth = pyramid.levels[16]
    twice = pooled(pooled(values, 4, layer, False), 4, layer, False)
    np.testing.assert_array_equal(sixteenth.values(sixteenth.frame)[0], twice)


@pytest.mark.parametrize("form", [2, 3])
def test_a_reader_that_knows_nothing_of_overviews_finds_the_arrays_alone(out, form):
    result = ts.Pipeline([ts.Threshold()]).run(speckle((20, 600)), out, zarr_format=form, report=False)
    group = zarr.open_group(out, mode="r", use_consolidated=False)
    assert sorted(dict(group.members(max_depth=None))) == ["classes", "spatial_ref", "x", "y"]
    assert group["classes"].nchunks_initialized == group["classes"].nchunks
    expected = by_hand(result["classes"].values, 4, LAYERS[0], False)
    np.testing.assert_array_equal(zarr.open_array(out / "classes/.overviews/4", mode="r")[:], expected)
