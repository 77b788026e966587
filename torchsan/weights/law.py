"""What inference asks of a law of mixture weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class WeightLaw(ABC):
    """A prior on weight vectors of length `size`, conjugate to counts.

    `counts` is always (..., n), one weight vector per leading index. When n < size the missing
    components are empty and come last, so emptied clusters cost nothing.
    """

    size: int
    concentration: float

    @abstractmethod
    def expected_log(self, counts: Tensor) -> Tensor:
        """E log w under the factor that is optimal for `counts`: (..., n)."""

    @abstractmethod
    def evidence(self, counts: Tensor) -> Tensor:
        """Σ counts · E log w − KL(q(w) ‖ p(w)) at that optimal factor: (...)."""

    @abstractmethod
    def mean(self, counts: Tensor) -> Tensor:
        """E w over all components: (..., size)."""

    @abstractmethod
    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        """A posterior draw of log w: (..., size). `concentration` broadcasts against counts."""

    def update(self, counts: Tensor) -> Self:
        """The law after a coordinate step on its concentration, if that is learned."""
        return self

    def with_concentration(self, concentration: float) -> Self:
        return replace(self, concentration=concentration)

    def concentration_term(self) -> float:
        """What a learned concentration adds to the ELBO, beyond `evidence`."""
        return 0.0

    def best_order(self, counts: Tensor) -> Tensor | None:
        """A permutation of the n components with high evidence; None if order is irrelevant."""
        return None

    def pad(self, counts: Tensor) -> Tensor:
        """`counts` with its empty components written out: (..., size)."""
        missing = self.size - counts.shape[-1]
        return torch.nn.functional.pad(counts, (0, missing)) if missing else counts


def draw_gamma(shape: Tensor) -> Tensor:
    """Gamma(shape, 1) draws. Building a distribution object would cost more than they do."""
    return torch._standard_gamma(shape)


def draw_log_gamma(shape: Tensor) -> Tensor:
    """Logarithms of Gamma(shape, 1) draws, exact where the draws themselves would underflow."""
    return draw_gamma(shape + 1).log_().addcdiv_(torch.rand_like(shape).neg_().log1p_(), shape)
