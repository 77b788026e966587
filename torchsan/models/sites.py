"""The parts of a Pyro program: its batch, its global draws, and the weights' sample statements."""

from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor

from torchsan.common.floors import SMALLEST_SHAPE
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Parameters, Put, tensor
from torchsan.weights.law import WeightLaw
from torchsan.weights.shared_base import SharedBase
from torchsan.weights.stick import StickBreaking, break_sticks


class Batch(NamedTuple):
    """B groups with m rows each, padded."""

    groups: Tensor  # (B,)
    values: Tensor | None  # (B, m, d); None to simulate them
    extras: Parameters  # each (B, m)
    mask: Tensor  # (B, m): False on padding
    # (B, 1): a group's size divided by its number of rows in the batch. None if all are whole.
    scale: Tensor | None

    @classmethod
    def of(
        cls,
        data: GroupedData,
        groups: np.ndarray | None = None,
        most_rows: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> "Batch":
        """These groups (default: all), any longer than `most_rows` sampled with replacement."""
        groups = np.arange(data.n_groups) if groups is None else np.asarray(groups)
        sizes = data.group_sizes[groups, None]
        width = min(int(sizes.max()), most_rows or data.n_rows)
        within = np.minimum(np.arange(width), sizes - 1)
        scale = None
        if (sizes > width).any():
            scale = tensor(np.maximum(sizes / width, 1))
            drawn = (rng or np.random.default_rng()).integers(sizes, size=within.shape)
            within = np.where(sizes > width, drawn, within)
        values, extras = data.rows((data.offsets[groups, None] + within).ravel())
        return cls(
            groups=torch.from_numpy(groups),
            values=tensor(values).view(*within.shape, -1),
            extras={name: tensor(column).view(within.shape) for name, column in extras.items()},
            mask=torch.from_numpy(np.arange(width) < sizes),
            scale=scale,
        )

    @classmethod
    def blank(cls, n_groups: int, n_rows: int, extras: dict[str, float] | None = None) -> "Batch":
        """Groups whose rows the model is to draw, each extra held at one value."""
        shape = n_groups, n_rows
        return cls(
            groups=torch.arange(n_groups),
            values=None,
            extras={name: tensor(value).expand(shape) for name, value in (extras or {}).items()},
            mask=torch.ones(shape, dtype=torch.bool),
            scale=None,
        )

    def moved(self, put: Put) -> "Batch":
        """A copy with its tensors moved to a device by `put`."""
        extras = {name: put(column) for name, column in self.extras.items()}
        values = None if self.values is None else put(self.values)
        scale = None if self.scale is None else put(self.scale)
        return Batch(put(self.groups), values, extras, put(self.mask), scale)

    def unobserved(self) -> "Batch":
        """The same groups and extras, without values, so that the model draws them."""
        return self._replace(
            groups=torch.arange(len(self.groups), device=self.groups.device), values=None
        )

    def rows(self) -> Rows:
        assert self.values is not None
        extras = {name: _on_host(column.flatten()) for name, column in self.extras.items()}
        return Rows(_on_host(self.values.flatten(0, 1)), extras)


def _on_host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


class Globals(NamedTuple):
    """One draw of everything that the groups share."""

    log_pi: Tensor  # (K,)
    log_omega: Tensor  # (K, L)
    atoms: Parameters  # each (L, ...)
    shared: Parameters  # belongs to all atoms

    def first(self, n_clusters: int, n_atoms: int) -> "Globals":
        """Only so many group clusters and atoms. Any dimensions of particles stay."""
        of_atoms = self.log_omega.dim() - 2
        atoms = {name: x.narrow(of_atoms, 0, n_atoms) for name, x in self.atoms.items()}
        log_omega = self.log_omega[..., :n_clusters, :n_atoms]
        return Globals(self.log_pi[..., :n_clusters], log_omega, atoms, self.shared)


def weight_parameters(law: WeightLaw, counts: Tensor, prior: bool) -> Parameters:
    """By conjugacy, zero counts give the prior and a fit's counts give its factor."""
    if isinstance(law, SharedBase):
        tables = law.pad(tensor([] if prior else law.tables))
        parameters = {"counts": counts, "base": law.base_prior + tables}
        if law.prior is None:
            parameters["total"] = tensor(law.concentration)
    elif isinstance(law, StickBreaking):
        stopped, passed = law.stick_counts(counts)
        parameters = {"stick_a": stopped + 1, "stick_b": passed + law.concentration}
    else:
        return {"dirichlet": counts + law.concentration}
    if law.prior is not None:
        shape, rate = law.prior if prior else (law.shape, law.shape / law.concentration)
        parameters |= {"shape": tensor(shape), "rate": tensor(rate)}
    return parameters


def sample_concentration(name: str, parameters: Parameters) -> Tensor | None:
    """The concentration, or None if fixed. With a shared base: concentration × base (..., L)."""
    total = parameters.get("total")
    if "shape" in parameters:
        total = pyro.sample(name, dist.Gamma(parameters["shape"], parameters["rate"]))
    if total is None or "base" not in parameters:
        return total
    base = pyro.sample("base", dist.Dirichlet(parameters["base"]))
    return (total[..., None] * base).clamp(min=SMALLEST_SHAPE)


def sample_weights(
    name: str, parameters: Parameters, concentration: Tensor | None = None
) -> Tensor:
    """log w, from a Dirichlet or from sticks. Categorical(probs=w) would clamp tiny weights."""
    if "base" in parameters:
        assert concentration is not None
        return pyro.sample(name, dist.Dirichlet(concentration + parameters["counts"])).log()
    if "dirichlet" in parameters:
        return pyro.sample(name, dist.Dirichlet(parameters["dirichlet"])).log()
    a = parameters["stick_a"]
    b = parameters["stick_b"]
    if a.shape[-1] == 0:
        return a.new_zeros(*a.shape[:-1], 1)
    if concentration is not None:
        b = concentration[..., None]
    sticks = pyro.sample(f"{name}_sticks", dist.Beta(a, b).to_event(1))
    return break_sticks(sticks.log(), (-sticks).log1p())


def pick(values: Tensor, index: Tensor, event_dims: int) -> Tensor:
    """Index the plate that lies just left of the event dimensions."""
    return Vindex(values.unsqueeze(-event_dims - 2))[(..., index) + (slice(None),) * event_dims]
