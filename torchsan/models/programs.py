"""The Pyro programs of the HDP and the nested DP, and the choice of program for a fit."""

import pyro
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.common.floors import IMPOSSIBLE
from torchsan.kernels.family import Family
from torchsan.models.generative import PARALLEL
from torchsan.models.program import Program
from torchsan.models.scoped import scoped
from torchsan.models.sites import Batch, Globals, sample_concentration
from torchsan.weights.law import Layout, WeightLaw
from torchsan.weights.own_atoms import OwnAtoms


class OwnWeightsProgram(Program):
    """The HDP. `counts_by_cluster` is (J, L'): each group's own counts."""

    @scoped
    def model(self, batch: Batch) -> Tensor:
        # t = concentration × base
        t = sample_concentration("beta", self.prior["omega"])
        assert t is not None
        # θₗ ~ prior
        atoms, shared = self._sample_atoms(self.prior, in_guide=False)
        with self.groups(batch):
            # ωⱼ ~ Dirichlet(t)
            log_omega = pyro.sample("omega", dist.Dirichlet(t)).log()
            with self.rows(batch):
                # aᵢⱼ ~ ωⱼ
                a = pyro.sample("obs_cluster", dist.Categorical(logits=log_omega))
                # yᵢⱼ ~ p(· | θ[aᵢⱼ])
                return self._observe(batch, atoms, shared, a)

    @scoped
    def guide(self, batch: Batch) -> None:
        """q(t) q(θ), and then q(ωⱼ | t) and the labels of an observed batch."""
        t = self.draw_globals().log_omega.exp()
        if batch.values is None:
            return
        counts = self.origin.counts_by_cluster[batch.groups.cpu(), None]
        log_xi = self._atom_scores(batch) + self.obs_law.expected_log(counts)
        with self.groups(batch):
            pyro.sample("omega", dist.Dirichlet(t + self.put(self.obs_law.pad(counts))))
            with self.rows(batch):
                labels = dist.Categorical(logits=self.put(log_xi))
                pyro.sample("obs_cluster", labels, infer=PARALLEL)

    @scoped
    def draw_globals(self) -> Globals:
        """There are no group clusters, so log t takes the place of their weights."""
        t = sample_concentration("beta", self.factors["omega"])
        assert t is not None
        atoms, shared = self._sample_atoms(self.factors, in_guide=True)
        return Globals(t.new_zeros(1), t.log(), atoms, shared)


class OwnAtomsProgram(Program):
    """The nested DP. Atom l of group cluster k is number k L + l of the K L atoms.

    `counts_by_cluster` (K', L) are at each group cluster's own atoms; `statistics` is (K' L, S).
    """

    @property
    def n_atoms(self) -> int:
        return self.group_law.size * self.obs_law.size

    def _atom_index(self, cluster: Tensor, label: Tensor) -> Tensor:
        return cluster * self.obs_law.size + label

    @scoped
    def guide(self, batch: Batch) -> None:
        """q(π) q(ω) q(θ), and then q(zⱼ) q(aᵢⱼ | zⱼ) of an observed batch."""
        self.draw_globals()
        if batch.values is None:
            return
        counts = self.origin.counts_by_cluster
        scores = self._atom_scores(batch).unflatten(-1, counts.shape)  # (B, m, K', L)
        log_xi = scores + self.obs_law.expected_log(counts)
        log_xi = self.put(log_xi.masked_fill(counts == 0, IMPOSSIBLE))
        log_rho = self.put(self.origin.rho[batch.groups.cpu()].log().clamp(min=IMPOSSIBLE))
        groups = torch.arange(len(log_xi))[:, None]
        rows = torch.arange(log_xi.shape[1])
        with self.groups(batch):
            clusters = dist.Categorical(logits=log_rho[:, None])
            z = pyro.sample("group_cluster", clusters, infer=PARALLEL)
            with self.rows(batch):
                logits = Vindex(log_xi)[groups, rows, z, :]
                pyro.sample("obs_cluster", dist.Categorical(logits=logits), infer=PARALLEL)


PROGRAMS = {
    Layout.SHARED: Program,
    Layout.OWN_WEIGHTS: OwnWeightsProgram,
    Layout.OWN_ATOMS: OwnAtomsProgram,
}


def program_of(
    group_law: WeightLaw,
    obs_law: WeightLaw,
    family: Family,
    rho: Tensor,
    counts: Tensor,
    statistics: Tensor,
    program_class: type[Program] | None = None,
    trainable: bool = False,
) -> Program:
    """The program for a state's ρ and factors, of the layout's own class or a subclass of that."""
    default = PROGRAMS[obs_law.layout]
    program_class = program_class or default
    if not issubclass(program_class, default):
        name = f"{default.__module__}.{default.__name__}"
        raise InputError(f"This model's program must subclass {name}.")
    if isinstance(obs_law, OwnAtoms):
        by_cluster = statistics.new_zeros(len(counts), obs_law.sticks.size, statistics.shape[1])
        statistics = by_cluster.index_put_(obs_law.places, statistics).flatten(0, 1)
        counts = obs_law.sticks.pad(obs_law.by_stick(counts))
        obs_law = obs_law.sticks
    return program_class(group_law, obs_law, family, rho, counts, statistics, trainable)
