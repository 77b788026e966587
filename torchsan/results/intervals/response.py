"""A fit's atoms and weights at the likelihood's maximum, and the variance of anything they give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lu_factor, lu_solve
from scipy.special import ndtri, stdtrit

from torchsan.kernels.categorical import CategoricalFamily
from torchsan.kernels.family import Family, encode_around_gaps
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.regression import LinearFamily
from torchsan.metaclusters import checks, populations
from torchsan.metaclusters.geometry import typical_rows
from torchsan.results.intervals.likelihood import Expectation, Likelihood, Sums
from torchsan.results.result import FitResult, cached_across_cuts

MOST_PARAMETERS = 4000  # their covariance is held whole, and inverted
SCATTER_SCORE = 2.0  # standard errors, by which the groups must differ more than by chance


class Variance(NamedTuple):
    """Of X estimates, each field (X,)."""

    model: np.ndarray  # if the groups of a cluster differ only by chance
    groups: np.ndarray  # by the sandwich over groups; 0 unless they scatter
    freedom: np.ndarray  # of the second

    def widened(self, level: float) -> np.ndarray:
        """The variance whose normal interval is the wider of the two. NaN if there is none."""
        tail = (1 + level) / 2
        by_groups = self.groups * np.square(stdtrit(self.freedom, tail) / ndtri(tail))
        return np.where(self.model >= 0, np.maximum(self.model, by_groups), np.nan)


@dataclass(frozen=True, eq=False)
class Response:
    """It rests on the fit's sample, which is all the rows unless they are many."""

    likelihood: Likelihood
    sums: Sums
    at: Expectation
    rows: np.ndarray  # (n,): which of the sample's are used
    clusters: np.ndarray  # (J,): the fit's group clusters, or else its kinds
    scatter: checks.Excess  # of all the groups about their clusters

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def is_whole(self) -> bool:
        """Whether the sample is all the rows. If not, the groups stay in the fit's clusters."""
        return self.likelihood.held_rho is None

    @cached_property
    def _covariances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        of_labels, of_groups = self.likelihood.label_covariance(self.sums, self.at)
        feedback = self.likelihood.factor_covariance(self.sums) @ of_labels
        return of_labels, of_groups, np.eye(len(feedback)) - feedback

    @cached_property
    def _solver(self) -> tuple[np.ndarray, np.ndarray]:
        return lu_factor(self._covariances[2], check_finite=False)

    def _added(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What uncertain labels add to each variance (X,), and the responses (P, X)."""
        responses = lu_solve(self._solver, gradients.T, check_finite=False)
        return np.einsum("px,px->x", self._covariances[0] @ gradients.T, responses), responses

    def variance(
        self, gradients: np.ndarray, of_factors: np.ndarray, clusters: np.ndarray | None = None
    ) -> Variance:
        """From the estimates' gradients (X, P) in the sums, and their variances under the factors.

        `clusters` (X,) says which group cluster each belongs to, if it belongs to one.
        """
        added, responses = self._added(gradients)
        # Less than nothing is added only where the likelihood has no maximum.
        model = np.where(added >= -of_factors / 2, of_factors + added.clip(0), np.nan)
        sizes = self.sums.sizes
        freedom = np.full(len(model), sizes.sum() - len(sizes))
        if clusters is not None:
            freedom = sizes[clusters] - 1
        by_groups = np.zeros(len(model))
        if self.scatter.score > SCATTER_SCORE and self.is_whole:
            others = (self.at.rho @ sizes - 1).clip(1)  # each group has pulled its cluster closer
            by_groups = (1 + 1 / others) @ np.square(self._covariances[1] @ responses)
        elif self.scatter.score > SCATTER_SCORE:  # a sample has too few rows of each group
            by_groups = model * (1 + self.scatter.size)
        return Variance(model, by_groups, freedom.clip(1))

    def variance_from_atoms(self, gradients: np.ndarray) -> np.ndarray:
        """(X,): what the atoms' uncertainty adds to that of functions of the weights."""
        of_labels, _, matrix = self._covariances
        weights = slice(self.sums.statistics.size, None)
        own = gradients[:, weights].T
        held = np.linalg.solve(matrix[weights, weights], own)
        with_atoms_held = np.einsum("px,px->x", of_labels[weights, weights] @ own, held)
        return (self._added(gradients)[0] - with_atoms_held).clip(0)


def obstacle(fit: FitResult) -> str | None:
    """Why the atoms and weights of this fit can have no honest intervals, if they cannot."""
    if not fit.has_rows:
        return "an export holds no rows to measure them on"
    diagnosis = fit.diagnosis
    family = fit.posterior.family
    if fit.posterior.has_own_likelihood or not diagnosis.reads_sample:
        return "they are worked out for the kernel's own likelihood, on the features alone"
    if isinstance(family, LinearFamily):
        return "they are not worked out for kernel=rounded or regression"
    if diagnosis.run_length > 1:
        return "consecutive rows are not independent"
    if diagnosis.shifted or (diagnosis.full and not diagnosis.atoms_are_populations):
        return "the atoms only tile the density, and another set would fit as well"
    n_clusters = _clusters_of(fit).max() + 1
    if (
        fit.n_obs_clusters * (fit.posterior.mixtures[0].statistics.shape[1] + n_clusters)
        > MOST_PARAMETERS
    ):
        return f"the fit has over {MOST_PARAMETERS:,} parameters"
    if 2 * _usable_rows(fit).mean() < 1:
        return "most rows have empty cells"
    return None


def tiles(fit: FitResult) -> np.ndarray:
    """(L,): whether an atom is one of several that neither a dip nor the groups tell apart."""
    diagnosis = fit.diagnosis
    labels = populations.automatic(diagnosis.atom_tree).labels
    return (np.bincount(labels, ~diagnosis.outlier_atoms)[labels] > 1) | diagnosis.outlier_atoms


@cached_across_cuts
def response_of(fit: FitResult) -> Response:
    """For a fit that has no `obstacle`."""
    family = _with_flat_prior(fit.posterior.family)
    values, groups, _ = fit.sample
    rows = np.flatnonzero(_usable_rows(fit))
    encoded, _ = encode_around_gaps(family, typical_rows(family, values[rows]))
    features = family.features(encoded).T.numpy()
    present, groups = np.unique(groups[rows], return_inverse=True)
    clusters = _clusters_of(fit)
    members = checks.membership(clusters)
    share = len(values) / fit.groups.totals.sum()
    is_whole = len(values) >= round(fit.groups.totals.sum())
    rho = members[present].toarray()
    likelihood = Likelihood(family, features, groups, None if is_whole else rho)

    # Every cluster starts with some of every atom, since a weight of 0 would stay there.
    counts = share * (members.T @ fit.groups.effective_atom_counts)
    counts = 0.9 * counts + 0.1 * counts.sum(1, keepdims=True) / counts.shape[1]
    statistics = share * fit.posterior.reported_statistics().numpy()
    sums, at = likelihood.climb(Sums(statistics, counts, rho.sum(0)))
    scatter = checks.scatter_within_clusters(fit.groups.effective_atom_counts, clusters)
    return Response(likelihood, sums, at, rows, clusters, scatter)


def _usable_rows(fit: FitResult) -> np.ndarray:
    """(m,): of the sample. Only a category's empty cell simply adds nothing to the sums."""
    empty = np.isnan(fit.sample.values)
    return ~(empty.all(1) if isinstance(fit.posterior.family, CategoricalFamily) else empty.any(1))


def _clusters_of(fit: FitResult) -> np.ndarray:
    """(J,): the group clusters, or else the kinds."""
    clusters = fit.groups.clusters
    return fit.builder.kinds.cut("auto").labels if clusters is None else np.asarray(clusters)


def _with_flat_prior(family: Family) -> Family:
    """A sparser prior would hold a rare level's probability at 0."""
    if isinstance(family, MixedFamily):
        return family.with_families([_with_flat_prior(part.family) for part in family.parts])
    if isinstance(family, CategoricalFamily):
        return replace(family, concentration=torch.ones_like(family.concentration))
    return family
