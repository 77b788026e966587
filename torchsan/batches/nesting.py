"""Batches that are nested in kinds, as when all the patients were measured on other days.

Batch effects are accidents, so their offsets scatter at random. Offsets that fall into tight sets
show something that several batches share. Taking that off would erase it.
"""

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.common.kmeans import squared_distances
from torchsan.metaclusters import kinds
from torchsan.metaclusters.checks import membership

MOST_SETS = 8
MOST_BATCHES = 200
TIGHT = 0.1  # the most of the offsets' variance that may lie within the sets
SIMULATIONS = 199
SIGNIFICANCE = 0.05


def kind_shifts(
    offsets: np.ndarray, counts: np.ndarray, of_groups: np.ndarray
) -> np.ndarray | None:
    """The centres (k, r) of the sets that batches' `offsets` (B, r) fall into, if they are kinds.

    They are not if the groups' mixes show kinds that cut across the sets, and are not needed if
    the mixes already tell the sets apart. `counts` (n, P) are some groups' rows in each
    population, and `of_groups` (n, r) their batches' offsets.
    """
    centres = _tight_sets(offsets[:: 1 + len(offsets) // MOST_BATCHES])
    if centres is None:
        return None
    if len(counts) < 2:  # every group spans batches, so a batch is in no kind
        return None
    sets = squared_distances(of_groups, centres).argmin(1)
    tree = kinds.Tree(kinds.place_groups(counts, np.eye(counts.shape[1])), 0)
    by_mix = kinds.find_kinds(tree, noise=float(np.median(16 * counts.sum(1)) ** -0.5))
    together = (membership(sets).T @ membership(by_mix)).toarray() > 0
    recurs = together[together.sum(1) > 1].sum(0) > 1
    would_merge = together.sum(0) > 1
    return centres if would_merge.any() and not recurs.any() else None


def _tight_sets(offsets: np.ndarray) -> np.ndarray | None:
    """The fewest sets, of two batches or more, that are tighter than a normal sample's would be.

    That sample has the offsets' own covariance, as in SigClust (Liu et al., 2008).
    """
    for k in range(2, min(len(offsets) // 2, MOST_SETS) + 1):
        within, labels = _share_within(offsets, k)
        if within > TIGHT or np.bincount(labels).min() < 2:
            continue
        spreads = np.linalg.svd(offsets - offsets.mean(0), compute_uv=False)
        shape = SIMULATIONS, len(offsets), len(spreads)
        samples = np.random.default_rng(SUMMARY_SEED).normal(size=shape) * spreads
        by_chance = (_share_within(sample, k) for sample in samples)
        n_as_tight = sum(
            share <= within and np.bincount(sets).min() >= 2 for share, sets in by_chance
        )
        if n_as_tight + 1 <= SIGNIFICANCE * (SIMULATIONS + 1):
            return kinds.centres_of(offsets, labels)
    return None


def _share_within(points: np.ndarray, k: int) -> tuple[float, np.ndarray]:
    """The share of the variance that lies within Ward's k sets, and those sets (n,)."""
    labels = kinds.Tree(points, 0).labels(k)
    within = np.square(points - kinds.centres_of(points, labels)[labels]).sum()
    return within / max(points.var(0).sum() * len(points), TINY), labels
