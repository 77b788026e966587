"""The symmetric Dirichlet law, with a fixed or a random number of components."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from torchsan.common.draws import (
    Acceptance,
    draw_categorical,
    draw_log_gamma,
    log_gamma_prior,
    log_rising,
    metropolis_log_step,
)
from torchsan.common.floors import NEVER
from torchsan.weights.law import WeightLaw


@dataclass(frozen=True)
class Dirichlet(WeightLaw):
    """w ~ Dirichlet(concentration, ..., concentration)."""

    def expected_log(self, counts: Tensor) -> Tensor:
        n = counts.numpy()
        total = n.sum(-1, keepdims=True) + self.size * self.concentration
        return torch.from_numpy(digamma(n + self.concentration) - digamma(total))

    def evidence(self, counts: Tensor) -> Tensor:
        n = counts.numpy()
        mass = self.size * self.concentration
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
        shape = self._shape(hyper)
        used = newcomer.sum((0, 1)) > 0  # other cells contribute nothing
        cells = log_rising(counts[..., used] + shape[..., None], newcomer[..., used]).sum(-1)
        return cells - log_rising(counts.sum(-1) + hyper[:, 1:] * shape, newcomer.sum(-1))

    def _shape(self, hyper: Tensor) -> Tensor:
        """Each chain's Dirichlet parameter: (C, 1)."""
        return hyper[:, :1]


@dataclass(frozen=True)
class Telescoping(Dirichlet):
    """Dirichlet(α / K, ..., α / K), with K − 1 beta-negative-binomial and cut off at `size`.

    It is not conjugate, so it serves only the sampler.
    """

    size_prior: tuple[float, float, float]

    def relabel(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        return occupied_first(counts.sum(1)), {}

    def draw_hyper(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """K given the partition, then α given both."""
        occupied = (counts.sum(1) > 0).sum(1, keepdim=True)
        counts = counts[:, counts.sum((0, 2)) > 0, : int(occupied.max())]
        alpha = hyper[:, 0]
        sizes = torch.arange(1, self.size + 1, dtype=torch.float64)
        cells = log_rising((alpha[:, None] / sizes)[..., None], counts.flatten(1)[:, None]).sum(-1)
        labellings = (sizes + 1).lgamma() - (sizes - occupied + 1).clamp(min=1).lgamma()
        scores = (self._log_size_prior + labellings + cells).masked_fill(sizes < occupied, NEVER)
        size = sizes[draw_categorical(scores)]
        acceptance = {}
        prior = self.prior
        if prior is not None:

            def log_density(alpha: Tensor) -> Tensor:
                cells = log_rising((alpha / size)[:, None], counts.flatten(1)).sum(1)
                totals = log_rising(alpha[:, None], counts.sum(2)).sum(1)
                return log_gamma_prior(alpha, *prior) + cells - totals

            alpha, acceptance["concentration"] = metropolis_log_step(alpha, log_density)
        return torch.stack([alpha, size], 1), acceptance

    def draw_log_given(self, counts: Tensor, hyper: Tensor) -> Tensor:
        alpha = hyper[:, :1, None]
        size = hyper[:, 1:, None]
        logs = draw_log_gamma(counts + alpha / size)
        return logs.masked_fill(torch.arange(counts.shape[-1]) >= size, NEVER).log_softmax(-1)

    def _shape(self, hyper: Tensor) -> Tensor:
        return hyper[:, :1] / hyper[:, 1:]

    @cached_property
    def _log_size_prior(self) -> Tensor:
        from scipy import stats  # slow to import, and only this law needs it

        r, a, b = self.size_prior
        return torch.from_numpy(stats.betanbinom(int(r), a, b).logpmf(range(self.size)))


def occupied_first(sizes: Tensor) -> Tensor:
    """For sizes (C, n), the orders (C, n) that put the occupied components first."""
    return (sizes == 0).byte().argsort(dim=1, stable=True)
