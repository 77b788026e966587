"""The variational state, held as statistics.

The global factors are always the optimal ones for these statistics, so the ELBO is entropies
plus conjugate evidences and costs no pass over the rows. `reference` has the same updates in plain
form, under the same step numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import NEGLIGIBLE, TINY
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.sweep import (
    Totals,
    group_log_likelihoods,
    sweep,
    sweep_groups,
    weights_by_group,
)
from torchsan.inference.runtime.devices import to_host
from torchsan.kernels.family import Family
from torchsan.weights.law import WeightLaw

# Smaller tables come down with a step's sums, since a second wait would cost more than they do.
FEWEST_DEVICE_CELLS = 1 << 14
# With fewer counts, a few of torch's operators update ρ sooner than a backend can be set up.
FEWEST_SWEPT_CELLS = 1 << 12


class BoundModel(NamedTuple):
    """A model bound to data: two weight laws and a family, with their learned hyperparameters."""

    group_law: WeightLaw
    obs_law: WeightLaw
    family: Family

    def update(self, sizes: Tensor, counts_by_cluster: Tensor, statistics: Tensor) -> "BoundModel":
        """A coordinate step on the concentrations and on the kernel's shared fields."""
        return BoundModel(
            self.group_law.update(sizes),
            self.obs_law.update(counts_by_cluster),
            self.family.update(statistics),
        )


@dataclass(frozen=True, eq=False)
class Factors:
    """The global factors q(π) q(ω) q(θ), by the statistics that set them.

    Only K' ≤ K group clusters and L' ≤ L atoms are stored; the rest are empty and come last. Where
    each group has its own weights, there is one cluster, and the counts are the groups' own.
    """

    bound: BoundModel
    sizes: Tensor  # (K',): expected groups in each group cluster
    counts_by_cluster: Tensor  # (K', L'): expected rows of each group cluster at each atom
    statistics: Tensor  # (L', S)

    @cached_property
    def log_pi(self) -> Tensor:
        return self.bound.group_law.expected_log(self.sizes)

    @cached_property
    def log_omega(self) -> Tensor:
        return self.bound.obs_law.expected_log(self.counts_by_cluster)

    @property
    def natural(self) -> Tensor:
        return self._atoms[1]

    @property
    def atom_evidence(self) -> Tensor:
        return self._atoms[0]

    @cached_property
    def _atoms(self) -> tuple[Tensor, Tensor]:
        return self.bound.family.evidence_and_natural(self.statistics)

    def evidence_parts(self) -> dict[str, float]:
        """The ELBO's terms for the atoms and for the weights, each with its KL divergence."""
        group_law, obs_law, family = self.bound
        return {
            "atoms": float(self.atom_evidence.sum()) + family.shared_term(),
            "obs_weights": float(obs_law.evidence(self.counts_by_cluster).sum())
            + obs_law.concentration_term(),
            "group_weights": float(group_law.evidence(self.sizes)) + group_law.concentration_term(),
        }

    def evidence_of(self, other: "Factors") -> float:
        """The ELBO's evidences for the other's statistics, if the factors stayed at these."""
        change = (
            ((other.sizes - self.sizes) * self.log_pi).sum()
            + ((other.counts_by_cluster - self.counts_by_cluster) * self.log_omega).sum()
            + ((other.statistics - self.statistics) * self.natural).sum()
        )
        return float(change) + sum(self.evidence_parts().values())

    def with_pseudo_counts(self, rows: float = 1.0) -> "Factors":
        """With `rows` added to every count, since CAVI never revives a weight that reaches zero."""
        return replace(self, counts_by_cluster=(self.counts_by_cluster + rows).clamp_(min=0))

    def scaled_to(self, n_groups: int, n_rows: float) -> "Factors":
        """The factors that data of this size would give, if it were like the data behind these."""
        groups = n_groups / self.sizes.sum()
        rows = n_rows / self.counts_by_cluster.sum()
        return Factors(
            self.bound, self.sizes * groups, self.counts_by_cluster * rows, self.statistics * rows
        )

    def assign_groups(self, counts: Tensor) -> Tensor:
        """The update of ρ (J, K'), step 1, from the groups' counts (J, L'), on their device."""
        log_pi = self.log_pi.to(counts.device, non_blocking=True)
        log_omega = self.log_omega.to(counts.device, non_blocking=True)
        rho = torch.addmm(log_pi, counts, log_omega.T).softmax(1)
        return torch.threshold_(rho, NEGLIGIBLE, 0.0)

    def infer_groups(self, blocks: Blocks) -> Tensor:
        """ρ (J, K') from these factors alone, with ξ summed out."""
        family = self.bound.family
        scores = group_log_likelihoods(blocks, family, self.natural, self.log_omega, on_device=True)
        return scores.add_(self.log_pi.to(scores.device, non_blocking=True)).softmax(1).cpu()


