import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.metrics import adjusted_rand_score

from tilestream.methods.cluster.tree import ClusterNode, cut


def node(parent, pixels, origin="valley", centre=(0.0,)):
    return ClusterNode(parent, origin, pixels, 0.0, 8, 1, centre)


TREE = [node(None, 100, "scene"), node(0, 30), node(0, 70, "rest"), node(2, 50), node(2, 20, "rest")]


def test_clusters_are_numbered_by_falling_size():
    clusters = cut(TREE, None, None, fold_back=False)
    assert (clusters.labels.tolist(), clusters.nodes, clusters.parents) == ([0, 2, 0, 1, 3], [3, 1, 4], [2, 0, 2])


def test_a_stage_gives_each_node_its_ancestors_cluster():
    assert cut(TREE, 1, None, fold_back=False).labels.tolist() == [0, 2, 1, 1, 1]


def test_the_poorly_separated_fold_back_into_the_background():
    assert cut(TREE, None, None, fold_back=True).labels.tolist() == [0, 2, 0, 1, 0]
    assert cut(TREE, 1, None, fold_back=True).labels.tolist() == [0, 1, 0, 0, 0]


def test_joining_follows_wards_rule():
    points = np.random.default_rng(0).normal(size=(30, 3))
    tree = [node(None, 30, "scene"), *(node(0, 1, centre=tuple(point)) for point in points)]
    for most in (2, 7, 20):
        expected = fcluster(ward(points), most, "maxclust")
        assert adjusted_rand_score(expected, cut(tree, None, most, fold_back=False).labels[1:]) == 1
