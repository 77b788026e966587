"""One mixture and its weights: the form that every posterior is an average of.

An owner is whatever has a reported weight vector: a group cluster, or else a group.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.common.draws import draw_log_gamma
from torchsan.common.floors import LOG_SMALL, SMALL, TINY
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Family, Parameters, tensor

NEW_GROUP_STEPS = 15  # of EM; it converges quickly, since the atoms are fixed


class Likelihoods(NamedTuple):
    """Some rows' likelihoods under each atom, each row's up to its own factor."""

    values: Tensor  # (n, L)
    groups: Tensor  # (n,)
    weights: Tensor | None  # (n,)


def fit_group_weights(
    n_groups: int,
    prior: Tensor,
    chunks: Callable[[], Iterable[Likelihoods]],
    steps: int,
    tolerance: float | None = None,
) -> Tensor:
    """Each group's weights (B, L) on fixed atoms by EM, with `prior` (L,) as pseudo-counts.

    `chunks` goes through the groups' rows once. EM stops early if no weight moves by `tolerance`.
    """
    weights = shares(prior).expand(n_groups, -1)
    for _ in range(steps):
        counts = prior.repeat(n_groups, 1)
        for likelihoods, groups, row_weights in chunks():
            xi = weights.index_select(0, groups).mul_(likelihoods)
            totals = xi.sum(1).clamp_(min=TINY)
            xi *= ((1 if row_weights is None else row_weights) / totals)[:, None]
            counts.index_add_(0, groups, xi)
        previous = weights
        weights = shares(counts)
        if tolerance is not None and (weights - previous).abs().max() < tolerance:
            break
    return weights


class NewGroups(Protocol):
    """The rows of B groups that a fit has not seen, under a mixture's atoms."""

    @property
    def n_groups(self) -> int: ...

    def log_likelihoods(self, omega: Tensor) -> Tensor:
        """(B, K): of each group, under each weight vector (K, L)."""

    def likelihoods(self) -> Iterable[Likelihoods]:
        """One pass over the rows."""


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

    def place(self, groups: NewGroups) -> Placed:
        scores = groups.log_likelihoods(self.omega) + self.pi.log()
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

    def place(self, groups: NewGroups) -> Placed:
        """A new group's weights are fitted to its rows under their prior."""
        prior = self.new_group_prior
        weights = fit_group_weights(groups.n_groups, prior, groups.likelihoods, NEW_GROUP_STEPS)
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
        logs, base = self.log_densities(rows)
        scale = logs.amax(0)
        return logs.sub_(scale).clamp_(min=LOG_SMALL).exp_(), scale + base

    def log_densities(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each atom's predictive log-density, as its own part (L, n) and a common one (n,)."""
        logs = self.family.log_predictive(self.statistics, self.family.encode(rows))
        return logs, self.family.log_base(rows)

    def marginal_densities(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        """Each drawn atom's density of one feature: (L, G)."""
        return self.family.marginal_density(atoms, feature, grid)


class Draw(NamedTuple):
    """A mixture whose weights have been drawn, and a draw of its atoms."""

    mixture: Mixture
    atoms: Parameters

    def rows(self, atoms: Tensor, shape: tuple[int, ...] = ()) -> Tensor:
        """Values (*shape, ..., d) from these atoms (...), at the family's typical extras."""
        family = self.mixture.family
        theta = {name: value[atoms] for name, value in self.atoms.items()}
        extras = {
            name: tensor(x).expand(atoms.shape) for name, x in family.typical_extras().items()
        }
        return family.pyro_likelihood(theta | family.shared_point(), extras).sample(shape)


def lump_tail(weights: Tensor, n_kept: int) -> Tensor:
    """The first `n_kept` columns, and the sum of the others."""
    return torch.cat([weights[..., :n_kept], weights[..., n_kept:].sum(-1, keepdim=True)], -1)
