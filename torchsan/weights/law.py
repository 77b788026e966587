"""What inference asks of a law of mixture weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import ClassVar, Self

import torch
from scipy.special import digamma
from torch import Tensor

from torchsan.common.draws import Acceptance, draw_gamma

EVIDENCE_CELLS = 1 << 22  # in a working table, when many counts are scored at once


class LabelPrior(ABC):
    """Counts are (C, V, n): C chains, each with V weight vectors and a row of `hyper`."""

    ordered: ClassVar[bool] = False  # whether early components are favoured, as under sticks

    @abstractmethod
    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """log p(labels that have these counts): (C,), up to a term that no label changes."""

    def n_components(self, hyper: Tensor) -> Tensor:
        """(C,): each chain's number of components, if the prior is unordered."""
        return hyper[:, 1]

    def propose_pair(
        self, counts: Tensor, hyper: Tensor, pair: Tensor, proposed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Propose new parameters for a `pair` (C, 2) of components, if `hyper` holds any.

        The pair has these counts (C, V, 2), and only the `proposed` chains draw. Also returns, for
        every chain, the log of those parameters' prior over their proposal density.
        """
        return hyper, torch.zeros_like(hyper[:, 0])


class Layout(Enum):
    """Who has a vector of weights, and on which atoms."""

    SHARED = "each group cluster, on atoms that all share"
    OWN_WEIGHTS = "each group, on atoms that all share"
    OWN_ATOMS = "each group cluster, on atoms of its own"


@dataclass(frozen=True)
class WeightLaw(LabelPrior):
    """A prior on weight vectors of length `size`, conjugate to counts.

    `counts` is always (..., n), one weight vector per leading index. When n < size the missing
    components are empty and come last, so emptied ones cost no time.
    """

    size: int
    concentration: float  # if it is learned, the mean of its factor
    # The concentration's Gamma shape and rate, if it is learned.
    prior: tuple[float, float] | None = field(default=None, kw_only=True)
    truncated: ClassVar[bool] = True  # whether `size` limits how many components can be used
    layout: ClassVar[Layout] = Layout.SHARED

    @property
    def per_group(self) -> bool:
        """Whether each group has its own weights, so that there are no group clusters."""
        return self.layout is Layout.OWN_WEIGHTS

    @property
    def shares_atoms(self) -> bool:
        """Whether all the weight vectors are on the same atoms."""
        return self.layout is not Layout.OWN_ATOMS

    # Variational inference

    @abstractmethod
    def expected_log(self, counts: Tensor) -> Tensor:
        """E log w under the factor that is optimal for `counts`: (..., n)."""

    @abstractmethod
    def evidence(self, counts: Tensor) -> Tensor:
        """Σ counts · E log w − KL(q(w) ‖ p(w)) at that optimal factor: (...)."""

    @abstractmethod
    def mean(self, counts: Tensor) -> Tensor:
        """E w: (..., m), the n components and then the empty ones, singly or as one."""

    @abstractmethod
    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        """A posterior draw of log w, like `mean`. `concentration` broadcasts against counts."""

    def update(self, counts: Tensor) -> Self:
        """The law after a coordinate step on its concentration, if that is learned."""
        return self

    def with_concentration(self, concentration: float) -> Self:
        return replace(self, concentration=concentration)

    def concentration_term(self) -> float:
        """What a learned concentration adds to the ELBO, beyond `evidence`."""
        return 0.0

    def _concentration_kl(self, shape: float) -> float:
        """The KL divergence from `prior` of the Gamma of this shape and mean `concentration`."""
        assert self.prior is not None
        prior_shape, prior_rate = self.prior
        return (
            (shape - prior_shape) * digamma(shape)
            - math.lgamma(shape)
            + math.lgamma(prior_shape)
            + prior_shape * math.log(shape / (self.concentration * prior_rate))
            + self.concentration * prior_rate
            - shape
        )

    def best_order(self, counts: Tensor) -> Tensor | None:
        """A permutation of the n components with high evidence; None if order is irrelevant."""
        return None

    def merge_gains(self, counts: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """What the evidence of counts (V, n) gains if component b[p] joins an earlier a[p]."""
        positions = torch.arange(counts.shape[1] - 1)
        batch = max(1, EVIDENCE_CELLS // counts.numel())
        merged = []
        for left, right in zip(a.split(batch), b.split(batch), strict=True):
            others = counts[:, positions + (positions >= right[:, None])]  # (V, pairs, n − 1)
            others[:, torch.arange(len(left)), left] += counts[:, right]
            merged.append(self.evidence(others).sum(0))
        return torch.cat(merged) - self.evidence(counts).sum()

    def may_merge(self, a: Tensor, b: Tensor) -> Tensor:
        """Whether each of these pairs of components could become one."""
        return torch.ones_like(a, dtype=torch.bool)

    def has_room_beside(self, component: int, n: int) -> bool:
        """Whether there is room to split this one of the n components in two."""
        return n < self.size

    # A law with state for each component must update it as the search reorders or merges them.

    def starting_from(self, counts: Tensor) -> Self:
        """The law with its state initialised from counts (V, n), such as another fit's."""
        return self

    def select(self, index: Sequence[int]) -> Self:
        """The law for these components, in this order. Some may repeat."""
        return self

    def merged(self, targets: Tensor) -> Self:
        """The law after each component has been merged into its target (n,)."""
        return self

    def stored(self) -> dict[str, Tensor]:
        """The components' state, for a checkpoint or a saved fit."""
        return {}

    def restored(self, tensors: dict[str, Tensor]) -> Self:
        return self

    def pad(self, counts: Tensor) -> Tensor:
        """`counts` with its empty components written out: (..., size)."""
        missing = self.size - counts.shape[-1]
        return torch.nn.functional.pad(counts, (0, missing)) if missing else counts

    # The prior's properties, for the untruncated law

    @abstractmethod
    def tie_within(self, concentration: float) -> float:
        """Σₗ E wₗ²: the probability that two draws from one weight vector agree."""

    @abstractmethod
    def tie_across(self, concentration: float) -> float:
        """Σₗ (E wₗ)²: the same for draws from two independent vectors."""

    def draw_prior(self, n_vectors: int) -> Tensor:
        """Weights (V, size) that share one draw of whatever is learned."""
        empty = torch.zeros(n_vectors, self.size, dtype=torch.float64)
        return self.draw_log(empty, self._draw_prior_concentration()).softmax(1)

    def _draw_prior_concentration(self) -> Tensor:
        if self.prior is None:
            return torch.tensor(self.concentration, dtype=torch.float64)
        shape, rate = self.prior
        return draw_gamma(torch.tensor(shape, dtype=torch.float64)) / rate

    # Sampling. Counts are (C, V, n): C chains, each with V weight vectors. The law's own unknowns
    # are `hyper` (C, 2): its concentration, and its number of components.

    def initial_hyper(self, n_chains: int) -> Tensor:
        hyper = torch.tensor([self.concentration, self.size], dtype=torch.float64)
        return hyper.repeat(n_chains, 1)

    def relabel(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor | None, Acceptance]:
        """New orders (C, n) of the components, drawn with the weights integrated out."""
        return None, {}

    def draw_hyper(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """`hyper` given the labels, with the weights integrated out."""
        return hyper, {}

    def draw_log_given(self, counts: Tensor, hyper: Tensor) -> Tensor:
        """`draw_log` at each chain's own `hyper`: (C, V, n), for counts of `width` components."""
        return self.draw_log(counts, hyper[:, :1, None])

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        """log p(a new group's labels (C, 1, n) | each vector's counts on shared atoms): (C, V)."""
        raise NotImplementedError

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        counts = counts[:, counts.sum((0, 2)) > 0]
        return self.log_joining(torch.zeros_like(counts), counts, hyper).sum(1)

    def sliced(self) -> "WeightLaw":
        """The law as a slice sampler sees it. A finite law needs no slices."""
        return self

    def reach(self, labels: Tensor) -> Tensor | None:
        """For a slice sampler, the last component that each row or group may take next."""
        return None

    def width(self, reach: Tensor | None) -> int:
        """How many components the next draw of labels needs."""
        return self.size

    def offset(self, n: int) -> Tensor | float:
        """What is added to the log weights when labels are drawn."""
        return 0.0
