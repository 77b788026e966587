"""An order of the groups and rows that follows from their values, and not from the input's order.

Whatever is drawn at random from data in this order is the same however the input was shuffled,
the groups were named, or the features were scaled.
"""

import zlib

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.common.workers import ordered_map
from torchsan.data.holding.rows import GroupedRows, RowsT, rows_at

# The most that are sorted. It takes a copy of them, in double precision.
MOST_ROWS = 1 << 20
MOST_CELLS = 1 << 24


def most_rows(data: GroupedRows) -> int:
    """How many rows of this data may be put in order."""
    return min(MOST_ROWS, MOST_CELLS // data.n_features)


def in_content_order(data: RowsT) -> tuple[RowsT, np.ndarray]:
    """A copy in that order, and each of its groups' numbers (J,) in `data`."""
    return data.take(_ordered(data, np.arange(data.n_rows)))


def rows_by_content(data: GroupedRows, size: int) -> np.ndarray:
    """A sample of the sorted rows, in a random order, that is the same for any input order.

    It is evenly spaced in the order of their content, so copies and weights get their due shares.
    """
    rows = _thinned(data, max(size, most_rows(data)))
    rows = _ordered(data, rows)
    weights = data.weights_of(rows)
    total = len(rows) if weights is None else round(float(weights.sum()))
    size = min(size, total)
    places = rows_at(np.arange(size) * total // size, weights)
    return np.random.default_rng(SUMMARY_SEED).permutation(rows[places])


def _ordered(data: GroupedRows, index: np.ndarray) -> np.ndarray:
    """These sorted rows (n,): groups by their mean key, and the rows of each by their own.

    A row with a weight takes the place that so many copies of it would.
    """
    keys = _keys(data, index)
    weights = data.weights_of(index)
    by_key = keys.argsort() if weights is None else np.lexsort((weights, keys))
    index = index[by_key]
    groups = data.groups_of(index)
    sizes = np.bincount(groups, data.weights_of(index))
    means = np.bincount(groups, data.weighted(index, keys[by_key])) / sizes.clip(TINY)
    # The size settles a tie between groups with the same shares of a few distinct rows.
    ranks = np.lexsort((sizes, means)).argsort()
    return index[ranks[groups].argsort(kind="stable")]


def _keys(data: GroupedRows, index: np.ndarray) -> np.ndarray:
    """(n,): a random combination of each row's values, which only equal rows share."""
    values, extras = data.rows(index)
    rng = np.random.default_rng(SUMMARY_SEED)
    keys = np.zeros(len(index))
    for column in *values.T, *(extras[name] for name in sorted(extras)):
        low, high = np.fmin.reduce(column), np.fmax.reduce(column)
        scaled = (column - low) / ((high - low) or 1)
        keys += rng.normal() * np.where(np.isnan(scaled), -1, scaled)
    return keys


def _thinned(data: GroupedRows, most: int) -> np.ndarray:
    """About `most` of the sorted rows: those with the lowest hashes of their values and group."""
    if data.n_rows <= most:
        return np.arange(data.n_rows)
    of_groups = np.array([zlib.crc32(name.encode()) for name in data.group_names], np.uint64)
    rng = np.random.default_rng(SUMMARY_SEED)
    multipliers = rng.integers(2**64, size=data.n_features + 1, dtype=np.uint64) | 1
    limit = np.uint64((2**64 - 1) * most // data.n_rows)

    def with_low_hashes(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):  # in single precision, so that rounding does not count
            bits = np.nan_to_num(data.values[chunk].astype(np.float32) + 0).view(np.uint32)
        hashes = bits @ multipliers[1:] + of_groups[data.chunk_groups(chunk)] * multipliers[0]
        hashes = (hashes ^ (hashes >> 32)) * multipliers[0]
        low = np.flatnonzero(hashes <= limit)
        return chunk.start + low, hashes[low]

    parts = ordered_map(with_low_hashes, data.chunks())
    rows, hashes = map(np.concatenate, zip(*parts, strict=True))
    # Copies of a row are all kept or all left out. If they are common, that would skew the sample.
    if np.count_nonzero(np.diff(np.sort(hashes))) < 0.9 * most:
        return np.sort(rng.choice(data.n_rows, most, replace=False))
    return rows
