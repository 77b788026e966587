"""One partition that summarises a sampler's draws.

It minimises the expected variation of information (Wade and Ghahramani, 2018). That loss tends to
merge overlapping clusters even when every draw has both, so `point_partition` has a fallback.

Items are rows or groups, and clusters are atoms or group clusters. Only contingency tables between
a candidate and each draw are needed, so no n×n matrix is built.
"""

import numpy as np
from scipy import sparse
from scipy.special import xlogy

CANDIDATE_DRAWS = 16  # whose partitions are scored
REFINED_DRAWS = 2  # the best of those, which local search then improves
# A cluster counts as large from this many items, and this share of them. Smaller ones come and go.
LARGE_ITEMS = 5
LARGE_SHARE = 0.02
MIN_DRAW_SHARE = 0.05  # this share of draws must have no more large clusters than are reported
VOTING_ROUNDS = 5


class Draws:
    """D draws of the labels of n items, each numbered from 0."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels
        n_draws, n_items = labels.shape
        self.starts = np.concatenate([[0], (labels.max(1).astype(np.int64) + 1).cumsum()])
        # Item i is in one cluster of each draw; this sparse matrix says which.
        self.member = sparse.csr_array(
            (
                np.ones(labels.size),
                (labels.T + self.starts[:-1]).ravel(),
                np.arange(n_items + 1) * n_draws,
            )
        )

    def tables(self, partition: np.ndarray) -> np.ndarray:
        """All the draws' contingency tables with a partition, stacked, and one empty column."""
        n_items = len(partition)
        shape = (n_items, partition.max() + 2)
        chosen = sparse.csr_array((np.ones(n_items), partition, np.arange(n_items + 1)), shape)
        return (chosen.T @ self.member).toarray().T

    def loss(self, partition: np.ndarray) -> float:
        """n × the expected variation of information, less a term that no partition changes."""
        joint = _x_log_x(self.tables(partition)).sum() / len(self.labels)
        return float(_x_log_x(np.bincount(partition)).sum() - 2 * joint)

    def overlaps(self, partition: np.ndarray) -> list[np.ndarray]:
        """Each draw's table (its clusters, the partition's)."""
        return np.split(self.tables(partition)[:, :-1], self.starts[1:-1])

    def confidence(self, partition: np.ndarray) -> np.ndarray:
        """For each item, the mean share of its drawn cluster that has the item's label."""
        tables = self.tables(partition)
        shares = self.member @ (tables / tables.sum(1, keepdims=True).clip(1))
        return shares[np.arange(len(partition)), partition] / len(self.labels)

    def point_partition(self) -> np.ndarray:
        """`best_partition`, unless nearly every draw has more large clusters than that has."""
        best = self.best_partition()
        min_size = max(LARGE_ITEMS, LARGE_SHARE * self.labels.shape[1])
        large = np.array([np.count_nonzero(np.bincount(draw) >= min_size) for draw in self.labels])
        if np.mean(large <= best.max() + 1) >= MIN_DRAW_SHARE:
            return best
        typical = self.labels[large == np.bincount(large).argmax()][:CANDIDATE_DRAWS]
        return self.voted_partition(min(map(_compact, typical), key=self.loss))

    def voted_partition(self, pivot: np.ndarray) -> np.ndarray:
        """Each item's commonest cluster, once each draw's are matched one to one with the pivot's.

        The result is the next pivot.
        """
        from scipy.optimize import linear_sum_assignment  # slow to import

        for _ in range(VOTING_ROUNDS):
            matches = np.zeros((self.starts[-1], pivot.max() + 1))
            for start, table in zip(self.starts, self.overlaps(pivot), strict=False):
                drawn, matched = linear_sum_assignment(table, maximize=True)
                matches[start + drawn, matched] = table[drawn, matched] > 0
            pivot = _compact((self.member @ matches).argmax(1))
        return pivot

    def best_partition(self) -> np.ndarray:
        """The best of some draws, improved by moving items and merging clusters."""
        picks = np.unique(np.linspace(0, len(self.labels) - 1, CANDIDATE_DRAWS).astype(int))
        candidates = sorted((_compact(self.labels[pick]) for pick in picks), key=self.loss)
        refined = [self._descend(candidate) for candidate in candidates[:REFINED_DRAWS]]
        return min([*refined, np.zeros_like(refined[0])], key=self.loss)

    def _descend(self, partition: np.ndarray) -> np.ndarray:
        while True:
            better = self._move_items(partition)
            if better is None:
                better = self._merge(partition)
            if better is None:
                return partition
            partition = _compact(better)

    def _move_items(self, partition: np.ndarray) -> np.ndarray | None:
        """Move all items whose own move lowers the loss, or else the best half, and so on."""
        tables = self.tables(partition)
        sizes = np.bincount(partition, minlength=tables.shape[1])
        weight = 2 / len(self.labels)
        # (items, clusters): what each item adds to the loss in each cluster, and in its own.
        costs = _increment(sizes) - weight * (self.member @ _increment(tables))
        staying = _increment(sizes - 1) - weight * (self.member @ _increment(tables - 1))
        current = (np.arange(len(partition)), partition)
        costs[current] = staying[current]
        gains = staying[current] - costs.min(1)
        targets = costs.argmin(1)
        movers = np.argsort(-gains)[: np.count_nonzero(gains > 1e-9)]
        before = self.loss(partition)
        while len(movers):
            moved = partition.copy()
            moved[movers] = targets[movers]
            if self.loss(moved) < before - 1e-10:
                return moved
            movers = movers[: len(movers) // 2]
        return None

    def _merge(self, partition: np.ndarray) -> np.ndarray | None:
        tables = self.tables(partition)[:, :-1]
        sizes = np.bincount(partition)
        apart = _x_log_x(sizes) - 2 * _x_log_x(tables).sum(0) / len(self.labels)
        joint = np.array([_x_log_x(tables + column[:, None]).sum(0) for column in tables.T])
        merged = _x_log_x(sizes + sizes[:, None]) - 2 * joint / len(self.labels)
        changes = merged - apart - apart[:, None]
        np.fill_diagonal(changes, 0)
        a, b = np.unravel_index(changes.argmin(), changes.shape)
        return np.where(partition == b, a, partition) if changes[a, b] < -1e-9 else None


def _x_log_x(x: np.ndarray) -> np.ndarray:
    return xlogy(x, np.maximum(x, 1))


def _increment(x: np.ndarray) -> np.ndarray:
    return _x_log_x(x + 1) - _x_log_x(x)


def _compact(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
