"""One level of a nested model, as a sampler sees it: V weight vectors that share a law.

Counts are (C, V, n). A level's own unknowns are `hyper` (C, 2): its concentration, and its number
of components where that is random.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsan.floors import NEVER, SMALL
from torchsan.inference.methods.mcmc.rows import draw_categorical
from torchsan.inference.methods.mcmc.steps import (
    log_gamma_prior,
    log_rising,
    occupied_first,
    walk_on_log_scale,
)
from torchsan.kernels.family import tensor
from torchsan.weights.law import WeightLaw, draw_gamma, draw_log_gamma
from torchsan.weights.stick import StickBreaking

SLICE_DECAY = 0.5


@dataclass(frozen=True)
class Level:
    """A symmetric Dirichlet with nothing to learn."""

    law: WeightLaw

    def initial(self, n_chains: int) -> Tensor:
        return tensor([self.law.concentration, self.law.size]).repeat(n_chains, 1)

    def relabel(self, counts: Tensor, hyper: Tensor) -> Tensor | None:
        """New orders (C, n) of the components, drawn with the weights integrated out."""
        return None

    def update(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """`hyper` given the labels, with the weights integrated out."""
        return hyper

    def reach(self, labels: Tensor) -> Tensor | None:
        """For a slice sampler, the last component that each item may take next."""
        return None

    def width(self, reach: Tensor | None) -> int:
        """How many components the next draw of labels needs."""
        return self.law.size

    def draw_log(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """log weights (C, V, n), for counts of `width` components."""
        return self.law.draw_log(counts, hyper[:, :1, None])

    def offset(self, n: int) -> Tensor | float:
        """What is added to the log weights when labels are drawn."""
        return 0.0

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        """log p(newcomer's labels | a vector's counts), weights integrated out: (C, V)."""
        return _dirichlet_joining(counts, newcomer, hyper[:, :1, None], hyper[:, 1:])


def _dirichlet_joining(counts: Tensor, newcomer: Tensor, cell: Tensor, size: Tensor) -> Tensor:
    used = newcomer.sum((0, 1)) > 0  # the other cells contribute nothing
    cells = log_rising(counts[..., used] + cell, newcomer[..., used]).sum(-1)
    return cells - log_rising(counts.sum(-1) + size * cell[..., 0], newcomer.sum(-1))


@dataclass(frozen=True)
class Sticks(Level):
    """Truncated stick-breaking."""

    law: StickBreaking

    def relabel(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """Offer to swap every other pair of neighbours. These Metropolis steps do not interact."""
        n_chains, _, n = counts.shape
        gains = self.law.swap_gains(counts, hyper[:, :1, None])
        # The last component has no stick, so it stays where it is.
        left = torch.arange(n - 1)
        offered = (left % 2 == torch.randint(2, (n_chains, 1))) & (left < n - 2)
        swap = (offered & (torch.rand_like(gains).log() < gains)).long()
        order = torch.arange(n).repeat(n_chains, 1)
        order[:, :-1] += swap
        order[:, 1:] -= swap
        return order

    def update(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """Draw the sticks that any item reaches, and α given those alone."""
        if self.law.prior is None:
            return hyper
        stopped, passed = self._law_for(counts).stick_counts(counts)
        stop, go_on = draw_log_gamma(torch.stack([stopped + 1, passed + hyper[:, :1, None]]))
        reached = stopped + passed > 0
        log_rest = ((go_on - torch.logaddexp(stop, go_on)) * reached).sum((1, 2))
        shape, rate = self.law.prior
        alpha = draw_gamma(shape + reached.sum((1, 2)).double()) / (rate - log_rest)
        return torch.stack([alpha.clamp(min=SMALL), hyper[:, 1]], 1)

    def draw_log(self, counts: Tensor, hyper: Tensor) -> Tensor:
        return self._law_for(counts).draw_log(counts, hyper[:, :1, None])

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        law = self._law_for(counts)
        (stopped, passed), (stops, passes) = law.stick_counts(counts), law.stick_counts(newcomer)
        a, b = stopped + 1, passed + hyper[:, :1, None]
        return (
            log_rising(a, stops) + log_rising(b, passes) - log_rising(a + b, stops + passes)
        ).sum(-1)

    def _law_for(self, counts: Tensor) -> StickBreaking:
        size = counts.shape[-1]
        return self.law if size == self.law.size else replace(self.law, size=size)


@dataclass(frozen=True)
class SlicedSticks(Sticks):
    """Untruncated stick-breaking, by slices under the fixed sequence ξₖ ∝ SLICE_DECAY ** k.

    An item's slice u ~ Uniform(0, ξ[label]) admits the components up to its label plus a
    geometric number more. Two empty components are always kept at the end; the last holds the
    weight of all the rest.
    """

    def reach(self, labels: Tensor) -> Tensor:
        uniform = 1 - torch.rand(labels.shape, dtype=torch.float64)
        return labels + (uniform.log() / math.log(SLICE_DECAY)).long()

    def width(self, reach: Tensor | None) -> int:
        assert reach is not None
        return int(reach.max()) + 3

    def offset(self, n: int) -> Tensor:
        return -math.log(SLICE_DECAY) * torch.arange(n, dtype=torch.float64)


@dataclass(frozen=True)
class Telescoping(Level):
    """Dirichlet(α / K, ..., α / K) with K − 1 beta-negative-binomial, cut off at the law's size."""

    concentration_prior: tuple[float, float] | None
    size_prior: tuple[float, float, float]

    def relabel(self, counts: Tensor, hyper: Tensor) -> Tensor:
        return occupied_first(counts.sum(1))

    def update(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """K given the partition, then α given both."""
        occupied = (counts.sum(1) > 0).sum(1, keepdim=True)
        counts = counts[:, counts.sum((0, 2)) > 0, : int(occupied.max())]
        sizes, alpha = torch.arange(1, self.law.size + 1, dtype=torch.float64), hyper[:, 0]
        cells = log_rising((alpha[:, None] / sizes)[..., None], counts.flatten(1)[:, None]).sum(-1)
        labellings = (sizes + 1).lgamma() - (sizes - occupied + 1).clamp(min=1).lgamma()
        scores = (self._log_size_prior + labellings + cells).masked_fill(sizes < occupied, NEVER)
        size = sizes[draw_categorical(scores)]
        if (prior := self.concentration_prior) is not None:

            def log_density(alpha: Tensor) -> Tensor:
                cells = log_rising((alpha / size)[:, None], counts.flatten(1)).sum(1)
                totals = log_rising(alpha[:, None], counts.sum(2)).sum(1)
                return log_gamma_prior(alpha, *prior) + cells - totals

            alpha = walk_on_log_scale(alpha, log_density)
        return torch.stack([alpha, size], 1)

    def draw_log(self, counts: Tensor, hyper: Tensor) -> Tensor:
        alpha, size = hyper[:, :1, None], hyper[:, 1:, None]
        logs = draw_log_gamma(counts + alpha / size)
        return logs.masked_fill(torch.arange(counts.shape[-1]) >= size, NEVER).log_softmax(-1)

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        cell = hyper[:, :1] / hyper[:, 1:]
        return _dirichlet_joining(counts, newcomer, cell[..., None], hyper[:, 1:])

    @cached_property
    def _log_size_prior(self) -> Tensor:
        from scipy import stats  # slow to import, and only this level needs it

        r, a, b = self.size_prior
        return tensor(stats.betanbinom(int(r), a, b).logpmf(range(self.law.size)))
