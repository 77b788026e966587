"""Mini-batches whose scaled statistics are unbiased, whatever the group sizes and the row order."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import offsets_of

PIECES_PER_BATCH = 16


class MiniBatch(NamedTuple):
    data: GroupedData
    groups: np.ndarray  # (B,): which groups of the whole data these are
    row_scale: float  # one over a row's probability of being in a batch
    group_scale: Tensor  # (B,): the same for a group's share of the cluster sizes
    coverage: Tensor  # (B, 1): a group's rows over those in the batch


class Batches:
    """Samples pieces. A small group is one piece; each piece of a large one takes every n-th row.

    Each piece then spans its group, so rows sorted by value do no harm.
    """

    def __init__(self, data: GroupedData, batch_rows: int) -> None:
        self.data, self.sizes = data, data.group_sizes
        self.pieces = -(-self.sizes // max(1, batch_rows // PIECES_PER_BATCH))
        self.first_piece = offsets_of(self.pieces)
        self.total = int(self.first_piece[-1])
        self.per_batch = min(self.total, max(1, round(self.total * batch_rows / data.n_rows)))
        self.rows_drawn = 0

    def draw(self, rng: np.random.Generator) -> MiniBatch:
        chosen = np.sort(rng.choice(self.total, self.per_batch, replace=False))
        group = np.searchsorted(self.first_piece, chosen, side="right") - 1
        card, stride = chosen - self.first_piece[group], self.pieces[group]
        lengths = -(-(self.sizes[group] - card) // stride)
        turn = np.arange(lengths.sum()) - np.repeat(offsets_of(lengths)[:-1], lengths)
        index = np.repeat(self.data.offsets[group] + card, lengths) + turn * np.repeat(
            stride, lengths
        )
        data, groups = self.data.take(np.sort(index))
        self.rows_drawn += data.n_rows
        scale = self.total / self.per_batch
        taken = np.unique(group, return_counts=True)[1]
        return MiniBatch(
            data,
            groups,
            scale,
            torch.from_numpy(scale * taken / self.pieces[groups]),
            torch.from_numpy(self.sizes[groups] / data.group_sizes)[:, None],
        )
