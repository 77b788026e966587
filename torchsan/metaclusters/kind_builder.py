"""Cutting the tree of groups into kinds: automatically, or as the user asks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torchsan.common.draws import SUMMARY_SEED
from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import checks, kinds, stability, two_way
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import (
    NO_LABELS,
    NO_POINTS,
    UNKNOWN,
    GroupCut,
    Structure,
    candidates_among,
    net_of,
    reason_if_asked,
)
from torchsan.metaclusters.diagnosis import FEW_GROUPS, Diagnosis
from torchsan.metaclusters.geometry import overlap_of_levels
from torchsan.metaclusters.group_means import GroupMeans
from torchsan.metaclusters.islands import find_islands
from torchsan.metaclusters.settings import MOST_SETS

GROUPS_OF_A_CONTINUUM = 20  # with fewer, a continuum looks like a few group clusters
MOST_STEPS = 8  # along a continuum of groups
LARGEST_STEP = 0.8  # as a share of the groups
# Beside a continuum, a set with a gap round it is a kind if it has this number and share of groups.
FEWEST_APART = 15
LEAST_APART = 0.015
TREE_GROUPS = MOST_SETS
FROM_EACH_CLUSTER = 5  # keeps rare group clusters in the tree
TWO_WAY_GROUPS = 400
SHAPE_DIMENSIONS = 3
SHAPE_BLUR = 0.75  # in a piece's standard deviations


class GroupTree(NamedTuple):
    """What every cut of the groups starts from."""

    points: np.ndarray  # (J, L + r)
    chosen: np.ndarray  # (n,): the groups in the trees
    plain: kinds.Tree  # of their points as they are
    tree: kinds.Tree  # the one that is cut: `plain`, or one that keeps the group clusters whole
    automatic: np.ndarray  # (n,): the labels of the automatic cut
    clusters: np.ndarray | None  # (J,): the group clusters, if they are the automatic cut
    supports: dict[int, float]  # mean silhouettes, by the number of kinds
    reason: str
    structure: Structure
    shifts: np.ndarray  # (B, L): what was taken off the points for each batch; empty if nothing
    has_steps: bool  # whether some of the automatic kinds are steps along a continuum


@dataclass(frozen=True, eq=False)
class KindBuilder:
    """Compares the groups by their counts of the atoms or, if `by_pieces`, of the pieces."""

    diagnosis: Diagnosis
    counts: np.ndarray  # (J, L)
    batches: np.ndarray | None  # (J,): each group's batch, or −1 if it spans several
    given_blur: np.ndarray | None = None  # (L, L). A saved fit's keeps its distances as they were
    by_pieces: bool = False
    means: GroupMeans | None = None

    @cached_property
    def by_shares(self) -> np.ndarray:
        """(J, L): the groups' points, without their means."""
        return kinds.place_groups(self.counts, self.blur)

    @cached_property
    def needs_means(self) -> bool:
        """Whether the shares alone cannot say how far apart the groups are."""
        return GroupMeans.weight(self.diagnosis, self.by_shares) > 0

    def with_means(self, means: np.ndarray) -> "KindBuilder":
        """One that also compares these means (J, d) of the fitted groups."""
        placed = GroupMeans.of(means, self.diagnosis, self.by_shares)
        return replace(self, given_blur=self.blur, means=placed)

    @cached_property
    def blur(self) -> np.ndarray:
        """(L, L): how each atom's share is spread over the atoms near it."""
        if self.given_blur is not None:
            return self.given_blur
        sample = self.diagnosis.sample
        family = self.diagnosis.posterior.family
        alike = overlap_of_levels(family, sample, sample.obs_clusters, self.counts.shape[1])
        return self.diagnosis.geometry.blur(alike=alike)

    @property
    def groups_vary(self) -> bool:
        """False only if there are several groups, and all are alike."""
        return len(self.counts) == 1 or self.tree.structure != "none"

    def given_pieces(self, consensus: Consensus, piece_counts: np.ndarray) -> "KindBuilder":
        """One that compares counts of pieces (J, M) if the groups differ in fine shape, else this.

        Blurring the atoms would wipe such a difference out. The pieces can show it only in a few
        dimensions, and only if the groups are not just shifted.
        """
        diagnosis = self.diagnosis
        values, groups, _ = diagnosis.sample.take(~diagnosis.strays)
        if not len(diagnosis.numeric) == values.shape[1] <= SHAPE_DIMENSIONS:
            return self
        chosen = self._tree_groups()
        narrow = consensus.geometry().blur(SHAPE_BLUR)
        fine = kinds.spread_of_groups(piece_counts[chosen], narrow)
        blurred = kinds.spread_of_groups(self.counts[chosen], self.blur)
        # The share of the rows' variance that lies between the groups' means, beyond chance.
        rows_per_group = len(groups) / len(np.unique(groups))
        shift = checks.means_differ(values, groups, diagnosis.sizes).size / rows_per_group
        # These are variances, so the first test is whether blurring more than halves the distances.
        if 4 * blurred < fine and shift < fine and diagnosis.groups_differ:
            return replace(self, counts=piece_counts, given_blur=narrow, by_pieces=True, means=None)
        return self

    @cached_property
    def repeats(self) -> np.ndarray:
        """For `stability.of_sets`."""
        return self._repeats(None)

    @cached_property
    def repeats_of_steps(self) -> np.ndarray:
        """The same for steps along a continuum, whose very number may change in a repeat."""
        return self._repeats(lambda tree: _continuum_steps(tree, _islands(tree)))

    def _repeats(self, choose: Callable[[kinds.Tree], np.ndarray] | None) -> np.ndarray:
        chosen = self.tree.chosen
        unit = float(self.means.unit) if self.means else 0.0
        points = self.tree.points[chosen]
        return stability.of_groups(points, self.counts[chosen], self.blur, unit, choose)

    @cached_property
    def tree(self) -> GroupTree:
        points = np.hstack([self.by_shares, self.means.points]) if self.means else self.by_shares
        chosen = self._tree_groups()
        shifts = self._batch_shifts(points, chosen)
        points = net_of(points, shifts, self.batches)
        diagnosis = self.diagnosis
        plain = kinds.Tree(points[chosen], kinds.RESOLUTION if diagnosis.shifted else 0.0)
        # Sampling gives a coordinate a variance of 1 / (8 rows). Blurring removes up to half of it.
        labels = kinds.find_kinds(plain, noise=float(np.median(16 * diagnosis.sizes) ** -0.5))
        if diagnosis.groups_are_alike:
            labels[:] = 0
        has_gaps = bool(labels.any())
        has_steps = False
        n_apart = 0
        tree = plain
        clusters = None
        if diagnosis.fixed_kinds or (not len(shifts) and self._clusters_are_kinds(has_gaps)):
            clusters = diagnosis.clusters
        if clusters is not None:
            # Shrink each group onto its group cluster's centre, so that the tree keeps those whole.
            labels = clusters[chosen]
            centres = kinds.centres_of(points, clusters)[labels]
            tree = kinds.Tree(centres + 1e-6 * (points[chosen] - centres), plain.floor)
        n_kinds = int(labels.max()) + 1
        numbers = range(2, min(len(chosen), 2 * n_kinds + 10))
        supports = {k: float(plain.silhouettes(tree.labels(k))[0].mean()) for k in numbers}
        if n_kinds > 1:
            supports[n_kinds] = float(plain.silhouettes(labels)[0].mean())
        elif diagnosis.groups_differ and not diagnosis.fixed_kinds:
            islands = _islands(plain)
            labels = _continuum_steps(plain, islands)
            n_apart = islands.max()
            has_steps = True
            clusters = None
            tree = plain
        verdict = self._verdict(int(labels.max()) + 1, supports, clusters is not None, has_gaps)
        if n_apart:
            reason = (
                f"There are gaps round {n_apart} of the {labels.max() + 1} kinds. The other groups "
                "differ by degrees, so their kinds are steps, and neighbours may touch."
            )
            verdict = reason, "separate"
        return GroupTree(
            points, chosen, plain, tree, labels, clusters, supports, *verdict, shifts, has_steps
        )

    def cut(self, asked: int | str) -> GroupCut:
        tree = self.tree
        n_automatic = int(tree.automatic.max()) + 1
        number = min(asked, len(tree.chosen)) if isinstance(asked, int) else n_automatic
        labels = tree.automatic if number == n_automatic else tree.tree.labels(number)
        labels, centres, of_cluster = _label_all_groups(tree, labels)
        order, rank = rank_by_size(np.bincount(labels))
        reason = reason_if_asked(asked, len(centres), n_automatic) or tree.reason
        return self._group_cut(rank[labels], centres[order], rank[of_cluster], reason)

    def from_labels(
        self, labels: np.ndarray, centres: np.ndarray, finer: np.ndarray, reason: str
    ) -> GroupCut:
        """The cut with these labels (J,) and centres (k, L). A kind may have no group.

        New groups are placed among the parts into which `finer` labels (J,) divide the kinds.
        """
        clusters = self.tree.clusters
        absent = np.setdiff1d(np.arange(len(centres)), labels)
        of_cluster = NO_LABELS
        if clusters is not None and not len(absent):
            of_first_member = labels[np.unique(clusters, return_index=True)[1]]
            if (of_first_member[clusters] == labels).all():
                of_cluster = of_first_member
        (of_part, _), in_part = np.unique([labels, finer], axis=1, return_inverse=True)
        if len(of_part) + len(absent) == len(centres):
            return self._group_cut(labels, centres, of_cluster, reason)
        parts = np.vstack([kinds.centres_of(self.tree.points, in_part.ravel()), centres[absent]])
        return self._group_cut(labels, centres, of_cluster, reason, parts, np.r_[of_part, absent])

    def _group_cut(
        self,
        labels: np.ndarray,
        centres: np.ndarray,
        of_cluster: np.ndarray,
        reason: str,
        parts: np.ndarray = NO_POINTS,
        of_part: np.ndarray = NO_LABELS,
    ) -> GroupCut:
        tree = self.tree
        points = tree.points[tree.chosen]
        sizes = self.diagnosis.sizes[tree.chosen]
        tree_labels = labels[tree.chosen]
        if len(parts):
            spread = _spread(points, sizes, kinds.squared_distances(points, parts).argmin(1), parts)
        else:
            spread = _spread(points, sizes, tree_labels, centres)
        cut = GroupCut(
            labels,
            *_separations(tree.plain, tree_labels, len(centres)),
            reason=reason,
            candidates=candidates_among(
                int(tree.automatic.max()) + 1, tree.supports, tree.supports
            ),
            structure=tree.structure,
            stability=self._group_stability(tree_labels, len(centres)),
            probabilities=UNKNOWN,
            blur=self.blur,
            centres=centres,
            spread=spread,
            of_cluster=of_cluster,
            by_pieces=self.by_pieces,
            batch_shifts=tree.shifts,
            parts=parts,
            of_part=of_part,
            means=self.means,
        )
        if len(of_cluster) and self.diagnosis.probabilities is not None:
            probabilities = self.diagnosis.probabilities  # its group cluster's: a lower bound
        else:
            chances = cut.chances(tree.points, self.diagnosis.sizes, spread)
            probabilities = chances[np.arange(len(labels)), labels]
        return replace(cut, probabilities=probabilities)

    def _batch_shifts(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if self.batches is None or (self.batches[chosen] < 0).all():
            return NO_POINTS
        chosen = chosen[self.batches[chosen] >= 0]
        chosen = chosen[:: 1 + len(chosen) // TWO_WAY_GROUPS]
        shifts = two_way.batch_shifts(points[chosen], self.batches[chosen], self.batches.max() + 1)
        return shifts if shifts.any() else NO_POINTS

    def _group_stability(self, labels: np.ndarray, k: int) -> np.ndarray:
        are_steps = self.tree.has_steps and k == self.tree.automatic.max() + 1
        repeats = self.repeats_of_steps if are_steps else self.repeats
        known = stability.of_sets(repeats, labels) if k > 1 else UNKNOWN
        return np.pad(known, (0, k - len(known)), constant_values=np.nan)

    def _clusters_are_kinds(self, has_gaps: bool) -> bool:
        diagnosis = self.diagnosis
        if diagnosis.clusters is None or diagnosis.shifted or diagnosis.run_length > 1:
            return False
        if diagnosis.groups_are_alike:
            return False
        n_groups = len(diagnosis.clusters)
        n_clusters = diagnosis.clusters.max() + 1
        are_steps = not has_gaps and 2 * n_clusters <= n_groups < GROUPS_OF_A_CONTINUUM
        return bool(diagnosis.groups_repeat or n_groups <= FEW_GROUPS or are_steps)

    def _tree_groups(self) -> np.ndarray:
        """All the groups, or a bounded sample in which every group cluster has some."""
        rng = np.random.default_rng(SUMMARY_SEED)
        # Sorted by their counts first, so that the input's order decides nothing.
        order = rng.permutation((self.counts @ rng.normal(size=self.counts.shape[1])).argsort())
        chosen = [order[:TREE_GROUPS]]
        if self.diagnosis.clusters is not None and len(order) > TREE_GROUPS:
            by_cluster = order[np.argsort(self.diagnosis.clusters[order], kind="stable")]
            parts = np.split(by_cluster, np.bincount(self.diagnosis.clusters).cumsum()[:-1])
            chosen += [part[:FROM_EACH_CLUSTER] for part in parts]
        return order[np.isin(order, np.concatenate(chosen))]

    def _verdict(
        self, k: int, supports: dict[int, float], from_clusters: bool, has_gaps: bool
    ) -> tuple[str, Structure]:
        if len(self.counts) == 1:
            return "There is only one group, so there is nothing to compare.", "none"
        if self.diagnosis.fixed_kinds:
            reason = "The number of kinds was set by model.kinds."
            if k == 1:
                return reason, "none"
            return reason, "separate" if has_gaps or self.diagnosis.groups_repeat else "continuum"
        if k == 1:
            return "The groups show no structure: the fit finds no clear differences.", "none"
        if from_clusters and self.diagnosis.groups_repeat:
            return "Groups of the same kind differ only by chance.", "separate"
        if has_gaps:
            gaps = f"{k} kinds with gaps between them (separation {supports[k]:.2f})"
            return f"There are {gaps}. Groups of a kind are similar, not identical.", "separate"
        if len(self.counts) <= FEW_GROUPS:
            few = f"The groups differ, but {len(self.counts)} are too few to show a gap."
            return f"{few} The kinds may be steps along a continuum.", "continuum"
        steps = f"The {k} kinds are steps along it, so neighbours may touch."
        return f"The groups differ along a continuum. {steps}", "continuum"


def _continuum_steps(tree: kinds.Tree, islands: np.ndarray) -> np.ndarray:
    """The best cut by its silhouette, among those with no dominant step; and the `islands`."""

    def merit(k: int) -> tuple[bool, float]:
        labels = tree.labels(k)
        is_even = np.bincount(labels).max() <= LARGEST_STEP * len(labels)
        return is_even, tree.silhouettes(labels)[0].mean()

    steps = tree.labels(max(range(2, min(len(tree.points), MOST_STEPS + 1)), key=merit, default=2))
    return np.unique(np.where(islands > 0, -islands, steps), return_inverse=True)[1]


def _islands(tree: kinds.Tree) -> np.ndarray:
    """(n,): numbers from 1 for sets of groups with a gap wider than their radius; else 0."""
    islands = find_islands(tree.points, np.random.default_rng(SUMMARY_SEED))
    sizes = np.bincount(islands)
    is_apart = sizes >= max(FEWEST_APART, LEAST_APART * len(islands))
    is_apart[sizes.argmax()] = False
    for island in np.flatnonzero(is_apart):
        inside, outside = tree.points[islands == island], tree.points[islands != island]
        is_apart[island] = cdist(inside, outside, "sqeuclidean").min() > inside.var(0).sum()
    return (is_apart.cumsum() * is_apart)[islands]


def _label_all_groups(tree: GroupTree, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the labels of the tree's groups: all groups' kinds, the centres, and `of_cluster`."""
    if tree.clusters is not None and labels.max() <= tree.clusters.max():
        of_cluster = np.zeros(tree.clusters.max() + 1, int)
        of_cluster[tree.clusters[tree.chosen]] = labels
        of_cluster = np.unique(of_cluster, return_inverse=True)[1]
        labels = of_cluster[tree.clusters]
        return labels, kinds.centres_of(tree.points, labels), of_cluster
    centres = kinds.centres_of(tree.points[tree.chosen], labels)
    labels, centres = kinds.refine(tree.points, centres)
    return labels, centres, NO_LABELS


def _spread(
    points: np.ndarray, sizes: np.ndarray, labels: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """`GroupCut.spread`. Sampling alone gives a coordinate a variance of at most 1 / (8 rows)."""
    distances = kinds.squared_distances(points, centres)
    distances[np.arange(len(labels)), labels] = np.inf
    directions = centres[distances.argmin(1)] - centres[labels]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-12)
    squares = np.square(((points - centres[labels]) * directions).sum(1)).sum()
    variance = max(squares / max(len(labels) - len(centres), 1), 1e-6)
    sampling = min(1 / 8, variance / np.mean(1 / sizes))
    return np.array([max(variance - sampling * np.mean(1 / sizes), 0), sampling])


def _separations(tree: kinds.Tree, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each kind's mean silhouette, and the other kind that most of its groups are nearest to."""
    separation = np.full(k, np.nan)
    nearest = np.zeros(k, int)
    present, labels = np.unique(labels, return_inverse=True)
    if len(present) > 1:
        scores, others = tree.silhouettes(labels)
        for i, kind in enumerate(present):
            separation[kind] = scores[labels == i].mean()
            nearest[kind] = present[np.bincount(others[labels == i]).argmax()]
    return separation, nearest