class GroupSums(NamedTuple):
    """Sums over the groups, cached because they were already computed, such as on a device."""

    sizes: Tensor  # (K',)
    counts_by_cluster: Tensor  # (K', L')
    entropy: float | None  # of ρ


@dataclass(frozen=True, eq=False)
class State:
    """ρ and the sums over ξ. Group clusters and atoms keep their identifiers through moves.

    Its group clusters share their atoms. `layouts` has the states of the other models.

    A step on a GPU leaves a large ρ and counts there, where the next step needs them. They are
    downloaded only if `rho` or `counts` is read.
    """

    bound: BoundModel
    rho_on_device: Tensor  # (J, K'), on any device
    counts_on_device: Tensor  # (J, L'), on any device
    statistics: Tensor  # (L', S)
    row_entropy: float
    log_base: float
    cluster_ids: tuple[int, ...]
    atom_ids: tuple[int, ...]
    known_sums: GroupSums | None = None

    @classmethod
    def initial(cls, bound: BoundModel, rho: Tensor, counts: Tensor, statistics: Tensor) -> "State":
        """A state to sweep from. Its ELBO is −∞ until a sweep has set ξ."""
        cluster_ids = tuple(range(rho.shape[1]))
        atom_ids = tuple(range(counts.shape[1]))
        return cls(bound, rho, counts, statistics, -torch.inf, 0.0, cluster_ids, atom_ids)

    def replace(self, **changes: Any) -> "State":
        """`rho` and `counts` may be on any device. The `known_sums` are dropped unless given."""
        for name in "rho", "counts":
            if name in changes:
                changes[f"{name}_on_device"] = changes.pop(name)
        changes.setdefault("known_sums", None)
        return replace(self, **changes)

    @cached_property
    def rho(self) -> Tensor:
        return self.rho_on_device.cpu()

    @cached_property
    def counts(self) -> Tensor:
        return self.counts_on_device.cpu()

    @property
    def n_clusters(self) -> int:
        return self.rho_on_device.shape[1]

    @property
    def n_atoms(self) -> int:
        return self.counts_on_device.shape[1]

    @cached_property
    def factors(self) -> Factors:
        """The update of q(π), q(ω) and q(θ): steps 3 to 5."""
        if known := self.known_sums:
            return Factors(self.bound, known.sizes, known.counts_by_cluster, self.statistics)
        sizes = self.rho_on_device.sum(0).cpu()
        return Factors(self.bound, sizes, self.counts_by_cluster(), self.statistics)

    def counts_by_cluster(self) -> Tensor:
        """(K', L'): the expected rows of each group cluster at each atom."""
        return (self.rho_on_device.to(self.counts_on_device.device).T @ self.counts_on_device).cpu()

    @cached_property
    def elbo_parts(self) -> dict[str, float]:
        parts = self.factors.evidence_parts()
        parts["atoms"] += self.log_base
        return parts | {"row_entropy": self.row_entropy, "group_entropy": self.group_entropy}

    @cached_property
    def group_entropy(self) -> float:
        known = self.known_sums.entropy if self.known_sums else None
        return float(_entropy(self.rho_on_device)) if known is None else known

    @property
    def elbo(self) -> float:
        return sum(self.elbo_parts.values())

    def log_weights(self, groups: np.ndarray) -> Tensor:
        """(len(groups), L'): what ξ adds to the log-densities of these groups' rows."""
        return self.rho[groups] @ self.factors.log_omega

    def log_weights_in(self, clusters: Tensor) -> Tensor:
        """(J, L'): the same for all groups, if they were in these clusters (J,)."""
        return self.factors.log_omega[clusters]

    def sweep(self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None) -> Totals:
        """The update of ξ, step 2, for this ρ and these factors. Only its sums are kept."""
        log_weights = weights_by_group(blocks, self.rho_on_device, q.log_omega)
        return sweep(blocks, q.bound.family, q.natural, log_weights, observer)

    def update_local_factors(
        self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None
    ) -> "State":
        """The state after the updates of ξ and then ρ: steps 2 and 1."""
        totals = self.sweep(blocks, q, observer)
        state = self.with_rows(totals, blocks)
        if not totals.counts.is_cpu or totals.counts.numel() < FEWEST_SWEPT_CELLS:
            return state.with_groups(q.assign_groups(totals.counts), blocks)
        rho, sizes, by_cluster, entropy = sweep_groups(
            blocks.placement, totals.counts, q.log_pi, q.log_omega
        )
        sums = GroupSums(sizes, by_cluster, entropy)
        return state.replace(rho=torch.threshold_(rho, NEGLIGIBLE, 0.0), known_sums=sums)

    def with_rows(self, totals: Totals, blocks: Blocks) -> "State":
        counts, statistics, entropy = totals
        return self.replace(
            counts=counts, statistics=statistics, row_entropy=entropy, log_base=blocks.log_base
        )

    def with_groups(self, rho: Tensor, blocks: Blocks) -> "State":
        """With this ρ, which is on the same device as the counts."""
        if rho.is_cpu:
            return self.replace(rho=rho)
        counts = self.counts_on_device
        sums = rho.sum(0), rho.T @ counts, _entropy(rho)
        if FEWEST_DEVICE_CELLS <= rho.numel() + counts.numel() <= blocks.most_device_cells:
            sizes, by_cluster, entropy = to_host(*sums)
        else:
            rho, counts, sizes, by_cluster, entropy = to_host(rho, counts, *sums)
        # Clone: these are views, so a monitor that kept them could keep all of ρ in memory.
        known = GroupSums(sizes.clone(), by_cluster.clone(), float(entropy))
        return self.replace(rho=rho, counts=counts, known_sums=known)

    def with_updated_hyperparameters(self) -> "State":
        """The update of the concentrations: step 6."""
        q = self.factors
        entropy = self.known_sums.entropy if self.known_sums else None
        bound = self.bound.update(q.sizes, q.counts_by_cluster, q.statistics)
        sums = GroupSums(q.sizes, q.counts_by_cluster, entropy)
        return self.replace(bound=bound, known_sums=sums)

    def with_adapted_prior(self) -> "State":
        """A step on the kernel's prior. It costs about an iteration, so it is taken seldom."""
        family = self.bound.family.adapt(self.statistics)
        if family is self.bound.family:
            return self
        return self.replace(bound=self.bound._replace(family=family))

    def select_atoms(self, index: Sequence[int]) -> "State":
        """Keep these atoms, in this order. A repeat is a copy with a new identifier."""
        return self.replace(
            bound=self.bound._replace(obs_law=self.bound.obs_law.select(index)),
            counts=self.counts[:, index],
            statistics=self.statistics[list(index)],
            atom_ids=_select_ids(self.atom_ids, index),
        )

    def atom_for(self, groups: Tensor) -> int:
        """The atom to copy, to make a new one for rows of these groups."""
        return 0

    def select_clusters(self, index: Sequence[int], rho: Tensor | None = None) -> "State":
        """Keep these group clusters, in this order, with `rho` as their ρ if it is given."""
        if rho is None:
            rho = self.rho[:, index].clamp_(min=TINY)
            rho /= rho.sum(1, keepdim=True)
        return self.replace(rho=rho, cluster_ids=_select_ids(self.cluster_ids, index))

    def merge_atoms(self, pairs: Sequence[tuple[int, int]]) -> "State":
        """Add each pair's second atom to its first. The entropy is stale until the next sweep."""
        kept, targets = _merge_plan(self.n_atoms, pairs)
        return self.replace(
            bound=self.bound._replace(obs_law=self.bound.obs_law.merged(targets)),
            counts=_add_columns(self.counts, targets),
            statistics=_add_columns(self.statistics.T, targets).T.contiguous(),
            atom_ids=_select_ids(self.atom_ids, kept),
        )

    def merge_clusters(self, pairs: Sequence[tuple[int, int]]) -> "State":
        """Add each pair's second group cluster to its first. The ELBO stays exact."""
        kept, targets = _merge_plan(self.n_clusters, pairs)
        return self.select_clusters(kept, _add_columns(self.rho, targets))


def _entropy(rho: Tensor) -> Tensor:
    return -rho.clamp(min=TINY).log_().mul_(rho).sum()


def _select_ids(ids: tuple[int, ...], index: Sequence[int]) -> tuple[int, ...]:
    chosen: dict[int, None] = {}
    for position, i in enumerate(index):
        is_copy = ids[i] in chosen
        chosen[max(ids) + 1 + position if is_copy else ids[i]] = None
    return tuple(chosen)


def _merge_plan(n: int, pairs: Sequence[tuple[int, int]]) -> tuple[list[int], Tensor]:
    """Which of the n atoms or group clusters remain, and the new position of each of the n."""
    into = {absorbed: keeper for keeper, absorbed in pairs}
    kept = [i for i in range(n) if i not in into]
    return kept, torch.tensor([kept.index(into.get(i, i)) for i in range(n)])


def _add_columns(matrix: Tensor, targets: Tensor) -> Tensor:
    return matrix.new_zeros(len(matrix), int(targets.max()) + 1).index_add_(1, targets, matrix)
