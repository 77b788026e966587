"""Drawing a sample of rows in one pass, in any order, before the groups' sizes are known.

Every row has the same chance, the `rate`, but the rows come by group, so that the sample shows the
groups' distributions too. A small group is in it whole or not at all. A larger one has a larger
chance, and gives about GROUP_ROWS rows. One that is sure to be in it gives the rate's share of its
rows. Hashes of the names and values stand in for random numbers, so the order decides nothing.
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from torchsan.data.holding.counting_sort import stable_order
from torchsan.data.holding.rows import GroupedRows

GROUP_ROWS = 256
SAMPLE_ROWS = 1 << 16, 800_000  # the fewest and the most
SAMPLE_CELLS = 1 << 23
# Equal rows have equal hashes, and would all be drawn or all be left. So PROBED_ROWS of each block
# are checked, and if the share of repeats is over MOST_REPEATS, random numbers replace the hashes.
PROBED_ROWS = 4096
MOST_REPEATS = 0.002
ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it mixes a number's low bits into its high


class Candidates(NamedTuple):
    """Rows that may be in the sample. `group_draws` and `sizes` are by the groups' codes."""

    values: np.ndarray  # (m, d)
    codes: np.ndarray  # (m,)
    draws: np.ndarray  # (m,)
    row_numbers: np.ndarray  # (m,)

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(field[rows] for field in self))

    def thinned(self, group_draws: np.ndarray, sizes: np.ndarray, rate: float) -> Self:
        """Those that may still be drawn, however the groups grow and the rate falls."""
        return self.take(candidates(self.draws, group_draws[self.codes], self.codes, sizes, rate))

    def drawn(self, group_draws: np.ndarray, sizes: np.ndarray, rate: float) -> Self:
        """Those that are in the sample, given the final sizes and rate."""
        chance = chances(sizes[self.codes], rate)
        return self.take((group_draws[self.codes] < chance) & (self.draws * chance < rate))


def as_sample(
    rows: Candidates, group_draws: np.ndarray, names: pl.Series, feature_names: Sequence[str]
) -> tuple[GroupedRows, np.ndarray]:
    """The drawn rows in the order of the draws, with their groups' codes."""
    values, codes, draws, row_numbers = rows
    order = draws.argsort()
    group_places = group_draws.argsort().argsort()
    order = order[stable_order(group_places[codes[order]])]
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    present = codes[order[starts]]
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    sample = GroupedRows.from_fields(
        values=values[order],
        offsets=np.append(starts, len(order)),
        group_names=names.gather(present),
        feature_names=feature_names,
        positions=positions,
        row_numbers=row_numbers,
    )
    return sample, present


def rate_for(n_rows: int, n_features: int) -> float:
    """Above 1 if all the rows are wanted."""
    return float(np.clip(SAMPLE_CELLS // n_features, *SAMPLE_ROWS) / n_rows)


def group_draws(names: pl.Series) -> np.ndarray:
    """(J,): a number from 0 to 1 for each group."""
    hashes = np.array([zlib.crc32(name.encode()) for name in names.to_list()], np.uint64)
    return _uniform((hashes + np.uint64(1)) * ODD)


def row_draws(values: np.ndarray, of_groups: np.ndarray, first_row: int) -> np.ndarray:
    """(n,): a number from 0 to 1 for each of a block's rows (n, d), given its group's (n,)."""
    hashes = np.zeros(len(values), np.uint64)
    for column in values.T:
        hashes += column.view(f"u{column.itemsize}")
        hashes ^= hashes >> np.uint64(32)
        hashes *= ODD
    probed = np.sort(hashes[:: 1 + len(hashes) // PROBED_ROWS])
    if np.count_nonzero(probed[1:] == probed[:-1]) > MOST_REPEATS * len(probed):
        return np.random.default_rng(first_row).random(len(values))
    hashes += of_groups.view(np.uint64)
    return _uniform(hashes)


def chances(sizes: np.ndarray, rate: float) -> np.ndarray:
    """Of groups of these sizes, to be in the sample."""
    return (rate * np.maximum(sizes / GROUP_ROWS, 1)).clip(max=1)


def candidates(
    of_rows: np.ndarray, of_groups: np.ndarray, codes: np.ndarray, sizes: np.ndarray, rate: float
) -> np.ndarray:
    """Which of a block's rows may be in the sample, however their groups grow from these `sizes`.

    The draws and the groups' `codes` are (n,). About rate × (1 − log rate) of the rows qualify.
    """
    rows = np.flatnonzero(of_rows * of_groups < rate)
    return rows[of_rows[rows] * chances(sizes[codes[rows]], rate) < rate]


def _uniform(hashes: np.ndarray) -> np.ndarray:
    """It overwrites them."""
    for shift in 32, 29:
        hashes ^= hashes >> np.uint64(shift)
        hashes *= ODD
    return (hashes >> np.uint64(11)).view(np.int64) * 2.0**-53
