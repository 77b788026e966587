"""Tests that follow a study's design: one row for each group, in blocks and with covariates.

Both are F tests in a weighted linear model. A share is modelled on the logit scale, with a variance
that is its sampling variance plus one between groups, and is tested by its score. Where the values
are sparse or the design lopsided, the residuals are also permuted, and the larger p is taken.

Blocks are absorbed by centring, so thousands of pairs cost no more than a few. A report makes
thousands of these tests, which is too many for statsmodels; the test suite checks them against it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, fdtri, logit

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.metaclusters.checks import membership
from torchsan.results.summaries.shuffling import TIED, n_shuffles

CONFIDENCE = 0.95
MOST_STEPS = 40
TOLERANCE = 1e-4
LARGEST_LOGIT = 20
SPARSE_TIES = 0.2  # with more of the values at their lowest or highest, they are sparse
LOPSIDED = 3  # times the mean leverage, as in a class with under a quarter of the groups
WORTH_PERMUTING = 0.2  # a p-value
# A median of this many rows is about as uncertain as groups are different.
HALF_WEIGHT_ROWS = 25


class Units(NamedTuple):
    """n groups: the columns that are tested (n, q), those allowed for (n, p), and blocks (n,)."""

    tested: np.ndarray
    adjusted: np.ndarray
    blocks: np.ndarray

    def take(self, kept: np.ndarray) -> "Units":
        blocks = np.unique(self.blocks[kept], return_inverse=True)[1]
        return Units(self.tested[kept], self.adjusted[kept], blocks)

    def null(self) -> "Units":
        """The design without the columns that are tested."""
        return self._replace(tested=self.tested[:, :0])

    def centred(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Columns (n, k) less their blocks' weighted means, times the root of the weights."""
        members = membership(self.blocks).T
        means = members @ (values * weights[:, None]) / (members @ weights)[:, None]
        return (values - means[self.blocks]) * np.sqrt(weights)[:, None]

    def residuals(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
        """As `centred`, and less what the covariates explain. Also the covariates' rank."""
        centred = self.centred(np.column_stack([values, self.adjusted]), weights)
        columns, covariates = np.hsplit(centred, [values.shape[1]])
        nuisance = basis(covariates, np.abs(self.adjusted).max(initial=0) * np.sqrt(weights.max()))
        return columns - nuisance @ (nuisance.T @ columns), nuisance.shape[1]


class Outcome(NamedTuple):
    p: float
    explained: float  # the share of the variance that was left for the tested columns to explain
    coefficients: np.ndarray  # (q,)
    covariance: np.ndarray  # (q, q)
    freedom: tuple[int, int]

    def contrast(self, weights: np.ndarray) -> tuple[float, float, float]:
        """An estimate and its interval. Scheffé's holds even for a contrast that the data chose."""
        estimate = float(weights @ self.coefficients)
        variance = weights @ self.covariance @ weights
        half = np.sqrt(max(variance, 0) * self.freedom[0] * fdtri(*self.freedom, CONFIDENCE))
        # In a sparse or lopsided design, p is by permutation and knows better than this interval.
        if self.p > 1 - CONFIDENCE:
            return estimate, float(min(estimate - half, 0)), float(max(estimate + half, 0))
        return estimate, float(estimate - half), float(estimate + half)


class _Regression(NamedTuple):
    """Weighted least squares. All is on the scale where each group's variance is the same."""

    before: np.ndarray  # (n,): the residuals without the tested columns
    after: np.ndarray  # (n,): with them
    directions: np.ndarray  # (n, rank): orthonormal, what the tested columns add
    solver: np.ndarray  # (q, n): gives their coefficients
    freedom: int

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, units: Units) -> "_Regression":
        residuals, n_adjusted = units.residuals(np.column_stack([values, units.tested]), weights)
        before = residuals[:, 0]
        tested = residuals[:, 1:]
        directions = basis(tested, np.abs(units.tested).max(initial=0) * np.sqrt(weights.max()))
        freedom = len(values) - units.blocks.max() - 1 - n_adjusted - directions.shape[1]
        after = before - directions @ (before @ directions)
        solver = np.linalg.pinv(directions.T @ tested) @ directions.T
        return cls(before, after, directions, solver, int(freedom))

    def outcome(self, units: Units, sparse: bool, least_variance: float = 0.0) -> Outcome | None:
        """None if the design leaves nothing to test, or nothing to test it against."""
        rank = self.directions.shape[1]
        if rank == 0 or self.freedom < 1:
            return None
        total = self.before @ self.before
        explained = np.square(self.before @ self.directions).sum()
        variance = max(self.after @ self.after / self.freedom, least_variance, 1e-12 * total)
        p = float(fdtrc(rank, self.freedom, explained / rank / variance)) if total > 1e-20 else 1.0
        leverage = np.square(self.directions).sum(1)
        if p < WORTH_PERMUTING and (sparse or leverage.max() > LOPSIDED * leverage.mean()):
            p = max(p, self._permuted(units.blocks, explained))
        share = explained / max(total, TINY)
        return Outcome(max(p, TINY), share, *self.estimates(variance), (rank, self.freedom))

    def estimates(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (q,), and their covariance (q, q) under this residual variance."""
        return self.solver @ self.before, variance * self.solver @ self.solver.T

    def _permuted(self, blocks: np.ndarray, explained: float) -> float:
        """p by shuffling the residuals within blocks (Freedman and Lane, 1983); 0 if too small."""
        n = len(blocks)
        order = blocks.argsort(kind="stable")
        count = n_shuffles(n)
        keys = blocks[order] + np.random.default_rng(SUMMARY_SEED).random((count, n))
        shuffled = self.before[order][keys.argsort(1)] @ self.directions[order]
        # The covariates took their part of the residuals' variance, which a shuffle spreads out.
        inflation = (n - blocks.max() - 1) / (self.freedom + self.directions.shape[1])
        extreme = int((np.square(shuffled).sum(1) * inflation >= explained * TIED).sum())
        return (extreme + 1) / (count + 1) if extreme else 0.0


def basis(columns: np.ndarray, scale: float) -> np.ndarray:
    """Orthonormal (n, rank). What is tiny beside the columns' `scale` is a rounding error."""
    # A covariate that is constant within blocks is zero once centred. Dropping it speeds the SVD.
    columns = columns[:, np.abs(columns).max(0, initial=0) > 1e-12 * scale]
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, lengths > 1e-8 * scale]


