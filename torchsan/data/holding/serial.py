"""Noticing rows that follow one another closely, as a sensor's readings do.

A correlation would not do: a table that is only sorted by its populations has one too.
"""

import numpy as np

from torchsan.data.holding.rows import SortedRows

# Of three independent values, the middle one is a peak or a trough 2/3 of the time. In a random
# walk it is 1/2. Rows drift if their share is under this, which a lag-one correlation of 0.7 gives.
TURNS = 0.55
FEWEST_TRIPLES, TRIPLE_CELLS = 500, 1 << 17
FEWEST_ROWS = 20  # in a group
FEWEST_CHANGES = 50
IN_ORDER = 0.95  # a feature with this share of its steps one way is what the table is sorted by


def run_length(data: SortedRows) -> float:
    """How many consecutive rows of a group hold the evidence of one: 1 if they are independent."""
    size = min(data.n_rows, max(4 * FEWEST_TRIPLES, TRIPLE_CELLS // max(data.n_features, 16)))
    first = np.sort(np.random.default_rng(0).choice(data.n_rows, size, replace=False))
    groups = data.groups_of(first)
    first = first[
        (first + 2 < data.offsets[groups + 1]) & (data.group_sizes[groups] >= FEWEST_ROWS)
    ]
    if len(first) < FEWEST_TRIPLES:
        return 1.0
    triples = np.stack([data.rows(first + lag).values for lag in range(3)])
    numeric = [i for i, name in enumerate(data.feature_names) if name not in data.level_names]
    lengths = [_of_feature(triples[..., i]) for i in numeric] or [1.0]
    length = float(np.quantile(lengths, 0.5, method="lower"))
    return min(length, data.n_rows / data.n_groups)  # the groups are independent


def _of_feature(triples: np.ndarray) -> float:
    """From runs of three consecutive values (3, n)."""
    triples = triples[:, ~np.isnan(triples).any(0)]
    before, after = np.sign(np.diff(triples, axis=0))
    changed = before != 0
    if changed.sum() < FEWEST_CHANGES or abs(before[changed].mean()) > 2 * IN_ORDER - 1:
        return 1.0
    moving = changed & (after != 0)
    drifts = moving.sum() >= FEWEST_TRIPLES and np.mean(before[moving] != after[moving]) < TURNS
    # A held reading stays after it has changed, far more often than two values agree by chance.
    shares = np.unique(triples[0], return_counts=True)[1] / triples.shape[1]
    held = np.mean(after[changed] == 0) > (1 + shares.max()) / 2
    if not (drifts or held):
        return 1.0
    steps = np.mean(np.square(triples[1] - triples[0]))
    return max(1.0, float(4 * triples[0].var() / steps - 1))  # (1 + ρ) / (1 − ρ)
