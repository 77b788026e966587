"""One mixture and its weights: the form that every posterior is an average of.

An owner is whatever has a reported weight vector: a group cluster, or else a group.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.common.draws import draw_log_gamma
from torchsan.common.floors import LOG_SMALL, SMALL, TINY
from torchsan.data.holding.rows import Rows
from torchsan.inference.engine.packing import Tensors
from torchsan.kernels.family import Family, Parameters

NEW_GROUP_STEPS = 15  # of EM; it converges quickly, since the atoms are fixed

# One pass over some groups' rows: their groups (n,), scaled densities (L, n) and weights (n, 1).
Passes = Callable[[], Iterable[tuple[Tensor, Tensor, Tensor | float]]]


class Placed(NamedTuple):
    """B groups that a fit has not seen."""

    weights: Tensor  # (B, L)
    clusters: Tensor  # (B, K*): their probabilities of the reported group clusters, if any


@dataclass(frozen=True, eq=False)
class ClusteredWeights:
    """K weight vectors, and how they match the K* reported group clusters."""

    omega: Tensor  # (K, L)
    pi: Tensor  # (K,)
    membership: Tensor  # the fitted groups' probabilities (J, K), or labels (J,)
    cluster_overlap: Tensor = field(default_factory=lambda: torch.zeros(0, 0))  # (K, K*)

    def rho(self, groups: Tensor | slice) -> Tensor:
        """(len(groups), K)."""
        chosen = self.membership[groups]
        return chosen if chosen.dim() == 2 else one_hot(chosen.long(), len(self.pi)).double()

    def of_owners(self) -> Tensor:
        return shares(self.cluster_overlap.T) @ self.omega

    def of_groups(self, groups: Tensor | slice) -> Tensor:
        """`rho(groups) @ omega`, without writing labels out as rows."""
        chosen = self.membership[groups]
        return chosen @ self.omega if chosen.dim() == 2 else self.omega[chosen.long()]

    def drawn_for(self, groups: Tensor) -> Tensor:
        """As `of_groups`, but each group's cluster is drawn from its probabilities."""
        chosen = self.membership[groups]
        return self.omega[(chosen if chosen.dim() == 1 else chosen.multinomial(1)[:, 0]).long()]

    def place(self, n_groups: int, passes: Passes) -> Placed:
        scores = self.pi.new_zeros(n_groups, len(self.pi))
        for groups, densities, rows in passes():
            logs = (densities.T @ self.omega.T).clamp_(min=TINY).log_()
            scores.index_add_(0, groups, logs.mul_(rows))
        return self.place_by(scores)

    def place_by(self, log_likelihoods: Tensor) -> Placed:
        """From each group's log-likelihood under each weight vector (B, K)."""
        scores = log_likelihoods + self.pi.log()
        # Always label with the likeliest reported group cluster, even if none fits the group well.
        reported = scores.masked_fill(self.cluster_overlap.sum(1) == 0, -torch.inf).softmax(1)
        return Placed(scores.softmax(1) @ self.omega, reported @ shares(self.cluster_overlap))

    def draw_groups(self, n_groups: int) -> tuple[Tensor | None, Tensor]:
        """New groups' clusters (B,) and weights (B, L)."""
        clusters = self.pi.multinomial(n_groups, replacement=True)
        return clusters, self.omega[clusters]


@dataclass(frozen=True, eq=False)
class GroupWeights:
    """A weight vector for each group, in a model without group clusters."""

    omega: Tensor  # (J, L)
    new_group_prior: Tensor  # (L,): the Dirichlet parameters of a new group's weights

    def of_owners(self) -> Tensor:
        return self.omega

    def of_groups(self, groups: Tensor | slice) -> Tensor:
        return self.omega[groups]

    drawn_for = of_groups

    def place(self, n_groups: int, passes: Passes) -> Placed:
        """A new group's weights are fitted to its rows under their prior."""
        weights = shares(self.new_group_prior).expand(n_groups, -1)
        for _ in range(NEW_GROUP_STEPS):
            counts = self.new_group_prior.repeat(n_groups, 1)
            for groups, densities, rows in passes():
                counts.index_add_(0, groups, rows * shares(densities.T * weights[groups]))
            weights = shares(counts)
        return Placed(weights, weights[:, :0])

    def draw_groups(self, n_groups: int) -> tuple[Tensor | None, Tensor]:
        prior = torch.distributions.Dirichlet(self.new_group_prior + SMALL)
        return None, prior.sample((n_groups,))


class PendingWeights(GroupWeights):
    """A draw of Dirichlet(`new_group_prior` + counts), made only for the groups that are asked for.

    Hundreds of draws for every group would not fit in memory. Asking twice draws twice.
    """

    def __init__(self, counts: Tensor, new_group_prior: Tensor) -> None:
        self.counts = counts  # (J, L − 1)
        object.__setattr__(self, "new_group_prior", new_group_prior)  # as a frozen __init__ does

    omega = property(lambda self: self.of_groups(slice(None)))

    def of_groups(self, groups: Tensor | slice) -> Tensor:
        return draw_log_gamma(pad(self.counts[groups], (0, 1)) + self.new_group_prior).softmax(-1)

    drawn_for = of_groups


Weights = ClusteredWeights | GroupWeights


def pack_weights(weights: Weights) -> Tensors:
    return dict(vars(weights))


def unpack_weights(tensors: Tensors) -> Weights:
    """Version 1 of the formats wrote both types' fields, with the other type's empty."""
    if len(tensors.get("new_group_prior", ())):
        return GroupWeights(tensors["omega"], tensors["new_group_prior"])
    names = "omega", "pi", "membership", "cluster_overlap"
    return ClusteredWeights(**{name: tensors[name] for name in names if name in tensors})


def shares(overlap: Tensor) -> Tensor:
    """Rows scaled to sum to 1; a row of zeros stays so."""
    return overlap / overlap.sum(-1, keepdim=True).clamp(min=TINY)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights on L atoms, and how those match the L* reported ones."""

    thread_safe: ClassVar[bool] = True

    family: Family
    statistics: Tensor  # (L, S): sets each atom's conjugate posterior
    weights: Weights
    atom_overlap: Tensor  # (L, L*): how much of each atom is in each reported one

    def reported_weights(self) -> Tensor:
        """(owners, L*)."""
        return self.weights.of_owners() @ shares(self.atom_overlap)

    def matching_atoms(self) -> Tensor:
        """(L*,): for each reported atom, the atom that holds most of its rows."""
        return self.atom_overlap.argmax(0)

    def reported_statistics(self) -> Tensor:
        """(L*, S): each reported atom's share of its matching atom.

        Other atoms are ignored: even a few rows of a broad one would inflate the variance.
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
