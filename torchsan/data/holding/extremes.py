"""Each feature's lowest and highest distinct values, gathered a block of rows at a time."""

import numpy as np

from torchsan.data.holding.spec import MOST_LEVELS

FIRST_LOOK = 4 * MOST_LEVELS  # rows, which show that most features are not categories
Extremes = list[np.ndarray]  # by feature; empty before there are any rows


def extremes_of(values: np.ndarray) -> Extremes:
    """Of rows (n, d)."""
    return list(map(_of_column, values.T))


def joined(first: Extremes, second: Extremes) -> Extremes:
    pairs = zip(first or second, second or first, strict=True)
    return [_outermost(np.sort(np.append(old, new))) for old, new in pairs]


def as_rows(extremes: Extremes) -> np.ndarray:
    """`Unsorted.extremes`."""
    return np.column_stack([np.resize(values, 2 * MOST_LEVELS) for values in extremes])


def _of_column(column: np.ndarray) -> np.ndarray:
    """Its distinct values if they may be few. Otherwise many of them, and its two ends."""
    head = _outermost(np.sort(column[:FIRST_LOOK]))
    if len(head) <= MOST_LEVELS:
        return _outermost(np.sort(column))
    return np.append(head, [np.fmin.reduce(column), np.fmax.reduce(column)])


def _outermost(ascending: np.ndarray) -> np.ndarray:
    """The lowest and highest distinct values: MOST_LEVELS of each."""
    distinct = ascending[np.append(True, ascending[1:] != ascending[:-1])]
    if len(distinct) <= 2 * MOST_LEVELS:
        return distinct
    return np.append(distinct[:MOST_LEVELS], distinct[-MOST_LEVELS:])
