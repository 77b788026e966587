"""Whether the model holds well enough for its group clusters and atoms to be the answer."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import kmeans_labels
from torchsan.inference.posterior.base import Posterior
from torchsan.kernels.standardized import find_step
from torchsan.metaclusters import checks, populations
from torchsan.metaclusters.checks import FEWEST_FAR_ROWS, OutlierBounds
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, reads_sample
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.space import as_points

# The size is in standard deviations: a smaller shift moves no row to another atom. The score is
# above the 5 or so that a fit of little data reaches by mistaking two atoms for one.
LEAST_SHIFT = checks.Excess(size=0.03, score=6)
SUSPECTED_SHIFT = LEAST_SHIFT._replace(score=3)  # where the model has failed another test already
LEAST_SCATTER = checks.Excess(size=0.25, score=3)  # in sampling variances
TESTED_CELLS = 20
ROWS_TO_COMPARE = 20  # in the sample, for the average group
FEW_GROUPS = 3  # so few cannot show whether any two are alike
MAJORITY = 2 / 3  # of the atoms, or of the rows
NEARLY_ALL = 0.9
ROWS_FOR_A_DIP = 50  # in an atom; with fewer, a real dip beside it would often be missed
NEGLIGIBLE = 0.003  # of the rows; in a small table, even a few rows can be a population


def mostly_alone(clusters: np.ndarray) -> bool:
    """Whether nearly every group, with these labels (J,), is a group cluster of its own."""
    return bool(clusters.max() + 1 > 0.75 * len(clusters))


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnosis:
    posterior: Posterior
    counts: np.ndarray  # (J, L): each group's rows at each atom
    sample: RowSample
    full: bool  # whether every atom is in use
    shared: bool  # if not, each group cluster has its own copy of each of its populations
    run_length: float = 1.0  # this many consecutive rows count as one independent row
    same_units: bool = False  # whether the features are principal components
    fixed_kinds: bool = False  # whether the model says how many there are
    fixed_classes: bool = False

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(1)

    @property
    def clusters(self) -> np.ndarray | None:
        return self.posterior.labels.group_clusters

    @property
    def probabilities(self) -> np.ndarray | None:
        return self.posterior.labels.group_probabilities

    @cached_property
    def numeric(self) -> list[int]:
        """The features that are not categories."""
        features = range(self.sample.values.shape[1])
        return [i for i in features if self.posterior.family.levels_of(i) is None]

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.posterior, self.counts.sum(0).clip(1), self.sample)

    @cached_property
    def outlier_bounds(self) -> OutlierBounds:
        return OutlierBounds.around(self.sample.values, self.numeric)

    @cached_property
    def strays(self) -> np.ndarray:
        """(m,): whether each row of the sample is a stray."""
        return self.outlier_bounds.strays(self.sample.values)

    # The groups

    @cached_property
    def groups_repeat(self) -> bool:
        """Whether the group clusters have several members each, which differ only by chance."""
        if self.clusters is None or mostly_alone(self.clusters):
            return False
        return not self.groups_scatter

    @cached_property
    def groups_scatter(self) -> bool:
        """Whether the members of a group cluster differ by more than chance."""
        if self.clusters is None:
            return False
        return checks.scatter_within_clusters(self.counts, self.clusters).exceeds(LEAST_SCATTER)

    @cached_property
    def reads_sample(self) -> bool:
        return reads_sample(self.posterior.family, self.sample)

    @cached_property
    def shifted(self) -> bool:
        """Whether a population's position varies from group to group."""
        if self.full and self.clusters is not None and not self.groups_repeat:
            return True  # with atoms to spare for single groups, a fit hides their shifts
        in_own_atoms = self.counts[:, self.counts.max(0) > NEARLY_ALL * self.counts.sum(0)].sum()
        if len(self.counts) > FEW_GROUPS and in_own_atoms > MAJORITY * self.sizes.sum():
            return True  # likewise if each group has atoms of its own
        if self.reads_sample:
            values, groups, _ = self.sample
            shift = checks.shift_between_groups(self.posterior, values, groups)
            if shift.exceeds(SUSPECTED_SHIFT if self.groups_scatter else LEAST_SHIFT):
                return True
        return self.shared and self._modes_take_several_atoms()

    def _modes_take_several_atoms(self) -> bool:
        """Whether most rows lie in several distant modes, each of which takes several atoms.

        Shifts are then hidden from the test, since each group picks the atom that suits it.
        """
        geometry = self.geometry.take(~self.outlier_atoms)
        if len(geometry.sizes) < 4 or not self.numeric:
            return False
        tree = populations.build_tree(geometry, geometry.sizes[None], shifted=True)
        modes = populations.automatic(tree)
        # A chain of overlapping atoms has shallow valleys too, so only a deep one marks a mode.
        divided = (np.bincount(modes.labels) > 1) & (modes.valleys > populations.GAP)
        return (
            divided.sum() > 1
            and geometry.sizes @ divided[modes.labels] > MAJORITY * self.sizes.sum()
        )

    @cached_property
    def groups_are_alike(self) -> bool:
        """Whether only the fit tells the groups apart, by giving them atoms of their own."""
        return not (self.fixed_kinds or self.atoms_are_populations) and self._rows_are_alike

    @cached_property
    def _rows_are_alike(self) -> bool:
        """A test of the groups' means and k-means cells, which know nothing of the groups."""
        sample = self.sample.take(~self.strays)
        groups = np.unique(sample.groups, return_inverse=True)[1]
        has_power = len(groups) >= ROWS_TO_COMPARE * (groups.max() + 1)
        if not (has_power and self.reads_sample):
            return False
        values = sample.values[:, self.numeric]
        if checks.means_differ(values, sample.groups, self.sizes).score > LEAST_SCATTER.score:
            return False
        rng = np.random.default_rng(SUMMARY_SEED)
        cells = kmeans_labels(as_points(self.posterior, sample, rng)[1].values, TESTED_CELLS, rng)
        counts = (checks.membership(groups).T @ checks.membership(cells)).toarray()
        scatter = checks.scatter_within_clusters(counts, np.zeros(len(counts), int))
        return scatter.score < LEAST_SCATTER.score

    @cached_property
    def groups_differ(self) -> bool:
        """Whether the groups differ by more than chance, in a way that the fit can show."""
        if len(self.counts) == 1 or self.groups_are_alike:
            return False
        if self.run_length > 1:
            values = self.sample.values[:, self.numeric]
            rows = self.sizes / self.run_length
            return checks.means_differ(values, self.sample.groups, rows).exceeds(LEAST_SCATTER)
        if self.clusters is not None and self.clusters.any():
            return True
        one_cluster = np.zeros(len(self.counts), int)
        return checks.scatter_within_clusters(self.counts, one_cluster).exceeds(LEAST_SCATTER)

    # The rows

    @cached_property
    def outlier_atoms(self) -> np.ndarray:
        """(L,): whether an atom holds mostly strays, or too few rows to be a population."""
        sizes = self.geometry.sizes
        if self.fixed_classes:
            return np.zeros(len(sizes), bool)
        votes = np.bincount(self.sample.obs_clusters, np.where(self.strays, 1, -1), len(sizes))
        tiny = sizes < min(FEWEST_FAR_ROWS, NEGLIGIBLE * sizes.sum())
        singleton = (sizes == 1) & (sizes.sum() > 100)
        return ((votes > 0) | tiny | singleton) & (sizes < sizes.max())

    @cached_property
    def cluster_counts(self) -> np.ndarray:
        """The counts (V, L) by group cluster if those can be trusted, and otherwise by group."""
        if self.clusters is None or self.shifted:
            return self.counts
        # Unshared atoms always differ between group clusters, which is no evidence: pool them all.
        labels = self.clusters if self.shared else np.zeros_like(self.clusters)
        return checks.membership(labels).T @ self.counts

    @cached_property
    def atom_tree(self) -> list[populations.Level]:
        """The cuts of the atoms into 1, 2, ... sets. An outlier atom joins the nearest other."""
        kept = ~self.outlier_atoms
        geometry = self.geometry.take(kept)
        # Categories have no skew or tails that would take several atoms to cover.
        are_classes = self.fixed_classes or (self.shared and not (self.shifted or self.numeric))
        given = np.arange(kept.sum()) if are_classes else None
        tree = populations.build_tree(geometry, self.cluster_counts[:, kept], self.shifted, given)
        nearest = np.square(self.geometry.means[:, None] - geometry.means).sum(2).argmin(1)
        nearest[kept] = np.arange(kept.sum())
        return [level._replace(labels=level.labels[nearest]) for level in tree]

    @cached_property
    def atoms_are_populations(self) -> bool:
        """Whether each atom lies within one population, rather than cutting across several."""
        # The second fit assumes normal rows, so it would override a user's own likelihood.
        if self.fixed_classes or self.posterior.has_own_likelihood:
            return True
        if 2 * len(self.numeric) <= self.sample.values.shape[1]:
            return True  # mostly categories, which have no narrow spikes to attract atoms
        if self.shifted or self.full or self.run_length > 1 or self._has_spike():
            return False
        if not self.shared:
            return True
        one_cluster = np.zeros(len(self.counts), int)
        by_atoms = checks.scatter_within_clusters(self.counts, one_cluster)
        if by_atoms.size > self.sizes.sum() / len(self.sample.groups) and self._rows_are_alike:
            return False  # a difference that the sample would show, so the search has overfitted
        n_populations = len(populations.automatic(self.atom_tree).valleys)
        return n_populations >= MAJORITY * len(self.atom_tree) and self._atoms_stand_apart()

    def _atoms_stand_apart(self) -> bool:
        """Whether the rows thin out between most atoms. They do not where atoms share a mode."""
        chosen = np.flatnonzero(~self.strays)[:: ceil(len(self.strays) / checks.TESTED_ROWS)]
        atoms = self.sample.obs_clusters[chosen]
        large = np.flatnonzero(np.bincount(atoms) >= ROWS_FOR_A_DIP)
        if len(large) < 2 or not self.reads_sample:
            return True
        sample = self.sample.take(chosen[np.isin(atoms, large)])
        points = as_points(self.posterior, sample, np.random.default_rng(SUMMARY_SEED))[1]
        labels = large.searchsorted(sample.obs_clusters)
        modes = join_unless_dipped(points, labels, self.cluster_counts[:, large])
        return modes.max() + 1 >= MAJORITY * len(large)

    def _has_spike(self) -> bool:
        """Whether an atom sits on one value of a feature, which the kernel takes as continuous."""
        atoms = self.sample.obs_clusters
        for feature in self.numeric:
            if self.posterior.family.is_discrete(feature):
                continue
            column = self.sample.values[:, feature]
            seen = ~np.isnan(column) & ~self.outlier_atoms[atoms]
            if not 3 <= len(np.unique(column[seen])) <= seen.sum() / 2:
                continue
            large = np.flatnonzero(np.bincount(atoms[seen]) >= 2 * FEWEST_FAR_ROWS)
            by_atom = (column[seen & (atoms == atom)] for atom in large)
            on_one_value = any(np.mean(y == np.median(y)) > NEARLY_ALL for y in by_atom)
            if on_one_value and not find_step(column[seen]):
                return True
        return False
