"""The likelihood of some rows with the labels summed out: its maximum, and its curvature there.

The P parameters are held as expected sums, as in the engine: each atom's S statistics, each group
cluster's counts of the L atoms, and the K clusters' sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import logsumexp
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.data.holding.rows import slices
from torchsan.kernels.family import Family
from torchsan.metaclusters.checks import membership
from torchsan.weights.dirichlet import Dirichlet

MOST_CYCLES = 200
LEAST_GAIN = 1e-4  # nats. The maximum is then nearer than a tenth of a standard error
SURE = 1e-5  # a row or a group whose label is less uncertain than this adds no curvature


class Sums(NamedTuple):
    statistics: np.ndarray  # (L, S)
    counts: np.ndarray  # (K, L)
    sizes: np.ndarray  # (K,)

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: np.ndarray) -> "Sums":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Sums(*(x.reshape(part.shape) for x, part in zip(parts, self, strict=True)))


class Expectation(NamedTuple):
    """The labels' posterior under the factors that some sums give."""

    sums: Sums  # the expected ones, which are EM's next
    bound: float  # on the log-evidence, which EM raises
    likelihoods: np.ndarray  # (n, L), each row's up to a factor
    omega: np.ndarray  # (K, L)
    rho: np.ndarray  # (G, K)
    xi: np.ndarray  # (n, L)


class Likelihood:
    def __init__(
        self, family: Family, features: np.ndarray, groups: np.ndarray, rho: np.ndarray | None
    ) -> None:
        """For rows' features (n, S) in G groups (n,), whose `rho` (G, K) may be held still."""
        self.family = family
        self.features = features
        self.groups = groups
        self.held_rho = rho
        self._members = membership(groups).T

    def expect(self, sums: Sums) -> Expectation:
        natural, evidence = self._natural(sums)
        logs = self.features @ natural.statistics.T
        largest = logs.max(1, keepdims=True)
        likelihoods = np.exp(logs - largest)
        omega = np.exp(natural.counts)
        under_clusters = (likelihoods @ omega.T).clip(TINY)
        scores = self._members @ np.log(under_clusters) + natural.sizes
        if self.held_rho is None:
            totals = logsumexp(scores, 1, keepdims=True)
            rho = np.exp(scores - totals)
        else:
            rho = self.held_rho
            totals = scores * rho
        ratios = rho[self.groups] / under_clusters
        xi = likelihoods * (ratios @ omega)
        expected = Sums(xi.T @ self.features, omega * (ratios.T @ likelihoods), rho.sum(0))
        bound = totals.sum() + largest.sum() + evidence - sums.flat() @ natural.flat()
        return Expectation(expected, float(bound), likelihoods, omega, rho, xi)

    def climb(self, sums: Sums) -> tuple[Sums, Expectation]:
        """EM to the maximum, with SQUAREM's extrapolation as in `cavi.accelerate`."""
        at = self.expect(sums)
        for _ in range(MOST_CYCLES):
            first = self.expect(at.sums)
            velocity = at.sums.flat() - sums.flat()
            curvature = first.sums.flat() - at.sums.flat() - velocity
            length = max(np.linalg.norm(velocity) / (np.linalg.norm(curvature) + TINY), 1.0)
            best = first.sums
            while length > 1.1:
                far = sums.like(sums.flat() + 2 * length * velocity + length**2 * curvature)
                if far.counts.min() >= 0 and far.sizes.min() >= 0:
                    with np.errstate(invalid="ignore"):  # impossible statistics give NaN
                        there = self.expect(far)
                    if there.bound >= first.bound:
                        best = there.sums
                        break
                length /= 2
            before = at.bound
            sums = best
            at = self.expect(sums)
            if at.bound - before < LEAST_GAIN:
                break
        return sums, at

    def factor_covariance(self, sums: Sums) -> np.ndarray:
        """(P, P): of the natural parameters under the factors, as their derivative in the sums."""
        statistics = torch.from_numpy(sums.statistics)
        atoms = derivatives(self.family.expected_natural, statistics)
        n_clusters, n_atoms = sums.counts.shape
        omega = derivatives(Dirichlet(n_atoms, 1.0).expected_log, torch.from_numpy(sums.counts))
        sizes = torch.from_numpy(sums.sizes[None])
        return block_diag(
            *atoms, *omega, *derivatives(Dirichlet(n_clusters, 1.0).expected_log, sizes)
        )

    def label_covariance(self, sums: Sums, at: Expectation) -> tuple[np.ndarray, np.ndarray]:
        """The covariance (P, P) that uncertain labels give the sums; each group's sums (G, P)."""
        size = len(sums.flat())
        covariance = np.zeros((size, size))
        of_groups = np.zeros((len(at.rho), size))
        doubtful = (
            at.rho.max(1) < 1 - SURE if self.held_rho is None else np.zeros(len(at.rho), bool)
        )
        for cluster, rho in enumerate(at.rho.T):
            rows = np.flatnonzero(rho[self.groups] > SURE)
            xi = at.likelihoods[rows] * at.omega[cluster]
            xi /= xi.sum(1, keepdims=True).clip(TINY)
            features = np.column_stack([self.features[rows], np.ones(len(rows))])
            places = _places(sums, cluster)
            within = _covariance_of_sums(features, xi, rho[self.groups[rows]])
            covariance[np.ix_(places.ravel(), places.ravel())] += within

            present, groups = np.unique(self.groups[rows], return_inverse=True)
            members = membership(groups, len(present)).T
            given_cluster = np.zeros((len(present), size))
            for atom, column in enumerate(xi.T):
                given_cluster[:, places[atom]] = members @ (column[:, None] * features)
            given_cluster[:, size - len(sums.sizes) + cluster] = 1
            of_groups[present] += rho[present, None] * given_cluster
            some = given_cluster[doubtful[present]]
            covariance += some.T * rho[present[doubtful[present]]] @ some
        return covariance - of_groups[doubtful].T @ of_groups[doubtful], of_groups

    def _natural(self, sums: Sums) -> tuple[Sums, float]:
        """The expected natural parameters, laid out as the sums are, and the sums' evidence."""
        statistics, counts, sizes = map(torch.from_numpy, sums)
        of_atoms, natural = self.family.evidence_and_natural(statistics)
        omega = Dirichlet(counts.shape[1], 1.0)
        pi = Dirichlet(len(sizes), 1.0)
        logs = natural, omega.expected_log(counts), pi.expected_log(sizes)
        evidence = of_atoms.sum() + omega.evidence(counts).sum() + pi.evidence(sizes)
        return Sums(*(x.numpy() for x in logs)), float(evidence)


