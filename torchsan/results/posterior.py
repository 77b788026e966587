"""A posterior as an average of mixtures, the one form that every result is computed from.

A variational fit is one mixture together with its factors. A sampled fit is a mixture for each
kept draw, and these may differ in their numbers of clusters and atoms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.floors import TINY
from torchsan.inference.engine.state import Factors
from torchsan.kernels.family import Family, Parameters
from torchsan.randomness import SUMMARY_SEED
from torchsan.weights.law import WeightLaw

DRAW_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Mixture:
    """K weight vectors on L atoms, and how they match the K* and L* reported clusters."""

    family: Family
    statistics: Tensor  # (L, S): sets each atom's conjugate posterior
    omega: Tensor  # (K, L)
    pi: Tensor  # (K,)
    membership: Tensor  # the fitted groups' probabilities (J, K), or labels (J,)
    atom_overlap: Tensor  # (L, L*): how much of each atom is in each reported cluster
    cluster_overlap: Tensor  # (K, K*)
    # Only a model without group clusters has this: the Dirichlet parameters (L,) of a new group's
    # weights. Each group then has its own row of `omega`; `pi` and `cluster_overlap` are empty.
    new_group_prior: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64))

    @property
    def clustered(self) -> bool:
        return len(self.new_group_prior) == 0

    def by_owner(self, omega: Tensor) -> Tensor:
        """Weights (K, L) as those of the reported group clusters, or of the groups if none."""
        return shares(self.cluster_overlap.T) @ omega if self.clustered else omega

    def rho(self, groups: Tensor | slice) -> Tensor:
        """(len(groups), K)."""
        chosen = self.membership[groups]
        return chosen if chosen.dim() == 2 else one_hot(chosen.long(), len(self.pi)).double()

    def average(self, values: Tensor, groups: Tensor | slice) -> Tensor:
        """`rho(groups) @ values` for values (K, ...), without writing labels out as rows."""
        chosen = self.membership[groups]
        return chosen @ values if chosen.dim() == 2 else values[chosen.long()]


class Draw(NamedTuple):
    """One draw of the weights and atoms of a mixture."""

    mixture: Mixture
    pi: Tensor  # (K,)
    omega: Tensor  # (K, L)
    atoms: Parameters


@dataclass(frozen=True, eq=False)
class Posterior:
    mixtures: list[Mixture]
    factors: Factors | None = None  # of a variational fit

    @classmethod
    def variational(cls, q: Factors, rho: Tensor, clusters: Tensor, atoms: Tensor) -> "Posterior":
        """`clusters` and `atoms` list the occupied ones in reported order.

        The components that the state does not hold are all alike, so one last cluster and one
        last atom stand for them, and the predictive density integrates to 1.
        """
        group_law, obs_law, family = q.bound
        n_clusters, n_atoms = q.counts_by_cluster.shape
        mixture = Mixture(
            family=family,
            statistics=pad(q.statistics, (0, 0, 0, 1)),
            omega=_lump(obs_law.mean(pad(q.counts_by_cluster, (0, 0, 0, 1))), n_atoms),
            pi=_lump(group_law.mean(q.sizes), n_clusters),
            membership=pad(rho, (0, 1)),
            atom_overlap=one_hot(atoms, n_atoms + 1).T.double(),
            cluster_overlap=one_hot(clusters, n_clusters + 1).T.double(),
        )
        return cls([mixture], q)

    @property
    def family(self) -> Family:
        return self.mixtures[0].family

    def thinned(self, most: int) -> list[Mixture]:
        """At most this many mixtures, spread over the chains and their length."""
        picks = np.random.default_rng(SUMMARY_SEED).permutation(len(self.mixtures))[:most]
        return [self.mixtures[i] for i in sorted(picks)]

    def draws(self, n: int) -> Iterator[Draw]:
        """n draws, from torch's global generator."""
        if (q := self.factors) is None:
            for mixture in islice(cycle(self.thinned(n)), n):
                atoms = mixture.family.draw(mixture.statistics)
                yield Draw(mixture, mixture.pi, mixture.omega, atoms)
            return
        mixture = self.mixtures[0]
        at_once = max(1, DRAW_CELLS // (mixture.statistics.numel() + mixture.omega.numel()))
        for size in np.diff([*range(0, n, at_once), n]).tolist():
            pi = _draw(q.bound.group_law, q.sizes.expand(size, -1))
            omega = _draw(
                q.bound.obs_law, pad(q.counts_by_cluster, (0, 0, 0, 1)).expand(size, -1, -1)
            )
            atoms = mixture.family.draw(mixture.statistics.expand(size, -1, -1))
            for i in range(size):
                yield Draw(mixture, pi[i], omega[i], {name: x[i] for name, x in atoms.items()})


def shares(overlap: Tensor) -> Tensor:
    """Rows scaled to sum to 1; a row of zeros stays so."""
    return overlap / overlap.sum(-1, keepdim=True).clamp(min=TINY)


def _draw(law: WeightLaw, counts: Tensor) -> Tensor:
    return _lump(law.draw_log(counts).exp(), counts.shape[-1])


def _lump(weights: Tensor, held: int) -> Tensor:
    return torch.cat([weights[..., :held], weights[..., held:].sum(-1, keepdim=True)], -1)
