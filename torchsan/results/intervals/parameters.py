"""Intervals for the atoms' parameters, the weights, and the populations' means."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.floors import TINY
from torchsan.results.intervals import bounds
from torchsan.results.intervals.bounds import Interval
from torchsan.results.intervals.likelihood import derivatives
from torchsan.results.intervals.response import Response

FACTOR_DRAWS = 2000  # give a standard error to within 2%
DRAWN_CELLS = 1 << 22  # at a time
WITHOUT_PRIOR = 1e6  # statistics this many times over leave the maximum-likelihood estimate


class AtomColumns:
    """The C columns that the kernel describes its L atoms by."""

    def __init__(self, response: Response, feature_names: Sequence[str]) -> None:
        self.response = response
        self._feature_names = feature_names
        self._statistics = torch.from_numpy(response.sums.statistics)
        family = response.family
        self.names = list(family.describe(family.point_estimate(self._statistics), feature_names))
        self.estimates = self._at(self._statistics).numpy()  # (L, C)
        self.slopes = derivatives(self._at, self._statistics)  # (L, C, S)

    def _described(self, atoms: dict[str, Tensor]) -> Tensor:
        return torch.stack(
            [*self.response.family.describe(atoms, self._feature_names).values()], -1
        )

    def _at(self, statistics: Tensor) -> Tensor:
        return self._described(self.response.family.point_estimate(statistics))

    @cached_property
    def factor_variances(self) -> np.ndarray:
        """(L, C): if every row's label were known."""
        at_once = int(np.clip(DRAWN_CELLS // self._statistics.numel(), 1, FACTOR_DRAWS))
        statistics = self._statistics.expand(at_once, -1, -1)
        with seeded(SUMMARY_SEED):
            draws = [
                self._described(self.response.family.draw(statistics))
                for _ in range(0, FACTOR_DRAWS, at_once)
            ]
        return torch.cat(draws).var(0).numpy()

    def intervals(self, level: float) -> list[Interval]:
        """For each column, of shape (L,)."""
        gradients = _padded(block_diag(*self.slopes), self.response, before=0)
        variances = self.response.variance(gradients, self.factor_variances.ravel()).widened(level)
        variances = variances.reshape(self.estimates.shape)
        of_counts = self._at(WITHOUT_PRIOR * self._statistics).numpy()
        return [
            self._interval(name, self.estimates[:, i], of_counts[:, i], variances[:, i], level)
            for i, name in enumerate(self.names)
        ]

    def mixed(self, members: np.ndarray, name: str, level: float) -> Interval:
        """(M,): a column's mean over sets of the atoms (M, L), which count by their sizes."""
        column = self.names.index(name)
        values = self.estimates[:, column]
        sums = self.response.sums
        sizes = members * sums.counts.sum(0)
        totals = sizes.sum(1, keepdims=True).clip(TINY)
        weights = sizes / totals
        means = weights @ values
        by_size = members * (values - means[:, None]) / totals
        by_statistics = weights[:, :, None] * self.slopes[:, column]
        gradients = np.hstack(
            [by_statistics.reshape(len(members), -1), np.tile(by_size, len(sums.counts))]
        )
        of_factors = weights**2 @ self.factor_variances[:, column] + (by_size**2 * sizes).sum(1)
        variance = self.response.variance(_padded(gradients, self.response, 0), of_factors)
        of_counts = weights @ self._at(WITHOUT_PRIOR * self._statistics).numpy()[:, column]
        return self._interval(name, means, of_counts, variance.widened(level), level)

    def _interval(
        self, name: str, estimate: np.ndarray, raw: np.ndarray, variance: np.ndarray, level: float
    ) -> Interval:
        """`raw` is the estimate without the prior."""
        statistic, _, feature = name.partition("_")
        if statistic == "share":
            return bounds.bounded(estimate, raw, variance, (0, 1), level)
        if statistic == "corr":
            return bounds.correlation(estimate, variance, level)
        if statistic == "sd":
            return bounds.positive(estimate, variance, level)
        family = self.response.family
        names = self._feature_names
        if statistic != "mean" or feature not in names:  # a kernel's own column
            return bounds.normal(estimate, variance, level)
        if (levels := family.levels_of(names.index(feature))) is not None:
            return bounds.bounded(estimate, raw, variance, (levels.min(), levels.max()), level)
        is_count = family.is_discrete(names.index(feature))
        return (bounds.positive if is_count else bounds.normal)(estimate, variance, level)


def weight_gradients(response: Response, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's weights (K, M) on sets of atoms (M, L), and their gradients (K M, P)."""
    counts = response.sums.counts + 1  # the flat prior
    totals = counts.sum(1, keepdims=True)
    weights = counts @ members.T / totals
    slopes = (members - weights[:, :, None]) / totals[:, None]
    return weights, _padded(block_diag(*slopes), response, response.sums.statistics.size)


def weight_intervals(response: Response, level: float) -> Interval:
    """(K, L)."""
    counts = response.sums.counts
    n_clusters, n_atoms = counts.shape
    weights, gradients = weight_gradients(response, np.eye(n_atoms))
    totals = counts.sum(1, keepdims=True).clip(TINY)
    of_factors = weights * (1 - weights) / (totals + n_atoms + 1)
    clusters = np.arange(n_clusters).repeat(n_atoms)
    variance = response.variance(gradients, of_factors.ravel(), clusters).widened(level)
    design_effect = (variance.reshape(weights.shape) / of_factors.clip(TINY)).clip(1)
    return bounds.binomial(counts / totals, totals / design_effect, level)


def _padded(gradients: np.ndarray, response: Response, before: int) -> np.ndarray:
    """(X, P), from those in some consecutive parameters that have so many `before` them."""
    after = len(response.sums.flat()) - before - gradients.shape[1]
    return np.pad(gradients, ((0, 0), (before, after)))
