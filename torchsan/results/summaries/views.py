"""Flat views: a map of the groups, and the pairs of features that best show the populations."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torchsan.common.draws import SUMMARY_SEED
from torchsan.metaclusters.checks import membership
from torchsan.results.record import FitRecord
from torchsan.results.summaries.memo import for_all_cuts
from torchsan.results.summaries.metaclusters import shares_by_group
from torchsan.results.summaries.traits import members_of, traits_of
from torchsan.results.summaries.trees import tree_of

MOST_MAPPED, LANDMARKS, STEPS = 3000, 250, 40
PAGE = 4, 3  # the map is turned so as to fill a page of this shape
MOST_BARS = 200


class GroupMap(NamedTuple):
    groups: np.ndarray  # (n,), ascending: all of them, or a sample with some from every cluster
    positions: np.ndarray  # (n, 2), in the units of `group_distances`
    faithfulness: float  # the share of the groups' variance that lies along two axes


@for_all_cuts
def map_of(fit: FitRecord) -> GroupMap:
    """Metric scaling of some landmarks, by de Leeuw's majorization; the rest are then placed."""
    tree, rng = fit.cutter.group_tree, np.random.default_rng(SUMMARY_SEED)
    groups = np.union1d(tree.chosen, rng.permutation(fit.n_groups)[:MOST_MAPPED])
    points = tree.points[groups] - tree.points[groups].mean(0)
    _, lengths, axes = np.linalg.svd(points, full_matrices=False)
    kept = np.square(lengths[:2]).sum() / np.square(lengths).sum() if lengths.any() else 1.0
    positions = np.pad(points @ axes[:2].T, ((0, 0), (0, 2 - len(axes[:2]))))
    landmarks = rng.permutation(len(groups))[:LANDMARKS]
    wanted, anchors = cdist(points, points[landmarks]), positions[landmarks]
    for _ in range(2 * STEPS):
        anchors = _drawn_toward(wanted[landmarks], anchors, anchors)
    for _ in range(STEPS):
        positions = _drawn_toward(wanted, positions, anchors)
    turns = [
        np.array([[np.cos(x), np.sin(x)], [-np.sin(x), np.cos(x)]])
        for x in np.arange(12) * np.pi / 12
    ]
    lying = min((positions @ turn for turn in turns), key=lambda x: (np.ptp(x, 0) / PAGE).max())
    return GroupMap(groups, lying, float(kept))


def _drawn_toward(wanted: np.ndarray, positions: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """One step of positions (n, 2) toward the distances (n, m) from the anchors (m, 2)."""
    present = cdist(positions, anchors)
    ratios = wanted / np.where(present > 1e-12, present, np.inf)
    return anchors.mean(0) + (ratios.sum(1)[:, None] * positions - ratios @ anchors) / len(anchors)


def bar_order(fit: FitRecord) -> np.ndarray:
    """Up to MOST_BARS groups, by their kinds' tree and then by the kind's largest population."""
    groups = map_of(fit).groups
    kinds, shares = fit.group_metaclusters[groups], shares_by_group(fit, groups)
    largest = (membership(kinds).T @ shares).argmax(1)[kinds]
    rank = np.argsort(tree_of(fit, "groups").order)[kinds]
    ordered = groups[np.lexsort((-shares[np.arange(len(groups)), largest], rank))]
    return ordered[np.linspace(0, len(ordered) - 1, min(len(ordered), MOST_BARS)).astype(int)]


def best_views(fit: FitRecord, count: int = 3) -> list[tuple[int, int]]:
    """Pairs of numeric features. Each parts the populations that those before it leave together.

    Two populations overlap in a view as two normals with independent features would.
    """
    traits = traits_of(fit, "obs")
    weights = members_of(fit, "obs").toarray()
    weights = np.eye(weights.shape[1]) if len(weights) == 1 else weights
    sizes = weights @ fit.cutter.piece_sizes
    means, spreads = (np.nan_to_num(x[:, traits.numeric]) for x in traits.mixed(weights))
    a, b = np.triu_indices(len(means), 1)
    widths = spreads[a] ** 2 + spreads[b] ** 2 + 1e-6 * means.var(0) + 1e-300
    overlaps = np.exp(-((means[a] - means[b]) ** 2) / (4 * widths))
    left = np.sqrt(sizes[a] * sizes[b])
    features = traits.features[traits.numeric]
    pairs = [(i, j) for i in range(len(features)) for j in range(i + 1, len(features))]
    views: list[tuple[int, int]] = []
    while len(views) < count and pairs:
        together = overlaps.T * left @ overlaps
        views.append(best := min(pairs, key=together.__getitem__))
        left = left * (overlaps[:, best].prod(1) + 0.01)
        pairs.remove(best)
    return [(int(features[i]), int(features[j])) for i, j in views]
