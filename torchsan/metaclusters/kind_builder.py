"""Cutting the tree of groups into kinds: automatically, or as the user asks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import checks, kinds, stability, two_way
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import (
    NO_LABELS,
    NO_POINTS,
    NO_SHIFTS,
    UNKNOWN,
    GroupCut,
    Structure,
    candidates_among,
    net_of,
    reason_if_asked,
)
from torchsan.metaclusters.diagnosis import FEW_GROUPS, Diagnosis
from torchsan.metaclusters.geometry import overlap_of_levels
from torchsan.metaclusters.settings import MOST

GROUPS_OF_A_CONTINUUM = 20  # with fewer, a continuum looks like a few group clusters
MOST_STEPS, LARGEST_STEP = 8, 0.8  # for a continuum of groups; the second is a share of the groups
TREE_GROUPS, FROM_EACH_CLUSTER = MOST, 5  # the second keeps rare group clusters in the tree
TWO_WAY_GROUPS = 400
SHAPE_DIMENSIONS, SHAPE_BLUR = 3, 0.75  # the second is in a piece's standard deviations


class GroupTree(NamedTuple):
    """What every cut of the groups starts from."""

    points: np.ndarray  # (J, L)
    chosen: np.ndarray  # (n,): the groups in the trees
    plain: kinds.Tree  # of their points as they are
    tree: kinds.Tree  # the one that is cut: `plain`, or one that keeps the group clusters whole
    found: np.ndarray  # (n,): the automatic cut
    clusters: np.ndarray | None  # (J,): the group clusters, if they are the automatic cut
    supports: dict[int, float]  # mean silhouettes, by the number of kinds
    reason: str
    structure: Structure
    shifts: np.ndarray  # (B, L): what was taken off the points for each batch; empty if nothing


@dataclass(frozen=True, eq=False)
class KindBuilder:
    """Compares the groups by their counts of the atoms or, if `by_pieces`, of the pieces."""

    diagnosis: Diagnosis
    counts: np.ndarray  # (J, L)
    batches: np.ndarray | None  # (J,): each group's batch, or −1 if it spans several
    given_blur: np.ndarray | None = None  # (L, L). A saved fit's keeps its distances as they were
    by_pieces: bool = False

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
        rows_a_group = len(groups) / len(np.unique(groups))
        shift = checks.means_differ(values, groups, diagnosis.sizes).size / rows_a_group
        # These are variances, so the first test is whether blurring more than halves the distances.
        if 4 * blurred < fine and shift < fine and diagnosis.groups_differ:
            return replace(self, counts=piece_counts, given_blur=narrow, by_pieces=True)
        return self

    @cached_property
    def repeats(self) -> np.ndarray:
        counts = self.counts[self.tree.chosen]
        shifts = kinds.place_groups(counts, self.blur) - self.tree.points[self.tree.chosen]
        return stability.of_groups(counts, self.blur, shifts)

    @cached_property
    def tree(self) -> GroupTree:
        points = kinds.place_groups(self.counts, self.blur)
        chosen = self._tree_groups()
        shifts = self._batch_shifts(points, chosen)
        points = net_of(points, shifts, self.batches)
        floor = kinds.RESOLUTION if self.diagnosis.shifted else 0.0
        plain = tree = kinds.Tree(points[chosen], floor)
        # Sampling gives a coordinate a variance of 1 / (8 rows). Blurring removes up to half of it.
        found = kinds.find_kinds(tree, noise=float(np.median(16 * self.diagnosis.sizes) ** -0.5))
        has_gaps = bool(found.any())
        own_answer = not len(shifts) and self._clusters_are_the_answer(has_gaps)
        clusters = self.diagnosis.clusters if self.diagnosis.fixed_kinds or own_answer else None
        if clusters is not None:
            # Shrink each group onto its group cluster's centre, so that the tree keeps those whole.
            found, own = clusters[chosen], kinds.centres_of(points, clusters)[clusters[chosen]]
            tree = kinds.Tree(own + 1e-6 * (points[chosen] - own), floor)
        n_found = int(found.max()) + 1
        numbers = range(2, min(len(chosen), 2 * n_found + 10))
        supports = {k: float(plain.silhouettes(tree.labels(k))[0].mean()) for k in numbers}
        if n_found > 1:
            supports[n_found] = float(plain.silhouettes(found)[0].mean())
        elif self.diagnosis.groups_differ and not self.diagnosis.fixed_kinds:
            found, clusters, tree = _steps(plain, supports), None, plain
        verdict = self._verdict(int(found.max()) + 1, supports, clusters is not None, has_gaps)
        return GroupTree(points, chosen, plain, tree, found, clusters, supports, *verdict, shifts)

    def cut(self, asked: int | str) -> GroupCut:
        own = self.tree
        n_found = int(own.found.max()) + 1
        number = min(asked, len(own.chosen)) if isinstance(asked, int) else n_found
        labels = own.found if number == n_found else own.tree.labels(number)
        labels, centres, of_cluster = _label_all_groups(
            own.points, own.chosen, labels, own.clusters
        )
        order, rank = rank_by_size(np.bincount(labels))
        reason = reason_if_asked(asked, len(centres), n_found) or own.reason
        return self._group_cut(rank[labels], centres[order], rank[of_cluster], reason)

    def from_labels(
        self, labels: np.ndarray, centres: np.ndarray, finer: np.ndarray, reason: str
    ) -> GroupCut:
        """The cut with these labels (J,) and centres (k, L). A kind may have no group.

        New groups are placed among the parts into which `finer` labels (J,) divide the kinds.
        """
        points, clusters, of_cluster = self.tree.points, self.tree.clusters, NO_LABELS
        absent = np.setdiff1d(np.arange(len(centres)), labels)
        if clusters is not None and not len(absent):
            of_cluster = labels[np.unique(clusters, return_index=True)[1]]
            of_cluster = of_cluster if (of_cluster[clusters] == labels).all() else NO_LABELS
        (of_part, _), in_part = np.unique([labels, finer], axis=1, return_inverse=True)
        if len(of_part) + len(absent) == len(centres):
            return self._group_cut(labels, centres, of_cluster, reason)
        parts = np.vstack([kinds.centres_of(points, in_part.ravel()), centres[absent]])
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
        own = self.tree
        points, chosen = own.points, own.chosen
        homes = labels[chosen], centres
        if len(parts):
            homes = kinds.squared_distances(points[chosen], parts).argmin(1), parts
        cut = GroupCut(
            labels,
            *_separations(own.plain, labels[chosen], len(centres)),
            reason=reason,
            candidates=candidates_among(int(own.found.max()) + 1, own.supports, own.supports),
            structure=own.structure,
            stability=self._group_stability(labels[chosen], len(centres)),
            probabilities=UNKNOWN,
            blur=self.blur,
            centres=centres,
            spread=_spread(points[chosen], self.diagnosis.sizes[chosen], *homes),
            of_cluster=of_cluster,
            by_pieces=self.by_pieces,
            batch_shifts=own.shifts,
            parts=parts,
            of_part=of_part,
        )
        if len(of_cluster) and self.diagnosis.probabilities is not None:
            probabilities = self.diagnosis.probabilities  # its group cluster's: a lower bound
        else:
            chances = cut.chances(points, self.diagnosis.sizes, cut.spread)
            probabilities = chances[np.arange(len(labels)), labels]
        return replace(cut, probabilities=probabilities)

    def _batch_shifts(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if self.batches is None or not len(chosen := chosen[self.batches[chosen] >= 0]):
            return NO_SHIFTS
        chosen = chosen[:: 1 + len(chosen) // TWO_WAY_GROUPS]
        shifts = two_way.batch_shifts(points[chosen], self.batches[chosen], self.batches.max() + 1)
        return shifts if shifts.any() else NO_SHIFTS

    def _group_stability(self, labels: np.ndarray, k: int) -> np.ndarray:
        known = stability.of_sets(self.repeats, labels) if k > 1 else UNKNOWN
        return np.pad(known, (0, k - len(known)), constant_values=np.nan)

    def _clusters_are_the_answer(self, has_gaps: bool) -> bool:
        if (
            self.diagnosis.clusters is None
            or self.diagnosis.shifted
            or self.diagnosis.run_length > 1
        ):
            return False
        n_groups, n_clusters = len(self.diagnosis.clusters), self.diagnosis.clusters.max() + 1
        steps = not has_gaps and 2 * n_clusters <= n_groups < GROUPS_OF_A_CONTINUUM
        return bool(self.diagnosis.groups_repeat or n_groups <= FEW_GROUPS or steps)

    def _tree_groups(self) -> np.ndarray:
        """All the groups, or a bounded sample in which every group cluster has some."""
        order = np.random.default_rng(SUMMARY_SEED).permutation(len(self.counts))
        chosen = [order[:TREE_GROUPS]]
        if self.diagnosis.clusters is not None and len(order) > TREE_GROUPS:
            by_cluster = order[np.argsort(self.diagnosis.clusters[order], kind="stable")]
            parts = np.split(by_cluster, np.bincount(self.diagnosis.clusters).cumsum()[:-1])
            chosen += [part[:FROM_EACH_CLUSTER] for part in parts]
        return np.unique(np.concatenate(chosen))

    def _verdict(
        self, found: int, supports: dict[int, float], from_clusters: bool, has_gaps: bool
    ) -> tuple[str, Structure]:
        if len(self.counts) == 1:
            return "There is only one group, so there is nothing to compare.", "none"
        if self.diagnosis.fixed_kinds:
            apart: Structure = (
                "separate" if has_gaps or self.diagnosis.groups_repeat else "continuum"
            )
            return "The number of kinds was set by model.kinds.", apart if found > 1 else "none"
        if found == 1:
            return "The groups show no structure: the fit finds no clear differences.", "none"
        if from_clusters and self.diagnosis.groups_repeat:
            return "Groups of the same kind differ only by chance.", "separate"
        if has_gaps:
            gaps = f"{found} kinds with gaps between them (separation {supports[found]:.2f})"
            return f"There are {gaps}. Groups of a kind are similar, not identical.", "separate"
        if len(self.counts) <= FEW_GROUPS:
            few = f"The groups differ, but {len(self.counts)} are too few to show a gap."
            return f"{few} The kinds may be steps along a continuum.", "continuum"
        steps = f"The {found} kinds are steps along it, so neighbours may touch."
        return f"The groups differ along a continuum. {steps}", "continuum"


def _steps(tree: kinds.Tree, supports: dict[int, float]) -> np.ndarray:
    """The best cut of a continuum by its silhouette, among those with no dominant step."""

    def merit(k: int) -> tuple[bool, float]:
        return np.bincount(tree.labels(k)).max() <= LARGEST_STEP * len(tree.points), supports[k]

    return tree.labels(max((k for k in supports if k <= MOST_STEPS), key=merit, default=2))


def _label_all_groups(
    points: np.ndarray, chosen: np.ndarray, labels: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the `chosen` groups' labels: all groups' kinds, the centres, and `of_cluster`."""
    if clusters is not None and labels.max() <= clusters.max():
        of_cluster = np.zeros(clusters.max() + 1, int)
        of_cluster[clusters[chosen]] = labels
        of_cluster = np.unique(of_cluster, return_inverse=True)[1]
        return of_cluster[clusters], kinds.centres_of(points, of_cluster[clusters]), of_cluster
    return *kinds.refine(points, kinds.centres_of(points[chosen], labels)), np.zeros(0, int)


