"""`Program.sample_globals`, which b225a89's model and guide both called.

Nothing calls it now, unless a subclass overrides it.
"""

from typing import Any

import pyro
import pyro.distributions as dist
from torch import Tensor

from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import Parameters
from torchsan.models.sites import Batch, Globals, pick, sample_concentration, sample_weights


def sample_globals(self: Any, parameters: dict[str, Parameters], in_guide: bool) -> Globals:
    """The global sites of the model or of the guide, given their parameters."""
    if in_guide:
        return self._draw_factors(parameters)
    alpha = sample_concentration("alpha", parameters["pi"])
    beta = sample_concentration("beta", parameters["omega"])
    log_pi = sample_weights("pi", parameters["pi"], alpha)
    with pyro.plate("clusters", self.group_law.size, dim=-1):
        log_omega = sample_weights("omega", parameters["omega"], beta)
    with pyro.plate("atoms", self.obs_law.size, dim=-1):
        atoms = self.family.pyro_atoms(parameters["atoms"])
    shared = self.family.pyro_shared(parameters["shared"]) | self.extend(False)
    return Globals(log_pi, log_omega, atoms, shared)


def route_through_override(subclass: Any, base: Any) -> None:
    """Have a subclass that overrides `sample_globals` go through it, as it did."""
    if subclass.sample_globals is not sample_globals:
        subclass.draw_globals = lambda self: self.sample_globals(self.guide_parameters(), True)
        if subclass.model is base.model:
            subclass.model = _model


def _model(self: Any, batch: Batch) -> Tensor:
    log_pi, log_omega, atoms, shared = self.sample_globals(self.prior, in_guide=False)
    with self._groups(batch):
        z = pyro.sample("group_cluster", dist.Categorical(logits=log_pi))
        with self._rows(batch):
            a = pyro.sample("obs_cluster", dist.Categorical(logits=pick(log_omega, z, 1)))
            likelihood = self.likelihood(self.atoms_at(atoms, a) | shared, batch.extras)
            return pyro.sample("y", around_gaps(likelihood, batch.values), obs=batch.values)