def _is_sparse(values: np.ndarray) -> bool:
    tied = max(np.sum(values == values.min()), np.sum(values == values.max()))
    return bool(tied > max(1, SPARSE_TIES * len(values)))


def of_medians(medians: np.ndarray, sizes: np.ndarray, units: Units) -> Outcome | None:
    """For each group's median (n,) of so many rows (n,). The coefficients are differences."""
    fitted = _Regression.of(medians, sizes / (sizes + HALF_WEIGHT_ROWS), units)
    return fitted.outcome(units, _is_sparse(medians))


def of_counts(counts: np.ndarray, sizes: np.ndarray, units: Units) -> Outcome | None:
    """For each group's count (n,) among its rows (n,). The coefficients are log odds ratios."""
    inside = np.bincount(units.blocks, counts)
    outside = np.bincount(units.blocks, sizes - counts)
    # A block that has none of the population, or nothing else, says nothing.
    kept = ((inside > 0) & (outside > 0))[units.blocks]
    if not kept.any():
        return None
    counts = counts[kept]
    sizes = sizes[kept]
    units = units.take(kept)
    null = logistic(counts, sizes, units.null())
    score_test = _Regression.of(null.residuals, null.weights, units)
    outcome = score_test.outcome(units, _is_sparse(counts / sizes), null.sampling_share)
    if outcome is None:
        return None
    # Half a row at the pooled share keeps the estimate finite where one class has none.
    pooled = counts.sum() / sizes.sum()
    extra = 0.5 / min(pooled, 1 - pooled)
    full = logistic(counts + extra * pooled, sizes + extra, units, sizes)
    fitted = _Regression.of(full.logits + full.residuals, full.weights, units)
    variance = max(fitted.after @ fitted.after / fitted.freedom, full.sampling_share)
    coefficients, covariance = fitted.estimates(variance)
    return outcome._replace(coefficients=coefficients, covariance=covariance)


class Logistic(NamedTuple):
    logits: np.ndarray  # (n,), as fitted
    residuals: np.ndarray  # (n,): the working residuals
    weights: np.ndarray  # (n,): of those
    sampling_share: float  # of their variance


def logistic(
    counts: np.ndarray, sizes: np.ndarray, units: Units, rows: np.ndarray | None = None
) -> Logistic:
    """Quasi-likelihood by reweighted least squares, with the variance between groups by moments.

    `rows` (n,) sets the sampling variance, in place of `sizes`.
    """
    logits = np.full(len(counts), logit(counts.sum() / sizes.sum()))
    between = 0.0
    for _ in range(MOST_STEPS):
        shares = expit(logits)
        variances = shares * (1 - shares)
        residuals = (counts / sizes - shares) / variances
        sampling = 1 / ((sizes if rows is None else rows) * variances)
        weights = 1 / (sampling + between)
        fitted = _Regression.of(logits + residuals, weights, units)
        step = residuals - fitted.after / np.sqrt(weights)
        logits = (logits + step.clip(-1.5, 1.5)).clip(-LARGEST_LOGIT, LARGEST_LOGIT)
        # Newton's step toward a Pearson χ² that equals its degrees of freedom.
        squares = fitted.after**2
        before = between
        ratio = squares.sum() / max(fitted.freedom, 1)
        between = max(between + (ratio - 1) * squares.sum() / max(squares @ weights, TINY), 0)
        if max(np.abs(step).max(), abs(between - before) / (between + 1e-9)) < TOLERANCE:
            break
    return Logistic(logits, residuals, weights, float(np.mean(sampling * weights)))
