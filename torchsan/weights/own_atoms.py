"""Stick-breaking weights, each vector on atoms of its own: the lower level of the nested DP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.common.floors import NEVER, TINY
from torchsan.formats.posterior import ATOM_CLUSTERS
from torchsan.weights.law import Layout, WeightLaw
from torchsan.weights.stick import StickBreaking


@dataclass(frozen=True)
class OwnAtoms(WeightLaw):
    """`size` counts the atoms of all `n_vectors` vectors. `owners` gives each atom's vector.

    Counts are (..., V, n), and zero but for each atom's owner. A vector's sticks follow the order
    of its atoms.
    """

    layout: ClassVar[Layout] = Layout.OWN_ATOMS

    n_vectors: int
    owners: tuple[int, ...] = ()

    @cached_property
    def sticks(self) -> StickBreaking:
        """The law of one vector on its own atoms."""
        size = self.size // self.n_vectors
        return StickBreaking(size, self.concentration, self.n_vectors, prior=self.prior)

    @cached_property
    def places(self) -> tuple[Tensor, Tensor]:
        """Each atom's owner, and its place among that owner's: two (n,)."""
        owners = torch.tensor(self.owners, dtype=torch.long)
        if not self.owners:
            return owners, owners
        return owners, one_hot(owners).cumsum(0).gather(1, owners[:, None])[:, 0] - 1

    def by_stick(self, counts: Tensor) -> Tensor:
        """(..., V, m): each vector's counts at its own atoms."""
        owners, ranks = self.places
        by_stick = counts.new_zeros(*counts.shape[:-1], max(ranks.tolist(), default=0) + 1)
        by_stick[..., owners, ranks] = counts[..., owners, torch.arange(len(owners))]
        return by_stick

    def expected_log(self, counts: Tensor) -> Tensor:
        return self._by_atom(self.sticks.expected_log(self.by_stick(counts)), NEVER)

    def evidence(self, counts: Tensor) -> Tensor:
        return self.sticks.evidence(self.by_stick(counts))

    def mean(self, counts: Tensor) -> Tensor:
        return self._with_rest(self.sticks.mean(self.by_stick(counts)))

    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        weights = self.sticks.draw_log(self.by_stick(counts), concentration).exp()
        return self._with_rest(weights).clamp_(min=TINY).log_()

    def update(self, counts: Tensor) -> Self:
        return self.with_concentration(self.sticks.update(self.by_stick(counts)).concentration)

    def concentration_term(self) -> float:
        return self.sticks.concentration_term()

    def best_order(self, counts: Tensor) -> Tensor:
        return counts.sum(0).argsort(descending=True, stable=True)

    def merge_gains(self, counts: Tensor, a: Tensor, b: Tensor) -> Tensor:
        owners, ranks = self.places
        by_stick = self.by_stick(counts)
        gains = torch.full(a.shape, -torch.inf, dtype=counts.dtype)
        for owner in owners[a].unique():
            pairs = (owners[a] == owner) & (owners[b] == owner)
            if pairs.any():
                gains[pairs] = self.sticks.merge_gains(
                    by_stick[owner[None]], ranks[a[pairs]], ranks[b[pairs]]
                )
        return gains

    def may_merge(self, a: Tensor, b: Tensor) -> Tensor:
        return self.places[0][a] == self.places[0][b]

    def has_room_beside(self, component: int, n: int) -> bool:
        return self.owners.count(self.owners[component]) < self.sticks.size

    def owned_by(self, owners: Sequence[int]) -> Self:
        return replace(self, owners=tuple(owners))

    def select(self, index: Sequence[int]) -> Self:
        return self.owned_by([self.owners[i] for i in index])

    def merged(self, targets: Tensor) -> Self:
        owners = dict(zip(targets.tolist(), self.owners, strict=True))
        return self.owned_by([owners[i] for i in range(len(owners))])

    def stored(self) -> dict[str, Tensor]:
        return {ATOM_CLUSTERS: self.places[0]}

    def restored(self, tensors: dict[str, Tensor]) -> Self:
        return self.owned_by(tensors[ATOM_CLUSTERS].tolist())

    def tie_within(self, concentration: float) -> float:
        return self.sticks.tie_within(concentration)

    def tie_across(self, concentration: float) -> float:
        return 0.0

    def draw_prior(self, n_vectors: int) -> Tensor:
        return torch.block_diag(*self.sticks.draw_prior(n_vectors))

    def _by_atom(self, values: Tensor, elsewhere: float) -> Tensor:
        """The inverse of `by_stick`."""
        owners, ranks = self.places
        by_atom = values.new_full((*values.shape[:-1], len(owners)), elsewhere)
        by_atom[..., owners, torch.arange(len(owners))] = values[..., owners, ranks]
        return by_atom

    def _with_rest(self, weights: Tensor) -> Tensor:
        """All the empty atoms are alike, so one last atom stands for those of every vector."""
        by_atom = self._by_atom(weights, 0.0)
        weights[..., self.places[0], self.places[1]] = 0
        return torch.cat([by_atom, weights.sum(-1, keepdim=True)], -1)
