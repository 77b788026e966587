"""Additions to Pyro for the kernels: distributions, their marginals, and inferred constraints."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.distributions.utils import tril_matrix_to_vec, vec_to_tril_matrix

from torchsan.common.draws import SUMMARY_SEED, draw_bartlett, seeded
from torchsan.common.errors import InputError
from torchsan.kernels import intervals
from torchsan.kernels.family import Family, Parameters

Sites = Callable[[Parameters], Parameters]


class _Distribution(dist.TorchDistribution):
    """Its arguments come from valid distributions, so they are not checked again."""

    arg_constraints: ClassVar[dict] = {}
    support: Any = constraints.real_vector
    _validate_args = False


class _PositiveDefinite(type(constraints.positive_definite)):  # type: ignore[misc]
    """torch's own constraint has no transform with a Jacobian, which an autoguide needs."""


class _FromLogCholesky(Transform):
    """(..., d (d + 1) / 2) → T Tᵀ. The vector is T's lower triangle, with the diagonal as logs."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        lower = vec_to_tril_matrix(x)
        root = lower.tril(-1) + lower.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        product = root @ root.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y)
        logs = root.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        return tril_matrix_to_vec(root.tril(-1) + logs)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logs = vec_to_tril_matrix(x).diagonal(dim1=-2, dim2=-1)
        d = logs.shape[-1]
        return d * math.log(2) + logs @ torch.arange(d + 1, 1, -1).to(logs)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        d = math.isqrt(2 * shape[-1])
        return torch.Size([*shape[:-1], d, d])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


for registry in biject_to, transform_to:
    registry.register(_PositiveDefinite, lambda _: _FromLogCholesky())


class Wishart(_Distribution):
    """Wishart(dof, T Tᵀ), drawn by Bartlett's decomposition.

    torch's own sampler reports valid draws as singular, warns, and draws again.
    """

    support = _PositiveDefinite()
    has_rsample = True

    def __init__(self, dof: Tensor, scale_tril: Tensor) -> None:
        self.dof = dof
        self.scale_tril = scale_tril
        super().__init__(dof.shape, scale_tril.shape[-2:])

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        dof = self.dof.expand((*sample_shape, *self.batch_shape))
        root = self.scale_tril @ draw_bartlett(dof, self.event_shape[0])
        product = root @ root.mT
        return (product + product.mT) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        wishart = torch.distributions.Wishart(
            self.dof, scale_tril=self.scale_tril, validate_args=False
        )
        return wishart.log_prob(value)


class OverCell(_Distribution):
    """A normal whose log-density is averaged over the rounding cell, which lowers it by `costs`."""

    has_rsample = True

    def __init__(self, normal: dist.TorchDistribution, costs: Tensor) -> None:
        self.normal = normal
        self.costs = costs  # (..., d)
        super().__init__(normal.batch_shape, normal.event_shape)

    def __getattr__(self, name: str) -> Any:
        """A program may build its own likelihood from the normal's parameters."""
        if name.startswith("_") or name == "normal":
            raise AttributeError(name)
        return getattr(self.normal, name)

    mean = property(lambda self: self.normal.mean)
    variance = property(lambda self: self.normal.variance)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        return self.normal.rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(value) - self.costs.sum(-1)


