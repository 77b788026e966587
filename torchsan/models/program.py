"""The nested models as a Pyro model and its mean-field guide.

    π ~ law,  ωₖ ~ law,  θₗ ~ prior,  Sⱼ ~ π,  Mᵢⱼ ~ ω[Sⱼ],  yᵢⱼ ~ p(· | θ[Mᵢⱼ])

Conjugacy lets the model and the guide share their sample statements: zero counts give the
prior, and a fit's counts give its closed-form factors.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex
from pyro.poutine.runtime import InferDict
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.floors import IMPOSSIBLE, TINY
from torchsan.kernels.family import Family, Parameters, tensor
from torchsan.weights.law import WeightLaw
from torchsan.weights.stick import StickBreaking, break_sticks


class Batch(NamedTuple):
    """B groups with m rows each, padded."""

    groups: Tensor  # (B,)
    values: Tensor | None  # (B, m, d); None to simulate them
    extras: Parameters  # each (B, m)
    mask: Tensor  # (B, m): False on padding
    scale: Tensor  # (B, 1): a group's rows over those in the batch

    @classmethod
    def of(
        cls,
        data: GroupedData,
        groups: np.ndarray | None = None,
        most_rows: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> "Batch":
        """These groups (default: all), any longer than `most_rows` sampled with replacement."""
        groups = np.arange(data.n_groups) if groups is None else groups
        sizes = data.group_sizes[groups, None]
        width = min(int(sizes.max()), most_rows or data.n_rows)
        within = np.minimum(np.arange(width), sizes - 1)
        if (sizes > width).any():
            drawn = (rng or np.random.default_rng()).integers(sizes, size=within.shape)
            within = np.where(sizes > width, drawn, within)
        values, extras = data.rows((data.offsets[groups, None] + within).ravel())
        return cls(
            groups=torch.from_numpy(groups),
            values=tensor(values).view(*within.shape, -1),
            extras={name: tensor(column).view(within.shape) for name, column in extras.items()},
            mask=torch.from_numpy(np.arange(width) < sizes),
            scale=tensor(np.maximum(sizes / width, 1)),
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
            scale=torch.ones(n_groups, 1, dtype=torch.float64),
        )

    def rows(self) -> Rows:
        assert self.values is not None
        extras = {name: column.flatten().numpy() for name, column in self.extras.items()}
        return Rows(self.values.flatten(0, 1).numpy(), extras)


class Globals(NamedTuple):
    """One draw of everything that the groups share."""

    log_pi: Tensor  # (K,)
    log_omega: Tensor  # (K, L)
    atoms: Parameters  # each (L, ...)
    shared: Parameters  # belongs to all atoms


@dataclass
class Program:
    """`model` and `guide` take a `Batch`. Enumerate with `TraceEnum_ELBO(max_plate_nesting=2)`.

    To go beyond conjugacy, subclass and override `likelihood`, and `extend` for new latents.
    """

    group_law: WeightLaw
    obs_law: WeightLaw
    family: Family
    rho: Tensor  # (J, K')
    pooled: Tensor  # (K', L')
    statistics: Tensor  # (L', S)
    trainable: bool = False  # the guide then has Pyro parameters, which start at the closed form

    registry: ClassVar[dict[str, type["Program"]]] = {}

    def __init_subclass__(cls) -> None:
        Program.registry[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def __post_init__(self) -> None:
        n_clusters, n_atoms = self.group_law.size, self.obs_law.size
        self.prior = self._parameters(
            self.rho.new_zeros(n_clusters),
            self.rho.new_zeros(n_clusters, n_atoms),
            self.rho.new_zeros(n_atoms, self.statistics.shape[1]),
            prior=True,
        )
        self.factors = self._parameters(
            self.group_law.pad(self.rho.sum(0)),
            self.obs_law.pad(self.group_law.pad(self.pooled.T).T),
            self.obs_law.pad(self.statistics.T).T,
            prior=False,
        )

    batch = staticmethod(Batch.of)

    def model(self, batch: Batch) -> Tensor:
        log_pi, log_omega, atoms, shared = self.sample_globals(self.prior, in_guide=False)
        with self._groups(batch):
            cluster = pyro.sample("group_cluster", dist.Categorical(logits=log_pi))
            with self._rows(batch):
                atom = pyro.sample(
                    "obs_cluster", dist.Categorical(logits=_pick(log_omega, cluster, 1))
                )
                theta = self.atoms_at(atoms, atom) | shared
                return pyro.sample("y", self.likelihood(theta, batch.extras), obs=batch.values)

    def guide(self, batch: Batch) -> None:
        drawn = self.sample_globals(self.guide_parameters(), in_guide=True)
        if batch.values is None:
            return  # new groups: the model draws their labels
        log_rho, log_xi = (
            self._logits_given(drawn, batch) if self.trainable else self._closed_form_logits(batch)
        )
        parallel: InferDict = {"enumerate": "parallel"}
        with self._groups(batch):
            pyro.sample("group_cluster", dist.Categorical(logits=log_rho[:, None]), infer=parallel)
            with self._rows(batch):
                pyro.sample("obs_cluster", dist.Categorical(logits=log_xi), infer=parallel)

    def likelihood(self, theta: Parameters, extras: Parameters) -> dist.TorchDistribution:
        """The distribution of a row, given its atom's parameters and the shared ones."""
        return self.family.pyro_likelihood(theta, extras)

    def extend(self, in_guide: bool) -> Parameters:
        """Sample any further global latents, in the model or the guide. `likelihood` gets them."""
        return {}

    def guide_parameters(self) -> dict[str, Parameters]:
        """The closed-form parameters, moved by learned offsets if the guide is trainable."""
        if not self.trainable:
            return self.factors
        return {
            part: {
                name: self.family.displace(
                    name, value, pyro.param(f"{part}.{name}", torch.zeros_like(value))
                )
                for name, value in parameters.items()
            }
            for part, parameters in self.factors.items()
        }

    def atom_log_likelihoods(self, drawn: Globals, values: Tensor, extras: Parameters) -> Tensor:
        """log p(y | θₗ) for one draw of the globals: (..., L), from values (..., d)."""
        likelihood = self.likelihood(
            drawn.atoms | drawn.shared, {name: column[..., None] for name, column in extras.items()}
        )
        return likelihood.log_prob(values[..., None, :])

    @torch.no_grad()
    def _logits_given(self, drawn: Globals, batch: Batch) -> tuple[Tensor, Tensor]:
        """Labels that follow the drawn globals. This needs no conjugacy and no local parameters."""
        assert batch.values is not None
        atoms = self.atom_log_likelihoods(drawn, batch.values, batch.extras).log_softmax(-1)
        rows = (atoms.exp() @ drawn.log_omega.exp().T).clamp(min=TINY).log()
        log_rho = drawn.log_pi + batch.scale * (rows * batch.mask[..., None]).sum(1)
        log_xi = atoms + (log_rho.softmax(-1) @ drawn.log_omega)[:, None]
        return _widen(log_rho, self.group_law.size), _widen(log_xi, self.obs_law.size)

    def _closed_form_logits(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The closed-form log ρ (B, K) and log ξ (B, m, L), up to constants."""
        rho = self.rho[batch.groups]
        features = self.family.features(self.family.encode(batch.rows()))
        log_xi = self.family.log_density(self.family.expected_natural(self.statistics), features).T
        log_xi = log_xi.view(*batch.mask.shape, -1)
        log_xi = log_xi + (rho @ self.obs_law.expected_log(self.pooled))[:, None]
        return (
            _widen(rho.log(), self.group_law.size),
            _widen(log_xi, self.obs_law.size),
        )

    def sample_globals(self, parameters: dict[str, Parameters], in_guide: bool) -> Globals:
        alpha = _sample_concentration("alpha", parameters["pi"])
        beta = _sample_concentration("beta", parameters["omega"])
        log_pi = _sample_weights("pi", parameters["pi"], None if in_guide else alpha)
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            log_omega = _sample_weights("omega", parameters["omega"], None if in_guide else beta)
        with pyro.plate("atoms", self.obs_law.size, dim=-1):
            atoms = self.family.pyro_atoms(parameters["atoms"])
        shared = self.family.pyro_shared(parameters["shared"]) | self.extend(in_guide)
        return Globals(log_pi, log_omega, atoms, shared)

    def atoms_at(self, atoms: Parameters, index: Tensor) -> Parameters:
        """The parameters of the indexed atoms, whatever batch shape Pyro has added."""
        return {name: _pick(value, index, self._event_dims[name]) for name, value in atoms.items()}

    def _parameters(
        self, sizes: Tensor, pooled: Tensor, statistics: Tensor, prior: bool
    ) -> dict[str, Parameters]:
        example = self.family.point_estimate(statistics)
        self._event_dims = {name: value.dim() - 1 for name, value in example.items()}
        return {
            "pi": _weight_parameters(self.group_law, sizes, prior),
            "omega": _weight_parameters(self.obs_law, pooled, prior),
            "atoms": self.family.posterior(statistics),
            "shared": self.family.shared_parameters(prior),
        }

    def _groups(self, batch: Batch) -> pyro.plate:
        n_groups = len(batch.groups) if batch.values is None else len(self.rho)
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


def _weight_parameters(law: WeightLaw, counts: Tensor, prior: bool) -> Parameters:
    if not isinstance(law, StickBreaking):
        return {"dirichlet": counts + law.concentration}
    stopped, passed = law.stick_counts(counts)
    parameters = {"stick_a": stopped + 1, "stick_b": passed + law.concentration}
    if law.prior is not None:
        shape, rate = law.prior if prior else (law.shape, law.shape / law.concentration)
        parameters |= {"shape": tensor(shape), "rate": tensor(rate)}
    return parameters


def _sample_concentration(name: str, parameters: Parameters) -> Tensor | None:
    if "shape" not in parameters:
        return None
    return pyro.sample(name, dist.Gamma(parameters["shape"], parameters["rate"]))


def _sample_weights(name: str, parameters: Parameters, concentration: Tensor | None) -> Tensor:
    """log w. Logits throughout: Categorical(probs=...) would clamp the tiny weights."""
    if "dirichlet" in parameters:
        return pyro.sample(name, dist.Dirichlet(parameters["dirichlet"])).log()
    a, b = parameters["stick_a"], parameters["stick_b"]
    if a.shape[-1] == 0:
        return a.new_zeros(*a.shape[:-1], 1)
    if concentration is not None:
        b = concentration[..., None]
    sticks = pyro.sample(f"{name}_sticks", dist.Beta(a, b).to_event(1))
    return break_sticks(sticks.log(), (-sticks).log1p())


def _pick(values: Tensor, index: Tensor, event_dims: int) -> Tensor:
    """Index the plate that lies just left of the event dimensions."""
    return Vindex(values.unsqueeze(-event_dims - 2))[(..., index) + (slice(None),) * event_dims]


def _widen(logits: Tensor, size: int) -> Tensor:
    logits = logits.log_softmax(-1)
    padded = torch.nn.functional.pad(logits, (0, size - logits.shape[-1]), value=IMPOSSIBLE)
    return padded.clamp(min=IMPOSSIBLE)
