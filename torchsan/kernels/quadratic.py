"""Log-densities as quadratic forms, which score a row without spelling out its products."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Quadratic:
    """For features that are the upper triangle of x xᵀ, row by row, where x = (1, y).

    `size` is the length of x, so x itself is the first `size` features.
    """

    size: int

    def matrices(self, natural: Tensor) -> Tensor:
        """(L, S) → symmetric A (L, size, size), such that natural · features = xᵀ A x."""
        spelled = natural.index_select(1, self._feature_of_entry.to(natural.device))
        spelled *= self._shares.to(natural)
        return spelled.unflatten(1, (self.size, self.size))

    def statistics(self, outer: Tensor) -> Tensor:
        """Weighted sums of x xᵀ (L, size, size) → (L, S)."""
        row, column = self._upper
        return outer.flatten(1).index_select(1, (row * self.size + column).to(outer.device))

    @cached_property
    def _upper(self) -> Tensor:
        return torch.triu_indices(self.size, self.size)

    @cached_property
    def _feature_of_entry(self) -> Tensor:
        row, column = self._upper
        index = torch.empty(self.size, self.size, dtype=torch.long)
        index[row, column] = index[column, row] = torch.arange(len(row))
        return index.flatten()

    @cached_property
    def _shares(self) -> Tensor:
        """A product off the diagonal appears twice in the form."""
        return (1 + torch.eye(self.size, dtype=torch.float64)).flatten() / 2