class Levels(_Distribution):
    """Independent categories. `shares` (..., T) are of `levels` (T,), in runs of these lengths."""

    def __init__(self, shares: Tensor, levels: Tensor, lengths: list[int]) -> None:
        self.shares = shares
        self.levels = levels
        self.lengths = lengths
        super().__init__(shares.shape[:-1], torch.Size([len(lengths)]))

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        runs = zip(
            self.shares.split(self.lengths, -1), self.levels.split(self.lengths), strict=True
        )
        drawn = [levels[dist.Categorical(shares).sample(sample_shape)] for shares, levels in runs]
        return torch.stack(drawn, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        lengths = torch.tensor(self.lengths, device=value.device)
        chosen = value.repeat_interleave(lengths, -1) == self.levels
        return torch.einsum("...t,...t->...", self.shares.log(), chosen.to(self.shares.dtype))


class ByColumns(_Distribution):
    """Independent distributions of vectors, each on its own columns of a row."""

    def __init__(self, parts: list[dist.TorchDistribution], columns: list[list[int]]) -> None:
        self.parts = parts
        self.columns = columns
        shape = torch.broadcast_shapes(*(part.batch_shape for part in parts))
        super().__init__(shape, torch.Size([sum(map(len, columns))]))

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        drawn = [part.expand(self.batch_shape).sample(sample_shape) for part in self.parts]
        order = torch.tensor([i for columns in self.columns for i in columns]).argsort()
        return torch.cat(drawn, -1)[..., order]

    def log_prob(self, value: Tensor) -> Tensor:
        pairs = zip(self.parts, self.columns, strict=True)
        return reduce(torch.add, (part.log_prob(value[..., index]) for part, index in pairs))


class RoundedNormal(_Distribution):
    """A normal rounded up to a whole number, and to 0 if it is negative."""

    support = constraints.nonnegative_integer

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        self.loc, self.scale = torch.broadcast_tensors(mean, sd)
        super().__init__(self.loc.shape)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        return dist.Normal(self.loc, self.scale).sample(sample_shape).ceil().clamp(min=0).abs()

    def log_prob(self, value: Tensor) -> Tensor:
        upper = (value - self.loc) / self.scale
        lower = intervals.open_below(upper - 1 / self.scale, upper, value == 0)
        return intervals.log_probability(lower, upper)


def around_gaps(likelihood: dist.TorchDistribution, values: Tensor | None) -> Any:
    """The likelihood, wrapped to skip empty cells if these rows (..., d) have any."""
    return Margin(likelihood) if values is not None and values.isnan().any() else likelihood


class Margin(_Distribution):
    """A distribution of vectors that leaves a NaN out of its `log_prob`."""

    def __init__(self, whole: dist.TorchDistribution) -> None:
        self.whole = whole
        super().__init__(whole.batch_shape, whole.event_shape)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        return self.whole.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_prob(self.whole, value)


def _log_prob(whole: Any, value: Tensor) -> Tensor:
    seen = ~value.isnan()
    match whole:
        case Levels():
            return whole.log_prob(value)
        case ByColumns():
            pairs = zip(whole.parts, whole.columns, strict=True)
            return reduce(torch.add, (_log_prob(part, value[..., index]) for part, index in pairs))
        case OverCell():
            return _log_prob(whole.normal, value) - (whole.costs * seen).sum(-1)
        case torch.distributions.Independent():
            # Any value in the support will do at a gap, as long as its gradient is finite.
            surrogate = value.reshape(-1, value.shape[-1]).nanmedian(0).values.nan_to_num(1)
            return (whole.base_dist.log_prob(value.where(seen, surrogate)) * seen).sum(-1)
        case torch.distributions.MultivariateNormal():
            distance, half_log_det = _on_seen(whole, value)
            return -(distance + seen.double().sum(-1) * math.log(2 * math.pi)) / 2 - half_log_det
        case dist.MultivariateStudentT():
            distance, half_log_det = _on_seen(whole, value)
            half = seen.double().sum(-1) / 2
            power = whole.df / 2 + half
            constant = power.lgamma() - (whole.df / 2).lgamma() - half * (whole.df * math.pi).log()
            return constant - half_log_det - power * (distance / whole.df).log1p()
    raise InputError(
        f"The rows have empty cells, and a {type(whole).__name__} has no known margins. Give the "
        "program a normal, a Student-t or independent features, or set data.missing=drop."
    )


def _on_seen(whole: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distance and half the log-determinant, with a unit normal at 0 in each gap."""
    seen = ~value.isnan()
    scale = whole.scale_tril @ whole.scale_tril.mT
    unit = torch.eye(value.shape[-1], dtype=scale.dtype, device=scale.device)
    root = torch.linalg.cholesky(scale.where(seen[..., None] & seen[..., None, :], unit))
    offsets = ((value.nan_to_num(0) - whole.loc) * seen)[..., None]
    whitened = torch.linalg.solve_triangular(root, offsets, upper=False)
    return whitened.square().sum((-2, -1)), root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def with_constraints(family: Family, atoms: Parameters, shared: Parameters) -> Family:
    """The family, with `parameter_constraints` filled in for whatever it does not declare."""
    with seeded(SUMMARY_SEED), pyro.poutine.block(), pyro.validation_enabled(True):
        inferred = _constraints(family.pyro_atoms, atoms) | _constraints(family.pyro_shared, shared)
    return family.constrained(inferred | dict(family.parameter_constraints))


def _constraints(sites: Sites, parameters: Parameters) -> dict[str, Any]:
    """A parameter that is passed unchanged to a distribution takes that argument's constraint.

    Any other is real if the distributions accept a negative value, and otherwise positive.
    """
    copies = {name: value.clone() for name, value in parameters.items()}
    stated = {_memory(value): constraint for value, constraint in _arguments(sites, copies)}
    inferred = {}
    for name, value in copies.items():
        if _memory(value) in stated:
            inferred[name] = stated[_memory(value)]
        elif _accepts(sites, copies | {name: -value.abs() - 1}):
            inferred[name] = constraints.real
        else:
            inferred[name] = constraints.positive
    return inferred


def _arguments(sites: Sites, parameters: Parameters) -> Iterator[tuple[Tensor, Any]]:
    """The tensors that the sites' distributions are given, each with its constraint."""
    for _, site in pyro.poutine.trace(sites).get_trace(parameters).iter_stochastic_nodes():
        distribution: Any = site["fn"]
        while distribution is not None:
            for name, constraint in distribution.arg_constraints.items():
                argument = vars(distribution).get(name)
                if isinstance(argument, Tensor) and not constraints.is_dependent(constraint):
                    yield argument, constraint
            distribution = getattr(distribution, "base_dist", None)  # inside `to_event` and such


def _accepts(sites: Sites, parameters: Parameters) -> bool:
    try:
        return all(bool(value.isfinite().all()) for value in sites(parameters).values())
    except (ValueError, torch.linalg.LinAlgError):
        return False


def _memory(value: Tensor) -> int:
    """The same for a tensor and for the views that broadcasting makes of it."""
    return value.untyped_storage().data_ptr()