def derivatives(function: Callable[[Tensor], Tensor], rows: Tensor) -> np.ndarray:
    """(R, X, S), by central differences, of a function (..., R, S) → (..., R, X) of each row."""
    steps = 1e-5 * (1 + rows.abs().amax(1, keepdim=True)).sqrt()
    moves = torch.eye(rows.shape[1], dtype=rows.dtype)[:, None] * steps
    return (
        ((function(rows + moves) - function(rows - moves)) / (2 * steps)).permute(1, 2, 0).numpy()
    )


def _places(sums: Sums, cluster: int) -> np.ndarray:
    """(L, S + 1): among the parameters, each atom's statistics and then its count in a cluster."""
    index = sums.like(np.arange(len(sums.flat())))
    return np.column_stack([index.statistics, index.counts[cluster]])


def _covariance_of_sums(features: np.ndarray, xi: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(L F, L F): of each atom's sum of the features (n, F), when the labels are drawn from ξ."""
    doubtful = xi.max(1) < 1 - SURE
    features = features[doubtful] * np.sqrt(weights[doubtful, None])
    xi = xi[doubtful]
    covariance = block_diag(*(features.T * column @ features for column in xi.T))
    for rows in slices(len(xi), 4096):
        means = (xi[rows, :, None] * features[rows, None]).reshape(-1, len(covariance))
        covariance -= means.T @ means
    return covariance
