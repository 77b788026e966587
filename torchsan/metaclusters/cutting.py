"""Choosing the cut on each level, or making the one that is asked for."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import checks, kinds, populations
from torchsan.metaclusters.cuts import Candidate, Cut, GroupCut, nearness
from torchsan.metaclusters.geometry import UNSUPPORTED, Geometry, Sample
from torchsan.metaclusters.settings import MOST
from torchsan.randomness import SUMMARY_SEED
from torchsan.text import plural

# In standard deviations; less moves no row to another atom. A fit of little data that takes two
# atoms for one reaches a score of about 5.
LEAST_SHIFT = checks.Excess(size=0.03, score=6)
SUSPECTED_SHIFT = LEAST_SHIFT._replace(score=3)  # where the model has failed another test already
LEAST_SCATTER = checks.Excess(size=0.25, score=3)  # in sampling variances
# Where groups are shifted, the atoms round their positions off by about this distance.
RESOLUTION = 0.03
FEW_GROUPS = 3  # so few cannot show whether any two are alike
GROUPS_OF_A_CONTINUUM = 20  # fewer cannot tell one from the steps that their clusters are
TREE_GROUPS, FROM_EACH_CLUSTER = MOST, 5  # the second keeps rare clusters in the tree
RUNNERS_UP = 3


def mostly_alone(clusters: np.ndarray) -> bool:
    """Whether nearly every group, with these labels (J,), is a cluster of its own."""
    return bool(clusters.max() + 1 > 0.75 * len(clusters))


class GroupTree(NamedTuple):
    """What every cut of the groups starts from."""

    blur: np.ndarray  # (L, L)
    points: np.ndarray  # (J, L)
    chosen: np.ndarray  # (n,): the groups in the trees
    plain: kinds.Tree  # of their points
    tree: kinds.Tree  # that is cut
    found: np.ndarray  # (n,): the automatic cut
    clusters: np.ndarray | None  # (J,), if they are that cut
    supports: dict[int, float]  # mean silhouettes, by the number of kinds
    reason: str


class Cutter:
    """`counts` (J, L) are each group's rows at each atom; `full`, whether every atom is in use.

    Unless the atoms are `shared`, each cluster has its own copy of a population that it holds.
    """

    def __init__(
        self, posterior: Posterior, counts: np.ndarray, sample: Sample, full: bool, shared: bool
    ) -> None:
        self.posterior, self.counts, self.sample, self.full = posterior, counts, sample, full
        self.sizes, self.shared = counts.sum(1), shared
        self.clusters = posterior.labels.group_clusters
        self.probabilities = posterior.labels.group_probabilities

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.posterior, self.counts.sum(0), self.sample)

    @cached_property
    def groups_repeat(self) -> bool:
        """Whether the clusters have several members each, which differ only by chance."""
        if self.clusters is None or mostly_alone(self.clusters):
            return False
        return not self.groups_scatter

    @cached_property
    def groups_scatter(self) -> bool:
        """Whether the members of a cluster differ by more than chance."""
        if self.clusters is None:
            return False
        return checks.scatter_within_clusters(self.counts, self.clusters).exceeds(LEAST_SCATTER)

    @cached_property
    def shifted(self) -> bool:
        """Whether a population lies in other places in other groups."""
        if self.full and self.clusters is not None and not self.groups_repeat:
            return True  # with atoms to spare for single groups, a fit hides their shifts
        with suppress(*UNSUPPORTED):
            values, groups = self.sample.values, self.sample.groups
            shift = checks.shift_between_groups(self.posterior, values, groups)
            return shift.exceeds(SUSPECTED_SHIFT if self.groups_scatter else LEAST_SHIFT)
        return False

    @cached_property
    def atom_tree(self) -> list[populations.Level]:
        """The cuts into 1, 2, ..., L sets."""
        owners = self.counts
        if self.clusters is not None and not self.shifted:
            # Copies are in different clusters whatever the data, so that must not part them.
            owners = checks.membership(self.clusters * self.shared).T @ self.counts
        return populations.build_tree(self.geometry, owners, self.shifted)

    def cut_atoms(self, asked: int | str) -> Cut:
        levels = self.atom_tree
        found = max(k for k, level in enumerate(levels, 1) if level.parted)
        if self._atoms_are_classes():
            found = len(levels)
        number = min(asked, len(levels)) if isinstance(asked, int) else found
        labels, valleys, neighbours, _ = levels[number - 1]
        order, rank = rank_by_size(np.bincount(labels, self.geometry.sizes))
        supports = {k: float(level.valleys.min()) for k, level in enumerate(levels[1:], 2)}
        # A cut is worth a look if the next finer one has much less support.
        merits = {k: support - supports.get(k + 1, 0) for k, support in supports.items()}
        reason = self._atoms_reason(found, len(levels))
        return Cut(
            labels=rank[labels],
            separation=valleys[order],
            nearest=rank[neighbours[order]],
            reason=_as_asked(asked, number, found, "atom") or reason,
            candidates=_candidates(found, supports, merits),
        )

    def _atoms_are_classes(self) -> bool:
        """Categories have no skew or tails that would take several atoms to tile."""
        features, family = range(self.sample.values.shape[1]), self.posterior.family
        measured = any(family.levels_of(i) is None for i in features)
        return self.shared and not (self.shifted or measured)

    def _atoms_reason(self, found: int, n_atoms: int) -> str:
        if n_atoms == 1:
            return "The rows show no structure: one atom describes them all."
        if found == 1:
            return "The rows form one continuum: no valley is deep and sure enough to part them."
        if found == n_atoms:
            return "Each atom is a population of its own."
        parted_by = "a valley in the density"
        if not self.shifted:
            shares = ", distance, or shares that differ between groups"
            parted_by += shares if self.shared else ", or distance"
        return f"Atoms were joined until every two populations were parted by {parted_by}."

    @cached_property
    def group_tree(self) -> GroupTree:
        blur = self.geometry.blur()
        points, chosen = kinds.place_groups(self.counts, blur), self._tree_groups()
        floor = RESOLUTION if self.shifted else 0.0
        plain = tree = kinds.Tree(points[chosen], floor)
        # Sampling gives a root share a variance of 1 / (8 rows); the blur takes up to half.
        found = kinds.find_kinds(tree, noise=float(np.median(16 * self.sizes) ** -0.5))
        has_gaps = bool(found.any())
        clusters = self.clusters if self._clusters_are_the_answer(has_gaps) else None
        if clusters is not None:
            # Drawn in to their clusters' centres, the groups give a tree that holds the clusters.
            found, own = clusters[chosen], kinds.centres_of(points, clusters)[clusters[chosen]]
            tree = kinds.Tree(own + 1e-6 * (points[chosen] - own), floor)
        n_found = int(found.max()) + 1
        numbers = range(2, min(len(chosen), 2 * n_found + 10))
        supports = {k: float(plain.silhouettes(tree.labels(k))[0].mean()) for k in numbers}
        if n_found > 1:
            supports[n_found] = float(plain.silhouettes(found)[0].mean())
        reason = self._groups_reason(n_found, supports, clusters is not None, has_gaps)
        return GroupTree(blur, points, chosen, plain, tree, found, clusters, supports, reason)

    def cut_groups(self, asked: int | str) -> GroupCut:
        blur, points, chosen, plain, tree, found, clusters, supports, reason = self.group_tree
        n_found = int(found.max()) + 1
        number = min(asked, len(chosen)) if isinstance(asked, int) else n_found
        labels, centres, of_cluster = _spread_to_all(
            points, chosen, found if number == n_found else tree.labels(number), clusters
        )
        order, rank = rank_by_size(np.bincount(labels))
        labels, centres, of_cluster = rank[labels], centres[order], rank[of_cluster]
        spread = _spread(points[chosen], self.sizes[chosen], labels[chosen], centres)
        if len(of_cluster) and self.probabilities is not None:
            probabilities = self.probabilities  # of its cluster, and so at least that
        else:
            probabilities = nearness(points, self.sizes, centres, spread)
            probabilities = probabilities[np.arange(len(labels)), labels]
        return GroupCut(
            labels,
            *_separations(plain, labels[chosen], len(centres)),
            reason=_as_asked(asked, len(centres), n_found, "distinct group") or reason,
            candidates=_candidates(n_found, supports, supports),
            probabilities=probabilities,
            blur=blur,
            centres=centres,
            spread=spread,
            of_cluster=of_cluster,
        )

    def _clusters_are_the_answer(self, has_gaps: bool) -> bool:
        if self.clusters is None or self.shifted:
            return False
        n_groups, n_clusters = len(self.clusters), self.clusters.max() + 1
        steps = not has_gaps and 2 * n_clusters <= n_groups < GROUPS_OF_A_CONTINUUM
        return bool(self.groups_repeat or n_groups <= FEW_GROUPS or steps)

    def _tree_groups(self) -> np.ndarray:
        """All the groups, or a bounded sample in which every cluster has some."""
        order = np.random.default_rng(SUMMARY_SEED).permutation(len(self.counts))
        chosen = [order[:TREE_GROUPS]]
        if self.clusters is not None and len(order) > TREE_GROUPS:
            by_cluster = order[np.argsort(self.clusters[order], kind="stable")]
            parts = np.split(by_cluster, np.bincount(self.clusters).cumsum()[:-1])
            chosen += [part[:FROM_EACH_CLUSTER] for part in parts]
        return np.unique(np.concatenate(chosen))

    def _groups_reason(
        self, found: int, supports: dict[int, float], from_clusters: bool, has_gaps: bool
    ) -> str:
        if from_clusters and found == 1 and not self.groups_scatter:
            return "The groups show no structure: they differ only by chance."
        if from_clusters and found > 1 and (self.groups_scatter or not has_gaps):
            doubt = "No clear gaps part them, so they may be steps of a continuum."
            doubt = "Their members are alike, not equal." if has_gaps else doubt
            return f"The metaclusters are the model's group clusters. {doubt}"
        if from_clusters and found > 1:
            return "The model holds, so the metaclusters are its group clusters."
        if found > 1:
            return (
                f"The groups fall into {found} kinds that are alike, not equal, with gaps between "
                f"them (mean silhouette {supports[found]:.2f})."
            )
        if len(self.counts) <= FEW_GROUPS:
            return f"{plural(len(self.counts), 'group')} cannot show whether there are kinds."
        return "The groups fall into no kinds: any differences form a continuum, with no gap."


def _spread_to_all(
    points: np.ndarray, chosen: np.ndarray, labels: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the tree's labels: every group's, the centres, and each cluster's if it has just one."""
    if clusters is not None and labels.max() <= clusters.max():
        of_cluster = np.zeros(clusters.max() + 1, int)
        of_cluster[clusters[chosen]] = labels
        of_cluster = np.unique(of_cluster, return_inverse=True)[1]
        return of_cluster[clusters], kinds.centres_of(points, of_cluster[clusters]), of_cluster
    return *kinds.refine(points, kinds.centres_of(points[chosen], labels)), np.zeros(0, int)


