"""The sample of rows from which a fit is cut and drawn."""

from typing import NamedTuple

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import rows_at
from torchsan.inference.posterior.labels import in_input_order
from torchsan.kernels.family import Family

SAMPLE_ROWS = 40_000
SAMPLE_CELLS = 1 << 20


class RowSample(NamedTuple):
    values: np.ndarray  # (m, d)
    groups: np.ndarray  # (m,)
    obs_clusters: np.ndarray  # (m,)

    @classmethod
    def of(cls, data: GroupedData, family: Family, obs_clusters: np.ndarray) -> "RowSample":
        data = data.original_rows
        weights = None if data.weights is None else in_input_order(data, data.weights)
        chosen = cls.places(data.n_rows, sample_size(data), weights)
        index = np.array(data.positions[chosen])
        values = family.comparable(data.rows(index))
        return cls(values, data.groups_of(index), np.array(obs_clusters[chosen]))

    def take(self, rows: np.ndarray) -> "RowSample":
        return RowSample(*(field[rows] for field in self))

    @staticmethod
    def places(n_rows: int, size: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Which of the input's rows a sample holds. Saved fits rely on this never changing.

        Weighted rows are drawn by their weights, so that the sample needs none.
        """
        total = n_rows if weights is None else round(float(weights.sum()))
        chosen = np.random.default_rng(SUMMARY_SEED).choice(total, min(size, total), replace=False)
        return rows_at(np.sort(chosen), weights)


def sample_size(data: GroupedData) -> int:
    return min(SAMPLE_ROWS, max(100, SAMPLE_CELLS // data.n_features))
