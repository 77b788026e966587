"""Tables of counts, from the rows' labels."""

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.holding.rows import slices

BLOCK_ROWS = 1 << 20


def cross_table(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None
) -> np.ndarray:
    """How many members have each pair of labels (n,), or their total weight."""
    counts = np.zeros(shape, np.int64 if weights is None else np.float64)
    for part in slices(len(second), BLOCK_ROWS):
        cells = first[part] * np.int64(shape[1]) + second[part]
        np.add.at(counts.reshape(-1), cells, 1 if weights is None else weights[part])
    return counts


def in_whole_rows(expected: np.ndarray) -> np.ndarray:
    """Counts (J, L), each rounded up or down without bias. Every group keeps its total."""
    offsets = np.random.default_rng(SUMMARY_SEED).uniform(0.001, 0.999, (len(expected), 1))
    return np.diff(np.floor(expected.cumsum(1) + offsets).astype(np.int64), prepend=0)
