"""The symmetric Dirichlet law."""

import math
from dataclasses import dataclass

import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from torchsan.common.draws import draw_log_gamma, log_rising
from torchsan.weights.law import WeightLaw


@dataclass(frozen=True)
class Dirichlet(WeightLaw):
    """w ~ Dirichlet(concentration, ..., concentration)."""

    def expected_log(self, counts: Tensor) -> Tensor:
        n = counts.numpy()
        total = n.sum(-1, keepdims=True) + self.size * self.concentration
        return torch.from_numpy(digamma(n + self.concentration) - digamma(total))

    def evidence(self, counts: Tensor) -> Tensor:
        n, mass = counts.numpy(), self.size * self.concentration
        cells = (gammaln(n + self.concentration) - math.lgamma(self.concentration)).sum(-1)
        return torch.as_tensor(cells - gammaln(n.sum(-1) + mass) + math.lgamma(mass))

    def mean(self, counts: Tensor) -> Tensor:
        parameters = self.pad(counts) + self.concentration
        return parameters / parameters.sum(-1, keepdim=True)

    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        prior = self.concentration if concentration is None else concentration
        return draw_log_gamma(self.pad(counts) + prior).log_softmax(-1)

    def tie_within(self, concentration: float) -> float:
        return (1 + concentration) / (1 + self.size * concentration)

    def tie_across(self, concentration: float) -> float:
        return 1 / self.size

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        cell, used = self._cell(hyper), newcomer.sum((0, 1)) > 0  # other cells contribute nothing
        cells = log_rising(counts[..., used] + cell[..., None], newcomer[..., used]).sum(-1)
        return cells - log_rising(counts.sum(-1) + hyper[:, 1:] * cell, newcomer.sum(-1))

    def _cell(self, hyper: Tensor) -> Tensor:
        """Each chain's Dirichlet parameter: (C, 1)."""
        return hyper[:, :1]
