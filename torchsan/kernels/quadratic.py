"""A sweep's arithmetic: batches of matrix products, and log-densities as quadratic forms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


def batched(left: Tensor, right: Tensor) -> Tensor:
    """(P, a, b) @ (P, b, c). On the host, NumPy's BLAS is up to twice as fast as torch's.

    Outside a fit each library may have a pool of threads, and the two would fight for the cores.
    """
    one_thread = left.is_cpu and torch.get_num_threads() == 1
    if not one_thread or left.requires_grad or right.requires_grad:
        return torch.bmm(left, right)
    with np.errstate(all="ignore"):  # torch does not warn either; the sweep checks its own sums
        return torch.from_numpy(np.matmul(left.numpy(), right.numpy()))


@dataclass(frozen=True)
class Quadratic:
    """For features that are the upper triangle of x xᵀ, row by row, where x = (1, y).

    `size` is the length of x, so x itself is the first `size` features.
    """

    size: int

    def matrices(self, natural: Tensor) -> Tensor:
        """(L, S) → symmetric A (L, size, size), such that natural · features = xᵀ A x."""
        entries = natural.index_select(1, self.feature_of_entry.flatten().to(natural.device))
        entries *= self._shares.to(natural)
        return entries.unflatten(1, (self.size, self.size))

    def statistics(self, outer: Tensor) -> Tensor:
        """Weighted sums of x xᵀ (L, size, size) → (L, S)."""
        row, column = self._upper
        return outer.flatten(1).index_select(1, (row * self.size + column).to(outer.device))

    @cached_property
    def _upper(self) -> Tensor:
        return torch.triu_indices(self.size, self.size)

    @cached_property
    def feature_of_entry(self) -> Tensor:
        """(size, size): the feature that holds each entry of x xᵀ."""
        row, column = self._upper
        index = torch.empty(self.size, self.size, dtype=torch.long)
        index[row, column] = index[column, row] = torch.arange(len(row))
        return index

    @cached_property
    def _shares(self) -> Tensor:
        """A product off the diagonal appears twice in the form."""
        return (1 + torch.eye(self.size, dtype=torch.float64)).flatten() / 2