def _spread(
    points: np.ndarray, sizes: np.ndarray, labels: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """`GroupCut.spread`. Sampling alone gives a root share a variance of at most 1 / (8 rows)."""
    distances = kinds.squared_distances(points, centres)
    distances[np.arange(len(labels)), labels] = np.inf
    toward = centres[distances.argmin(1)] - centres[labels]
    toward /= np.linalg.norm(toward, axis=1, keepdims=True).clip(1e-12)
    squares = np.square(((points - centres[labels]) * toward).sum(1)).sum()
    variance = max(squares / max(len(labels) - len(centres), 1), 1e-6)
    sampling = min(1 / 8, variance / np.mean(1 / sizes))
    return np.array([max(variance - sampling * np.mean(1 / sizes), 0), sampling])


def _separations(tree: kinds.Tree, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each metacluster's mean silhouette, and the other that most of its members are nearest to."""
    separation, nearest = np.full(k, np.nan), np.zeros(k, int)
    present, labels = np.unique(labels, return_inverse=True)
    if len(present) > 1:
        scores, others = tree.silhouettes(labels)
        for place, kind in enumerate(present):
            separation[kind] = scores[labels == place].mean()
            nearest[kind] = present[np.bincount(others[labels == place]).argmax()]
    return separation, nearest


def _as_asked(asked: int | str, number: int, found: int, unit: str) -> str | None:
    if not isinstance(asked, int):
        return None
    short = f", but the fit has only {plural(number, unit)}" if number < asked else ""
    return f"{asked} asked for{short}. The automatic cut has {found}."


def _candidates(
    found: int, supports: dict[int, float], merits: dict[int, float]
) -> tuple[Candidate, ...]:
    others = sorted((k for k in merits if k != found and merits[k] > 0), key=lambda k: -merits[k])
    return tuple(Candidate(k, supports.get(k)) for k in [found, *others[:RUNNERS_UP]])
