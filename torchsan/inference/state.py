"""The variational state, held as statistics.

The global factors are always the optimal ones for these statistics, so the ELBO is entropies
plus conjugate evidences and costs no pass over the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsan.kernels.family import Family
from torchsan.weights.law import WeightLaw


class Priors(NamedTuple):
    """A model bound to data, with the factors of whatever it learns besides weights and atoms."""

    group_law: WeightLaw
    obs_law: WeightLaw
    family: Family

    def update(self, sizes: Tensor, pooled: Tensor, statistics: Tensor) -> "Priors":
        """A coordinate step on the concentrations and on the kernel's shared fields."""
        return Priors(
            self.group_law.update(sizes),
            self.obs_law.update(pooled),
            self.family.update(statistics),
        )


@dataclass(frozen=True, eq=False)
class Factors:
    """The global factors q(π) q(ω) q(θ), by the statistics that set them.

    Only K' ≤ K group clusters and L' ≤ L atoms are held; the rest are empty and come last.
    """

    priors: Priors
    sizes: Tensor  # (K',): groups in each cluster
    pooled: Tensor  # (K', L'): rows of each cluster at each atom
    statistics: Tensor  # (L', S)

    @cached_property
    def log_pi(self) -> Tensor:
        return self.priors.group_law.expected_log(self.sizes)

    @cached_property
    def log_omega(self) -> Tensor:
        return self.priors.obs_law.expected_log(self.pooled)

    @cached_property
    def natural(self) -> Tensor:
        return self.priors.family.expected_natural(self.statistics)

    def assign_groups(self, counts: Tensor) -> Tensor:
        """The optimal ρ (J, K') for groups with these counts (J, L')."""
        return torch.addmm(self.log_pi, counts, self.log_omega.T).softmax(1)


@dataclass(frozen=True, eq=False)
class State:
    """ρ and the sums over ξ. Identifiers follow clusters and atoms as the search moves them."""

    priors: Priors
    rho: Tensor  # (J, K')
    counts: Tensor  # (J, L')
    statistics: Tensor  # (L', S)
    row_entropy: float
    log_base: float
    cluster_ids: tuple[int, ...]
    atom_ids: tuple[int, ...]

    @classmethod
    def initial(cls, priors: Priors, rho: Tensor, counts: Tensor, statistics: Tensor) -> "State":
        """A state to sweep from. Its ELBO is −∞ until a sweep has set ξ."""
        ids = tuple(range(rho.shape[1])), tuple(range(counts.shape[1]))
        return cls(priors, rho, counts, statistics, -torch.inf, 0.0, *ids)

    def replace(self, **changes: Any) -> "State":
        return replace(self, **changes)

    @property
    def n_clusters(self) -> int:
        return self.rho.shape[1]

    @property
    def n_atoms(self) -> int:
        return self.counts.shape[1]

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.priors, self.rho.sum(0), self.rho.T @ self.counts, self.statistics)

    @cached_property
    def elbo_parts(self) -> dict[str, float]:
        (group_law, obs_law, family), q = self.priors, self.factors
        atoms = float(family.evidence(self.statistics).sum()) + family.shared_term()
        return {
            "atoms": atoms + self.log_base,
            "obs_weights": float(obs_law.evidence(q.pooled).sum()) + obs_law.concentration_term(),
            "group_weights": float(group_law.evidence(q.sizes)) + group_law.concentration_term(),
            "row_entropy": self.row_entropy,
            "group_entropy": float(torch.special.entr(self.rho).sum()),
        }

    @property
    def elbo(self) -> float:
        return sum(self.elbo_parts.values())

    def with_updated_priors(self) -> "State":
        q = self.factors
        return self.replace(priors=self.priors.update(q.sizes, q.pooled, q.statistics))

    def select_atoms(self, index: Tensor) -> "State":
        """Keep these atoms, in this order."""
        return self.replace(
            counts=self.counts[:, index],
            statistics=self.statistics[index],
            atom_ids=tuple(self.atom_ids[i] for i in index.tolist()),
        )

    def select_clusters(self, index: Tensor) -> "State":
        """Keep these group clusters, in this order."""
        rho = self.rho[:, index].clamp_(min=1e-300)
        return self.replace(
            rho=rho.div_(rho.sum(1, keepdim=True)),
            cluster_ids=tuple(self.cluster_ids[i] for i in index.tolist()),
        )
