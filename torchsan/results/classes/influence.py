"""How much each row moves the estimates, which gives intervals by the sandwich formula.

The variational factors would give intervals that are far too narrow, since they take each row's
probabilities as known. Here a row moves the statistics, those move all rows' probabilities, and so
on to a new fixed point. Only the groups' kinds are held still.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.special import softmax, stdtrit

from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import are_frequencies
from torchsan.inference.engine.starts import filled
from torchsan.inference.posterior.variational import VariationalPosterior
from torchsan.kernels.family import encode_around_gaps
from torchsan.metaclusters.checks import membership
from torchsan.results.result import FitResult

CONFIDENCE = 0.95
FEWEST_GROUPS = 10  # to be taken as a sample of groups; fewer are taken as they are
MOST_CELLS, FEWEST_ROWS, MOST_PARAMETERS = 1 << 24, 5000, 2000


class Influence:
    """Of n rows: all, or a sample for all. It has k classes, M kinds and F = S + M features."""

    def __init__(self, fit: FitResult, data: GroupedData) -> None:
        assert isinstance(fit.posterior, VariationalPosterior)
        q, atoms = fit.posterior.factors, fit.posterior.mixtures[0].atom_overlap.argmax(0)
        self.bound, self.sizes = q.bound, q.sizes
        self.statistics, self.counts = q.statistics[atoms], q.counts_by_cluster[:, atoms]
        n_cells = self.statistics.numel() + self.counts.numel()
        size = min(data.n_rows, max(FEWEST_ROWS, MOST_CELLS // n_cells))
        self.places = np.sort(np.random.default_rng(SUMMARY_SEED).choice(data.n_rows, size, False))
        index = self.places if data.source else np.array(data.positions[self.places])
        self.groups, self.n_groups = data.groups_of(index), data.n_groups
        own, scale = data.weighted(index, np.ones(size)), data.n_rows / size
        self.weights, self.squares = scale * own, scale * own ** (1 if are_frequencies(own) else 2)

        family, rows = q.bound.family, data.rows(index)
        self.values = rows.values
        self.log_likelihoods = family.log_predictive(self.statistics, family.encode(rows)).T.numpy()
        rho = fit.posterior.weights.membership[:, :-1].numpy()[self.groups]
        priors = rho @ q.log_omega[:, atoms].numpy()
        self.chances = softmax(self.log_likelihoods + priors, axis=1)  # (n, k)
        numeric = [family.levels_of(i) is None for i in range(data.n_features)]
        if any(numeric):
            rows = rows._replace(values=np.where(numeric, filled(rows).values, rows.values))
        features = family.features(encode_around_gaps(family, rows)[0]).T.numpy()
        # A regression's statistics are not plain sums. Its atoms are held still, as very wide are.
        moves = features.shape[1] == self.statistics.shape[1] and n_cells <= MOST_PARAMETERS
        self.own_features = features if moves else features[:, :0]  # (n, S)
        self.features = np.hstack([self.own_features, rho])  # (n, F)

    def _by_class(self, columns: np.ndarray) -> np.ndarray:
        """(n, k × Q): each row's part in each class's sum of these columns (n, Q)."""
        return (self.chances[:, :, None] * columns[:, None]).reshape(len(columns), -1)

    def _slopes(self, columns: np.ndarray) -> np.ndarray:
        """(k × Q, k × F): of those sums, against each class's coefficients of the features."""
        from scipy.linalg import block_diag

        weighted = self.weights[:, None] * columns
        own = ((weighted.T * chances) @ self.features for chances in self.chances.T)
        return block_diag(*own) - self._by_class(weighted).T @ self._by_class(self.features)

    def _coefficients(self, sums: np.ndarray) -> np.ndarray:
        """(k × F,): CAVI's update of the classes, from their sums of the features."""
        table, width = (
            torch.from_numpy(sums).view(len(self.statistics), -1),
            self.own_features.shape[1],
        )
        own = self.bound.family.expected_natural(table[:, :width]) if width else table[:, :0]
        log_omega = self.bound.obs_law.expected_log(table[:, width:].T)
        return torch.cat([own, log_omega.T], 1).numpy().ravel()

    @cached_property
    def on_coefficients(self) -> np.ndarray:
        """(n, k × F): what one more unit of each row's weight would do, once CAVI has settled."""
        sums = np.hstack([self.statistics[:, : self.own_features.shape[1]], self.counts.T]).ravel()
        steps, here = 1e-7 * (1 + np.abs(sums)), self._coefficients(sums)
        update = np.array([self._coefficients(sums + x) - here for x in np.diag(steps)]).T / steps
        feedback = np.eye(len(sums)) - self._slopes(self.features) @ update
        return self._by_class(self.features) @ (update @ np.linalg.pinv(feedback)).T

    def on_sums(self, columns: np.ndarray) -> np.ndarray:
        """(n, k, Q): the same for each class's sum of these columns (n, Q)."""
        total = self._by_class(columns) + self.on_coefficients @ self._slopes(columns).T
        return total.reshape(len(columns), -1, columns.shape[1])

    def by_group(self, effects: np.ndarray) -> np.ndarray:
        """(J, X): the groups' effects, from their rows' (n, X)."""
        return membership(self.groups, self.n_groups).T @ (self.weights[:, None] * effects)

    def errors(
        self, of_rows: np.ndarray, of_groups: np.ndarray, between: np.ndarray | bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors (X,) and their degrees of freedom, from effects (n, X) and (J, X).

        The groups are the units if there are enough, or if it is `between` groups.
        """
        variance = self.squares @ np.square(of_rows)
        by_groups = self.n_groups >= np.where(between, 2, FEWEST_GROUPS)
        clustered = by_groups * of_groups.var(0) * self.n_groups**2 / max(self.n_groups - 1, 1)
        return np.sqrt(np.maximum(variance, clustered)), np.where(
            by_groups, self.n_groups - 1, np.inf
        )


def critical_value(freedom: float | np.ndarray) -> np.ndarray:
    return stdtrit(np.minimum(freedom, 1e9), (1 + CONFIDENCE) / 2)
