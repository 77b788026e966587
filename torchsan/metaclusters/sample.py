"""The sample of rows from which a fit is cut and drawn."""

import zlib
from typing import NamedTuple

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import rows_at
from torchsan.kernels.family import Family

SAMPLE_ROWS = 40_000
SAMPLE_CELLS = 1 << 20
HASHED_ROWS = 1 << 20


class RowSample(NamedTuple):
    values: np.ndarray  # (m, d)
    groups: np.ndarray  # (m,)
    obs_clusters: np.ndarray  # (m,)

    @classmethod
    def of(cls, data: GroupedData, family: Family, obs_clusters: np.ndarray) -> "RowSample":
        data = data.original_rows
        weights = data.weights_of(data.positions)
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


def rows_by_content(data: GroupedData, size: int) -> np.ndarray:
    """A sample of the sorted rows that holds the same rows, in the same order, in any input order.

    It is evenly spaced in the order of their hashes, so copies and weights get their due shares.
    """
    of_groups = np.array([zlib.crc32(name.encode()) for name in data.group_names], np.uint64)
    multipliers = (
        np.random.default_rng(SUMMARY_SEED).integers(2**64, size=data.n_features + 1, dtype="u8")
        | 1
    )
    # Most rows are ruled out at once, so that few are sorted.
    limit = np.uint64((2**64 - 1) * min(HASHED_ROWS, data.n_rows) // data.n_rows)

    def low_hashes(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):  # in single precision, so that rounding does not count
            bits = np.nan_to_num(data.values[chunk].astype(np.float32) + 0).view(np.uint32)
        hashes = bits @ multipliers[1:] + of_groups[data.chunk_groups(chunk)] * multipliers[0]
        hashes = (hashes ^ (hashes >> 32)) * multipliers[0]
        low = np.flatnonzero(hashes <= limit)
        return hashes[low], chunk.start + low

    hashes, rows = map(np.concatenate, zip(*ordered_map(low_hashes, data.chunks()), strict=True))
    order = hashes.argsort()
    if len(rows) < data.n_rows and np.count_nonzero(np.diff(hashes[order])) < size:
        return RowSample.places(data.n_rows, size, data.weights)  # too few rows differ
    weights = data.weights_of(rows[order])
    total = len(rows) if weights is None else round(float(weights.sum()))
    size = min(size, total)
    return rows[order][rows_at(np.arange(size) * total // size, weights)]
