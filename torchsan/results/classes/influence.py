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
from torchsan.results.summaries.regressions import CONFIDENCE

FEWEST_CLUSTERS = 10  # groups, to be taken as a sample of groups; fewer are taken as they are
MOST_CELLS = 1 << 24  # rows × parameters
SMALLEST_SAMPLE = 5000
MOST_PARAMETERS = 2000  # with more, the atoms are held still


class Influence:
    """Of n rows: all, or a sample that stands for all.

    There are k classes and M kinds. A row has F = S + M features: its S sufficient statistics, and
    its group's probabilities of the kinds.
    """

    def __init__(self, fit: FitResult, data: GroupedData) -> None:
        assert isinstance(fit.posterior, VariationalPosterior)
        q = fit.posterior.factors
        atoms = fit.posterior.mixtures[0].atom_overlap.argmax(0)
        self.bound = q.bound
        self.sizes = q.sizes  # (M,)
        self.counts = q.counts_by_cluster[:, atoms]  # (M, k)
        self.statistics = q.statistics[atoms]  # (k, S)
        n_parameters = self.statistics.numel() + self.counts.numel()

        n = min(data.n_rows, max(SMALLEST_SAMPLE, MOST_CELLS // n_parameters))
        self.places = np.sort(np.random.default_rng(SUMMARY_SEED).choice(data.n_rows, n, False))
        index = self.places if data.before_units else np.array(data.positions[self.places])
        self.groups = data.groups_of(index)
        self.n_groups = data.n_groups
        weights = data.weighted(index, np.ones(n))
        self.weights = data.n_rows / n * weights
        self.variance_weights = self.weights if are_frequencies(weights) else self.weights * weights

        family = q.bound.family
        rows = data.rows(index)
        self.values = rows.values
        self.log_likelihoods = family.log_predictive(self.statistics, family.encode(rows)).T.numpy()
        rho = fit.posterior.weights.membership[:, :-1].numpy()[self.groups]
        log_priors = rho @ q.log_omega[:, atoms].numpy()
        self.responsibilities = softmax(self.log_likelihoods + log_priors, axis=1)  # (n, k)
        numeric = [family.levels_of(i) is None for i in range(data.n_features)]
        if any(numeric):
            rows = rows._replace(values=np.where(numeric, filled(rows).values, rows.values))
        features = family.features(encode_around_gaps(family, rows)[0]).T.numpy()
        # A regression's statistics are not plain sums, so its atoms are held still too.
        if features.shape[1] != self.statistics.shape[1] or n_parameters > MOST_PARAMETERS:
            features = features[:, :0]
        self.n_statistics = features.shape[1]
        self.features = np.hstack([features, rho])  # (n, F)

    def _by_class(self, columns: np.ndarray) -> np.ndarray:
        """(n, k × Q): each row's part in each class's sum of these columns (n, Q)."""
        return (self.responsibilities[:, :, None] * columns[:, None]).reshape(len(columns), -1)

    def _jacobian(self, columns: np.ndarray) -> np.ndarray:
        """(k × Q, k × F): of those sums, against each class's coefficients of the features."""
        from scipy.linalg import block_diag

        weighted = self.weights[:, None] * columns
        blocks = ((weighted.T * xi) @ self.features for xi in self.responsibilities.T)
        return block_diag(*blocks) - self._by_class(weighted).T @ self._by_class(self.features)

    def _coefficients(self, sums: np.ndarray) -> np.ndarray:
        """(k × F,): CAVI's update of the classes, from their sums of the features."""
        table = torch.from_numpy(sums).view(len(self.statistics), -1)
        natural = table[:, : self.n_statistics]
        if self.n_statistics:
            natural = self.bound.family.expected_natural(natural)
        log_omega = self.bound.obs_law.expected_log(table[:, self.n_statistics :].T)
        return torch.cat([natural, log_omega.T], 1).numpy().ravel()

    @cached_property
    def on_coefficients(self) -> np.ndarray:
        """(n, k × F): what one more unit of each row's weight would do, once CAVI has settled."""
        sums = np.hstack([self.statistics[:, : self.n_statistics], self.counts.T]).ravel()
        steps = 1e-7 * (1 + np.abs(sums))
        moved = np.array([self._coefficients(sums + step) for step in np.diag(steps)])
        update = (moved - self._coefficients(sums)).T / steps  # its Jacobian, by differences
        feedback = np.eye(len(sums)) - self._jacobian(self.features) @ update
        return self._by_class(self.features) @ (update @ np.linalg.pinv(feedback)).T

    def on_sums(self, columns: np.ndarray) -> np.ndarray:
        """(n, k, Q): the same for each class's sum of these columns (n, Q)."""
        total = self._by_class(columns) + self.on_coefficients @ self._jacobian(columns).T
        return total.reshape(len(columns), -1, columns.shape[1])

    def by_group(self, effects: np.ndarray) -> np.ndarray:
        """(J, X): the groups' effects, from their rows' (n, X)."""
        return membership(self.groups, self.n_groups).T @ (self.weights[:, None] * effects)

    def errors(
        self, of_rows: np.ndarray, of_groups: np.ndarray, between: np.ndarray | bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors (X,) and their degrees of freedom, from effects (n, X) and (J, X).

        They are clustered by group if there are enough, or if the estimate is `between` groups.
        """
        n = self.n_groups
        clustered = n >= np.where(between, 2, FEWEST_CLUSTERS)
        variance = self.variance_weights @ np.square(of_rows)
        of_clusters = np.where(clustered, of_groups.var(0) * n**2 / max(n - 1, 1), 0)
        return np.sqrt(np.maximum(variance, of_clusters)), np.where(clustered, n - 1, np.inf)


def critical_value(freedom: float | np.ndarray) -> np.ndarray:
    return stdtrit(np.minimum(freedom, 1e9), (1 + CONFIDENCE) / 2)
