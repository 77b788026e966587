"""The nested models in Pyro, as the papers write them. The guide is in `program`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import Family, Parameters
from torchsan.models.sites import (
    Batch,
    Globals,
    pick,
    sample_concentration,
    sample_weights,
    weight_parameters,
)
from torchsan.weights.law import WeightLaw

GAP_CELLS = 1 << 17


@dataclass
class GenerativeModel:
    group_law: WeightLaw
    obs_law: WeightLaw
    family: Family

    @property
    def n_atoms(self) -> int:
        return self.obs_law.size

    def model(self, batch: Batch) -> Tensor:
        """The rows (B, m, d) of a batch: observed if it has values, and otherwise drawn."""
        prior = self.prior
        alpha = sample_concentration("alpha", prior["pi"])
        beta = sample_concentration("beta", prior["omega"])
        # π ~ law(α)
        log_pi = sample_weights("pi", prior["pi"], alpha)
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            # ωₖ ~ law(β)
            log_omega = sample_weights("omega", prior["omega"], beta)
        with pyro.plate("atoms", self.obs_law.size, dim=-1):
            # θₗ ~ prior
            atoms = self.family.pyro_atoms(prior["atoms"])
        shared = self.family.pyro_shared(prior["shared"]) | self.extend(False)
        with self._groups(batch):
            # zⱼ ~ π
            z = pyro.sample("group_cluster", dist.Categorical(logits=log_pi))
            with self._rows(batch):
                # aᵢⱼ ~ ω[zⱼ]
                a = pyro.sample("obs_cluster", dist.Categorical(logits=pick(log_omega, z, 1)))
                # yᵢⱼ ~ p(· | θ[aᵢⱼ])
                likelihood = self.likelihood(self.atoms_at(atoms, a) | shared, batch.extras)
                return pyro.sample("y", around_gaps(likelihood, batch.values), obs=batch.values)

    def likelihood(self, theta: Parameters, extras: Parameters) -> dist.TorchDistribution:
        """The distribution of a row, given its atom's parameters and the shared ones."""
        return self.family.pyro_likelihood(theta, extras)

    def extend(self, in_guide: bool) -> Parameters:
        """Sample any further global latents, in the model or the guide. `likelihood` gets them."""
        return {}

    def atom_log_likelihoods(self, drawn: Globals, values: Tensor, extras: Parameters) -> Tensor:
        """log p(y | θₗ) for one draw of the globals: (..., L), from values (..., d)."""
        if (
            len(values) > 1
            and values.numel() * values.shape[-1] > GAP_CELLS
            and values.isnan().any()
        ):
            # Halve the batch: with gaps, each row needs its own d × d matrix under each atom.
            halves = slice(len(values) // 2), slice(len(values) // 2, None)
            rows = [(values[i], {name: x[i] for name, x in extras.items()}) for i in halves]
            return torch.cat([self.atom_log_likelihoods(drawn, *own) for own in rows])
        likelihood = self.likelihood(
            drawn.atoms | drawn.shared, {name: column[..., None] for name, column in extras.items()}
        )
        return around_gaps(likelihood, values).log_prob(values[..., None, :])

    def atoms_at(self, atoms: Parameters, index: Tensor) -> Parameters:
        """The parameters of the indexed atoms, whatever batch shape Pyro has added."""
        return {name: pick(value, index, self._event_dims[name]) for name, value in atoms.items()}

    def _set_prior(self, n_groups: int, statistics: Tensor) -> None:
        """`statistics` (L, S) are the fit's, since an atom's choice of prior may depend on them."""
        n_clusters, n_atoms = self.group_law.size, self.obs_law.size
        sizes, counts = statistics.new_zeros(n_clusters), statistics.new_zeros(n_clusters, n_atoms)
        self.prior = self._parameters(sizes, counts, statistics, prior=True)
        example = self.family.point_estimate(statistics)
        self._event_dims = {name: value.dim() - 1 for name, value in example.items()}
        self._n_groups = n_groups

    def _parameters(
        self, sizes: Tensor, counts_by_cluster: Tensor, statistics: Tensor, prior: bool
    ) -> dict[str, Parameters]:
        return {
            "pi": weight_parameters(self.group_law, sizes, prior),
            "omega": weight_parameters(self.obs_law, counts_by_cluster, prior),
            "atoms": (self.family.priors if prior else self.family.posterior)(statistics),
            "shared": self.family.shared_parameters(prior),
        }

    def _groups(self, batch: Batch) -> pyro.plate:
        n_groups = len(batch.groups) if batch.values is None else self._n_groups
        return pyro.plate("groups", n_groups, subsample=batch.groups, dim=-2)

    @contextmanager
    def _rows(self, batch: Batch) -> Iterator[None]:
        real = poutine.mask(mask=cast(torch.BoolTensor, batch.mask))
        with (
            pyro.plate("rows", batch.mask.shape[1], dim=-1),
            real,
            poutine.scale(scale=batch.scale),
        ):
            yield
