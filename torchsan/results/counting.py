"""Reordering and counting the rows' labels."""

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import slices

BLOCK_ROWS = 1 << 18


def in_sorted_order(data: GroupedData, labels: np.ndarray) -> np.ndarray:
    """Atoms or pieces (N,), moved from the order of the input to that in which the data is held."""
    if data.unsorted is not None:
        return labels
    result = data.allocate(np.int16)
    for chunk in data.chunks():
        result[data.positions[chunk]] = labels[chunk]
    return result


def cross_table(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None
) -> np.ndarray:
    """How many members have each pair of labels (n,), or their total weight."""
    counts = np.zeros(shape, np.int64 if weights is None else np.float64)
    parts = list(slices(len(second), BLOCK_ROWS))
    in_table = ordered_map(lambda part: first[part] * np.int64(shape[1]) + second[part], parts)
    for part, cells in zip(parts, in_table, strict=True):
        np.add.at(counts.reshape(-1), cells, 1 if weights is None else weights[part])
    return counts


def row_shares(counts: np.ndarray) -> np.ndarray:
    """Each row divided by its total. A row of zeros stays so."""
    return counts / counts.sum(-1, keepdims=True).clip(TINY)


def in_whole_rows(expected: np.ndarray) -> np.ndarray:
    """Counts (J, L), each rounded up or down without bias. Every group keeps its total."""
    rng = np.random.default_rng(SUMMARY_SEED)
    offsets = rng.uniform(0.001, 0.999, (len(expected), 1))
    # They are dealt in the order of the counts, so that the groups' own order decides nothing.
    offsets = offsets[(expected @ rng.normal(size=expected.shape[1])).argsort().argsort()]
    return np.diff(np.floor(expected.cumsum(1) + offsets).astype(np.int64), prepend=0)


def same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two labellings (n,) differ only in their numbers."""
    codes = [np.unique(labels, return_inverse=True)[1] for labels in (first, second)]
    return len(np.unique(codes, axis=1)[0]) == codes[0].max() + 1 == codes[1].max() + 1
