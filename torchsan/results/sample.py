"""A bounded sample of the rows, kept with a fit so that it can be drawn without its data."""

from typing import NamedTuple

import numpy as np

from torchsan.data.grouped import GroupedData

SAMPLE_ROWS = 30_000
SAMPLE_FEATURES = 12


class Sample(NamedTuple):
    """Random rows, of the leading features only."""

    values: np.ndarray  # (m, min(d, SAMPLE_FEATURES))
    groups: np.ndarray  # (m,)
    obs_clusters: np.ndarray  # (m,)

    @classmethod
    def of(cls, data: GroupedData, obs_clusters: np.ndarray) -> "Sample":
        rng = np.random.default_rng(0)
        chosen = np.sort(rng.choice(data.n_rows, min(data.n_rows, SAMPLE_ROWS), replace=False))
        index = np.array(data.positions[chosen])
        values = np.array(data.values[index, :SAMPLE_FEATURES])
        return cls(values, data.groups_of(index), np.array(obs_clusters[chosen]))
