"""Subsamples that keep the shape of the problem: many groups, each with enough rows to place it."""

import numpy as np

from torchsan.data.grouped import GroupedData

ROWS_PER_GROUP = 128


def subsample(data: GroupedData, n_rows: int, rng: np.random.Generator) -> GroupedData:
    """About `n_rows` rows: random groups, the large ones cut down to random rows."""
    if n_rows >= data.n_rows:
        return data
    sizes, cap = data.group_sizes, ROWS_PER_GROUP
    while np.minimum(sizes, cap).sum() < n_rows:
        cap += cap // 8
    taken = np.minimum(sizes, cap)
    groups = rng.permutation(data.n_groups)
    groups = np.sort(groups[: np.searchsorted(taken[groups].cumsum(), n_rows) + 1])
    rows = [
        np.arange(sizes[j]) if sizes[j] <= cap else np.sort(rng.choice(sizes[j], cap, False))
        for j in groups
    ]
    return data.take(np.concatenate(rows) + np.repeat(data.offsets[groups], taken[groups]))[0]
