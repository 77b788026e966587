"""The truncated stick-breaking law, with a fixed or a learned concentration."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import betaln, digamma
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import Acceptance, draw_gamma, draw_log_gamma, log_rising, tally
from torchsan.common.floors import SMALL
from torchsan.weights.law import WeightLaw

SLICE_DECAY = 0.5


@dataclass(frozen=True)
class StickBreaking(WeightLaw):
    """wₖ = vₖ Π_{i<k} (1 − vᵢ), with size − 1 sticks vₖ ~ Beta(1, α) and a last stick of 1.

    With `prior` = (shape, rate), α ~ Gamma(prior) is shared by `n_vectors` weight vectors. Its
    factor q(α) is a Gamma of fixed `shape`, and `concentration` is its mean.
    """

    ordered: ClassVar[bool] = True

    n_vectors: int = 1

    @property
    def n_sticks(self) -> int:
        return self.n_vectors * (self.size - 1)

    @property
    def shape(self) -> float:
        assert self.prior is not None
        return self.prior[0] + self.n_sticks

    def stick_counts(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The count that stops at each stick and the count that passes it: two (..., sticks)."""
        passed = counts @ _later(counts.shape[-1])
        if counts.shape[-1] == self.size:
            return counts[..., :-1], passed[..., :-1]
        return counts, passed

    def expected_log(self, counts: Tensor) -> Tensor:
        a, b = self._betas(counts)
        total = digamma(a + b)
        logs = np.zeros((*a.shape[:-1], a.shape[-1] + 1))
        logs[..., :-1] = digamma(a) - total
        logs[..., 1:] += (digamma(b) - total).cumsum(-1)
        return torch.from_numpy(logs[..., : counts.shape[-1]])

    def evidence(self, counts: Tensor) -> Tensor:
        a, b = self._betas(counts)
        return torch.as_tensor((betaln(a, b) + math.log(self.concentration)).sum(-1))

    def mean(self, counts: Tensor) -> Tensor:
        a, b = map(torch.from_numpy, self._betas(self.pad(counts)))
        return break_sticks((a / (a + b)).log(), (b / (a + b)).log()).exp()

    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        stopped, passed = self.stick_counts(self.pad(counts))
        alpha = self.concentration if concentration is None else concentration
        return break_sticks(*_draw_log_beta(stopped + 1, passed + alpha))

    def update(self, counts: Tensor) -> Self:
        """A step on q(α) that never lowers the ELBO, and has the fixed point of the paper's step 6.

        That step is slow when most sticks are empty, since each pulls α to its old value.
        Here those terms cancel. The geometric mean with the old value keeps the step short of the
        maximum of a lower bound (see docs/models.md).
        """
        if self.prior is None:
            return self
        a, b = self._betas(counts)
        shape = self.prior[0] + (1 - self.concentration / b).sum()
        rate = self.prior[1] + (digamma(a + b) - digamma(b + 1)).sum()
        return self.with_concentration(math.sqrt(self.concentration * shape / rate))

    def concentration_term(self) -> float:
        if self.prior is None:
            return 0.0
        # `evidence` uses log E α for each stick, but the ELBO needs E log α.
        correction = self.n_sticks * (digamma(self.shape) - math.log(self.shape))
        return float(correction - self._concentration_kl(self.shape))

    def swap_gains(self, counts: Tensor, concentration: Tensor | float) -> Tensor:
        """For counts (..., V, n), the change in evidence (..., n − 1) if k and k + 1 swap places.

        The evidence depends on the order only through −Σₖ log(α + count from k onwards).
        """
        after = counts @ _later(counts.shape[-1])
        onwards = after[..., :-1]
        swapped = after[..., 1:] + counts[..., :-1]
        return ((onwards + concentration) / (swapped + concentration)).log().sum(-2)

    def best_order(self, counts: Tensor) -> Tensor:
        """Exchange neighbours while that raises the evidence."""
        counts = counts.reshape(-1, counts.shape[-1])
        order = counts.sum(0).argsort(descending=True, stable=True)
        if len(counts) == 1:
            return order
        if self.evidence(counts).sum() > self.evidence(counts[:, order]).sum():
            order = torch.arange(len(order))
        turns_without_swap = 0
        for turn in range(len(order) ** 2):
            gains = self.swap_gains(counts[:, order], self.concentration)
            left = (gains > 1e-9).nonzero()[:, 0]
            left = left[left % 2 == turn % 2]
            order[left], order[left + 1] = order[left + 1], order[left]
            turns_without_swap = 0 if len(left) else turns_without_swap + 1
            if turns_without_swap == 2:
                break
        return order

    def tie_within(self, concentration: float) -> float:
        return 1 / (1 + concentration)

    def tie_across(self, concentration: float) -> float:
        return 1 / (1 + 2 * concentration)

    def relabel(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """Propose to swap every other pair of neighbours. The Metropolis steps are independent."""
        n_chains, _, n = counts.shape
        gains = self.swap_gains(counts, hyper[:, :1, None])
        # The last component has no stick, so it stays where it is.
        left = torch.arange(n - 1)
        offered = (left % 2 == torch.randint(2, (n_chains, 1))) & (left < n - 2)
        swap = offered & (torch.rand_like(gains).log() < gains)
        order = torch.arange(n).repeat(n_chains, 1)
        order[:, :-1] += swap.long()
        order[:, 1:] -= swap.long()
        used = counts.sum(1) > 0  # swaps of two empty components would inflate the tally
        return order, {"swap": tally(swap, offered & (used[:, :-1] | used[:, 1:]))}

    def draw_hyper(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """Draw the sticks that any row or group reaches, and α given those alone."""
        if self.prior is None:
            return hyper, {}
        stopped, passed = self.stick_counts(counts)
        _, log_pass = _draw_log_beta(stopped + 1, passed + hyper[:, :1, None])
        reached = stopped + passed > 0
        log_rest = (log_pass * reached).sum((1, 2))
        shape, rate = self.prior
        alpha = draw_gamma(shape + reached.sum((1, 2)).double()) / (rate - log_rest)
        return torch.stack([alpha.clamp(min=SMALL), hyper[:, 1]], 1), {}

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        stopped, passed = self.stick_counts(counts)
        stops, passes = self.stick_counts(newcomer)
        a = stopped + 1
        b = passed + hyper[:, :1, None]
        joining = log_rising(a, stops) + log_rising(b, passes) - log_rising(a + b, stops + passes)
        return joining.sum(-1)

    def sliced(self) -> "SlicedSticks":
        return SlicedSticks(self.size, self.concentration, self.n_vectors, prior=self.prior)

    def _betas(self, counts: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """q(v)'s parameters. On arrays this small, NumPy's calls cost a fraction of torch's."""
        stopped, passed = self.stick_counts(counts)
        return stopped.numpy() + 1, passed.numpy() + self.concentration


@dataclass(frozen=True)
class SlicedSticks(StickBreaking):
    """Untruncated stick-breaking, by slices under the fixed sequence ξₖ ∝ SLICE_DECAY ** k.

    An item's slice u ~ Uniform(0, ξ[label]) admits the components up to its label plus a
    geometric number more. Two empty components are always kept at the end; the last holds the
    weight of all the rest. This is the sampler of Kalli, Griffin and Walker (2011).
    """

    truncated: ClassVar[bool] = False

    def pad(self, counts: Tensor) -> Tensor:
        return counts

    def stick_counts(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        return counts[..., :-1], (counts @ _later(counts.shape[-1]))[..., :-1]

    def reach(self, labels: Tensor) -> Tensor:
        uniform = 1 - torch.rand(labels.shape, dtype=torch.float64)
        return labels + (uniform.log() / math.log(SLICE_DECAY)).long()

    def width(self, reach: Tensor | None) -> int:
        assert reach is not None
        return int(reach.max()) + 3

    def offset(self, n: int) -> Tensor:
        return -math.log(SLICE_DECAY) * torch.arange(n, dtype=torch.float64)


@lru_cache(maxsize=64)
def _later(n: int) -> Tensor:
    """counts @ this sums the counts after each component."""
    return torch.ones(n, n, dtype=torch.float64).tril(-1)


def _draw_log_beta(a: Tensor, b: Tensor) -> Tensor:
    """log v and log(1 − v), stacked, for draws v ~ Beta(a, b)."""
    logs = draw_log_gamma(torch.stack([a, b]))
    return logs - torch.logaddexp(*logs)


def break_sticks(log_stop: Tensor, log_pass: Tensor) -> Tensor:
    """log w (..., n + 1) from log v and log(1 − v), each (..., n)."""
    return pad(log_stop, (0, 1)) + pad(log_pass.cumsum(-1), (1, 0))
