"""The Pyro programs of the HDP and the nested DP, and the choice of program for a fit."""

from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from pyro.poutine.runtime import InferDict
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import Family, Parameters
from torchsan.models.program import Program, widen
from torchsan.models.sites import Batch, Globals, pick, sample_concentration, sample_weights
from torchsan.weights.law import Layout, WeightLaw
from torchsan.weights.own_atoms import OwnAtoms

PARALLEL: InferDict = {"enumerate": "parallel"}


@dataclass
class OwnWeightsProgram(Program):
    """The HDP. `pooled` is (J, L'): each group's own counts."""

    def model(self, batch: Batch) -> Tensor:
        # t = concentration × base
        t = sample_concentration("beta", self.prior["omega"])
        assert t is not None
        with pyro.plate("atoms", self.n_atoms, dim=-1):
            # θₗ ~ prior
            atoms = self.family.pyro_atoms(self.prior["atoms"])
        shared = self.family.pyro_shared(self.prior["shared"]) | self.extend(False)
        with self._groups(batch):
            # ωⱼ ~ Dirichlet(t)
            log_omega = pyro.sample("omega", dist.Dirichlet(t)).log()
            with self._rows(batch):
                # aᵢⱼ ~ ωⱼ
                a = pyro.sample("obs_cluster", dist.Categorical(logits=log_omega))
                # yᵢⱼ ~ p(· | θ[aᵢⱼ])
                likelihood = self.likelihood(self.atoms_at(atoms, a) | shared, batch.extras)
                return pyro.sample("y", around_gaps(likelihood, batch.values), obs=batch.values)

    def guide(self, batch: Batch) -> None:
        """q(t) q(θ), and then q(ωⱼ | t) and the labels of an observed batch."""
        t = self.draw_globals().log_omega.exp()
        if batch.values is None:
            return
        counts = self.pooled[batch.groups, None]
        log_xi = self._atom_scores(batch) + self.obs_law.expected_log(counts)
        with self._groups(batch):
            pyro.sample("omega", dist.Dirichlet(t + self.obs_law.pad(counts)))
            with self._rows(batch):
                labels = dist.Categorical(logits=widen(log_xi, self.n_atoms))
                pyro.sample("obs_cluster", labels, infer=PARALLEL)

    def _draw_factors(self, parameters: dict[str, Parameters]) -> Globals:
        """There are no group clusters, so log t takes the place of their weights."""
        t = sample_concentration("beta", parameters["omega"])
        assert t is not None
        with pyro.plate("atoms", self.n_atoms, dim=-1):
            atoms = self.family.pyro_atoms(parameters["atoms"])
        shared = self.family.pyro_shared(parameters["shared"]) | self.extend(True)
        return Globals(t.new_zeros(1), t.log(), atoms, shared)


@dataclass
class OwnAtomsProgram(Program):
    """The nested DP. Atom l of group cluster k is number k L + l of the K L atoms.

    `pooled` is (K', L), each group cluster's counts at its own atoms; `statistics` is (K' L, S).
    """

    @property
    def n_atoms(self) -> int:
        return self.group_law.size * self.obs_law.size

    def model(self, batch: Batch) -> Tensor:
        prior = self.prior
        alpha = sample_concentration("alpha", prior["pi"])
        beta = sample_concentration("beta", prior["omega"])
        # π ~ sticks(α)
        log_pi = sample_weights("pi", prior["pi"], alpha)
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            # ωₖ ~ sticks(β)
            log_omega = sample_weights("omega", prior["omega"], beta)
        with pyro.plate("atoms", self.n_atoms, dim=-1):
            # θₖₗ ~ prior
            atoms = self.family.pyro_atoms(prior["atoms"])
        shared = self.family.pyro_shared(prior["shared"]) | self.extend(False)
        with self._groups(batch):
            # zⱼ ~ π
            z = pyro.sample("group_cluster", dist.Categorical(logits=log_pi))
            with self._rows(batch):
                # aᵢⱼ ~ ω[zⱼ]
                a = pyro.sample("obs_cluster", dist.Categorical(logits=pick(log_omega, z, 1)))
                # yᵢⱼ ~ p(· | θ[zⱼ, aᵢⱼ])
                theta = self.atoms_at(atoms, z * self.obs_law.size + a)
                likelihood = self.likelihood(theta | shared, batch.extras)
                return pyro.sample("y", around_gaps(likelihood, batch.values), obs=batch.values)

    def guide(self, batch: Batch) -> None:
        """q(π) q(ω) q(θ), and then q(zⱼ) q(aᵢⱼ | zⱼ) of an observed batch."""
        self.draw_globals()
        if batch.values is None:
            return
        scores = self._atom_scores(batch).unflatten(-1, self.pooled.shape)  # (B, m, K', L)
        log_xi = scores + self.obs_law.expected_log(self.pooled)
        log_xi = widen(log_xi.masked_fill(self.pooled == 0, -1e300), self.obs_law.size)
        log_rho = widen(self.rho[batch.groups].log(), self.group_law.size)
        groups, rows = torch.arange(len(log_xi))[:, None], torch.arange(log_xi.shape[1])
        with self._groups(batch):
            z = pyro.sample(
                "group_cluster", dist.Categorical(logits=log_rho[:, None]), infer=PARALLEL
            )
            with self._rows(batch):
                own = Vindex(log_xi)[groups, rows, z.clamp(max=len(self.pooled) - 1), :]
                pyro.sample("obs_cluster", dist.Categorical(logits=own), infer=PARALLEL)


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
    kind: Any = None,
) -> Program:
    """The program for a state's ρ and factors. `kind` may give a subclass of the default one."""
    own = PROGRAMS[obs_law.layout]
    if not issubclass(kind := kind or own, own):
        raise InputError(f"This model's program must subclass {own.__module__}.{own.__name__}.")
    if isinstance(obs_law, OwnAtoms):
        (owners, ranks), size = obs_law.places, obs_law.sticks.size
        laid_out = statistics.new_zeros(len(counts), size, statistics.shape[1])
        statistics = laid_out.index_put_((owners, ranks), statistics).flatten(0, 1)
        counts, obs_law = obs_law.sticks.pad(obs_law.by_stick(counts)), obs_law.sticks
    return kind(group_law, obs_law, family, rho, counts, statistics)
