"""One mixture: the form that every posterior is an average of."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsan.common.floors import LOG_SMALL
from torchsan.data.holding.rows import Rows
from torchsan.inference.posterior.weights import Weights, shares
from torchsan.kernels.family import Family, Parameters


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights on L atoms, and how those match the L* reported ones."""

    thread_safe: ClassVar[bool] = True

    family: Family
    statistics: Tensor  # (L, S): sets each atom's conjugate posterior
    weights: Weights
    atom_overlap: Tensor  # (L, L*): how much of each atom is in each reported one

    # As released, before the weights had types of their own.
    omega = property(lambda self: self.weights.omega)
    pi = property(lambda self: self.weights.pi)
    membership = property(lambda self: self.weights.membership)

    def reported_weights(self) -> Tensor:
        """(owners, L*)."""
        return self.weights.of_owners() @ shares(self.atom_overlap)

    def matching_atoms(self) -> Tensor:
        """(L*,): for each reported atom, the atom that holds most of its rows."""
        return self.atom_overlap.argmax(0)

    def reported_statistics(self) -> Tensor:
        """(L*, S): each reported atom's share of its matching atom.

        The others are left out, since a broad atom would pass its whole width on with a few rows.
        """
        match = self.matching_atoms()
        return shares(self.atom_overlap)[match].diagonal()[:, None] * self.statistics[match]

    def densities(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Predictive densities (L, n) with each row's largest scaled to 1, and that log scale."""
        return scaled(*self.log_densities(rows))

    def log_densities(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each atom's predictive log-density, as its own part (L, n) and a common one (n,)."""
        own = self.family.log_predictive(self.statistics, self.family.encode(rows))
        return own, self.family.log_base(rows)

    def marginal_densities(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        """Each drawn atom's density of one feature: (L, G)."""
        return self.family.marginal_density(atoms, feature, grid)


class Draw(NamedTuple):
    """A mixture whose weights have been drawn, and a draw of its atoms."""

    mixture: Mixture
    atoms: Parameters


def scaled(logs: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """`Mixture.densities`, from its `log_densities`. The first is overwritten."""
    scale = logs.amax(0)
    return logs.sub_(scale).clamp_(min=LOG_SMALL).exp_(), scale + base


def lump_tail(weights: Tensor, held: int) -> Tensor:
    """The first `held` columns, and the sum of the others."""
    return torch.cat([weights[..., :held], weights[..., held:].sum(-1, keepdim=True)], -1)
