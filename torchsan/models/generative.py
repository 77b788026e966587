"""The nested models in Pyro, as the papers write them. The guide is in `program`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import cast

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.runtime import InferDict
from torch import Tensor

from torchsan.data.holding.rows import Rows
from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import Family, Parameters, tensor
from torchsan.models.scoped import ScopedModule, scoped
from torchsan.models.sites import Batch, Globals, pick, sample_concentration, sample_weights
from torchsan.weights.law import WeightLaw

PARALLEL: InferDict = {"enumerate": "parallel"}
# With gaps, each row needs its own d × d matrix under each atom. A batch has at most these cells.
GAP_CELLS = 1 << 17


class GenerativeModel(ScopedModule):
    group_law: WeightLaw
    obs_law: WeightLaw
    family: Family
    prior: dict[str, Parameters]  # of "pi", "omega", the "atoms" and what is "shared" by them
    n_groups: int
    _event_dims: dict[str, int]  # of each of an atom's parameters

    @scoped
    def model(self, batch: Batch) -> Tensor:
        """The rows (B, m, d) of a batch: observed if it has values, and otherwise drawn."""
        log_pi, log_omega, atoms, shared = self.sample_prior()
        with self.groups(batch):
            # zⱼ ~ π
            z = pyro.sample("group_cluster", dist.Categorical(logits=log_pi), infer=PARALLEL)
            with self.rows(batch):
                # aᵢⱼ ~ ω[zⱼ]
                weights = dist.Categorical(logits=pick(log_omega, z, 1))
                a = pyro.sample("obs_cluster", weights, infer=PARALLEL)
                # yᵢⱼ ~ p(· | θ[aᵢⱼ])
                return self._observe(batch, atoms, shared, self._atom_index(z, a))

    @scoped
    def sample_prior(self, batch: Batch | None = None) -> Globals:
        """The sample statements for all that the groups share. An autoguide is built on this."""
        alpha = sample_concentration("alpha", self.prior["pi"])
        beta = sample_concentration("beta", self.prior["omega"])
        # π ~ sticks(α) or Dirichlet(α)
        log_pi = sample_weights("pi", self.prior["pi"], alpha)
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            # ωₖ ~ sticks(β) or Dirichlet(β)
            log_omega = sample_weights("omega", self.prior["omega"], beta)
        # θₗ ~ the kernel's prior
        return Globals(log_pi, log_omega, *self._sample_atoms(self.prior, in_guide=False))

    def likelihood(self, theta: Parameters, extras: Parameters) -> dist.TorchDistribution:
        """The distribution of a row, given its atom's parameters and the shared ones."""
        return self.family.pyro_likelihood(theta, extras)

    def extend(self, in_guide: bool) -> Parameters:
        """Sample any further global latents, in the model or the guide. `likelihood` gets them."""
        return {}

    def groups(self, batch: Batch) -> pyro.plate:
        """The plate of the groups, of which the batch's are a subsample."""
        n_groups = len(batch.groups) if batch.values is None else self.n_groups
        return pyro.plate("groups", n_groups, subsample=batch.groups, dim=-2)

    @contextmanager
    def rows(self, batch: Batch) -> Iterator[None]:
        """The plate of each group's rows, without the padding, and scaled up to all of them."""
        with ExitStack() as handlers:
            handlers.enter_context(pyro.plate("rows", batch.mask.shape[1], dim=-1))
            handlers.enter_context(poutine.mask(mask=cast(torch.BoolTensor, batch.mask)))
            if batch.scale is not None:
                handlers.enter_context(poutine.scale(scale=batch.scale))
            yield

    @property
    def n_atoms(self) -> int:
        return self.obs_law.size

    @property
    def is_conjugate(self) -> bool:
        """Whether `likelihood` is still the kernel's."""
        return type(self).likelihood is GenerativeModel.likelihood

    @scoped
    def row_distribution(self, drawn: Globals, extras: Parameters) -> dist.TorchDistribution:
        """The `likelihood` under every atom of one draw of the globals."""
        return self.likelihood(drawn.atoms | drawn.shared, extras)

    @scoped
    def atom_log_likelihoods(self, drawn: Globals, values: Tensor, extras: Parameters) -> Tensor:
        """log p(y | θₗ) for one draw of the globals: (..., L), from values (..., d)."""
        is_large = len(values) > 1 and values.numel() * values.shape[-1] > GAP_CELLS
        if is_large and values.isnan().any():
            parts = []
            for half in slice(len(values) // 2), slice(len(values) // 2, None):
                half_extras = {name: column[half] for name, column in extras.items()}
                parts.append(self.atom_log_likelihoods(drawn, values[half], half_extras))
            return torch.cat(parts)
        for_each_atom = {name: column[..., None] for name, column in extras.items()}
        likelihood = self.row_distribution(drawn, for_each_atom)
        return around_gaps(likelihood, values).log_prob(values[..., None, :])

    def score_rows(self, drawn: Globals, rows: Rows) -> Tensor:
        """`atom_log_likelihoods` (n, L) of rows of the data."""
        extras = {name: self.put(tensor(column)) for name, column in rows.extras.items()}
        return self.atom_log_likelihoods(drawn, self.put(tensor(rows.values)), extras)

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

    def _likelihood_at(
        self, batch: Batch, atoms: Parameters, shared: Parameters, index: Tensor
    ) -> dist.TorchDistribution:
        theta = {name: pick(value, index, self._event_dims[name]) for name, value in atoms.items()}
        return around_gaps(self.likelihood(theta | shared, batch.extras), batch.values)

    def _observe(
        self, batch: Batch, atoms: Parameters, shared: Parameters, index: Tensor
    ) -> Tensor:
        return pyro.sample("y", self._likelihood_at(batch, atoms, shared, index), obs=batch.values)
