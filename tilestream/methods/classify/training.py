"""Growing extremely randomised trees with scikit-learn, and scoring them on examples that they have not seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tilestream.errors import import_extra
from tilestream.methods.classify.features import CONTEXTS, ExampleMeasures, SpectralAxes
from tilestream.methods.classify.forest import DecisionTree, Forest

MAX_LEAVES = 512
"""It bounds the size of a model's file."""
FOLDS = 5
NEVER = -1


class Trained(NamedTuple):
    context: str
    axes: SpectralAxes
    trees: list[DecisionTree]
    confusion: np.ndarray
    """Of the held-out pixels, with a row for each true class."""


def require_trainer() -> Any:
    import_extra("sklearn", "classify")
    return import_extra("sklearn.ensemble", "classify").ExtraTreesClassifier


def train(
    measures: ExampleMeasures, labels: np.ndarray, owners: np.ndarray, contexts: Sequence[str], trees: int
) -> Trained:
    """Fit the context whose held-out votes have the least Brier score, or in a tie the first. Labels count from 0."""
    classes, folds = int(labels.max()) + 1, deal_folds(labels, owners)
    votes = {context: np.zeros((classes, len(labels))) for context in contexts}
    for fold in np.unique(folds[folds != NEVER]):
        held = folds == fold
        seen, unseen = (ExampleMeasures(*(one[which] for one in measures)) for which in (~held, held))
        axes = SpectralAxes.of(seen.spectra[:, 0], labels[~held])  # These too must not see what is held out.
        for context in contexts:
            known, unknown = (axes.of_examples(one, len(CONTEXTS[context])) for one in (seen, unseen))
            forest = Forest.of(plain_trees(grow(known, labels[~held], trees)), classes)
            votes[context][:, held] = forest.votes(unknown, np.ones(held.sum(), bool))
    tested, truth = folds != NEVER, labels == np.arange(classes)[:, None]
    weights = tested / np.bincount(labels)[labels]  # Each class counts alike.
    best = min(contexts, key=lambda context: (weights * (votes[context] / trees - truth) ** 2).sum())
    confusion = np.zeros((classes, classes), np.int64)
    np.add.at(confusion, (labels[tested], votes[best].argmax(axis=0)[tested]), 1)
    axes = SpectralAxes.of(measures.spectra[:, 0], labels)
    return Trained(
        best, axes, plain_trees(grow(axes.of_examples(measures, len(CONTEXTS[best])), labels, trees)), confusion
    )


def deal_folds(labels: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The fold in which each pixel is held out, with all of its owner's. A class's only owner is `NEVER` held out."""
    pairs, which = np.unique(np.column_stack([labels, owners]), axis=0, return_inverse=True)
    alone = np.bincount(pairs[:, 0])[pairs[:, 0]] == 1
    return np.where(alone, NEVER, np.arange(len(pairs)) % FOLDS)[which.reshape(-1)]


def grow(features: np.ndarray, labels: np.ndarray, trees: int) -> Any:
    """scikit-learn's forest, from (feature, pixel)."""
    weights = 1 / np.bincount(labels)[labels]
    return require_trainer()(trees, max_leaf_nodes=MAX_LEAVES, random_state=0).fit(features.T, labels, weights)


def plain_trees(forest: Any) -> list[DecisionTree]:
    return [_plain(estimator.tree_, forest.classes_) for estimator in forest.estimators_]


def _plain(tree: Any, labels: np.ndarray) -> DecisionTree:
    children, order = np.column_stack([tree.children_left, tree.children_right]).tolist(), [0]
    for node in order:
        order += children[node] if children[node][0] >= 0 else []
    splits = tree.children_left[order] >= 0
    nodes = np.where(splits, tree.feature[order], -1 - labels[tree.value[order, 0].argmax(axis=1)])
    # scikit-learn compares float32 values with a float64 threshold. Rounded down, it parts them at the same place.
    exact = tree.threshold[order][splits]
    near = exact.astype(np.float32)
    return DecisionTree(nodes.tolist(), shortest(np.where(near > exact, np.nextafter(near, -np.inf), near)))


def shortest(values: np.ndarray) -> list[Any]:
    """float32 values as lists of the shortest decimals that give them back."""
    return values.astype(str).astype(float).tolist()
