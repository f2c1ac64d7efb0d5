import higra
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist
from skimage import draw
from skimage.measure import regionprops

from tests.scenes import seeds
from tilestream.methods.objects.attributes import measure
from tilestream.methods.objects.component_tree import grow_tree, relief_of
from tilestream.methods.objects.selection import axis_elongation, perimeter_elongation

shapes = st.tuples(st.integers(1, 24), st.integers(1, 24))


def levels_of(seed, shape, count):
    return np.random.default_rng(seed).choice(np.linspace(0, 255, count).astype("uint8"), shape)


def pixels_of(tree, node, relief):
    mask = np.zeros(relief.size, bool)
    mask[tree.order[node["start"] : node["start"] + node["area"]]] = True
    return mask.reshape(relief.shape)


def shape_of(mask):
    relief = relief_of(mask.astype("uint8"), np.ones(mask.shape, bool))
    return measure(grow_tree(relief, mask.sum(), mask.sum()), relief)


@given(seeds, shapes, st.sampled_from([1, 2, 5, 256]))
def test_the_tree_has_the_areas_levels_and_parents_of_higras(seed, shape, count):
    levels = levels_of(seed, shape, count)
    nodes = grow_tree(relief_of(levels, np.ones(shape, bool)), 1, levels.size).nodes
    tree, altitudes = higra.component_tree_max_tree(higra.get_4_adjacency_graph(shape), levels)
    areas = higra.attribute_area(tree)
    theirs = np.stack([areas, altitudes, areas[tree.parents()]], axis=1)[levels.size :]
    ours = np.stack([nodes["area"], nodes["height"] - 1, nodes["area"][nodes["parent"]]], axis=1)
    assert sorted(ours.tolist()) == sorted(theirs.tolist())


@given(seeds, shapes, st.sampled_from([2, 5, 256]), st.integers(1, 5), st.integers(5, 600))
def test_the_nodes_are_the_components_of_every_slice(seed, shape, count, least, most):
    relief = relief_of(levels_of(seed, shape, count), np.random.default_rng(seed + 1).random(shape) < 0.9)
    tree = grow_tree(relief, least, most)
    for height in np.unique(relief)[1:]:
        labels, found = ndimage.label(relief >= height)
        parts = [labels == label for label in range(1, found + 1)]
        alive = tree.nodes[(tree.nodes["foot"] < height) & (tree.nodes["height"] >= height)]
        assert sorted(pixels_of(tree, node, relief).tobytes() for node in alive) == sorted(
            part.tobytes() for part in parts if least <= part.sum() <= most
        )


@given(seeds, st.sampled_from([3, 256]), st.integers(1, 60))
def test_a_flood_from_part_of_the_image_finds_every_component_that_touches_it(seed, count, most):
    relief, part = relief_of(levels_of(seed, (20, 20), count), np.ones((20, 20), bool)), np.s_[6:11, 9:13]

    def touching(tree):
        masks = [(pixels_of(tree, node, relief)[1:-1, 1:-1], node["foot"]) for node in tree.nodes]
        return sorted((mask.tobytes(), foot) for mask, foot in masks if mask[part].any() and mask.sum() <= most)

    assert touching(grow_tree(relief, 1, most, part)) == touching(grow_tree(relief, 1, relief.size))


@given(seeds, st.integers(1, 60), st.integers(2, 150), st.sampled_from([1, 40]))
def test_a_flood_that_skips_low_ground_finds_every_subtree_that_rises_enough(seed, most, rise, gain):
    levels = gain * levels_of(seed, (20, 20), 256).astype("int16")
    relief, part = relief_of(levels, np.random.default_rng(seed + 1).random((20, 20)) < 0.95), np.s_[3:17, 2:16]

    def tall(tree):
        roots = [(pixels_of(tree, node, relief), node["foot"]) for node in tree.nodes[tree.nodes["parent"] < 0]]
        high = [(mask[1:-1, 1:-1], foot) for mask, foot in roots if relief[mask].max() - foot >= gain * rise]
        return sorted((mask.tobytes(), foot) for mask, foot in high if mask[part].any())

    assert tall(grow_tree(relief, 1, most, part, gain * rise)) == tall(grow_tree(relief, 1, most))


@given(seeds, st.sampled_from([3, 256]), st.integers(1, 50))
def test_attributes_added_up_the_tree_are_those_of_each_components_pixels(seed, count, grove_size):
    relief = relief_of(levels_of(seed, (12, 14), count), np.random.default_rng(seed + 1).random((12, 14)) < 0.95)
    for grove in grow_tree(relief, 3, 60).batches(grove_size):
        for node, shape in zip(grove.nodes, measure(grove, relief), strict=True):
            mask = pixels_of(grove, node, relief)
            (region,) = regionprops(mask.astype(int), relief)
            top, left = shape["top"], shape["left"]
            assert region.bbox == (top, left, top + shape["rows"], left + shape["cols"])
            assert shape["first"] == mask.argmax()
            assert (shape["row"], shape["col"]) == pytest.approx(region.centroid_local)
            moments = [[shape["row_row"], shape["row_col"]], [shape["row_col"], shape["col_col"]]]
            np.testing.assert_allclose(moments, np.cov(region.coords.T, bias=True) + np.eye(2) / 12, atol=1e-9)
            assert shape["chord"] == pytest.approx(pdist(region.coords).max() + 1, rel=0.006)
            hull = shapely.multipoints(region.coords).buffer(0.5).convex_hull
            assert shape["hull"] == pytest.approx(hull.length, rel=0.006)
            assert shape["height"] == pytest.approx(region.intensity_mean)
            assert shape["cut"] == (ndimage.binary_dilation(mask) & (relief == 0)).any()
            assert shape["perimeter"] == shape_of(np.pad(mask, 9))["perimeter"]
            steps = [
                (relief.astype(int) - np.roll(relief, *way))[mask & np.roll(~mask & (relief > 0), *way)]
                for way in ((1, 0), (-1, 0), (1, 1), (-1, 1))
            ]
            assert shape["step"] == pytest.approx(np.concatenate(steps).mean())


def test_a_disc_has_the_papers_elongations():
    disc = np.zeros((90, 90), bool)
    disc[draw.disk((45.3, 44.6), 30)] = True
    assert perimeter_elongation(shape_of(disc)) == pytest.approx(1, abs=0.025)
    assert axis_elongation(shape_of(disc)) == pytest.approx(1, abs=0.035)


@pytest.mark.parametrize("degrees", [0, 10, 22.5, 30, 45])
def test_a_square_has_the_papers_elongations_at_any_angle(degrees):
    turned = (np.arange(-50, 50)[:, None] + 0.3 + 1j * (np.arange(-50, 50) + 0.4)) * np.exp(1j * np.radians(degrees))
    square = shape_of(np.maximum(abs(turned.real), abs(turned.imag)) < 30)
    assert perimeter_elongation(square) == pytest.approx(1.273, abs=0.035)
    assert axis_elongation(square) == pytest.approx(1.571, abs=0.04)


def test_a_hole_adds_its_rim_to_the_perimeter():
    ring = np.zeros((90, 90), bool)
    ring[draw.disk((45, 45), 30)] = True
    ring[draw.disk((45, 45), 15)] = False
    assert shape_of(ring)["perimeter"] == pytest.approx(2 * np.pi * 45, rel=0.02)
