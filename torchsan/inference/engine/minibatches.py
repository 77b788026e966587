"""Drawing some of the rows: mini-batches for SVI, and subsamples for the search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import offsets_of

SLICES_PER_BATCH = 16
ROWS_PER_GROUP = 128


@dataclass(frozen=True)
class MiniBatch:
    whole: GroupedData  # that it was drawn from
    index: np.ndarray  # (n,): its rows' positions in the group-sorted data, ascending
    groups: np.ndarray  # (B,): which groups of the whole data these are
    sizes: np.ndarray  # (B,): how many rows each has in the batch
    full_sizes: np.ndarray  # (B,): and in all
    row_scale: float  # one over a row's probability of being in a batch
    group_scale: Tensor  # (B,): the same for a group's contribution to the group clusters' sizes

    @cached_property
    def data(self) -> GroupedData:
        return self.whole.take(self.index)[0]

    @cached_property
    def coverage(self) -> Tensor:
        """(B, 1): each group's size, divided by its number of rows in the batch."""
        return torch.from_numpy(self.full_sizes / self.sizes)[:, None]

    def without_values(self) -> GroupedData:
        """`data` with NaN in place of its values, for when the real ones are on a device."""
        values = np.broadcast_to(np.nan, (len(self.index), self.whole.n_features))
        weights = self.whole.weights_of(self.index)
        return self.whole.replace(values=values, offsets=offsets_of(self.sizes), weights=weights)


class MiniBatchSampler:
    """A batch is a sample of slices: a whole small group, or every n-th row of a large one.

    Each slice then spans its group, so rows sorted by value do no harm. The batches of unsorted
    rows come from their sample, and are scaled up to stand for all of them.
    """

    def __init__(self, data: GroupedData, batch_rows: int) -> None:
        self.data = data.sample
        self.sizes = self.data.group_sizes
        self.full_sizes = data.group_sizes[data.of_sample(np.arange(self.data.n_groups))]
        self.row_scale = data.total_rows / self.data.n_rows
        self.group_scale = np.ones(self.data.n_groups)
        if data.unsorted is not None:
            inverse_chances = 1 / data.unsorted.chances
            self.group_scale = inverse_chances * data.n_groups / inverse_chances.sum()
        self.n_slices = -(-self.sizes // max(1, batch_rows // SLICES_PER_BATCH))
        self.first_slice = offsets_of(self.n_slices)
        self.total = int(self.first_slice[-1])
        self.per_batch = min(self.total, max(1, round(self.total * batch_rows / self.data.n_rows)))
        self.rows_drawn = 0

    def draw(self, rng: np.random.Generator) -> MiniBatch:
        chosen = np.sort(rng.choice(self.total, self.per_batch, replace=False))
        group = np.searchsorted(self.first_slice, chosen, side="right") - 1
        start = chosen - self.first_slice[group]
        stride = self.n_slices[group]
        lengths = -(-(self.sizes[group] - start) // stride)
        within = np.arange(lengths.sum()) - np.repeat(offsets_of(lengths)[:-1], lengths)
        first_rows = self.data.offsets[group] + start
        index = first_rows.repeat(lengths) + within * stride.repeat(lengths)
        self.rows_drawn += len(index)
        scale = self.total / self.per_batch
        groups, firsts, taken = np.unique(group, return_index=True, return_counts=True)
        sizes = np.add.reduceat(lengths, firsts)
        shares = scale * taken / self.n_slices[groups] * self.group_scale[groups]
        return MiniBatch(
            whole=self.data,
            index=np.sort(index),
            groups=groups,
            sizes=sizes,
            full_sizes=self.full_sizes[groups],
            row_scale=scale * self.row_scale,
            group_scale=torch.from_numpy(shares),
        )


def subsample(data: GroupedData, n_rows: int, rng: np.random.Generator) -> GroupedData:
    """About `n_rows` rows: random groups, the large ones cut down to random rows."""
    if n_rows >= data.total_rows:
        return data
    data = data.sample
    if n_rows >= data.n_rows:
        return data
    sizes = data.group_sizes
    cap = ROWS_PER_GROUP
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
