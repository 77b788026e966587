"""`Program`: the generative model, and a mean-field guide that starts at a closed-form fit."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import InferDict
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.floors import IMPOSSIBLE, TINY
from torchsan.data.grouped import GroupedData
from torchsan.kernels.distributions import with_constraints
from torchsan.kernels.family import Parameters, Put, score_rows
from torchsan.kernels.storage import pack_family, unpack_family
from torchsan.models.generative import GenerativeModel
from torchsan.models.sites import Batch, Globals, sample_concentration, sample_weights

PARALLEL: InferDict = {"enumerate": "parallel"}


@dataclass
class Program(GenerativeModel):
    """A nested model in Pyro, with a mean-field guide.

    Get one from `FiSAN().pyro(data)` or `Fit.pyro()`. `model` and `guide` take
    `program.batch(data)`, and are enumerated by `TraceEnum_ELBO(max_plate_nesting=2)`. To go
    beyond conjugacy, subclass it, override `likelihood` (and `extend` for new latents), and fit
    with `Pyro(program=...)`.

    Parameters
    ----------
    group_law, obs_law : WeightLaw
        Of π, and of each ω.
    family : Family
        The kernel, bound to the data.
    rho : (J, K') tensor
        The groups' probabilities of the K' group clusters that the fit holds.
    counts_by_cluster : (K', L') tensor
        Each group cluster's expected number of rows in each atom.
    statistics : (L', S) tensor
        Each atom's sufficient statistics.
    trainable : bool, default False
        Whether the guide has Pyro parameters, which start at the closed form.

    Examples
    --------
    >>> import pyro.distributions as dist
    >>> class Laplace(ts.Program):
    ...     def likelihood(self, theta, extras):
    ...         scale = theta["precision"].diagonal(dim1=-2, dim2=-1).rsqrt()
    ...         return dist.Laplace(theta["mean"], scale).to_event(1)
    >>> method = ts.Pyro(program=Laplace, effort=0.25, steps=3)
    >>> type(ts.fit(ts.FiSAN(), ts.simulate("san").data, method).pyro()).__name__
    'Laplace'
    """

    rho: Tensor  # (J, K')
    counts_by_cluster: Tensor  # (K', L'): the counts by group cluster
    statistics: Tensor  # (L', S)
    trainable: bool = False

    registry: ClassVar[dict[str, type["Program"]]] = {}

    def __init_subclass__(cls) -> None:
        Program.registry[f"{cls.__module__}.{cls.__qualname__}"] = cls

    @staticmethod
    def named(name: str | None) -> "type[Program] | None":
        """The subclass of this dotted name, if it has been imported. No name means `Program`."""
        return Program if name is None else Program.registry.get(name)

    def __post_init__(self) -> None:
        statistics = pad(self.statistics, (0, 0, 0, self.n_atoms - len(self.statistics)))
        self._set_prior(len(self.rho), statistics)
        self.factors = self._parameters(
            self.group_law.pad(self.rho.sum(0)),
            self.obs_law.pad(self.group_law.pad(self.counts_by_cluster.T).T),
            statistics,
            prior=False,
        )
        if self.trainable:
            self.family = with_constraints(
                self.family, self.factors["atoms"], self.factors["shared"]
            )

    batch = staticmethod(Batch.of)

    def guide(self, batch: Batch) -> None:
        """q(π) q(ω) q(θ), and then the labels of an observed batch, to be enumerated."""
        drawn = self.draw_globals()
        if batch.values is None:
            return  # new groups: the model draws their labels
        if self.trainable:
            log_rho, log_xi = self._logits_given(drawn, batch)
        else:
            log_rho, log_xi = self._closed_form_logits(batch)
        with self._groups(batch):
            pyro.sample("group_cluster", dist.Categorical(logits=log_rho[:, None]), infer=PARALLEL)
            with self._rows(batch):
                pyro.sample("obs_cluster", dist.Categorical(logits=log_xi), infer=PARALLEL)

    def draw_globals(self) -> Globals:
        """The guide's sample statements for all that the groups share."""
        return self._draw_factors(self.guide_parameters())

    def guide_parameters(self) -> dict[str, Parameters]:
        """The closed-form parameters, moved by learned offsets if the guide is trainable."""
        if not self.trainable:
            return self.factors

        def moved(part: str, name: str, value: Tensor) -> Tensor:
            offset = pyro.param(f"{part}.{name}", torch.zeros_like(value))
            if part in ("pi", "omega"):  # all positive
                return value * offset.exp()
            return self.family.displace(name, value, offset)

        return {
            part: {name: moved(part, name, value) for name, value in parameters.items()}
            for part, parameters in self.factors.items()
        }

    def fixed_at(self, parameters: Parameters) -> Self:
        """This program, with each `pyro.param` read from `parameters`, not the global store."""
        for name in "model", "guide", "draw_globals", "guide_parameters", "likelihood":
            setattr(self, name, partial(_call_fixed, parameters, getattr(self, name)))
        return self

    def moved(self, put: Put) -> Self:
        """A copy with its tensors, and its family's, moved to a device by `put`."""

        def move(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: move(inner) for name, inner in value.items()}
            return put(value) if type(value) is Tensor else value

        moved = copy.copy(self)
        vars(moved).update(move(vars(self)))
        family = unpack_family(type(self.family), move(pack_family(self.family)))
        moved.family = family.constrained(self.family.parameter_constraints)
        return moved

    def admitting(self, admit: Callable[[GroupedData], GroupedData]) -> Self:
        """This program, with `batch` first attaching the extra columns that its kernel reads."""
        vars(self)["batch"] = partial(_admitted_batch, admit)
        return self

    def _draw_factors(self, parameters: dict[str, Parameters]) -> Globals:
        sample_concentration("alpha", parameters["pi"])
        beta = sample_concentration("beta", parameters["omega"])
        log_pi = sample_weights("pi", parameters["pi"])
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            log_omega = sample_weights(
                "omega", parameters["omega"], beta if "base" in parameters["omega"] else None
            )
        atoms, shared = self._sample_atoms(parameters, in_guide=True)
        return Globals(log_pi, log_omega, atoms, shared)

    @torch.no_grad()
    def _logits_given(self, drawn: Globals, batch: Batch) -> tuple[Tensor, Tensor]:
        """log ρ and log ξ given the drawn globals. This needs no conjugacy or local parameters."""
        assert batch.values is not None
        atoms = self.atom_log_likelihoods(drawn, batch.values, batch.extras).log_softmax(-1)
        rows = (atoms.exp() @ drawn.log_omega.exp().T).clamp(min=TINY).log()
        log_rho = drawn.log_pi + batch.scale * (rows * batch.mask[..., None]).sum(1)
        log_xi = atoms + (log_rho.softmax(-1) @ drawn.log_omega)[:, None]
        return widen(log_rho, self.group_law.size), widen(log_xi, self.obs_law.size)

    def _closed_form_logits(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The closed-form log ρ (B, K) and log ξ (B, m, L), up to constants."""
        rho = self.rho[batch.groups]
        log_xi = (
            self._atom_scores(batch)
            + (rho @ self.obs_law.expected_log(self.counts_by_cluster))[:, None]
        )
        return widen(rho.log(), self.group_law.size), widen(log_xi, self.obs_law.size)

    def _atom_scores(self, batch: Batch) -> Tensor:
        """E log p(y | θ) of each row under each atom that the fit holds: (B, m, L')."""
        natural = self.family.expected_natural(self.statistics)
        return score_rows(self.family, natural, batch.rows()).T.reshape(*batch.mask.shape, -1)


class _Fixed(Messenger):
    """Answers each `pyro.param` from these parameters."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def _pyro_param(self, site: Any) -> None:
        value = self.parameters.get(site["name"])
        if value is None:
            return
        # `pyro.module` ignores what comes back, so a network's own weights have to be set.
        for argument in site["args"]:
            if isinstance(argument, torch.nn.Parameter):
                argument.data = value.clone()
        # To every handler outside, it is now a constant.
        site.update(value=value, done=True, stop=True)


def _call_fixed(
    parameters: Parameters, function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    with _Fixed(parameters):
        return function(*args, **kwargs)


def _admitted_batch(
    admit: Callable[[GroupedData], GroupedData], data: GroupedData, *args: Any, **kwargs: Any
) -> Batch:
    return Batch.of(admit(data), *args, **kwargs)


def widen(logits: Tensor, size: int) -> Tensor:
    """Log-probabilities of `size` labels, from logits of the first few."""
    logits = logits.log_softmax(-1)
    padded = pad(logits, (0, size - logits.shape[-1]), value=IMPOSSIBLE)
    return padded.clamp(min=IMPOSSIBLE)
