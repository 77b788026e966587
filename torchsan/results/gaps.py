"""Rows with gaps (empty cells): counting them without bias, and filling them in.

Counted by their labels, rows with few filled cells would all swell the largest population.
"""

import numpy as np
import torch
from torch import Tensor

from torchsan.batches.correction import Correction
from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import spaced_rows_of
from torchsan.data.holding.transforms import undo
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import Likelihoods, fit_group_weights
from torchsan.inference.posterior.predictive import runs
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.space import coordinates
from torchsan.results.groups import GroupResults
from torchsan.results.result import FitResult

ESTIMATION_ROWS = 1 << 14  # a group's weights are estimated from at most this many rows
STEPS = 30
SETTLED = 1e-5


class ExpectedCounts:
    """Sums each group's rows' probabilities of the atoms, as an observer of `Posterior.score`."""

    def __init__(self, data: GroupedData, n_atoms: int) -> None:
        self.data = data
        self.sums = np.zeros((data.n_groups, n_atoms))

    def record(self, chunk: slice, atoms: Tensor) -> None:
        groups = self.data.chunk_groups(chunk)
        weighted = self.data.weighted(chunk, atoms.numpy()).T
        self.sums[groups[0] : groups[-1] + 1] += membership(groups - groups[0]).T @ weighted

    @classmethod
    def of(cls, posterior: Posterior, data: GroupedData, n_atoms: int) -> np.ndarray:
        """(J, L) of the fitted rows."""
        counts = cls(data, n_atoms)
        posterior.score(data, np.arange(data.n_groups), counts.record)
        return counts.sums


def estimate_shares(
    posterior: Posterior, consensus: Consensus | None, fitted: GroupResults, data: GroupedData
) -> np.ndarray:
    """(J, M): each group's shares of the pieces, by maximum likelihood. NaN if it is all empty.

    The fitted weights would not do: they are its group cluster's, not the group's own.
    """
    family = posterior.family
    statistics = posterior.reported_statistics()
    pooled = fitted.effective_atom_counts.sum(0) / fitted.effective_atom_counts.sum()
    counts = np.zeros((data.n_groups, len(consensus or pooled)))

    def score(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of these rows that have a filled cell (n,), and their likelihoods (n, L)."""
        index = index[~np.isnan(data.rows(index).values).all(1)]
        if not len(index):
            return index, np.zeros((0, len(pooled)))
        logs = family.log_predictive(statistics, family.encode(data.rows(index)))
        return index, logs.softmax(0).T.contiguous().numpy()

    def count(run: tuple[slice, list[slice]]) -> None:
        groups, chunks = run
        numbers = np.arange(groups.start, groups.stop)
        sample = spaced_rows_of(data, numbers, ESTIMATION_ROWS)
        index, likelihoods = score(sample)
        rows = Likelihoods(
            torch.from_numpy(likelihoods),
            torch.from_numpy(data.groups_of(index) - groups.start),
            None if data.weights is None else torch.tensor(data.weights[index]),
        )
        prior = torch.from_numpy(pooled)  # it counts as one row
        weights = fit_group_weights(len(numbers), prior, lambda: [rows], STEPS, SETTLED).numpy()
        for chunk in chunks:
            if len(chunks) > 1 or len(sample) < chunk.stop - chunk.start:  # not yet all scored
                index, likelihoods = score(np.arange(chunk.start, chunk.stop))
            if not len(index):
                continue
            row_groups = data.groups_of(index) - groups.start
            probabilities = _normalised(likelihoods * weights[row_groups])
            if consensus is not None:
                probabilities = _as_pieces(posterior, consensus, data, index, probabilities)
            weighted = data.weighted(index, probabilities.T).T
            counts[groups] += membership(row_groups, len(numbers)).T @ weighted

    for _ in parallel_map(count, runs(data, ESTIMATION_ROWS)):
        pass  # each run writes to its own groups
    with np.errstate(invalid="ignore"):
        return _normalised(counts)


def _as_pieces(
    posterior: Posterior,
    consensus: Consensus,
    data: GroupedData,
    index: np.ndarray,
    atoms: np.ndarray,
) -> np.ndarray:
    """(n, M) from rows' probabilities of the atoms (n, L). A drawn atom fills in a row's gaps."""
    uniforms = np.random.default_rng([SUMMARY_SEED, index[0]]).random((len(atoms), 1))
    drawn = (atoms.cumsum(1)[:, :-1] < uniforms).sum(1)
    values = posterior.family.comparable(data.rows(index))
    return np.eye(len(consensus))[consensus.label(coordinates(posterior, values, drawn))]


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(1, keepdims=True)


class Imputer:
    """Each gap gets its mean over the row's likely atoms, or the likeliest level."""

    def __init__(self, fit: FitResult, data: GroupedData, correction: Correction | None) -> None:
        self.fit = fit
        self.data = data
        self.correction = correction
        self.statistics = fit.posterior.reported_statistics()
        self.guesses = data.allocate(np.float64, data.values.shape)

    def record(self, chunk: slice, atoms: Tensor) -> None:
        """For a run of sorted rows, with their probabilities (L*, n) of the reported atoms."""
        rows = self.data.rows(chunk)
        if np.isnan(rows.values).any():
            family = self.fit.posterior.family
            self.guesses[chunk] = family.impute(self.statistics, rows, atoms).numpy()

    def in_input_order(self) -> np.ndarray:
        """(N, d), in the units that the rows were read in."""
        data = self.data.original_rows
        result = data.allocate(np.float64, data.values.shape)
        for chunk in data.chunks():
            index = data.positions[chunk]
            values = data.rows(index).values
            if np.isnan(values).any():
                values = np.where(np.isnan(values), self.guesses[index], values)
            if self.correction is not None and data.batches is not None:
                values += self.correction.offsets[data.batches.codes[index]]
            for feature, transform in enumerate(self.fit.preprocessing.transforms):
                result[chunk, feature] = undo(transform, values[:, feature])
        return result
