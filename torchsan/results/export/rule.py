"""Two ways in which an export hides a few rows: sharing out counts, and rounding."""

import numpy as np

from torchsan.results.rows import MIN_DISCLOSED_ROWS


def shared_out(
    counts: np.ndarray, kept: np.ndarray, enough: np.ndarray, sets: np.ndarray | None = None
) -> np.ndarray:
    """Counts (V, L) with the same row totals, and nothing in the columns that are not `kept` (L,).

    A row that has `enough` (V,) keeps its proportions. Any other takes those of its set (V,), or
    of all the rows if that is too small.
    """
    if sets is None:
        sets = np.zeros(len(counts), int)
    left = counts * kept
    by_set = np.zeros((sets.max() + 1, len(kept)))
    np.add.at(by_set, sets, left)
    by_set[by_set.sum(1) < MIN_DISCLOSED_ROWS] = left.sum(0)
    left = np.where((enough & left.any(1))[:, None], left, by_set[sets])
    return left * (counts.sum(1) / left.sum(1))[:, None]


def widened(ends: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Ranges (2, d), moved outward to round numbers by under `most` (d,), where that is not 0."""
    rounds = np.isfinite(most) & (most > 0)
    step = 2 ** np.floor(np.log2(np.where(rounds, most, 1)))
    return np.where(rounds, [np.floor(ends[0] / step), np.ceil(ends[1] / step)] * step, ends)
