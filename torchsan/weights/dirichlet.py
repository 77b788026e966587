"""The symmetric Dirichlet law."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchsan.weights.law import WeightLaw, draw_log_gamma


@dataclass(frozen=True)
class Dirichlet(WeightLaw):
    """w ~ Dirichlet(concentration, ..., concentration)."""

    def expected_log(self, counts: Tensor) -> Tensor:
        total = counts.sum(-1, keepdim=True) + self.size * self.concentration
        return (counts + self.concentration).digamma_() - total.digamma_()

    def evidence(self, counts: Tensor) -> Tensor:
        mass = self.size * self.concentration
        constant = math.lgamma(mass) - counts.shape[-1] * math.lgamma(self.concentration)
        cells = (counts + self.concentration).lgamma_().sum(-1)
        return cells - (counts.sum(-1) + mass).lgamma_() + constant

    def mean(self, counts: Tensor) -> Tensor:
        parameters = self.pad(counts) + self.concentration
        return parameters / parameters.sum(-1, keepdim=True)

    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        prior = self.concentration if concentration is None else concentration
        return draw_log_gamma(self.pad(counts) + prior).log_softmax(-1)
