"""Choosing the cut on each level, or making the one that is asked for."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import checks, kinds, populations, stability, two_way
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import (
    NO_LABELS,
    NO_POINTS,
    NO_SHIFTS,
    Candidate,
    GroupCut,
    RowCut,
    Structure,
    net_of,
)
from torchsan.metaclusters.diagnosis import FEW_GROUPS, Diagnosis
from torchsan.metaclusters.geometry import Geometry, overlap_of_levels
from torchsan.metaclusters.settings import MOST

GROUPS_OF_A_CONTINUUM = 20  # with fewer, a continuum looks like a few group clusters
MOST_STEPS, LARGEST_STEP = 8, 0.8  # for a continuum of groups; the second is a share of the groups
TREE_GROUPS, FROM_EACH_CLUSTER = MOST, 5  # the second keeps rare group clusters in the tree
TWO_WAY_GROUPS = 400
RUNNERS_UP = 3
SHAPE_DIMENSIONS, SHAPE_BLUR = 3, 0.75  # the second is in a piece's standard deviations
UNKNOWN = np.full(1, np.nan)


class RowTree(NamedTuple):
    """What every cut of the rows starts from."""

    levels: list[populations.Level]  # the cuts of the M pieces into 1, 2, ... sets
    found: int  # how many the automatic cut has
    structure: Structure
    reason: str


class GroupTree(NamedTuple):
    """What every cut of the groups starts from."""

    counts: np.ndarray  # (J, L): of the atoms, or of the pieces if `Cutter.groups_are_shapes`
    blur: np.ndarray  # (L, L)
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


class Cutter(Diagnosis):
    """Makes the cuts. Populations are unions of pieces: the atoms, unless `use` supplies others."""

    consensus: Consensus | None = None
    batches: np.ndarray | None = None  # (J,): each group's batch, or −1 if it spans several

    def use(self, consensus: Consensus, counts: np.ndarray, sample_pieces: np.ndarray) -> None:
        """Use these pieces, given each group's counts of them (J, M) and the sample's (m,)."""
        self.consensus, self.piece_counts, self.sample_pieces = consensus, counts, sample_pieces
        if self.groups_are_shapes:
            vars(self).pop("group_tree", None)

    @cached_property
    def piece_counts(self) -> np.ndarray:
        return self.counts

    @cached_property
    def piece_sizes(self) -> np.ndarray:
        return self.piece_counts.sum(0)

    @cached_property
    def sample_pieces(self) -> np.ndarray:
        return self.sample.obs_clusters

    @property
    def may_step(self) -> bool:
        """Whether to divide a continuum of rows into steps: not if all the groups are alike."""
        return len(self.counts) == 1 or self.group_tree.structure != "none"

    @cached_property
    def row_tree(self) -> RowTree:
        if (agreed := self.consensus) is None:
            levels = self.atom_tree
        else:
            levels = populations.build_tree(
                agreed.geometry(), agreed.counts, True, agreed.populations
            )
        if self.fixed_classes:
            reason = (
                f"Each is a class of the model, which has exactly {len(levels)} (model.classes)."
            )
            overlap = len(levels) > 1 and self._all_overlap(levels[-1])
            structure: Structure = "continuum" if overlap else "separate"
            return RowTree(levels, len(levels), structure if len(levels) > 1 else "none", reason)
        automatic = populations.automatic(levels).labels
        found, steps = int(automatic.max()) + 1, 0
        if agreed is not None:
            steps = len(np.unique(automatic[agreed.steps]))
        elif found == 1 and self.may_step:
            found = steps = min(len(levels), populations.STEPS)
        if found == 1:
            reason = "The rows show no structure: they form one population."
            return RowTree(levels, 1, "none", reason)
        if steps:
            rows = "The rows" if steps == found else "Nearly all the rows"
            which = f"The {steps}" if steps == found else f"{steps} of the {found}"
            reason = f"{rows} form a continuum with no gap. {which} populations are steps along it."
            return RowTree(levels, found, "continuum", reason)
        if agreed is None and self._all_overlap(levels[found - 1]):
            reason = "The populations overlap, with no gap: they may be steps along a continuum."
            return RowTree(levels, found, "continuum", reason)
        reason = "The rows thin out between any two populations, or the two lie far apart."
        if agreed is None and not self.shifted:
            reason = "Any two populations lie apart, or their ratio differs from group to group."
        if agreed is None and found == len(levels):
            reason = "Each population is distinct from all the others."
        return RowTree(levels, found, "separate", reason)

    def _all_overlap(self, level: populations.Level) -> bool:
        """Whether no two sets have a valley between them. With categories, that proves nothing."""
        numbers_only = len(self.numeric) == self.sample.values.shape[1]
        return numbers_only and level.valleys.max() < populations.VALLEY

    @cached_property
    def row_repeats(self) -> np.ndarray:
        """For `stability.of_sets`. A kernel that cannot score the sample has no repeats."""
        if self.consensus is not None:
            return self.consensus.overlaps
        if self.reads_sample:
            return stability.of_atoms(self.posterior, self.sample, self.atom_tree)
        return np.zeros((1, 1, len(self.piece_sizes)))

    def cut_atoms(self, asked: int | str) -> RowCut:
        levels, found, _, reason = self.row_tree
        number = min(asked, len(levels)) if isinstance(asked, int) else found
        return self._row_cut(levels[number - 1], _as_asked(asked, number, found) or reason)

    def populations_from(self, of_piece: np.ndarray, reason: str) -> RowCut:
        """The cut that joins the pieces in this way (M,), which need not be in the tree."""
        tree = populations.build_tree(*self._pieces(), True, of_piece)
        return self._row_cut(tree[len(np.unique(of_piece)) - 1], reason)

    def halves(self, pieces: np.ndarray) -> np.ndarray:
        """0 or 1 for each of two or more pieces (m,), by Ward's rule."""
        geometry, counts = self._pieces()
        own = Geometry(*(x[pieces] for x in geometry)), counts[:, pieces]
        return populations.build_tree(*own, True, pieces)[1].labels

    def _pieces(self) -> tuple[Geometry, np.ndarray]:
        if self.consensus is None:
            return self.geometry, self._owners
        return self.consensus.geometry(), self.consensus.counts

    def _row_cut(self, level: populations.Level, reason: str) -> RowCut:
        (levels, found, structure, _), (labels, valleys, neighbours, _) = self.row_tree, level
        # After an update, a population may have no rows for the present.
        order, rank = rank_by_size(np.bincount(labels, self.piece_sizes) + 1)
        of_piece, valleys, nearest = rank[labels], valleys[order], rank[neighbours[order]]
        number = len(order)
        sampled = of_piece[self.sample_pieces]
        # Categories have no valleys, so two sets are as far apart as their levels are.
        overlap = overlap_of_levels(self.posterior.family, self.sample, sampled, number)
        np.fill_diagonal(overlap, 0)
        supports = {k: float(level.valleys.min()) for k, level in enumerate(levels[1:], 2)}
        # A cut is a good runner-up if the next finer one has much less support.
        merits = {
            k: x - supports.get(k + 1, 0) for k, x in supports.items() if x > populations.VALLEY
        }
        return RowCut(
            labels=of_piece if self.consensus is None else self._atom_populations(sampled, number),
            separation=np.maximum(valleys, 1 - overlap.max(1)),
            nearest=np.where(1 - overlap.max(1) > valleys, overlap.argmax(1), nearest),
            reason=reason,
            candidates=_candidates(found, supports, merits),
            structure=structure,
            stability=stability.of_sets(self.row_repeats, of_piece) if number > 1 else UNKNOWN,
            of_piece=of_piece,
        )

    def _atom_populations(self, sampled: np.ndarray, k: int) -> np.ndarray:
        """Each atom's commonest population in the sample (m,); if absent, the nearest atom's."""
        table = np.zeros((self.counts.shape[1], k))
        np.add.at(table, (self.sample.obs_clusters, sampled), 1)
        means, seen = self.geometry.means, table.any(1)
        return table[seen].argmax(1)[kinds.squared_distances(means, means[seen]).argmin(1)]

    @cached_property
    def atom_blur(self) -> np.ndarray:
        atoms = self.sample.obs_clusters, self.counts.shape[1]
        alike = overlap_of_levels(self.posterior.family, self.sample, *atoms)
        return self.geometry.blur(alike=alike)

    @property
    def groups_are_shapes(self) -> bool:
        """Whether the groups differ in fine shape, which blurring the atoms would wipe out.

        That needs few dimensions for the pieces to show it, and groups that are not just shifted.
        """
        values, groups = self.sample.values[~self.strays], self.sample.groups[~self.strays]
        if self.consensus is None or not len(self.numeric) == values.shape[1] <= SHAPE_DIMENSIONS:
            return False
        chosen, narrow = self._tree_groups(), self.consensus.geometry().blur(SHAPE_BLUR)
        fine = kinds.spread_of_groups(self.piece_counts[chosen], narrow)
        blurred = kinds.spread_of_groups(self.counts[chosen], self.atom_blur)
        # The share of the rows' variance that lies between the groups' means, beyond chance.
        rows_a_group = len(groups) / len(np.unique(groups))
        shift = checks.means_differ(values, groups, self.sizes).size / rows_a_group
        # These are variances, so the first test is whether blurring more than halves the distances.
        return 4 * blurred < fine and shift < fine and self.groups_differ

    @cached_property
    def group_repeats(self) -> np.ndarray:
        tree = self.group_tree
        counts = tree.counts[tree.chosen]
        shifts = kinds.place_groups(counts, tree.blur) - tree.points[tree.chosen]
        return stability.of_groups(counts, tree.blur, shifts)

    @cached_property
    def group_tree(self) -> GroupTree:
        counts, blur = self.counts, self.atom_blur
        if self.consensus is not None and self.groups_are_shapes:
            counts, blur = self.piece_counts, self.consensus.geometry().blur(SHAPE_BLUR)
        points, chosen = kinds.place_groups(counts, blur), self._tree_groups()
        shifts = self._batch_shifts(points, chosen)
        points = net_of(points, shifts, self.batches)
        floor = kinds.RESOLUTION if self.shifted else 0.0
        plain = tree = kinds.Tree(points[chosen], floor)
        # Sampling gives a coordinate a variance of 1 / (8 rows). Blurring removes up to half of it.
        found = kinds.find_kinds(tree, noise=float(np.median(16 * self.sizes) ** -0.5))
        has_gaps = bool(found.any())
        own_answer = not len(shifts) and self._clusters_are_the_answer(has_gaps)
        clusters = self.clusters if self.fixed_kinds or own_answer else None
        if clusters is not None:
            # Shrink each group onto its group cluster's centre, so that the tree keeps those whole.
            found, own = clusters[chosen], kinds.centres_of(points, clusters)[clusters[chosen]]
            tree = kinds.Tree(own + 1e-6 * (points[chosen] - own), floor)
        n_found = int(found.max()) + 1
        numbers = range(2, min(len(chosen), 2 * n_found + 10))
        supports = {k: float(plain.silhouettes(tree.labels(k))[0].mean()) for k in numbers}
        if n_found > 1:
            supports[n_found] = float(plain.silhouettes(found)[0].mean())
        elif self.groups_differ and not self.fixed_kinds:
            found, clusters, tree = _steps(plain, supports), None, plain
        verdict = self._verdict(int(found.max()) + 1, supports, clusters is not None, has_gaps)
        return GroupTree(
            counts, blur, points, chosen, plain, tree, found, clusters, supports, *verdict, shifts
        )

    def cut_groups(self, asked: int | str) -> GroupCut:
        own = self.group_tree
        n_found = int(own.found.max()) + 1
        number = min(asked, len(own.chosen)) if isinstance(asked, int) else n_found
        labels = own.found if number == n_found else own.tree.labels(number)
        labels, centres, of_cluster = _label_all_groups(
            own.points, own.chosen, labels, own.clusters
        )
        order, rank = rank_by_size(np.bincount(labels))
        reason = _as_asked(asked, len(centres), n_found) or own.reason
        return self._group_cut(rank[labels], centres[order], rank[of_cluster], reason)

    def kinds_from(
        self, labels: np.ndarray, centres: np.ndarray, finer: np.ndarray, reason: str
    ) -> GroupCut:
        """The cut with these labels (J,) and centres (k, L). A kind may have no group.

        New groups are placed among the parts into which `finer` labels (J,) divide the kinds.
        """
        points, clusters, of_cluster = self.group_tree.points, self.group_tree.clusters, NO_LABELS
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
        own = self.group_tree
        points, chosen = own.points, own.chosen
        homes = labels[chosen], centres
        if len(parts):
            homes = kinds.squared_distances(points[chosen], parts).argmin(1), parts
        cut = GroupCut(
            labels,
            *_separations(own.plain, labels[chosen], len(centres)),
            reason=reason,
            candidates=_candidates(int(own.found.max()) + 1, own.supports, own.supports),
            structure=own.structure,
            stability=self._group_stability(labels[chosen], len(centres)),
            probabilities=UNKNOWN,
            blur=own.blur,
            centres=centres,
            spread=_spread(points[chosen], self.sizes[chosen], *homes),
            of_cluster=of_cluster,
            by_pieces=own.counts is not self.counts,
            batch_shifts=own.shifts,
            parts=parts,
            of_part=of_part,
        )
        if len(of_cluster) and self.probabilities is not None:
            return replace(cut, probabilities=self.probabilities)  # its group cluster's: a bound
        chances = cut.chances(points, self.sizes, cut.spread)
        return replace(cut, probabilities=chances[np.arange(len(labels)), labels])

    def _batch_shifts(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if self.batches is None or not len(chosen := chosen[self.batches[chosen] >= 0]):
            return NO_SHIFTS
        chosen = chosen[:: 1 + len(chosen) // TWO_WAY_GROUPS]
        shifts = two_way.batch_shifts(points[chosen], self.batches[chosen], self.batches.max() + 1)
        return shifts if shifts.any() else NO_SHIFTS

    def _group_stability(self, labels: np.ndarray, k: int) -> np.ndarray:
        known = stability.of_sets(self.group_repeats, labels) if k > 1 else UNKNOWN
        return np.pad(known, (0, k - len(known)), constant_values=np.nan)

    def _clusters_are_the_answer(self, has_gaps: bool) -> bool:
        if self.clusters is None or self.shifted or self.run_length > 1:
            return False
        n_groups, n_clusters = len(self.clusters), self.clusters.max() + 1
        steps = not has_gaps and 2 * n_clusters <= n_groups < GROUPS_OF_A_CONTINUUM
        return bool(self.groups_repeat or n_groups <= FEW_GROUPS or steps)

    def _tree_groups(self) -> np.ndarray:
        """All the groups, or a bounded sample in which every group cluster has some."""
        order = np.random.default_rng(SUMMARY_SEED).permutation(len(self.counts))
        chosen = [order[:TREE_GROUPS]]
        if self.clusters is not None and len(order) > TREE_GROUPS:
            by_cluster = order[np.argsort(self.clusters[order], kind="stable")]
            parts = np.split(by_cluster, np.bincount(self.clusters).cumsum()[:-1])
            chosen += [part[:FROM_EACH_CLUSTER] for part in parts]
        return np.unique(np.concatenate(chosen))

    def _verdict(
        self, found: int, supports: dict[int, float], from_clusters: bool, has_gaps: bool
    ) -> tuple[str, Structure]:
        if len(self.counts) == 1:
            return "There is only one group, so there is nothing to compare.", "none"
        if self.fixed_kinds:
            apart: Structure = "separate" if has_gaps or self.groups_repeat else "continuum"
            return "The number of kinds was set by model.kinds.", apart if found > 1 else "none"
        if found == 1:
            return "The groups show no structure: the fit finds no clear differences.", "none"
        if from_clusters and self.groups_repeat:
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


def _as_asked(asked: int | str, number: int, found: int) -> str | None:
    if not isinstance(asked, int):
        return None
    short = f", but the fit can tell only {number} apart" if number < asked else ""
    return f"You asked for {asked}{short}. The automatic choice is {found}."


def _candidates(
    found: int, supports: dict[int, float], merits: dict[int, float]
) -> tuple[Candidate, ...]:
    others = sorted((k for k in merits if k != found and merits[k] > 0), key=lambda k: -merits[k])
    return tuple(Candidate(k, supports.get(k)) for k in [found, *others[:RUNNERS_UP]])
