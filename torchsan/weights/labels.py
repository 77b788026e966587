"""What a split-merge move asks of a prior: the labels' law, with the weights integrated out."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor


class LabelPrior(ABC):
    """Counts are (C, V, n): C chains, each with V weight vectors and a row of `hyper`."""

    ordered: ClassVar[bool] = False  # whether early components are favoured, as sticks do

    @abstractmethod
    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """log p(labels that have these counts): (C,), up to a term that no label changes."""

    def n_components(self, hyper: Tensor) -> Tensor:
        """(C,): how many an unordered prior has."""
        return hyper[:, 1]

    def share_out(
        self, counts: Tensor, hyper: Tensor, pair: Tensor, proposed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where components have parameters in `hyper`: new ones for a `pair` (C, 2) of them.

        The pair has these counts (C, V, 2), and only the `proposed` chains draw. Also returns, for
        every chain, the log of those parameters' prior over their proposal density.
        """
        return hyper, torch.zeros_like(hyper[:, 0])