def _spread(
    points: np.ndarray, sizes: np.ndarray, labels: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """`GroupCut.spread`. Sampling alone gives a coordinate a variance of at most 1 / (8 rows)."""
    distances = kinds.squared_distances(points, centres)
    distances[np.arange(len(labels)), labels] = np.inf
    toward = centres[distances.argmin(1)] - centres[labels]
    toward /= np.linalg.norm(toward, axis=1, keepdims=True).clip(1e-12)
    squares = np.square(((points - centres[labels]) * toward).sum(1)).sum()
    variance = max(squares / max(len(labels) - len(centres), 1), 1e-6)
    sampling = min(1 / 8, variance / np.mean(1 / sizes))
    return np.array([max(variance - sampling * np.mean(1 / sizes), 0), sampling])


def _separations(tree: kinds.Tree, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each kind's mean silhouette, and the other kind that most of its groups are nearest to."""
    separation, nearest = np.full(k, np.nan), np.zeros(k, int)
    present, labels = np.unique(labels, return_inverse=True)
    if len(present) > 1:
        scores, others = tree.silhouettes(labels)
        for place, kind in enumerate(present):
            separation[kind] = scores[labels == place].mean()
            nearest[kind] = present[np.bincount(others[labels == place]).argmax()]
    return separation, nearest
