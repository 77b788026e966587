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

from torchsan.data.holding.rows import Rows
from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import Family, Parameters, tensor
from torchsan.models.sites import (
    Batch,
    Globals,
    pick,
    sample_concentration,
    sample_weights,
    weight_parameters,
)
from torchsan.weights.law import WeightLaw

# With gaps, each row needs its own d × d matrix under each atom. A batch has at most these cells.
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
        # θₗ ~ prior
        atoms, shared = self._sample_atoms(prior, in_guide=False)
        with self._groups(batch):
            # zⱼ ~ π
            z = pyro.sample("group_cluster", dist.Categorical(logits=log_pi))
            with self._rows(batch):
                # aᵢⱼ ~ ω[zⱼ]
                a = pyro.sample("obs_cluster", dist.Categorical(logits=pick(log_omega, z, 1)))
                # yᵢⱼ ~ p(· | θ[aᵢⱼ])
                return self._observe(batch, atoms, shared, self._atom_index(z, a))

    def likelihood(self, theta: Parameters, extras: Parameters) -> dist.TorchDistribution:
        """The distribution of a row, given its atom's parameters and the shared ones."""
        return self.family.pyro_likelihood(theta, extras)

    @property
    def is_conjugate(self) -> bool:
        """Whether `likelihood` is still the kernel's."""
        return type(self).likelihood is GenerativeModel.likelihood

    def extend(self, in_guide: bool) -> Parameters:
        """Sample any further global latents, in the model or the guide. `likelihood` gets them."""
        return {}

    def atom_log_likelihoods(self, drawn: Globals, values: Tensor, extras: Parameters) -> Tensor:
        """log p(y | θₗ) for one draw of the globals: (..., L), from values (..., d)."""
        is_large = len(values) > 1 and values.numel() * values.shape[-1] > GAP_CELLS
        if is_large and values.isnan().any():
            parts = []
            for half in slice(len(values) // 2), slice(len(values) // 2, None):
                half_extras = {name: column[half] for name, column in extras.items()}
                parts.append(self.atom_log_likelihoods(drawn, values[half], half_extras))
            return torch.cat(parts)
        likelihood = self.likelihood(
            drawn.atoms | drawn.shared, {name: column[..., None] for name, column in extras.items()}
        )
        return around_gaps(likelihood, values).log_prob(values[..., None, :])

    def score_rows(self, drawn: Globals, rows: Rows) -> Tensor:
        """`atom_log_likelihoods` (n, L) of rows of the data."""
        extras = {name: tensor(column) for name, column in rows.extras.items()}
        return self.atom_log_likelihoods(drawn, tensor(rows.values), extras)

    def _sample_atoms(
        self, parameters: dict[str, Parameters], in_guide: bool
    ) -> tuple[Parameters, Parameters]:
        """The atoms, and the latents that they all share."""
        with pyro.plate("atoms", self.n_atoms, dim=-1):
            atoms = self.family.pyro_atoms(parameters["atoms"])
        return atoms, self.family.pyro_shared(parameters["shared"]) | self.extend(in_guide)

    def _atom_index(self, cluster: Tensor, label: Tensor) -> Tensor:
        """Which of all the atoms a label in this group cluster means."""
        return label

    def _observe(
        self, batch: Batch, atoms: Parameters, shared: Parameters, index: Tensor
    ) -> Tensor:
        theta = {name: pick(value, index, self._event_dims[name]) for name, value in atoms.items()}
        likelihood = self.likelihood(theta | shared, batch.extras)
        return pyro.sample("y", around_gaps(likelihood, batch.values), obs=batch.values)

    def _set_prior(self, n_groups: int, statistics: Tensor) -> None:
        """`statistics` (L, S) are the fit's, since an atom's choice of prior may depend on them."""
        sizes = statistics.new_zeros(self.group_law.size)
        counts = statistics.new_zeros(self.group_law.size, self.obs_law.size)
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
