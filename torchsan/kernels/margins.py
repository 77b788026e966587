"""Pyro likelihoods of rows with empty cells: the margin of the cells that each row has."""

import math
from functools import reduce
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torchsan.common.errors import InputError
from torchsan.kernels.distributions import ByColumns, Levels, OverCell


def around_gaps(likelihood: dist.TorchDistribution, values: Tensor | None) -> Any:
    """A distribution that can score these rows (..., d)."""
    return Margin(likelihood) if values is not None and values.isnan().any() else likelihood


class Margin(dist.TorchDistribution):
    """A distribution of vectors that leaves a NaN out of its `log_prob`."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, whole: dist.TorchDistribution) -> None:
        self.whole = whole
        super().__init__(whole.batch_shape, whole.event_shape, validate_args=False)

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
            return reduce(torch.add, (_log_prob(part, value[..., own]) for part, own in pairs))
        case OverCell():
            return _log_prob(whole.normal, value) - (whole.costs * seen).sum(-1)
        case torch.distributions.Independent():
            # Any value in the support will do at a gap, as long as its gradient is finite.
            stand_in = value.reshape(-1, value.shape[-1]).nanmedian(0).values.nan_to_num(1)
            return (whole.base_dist.log_prob(value.where(seen, stand_in)) * seen).sum(-1)
        case torch.distributions.MultivariateNormal():
            distance, half_log_det = _on_seen(whole, value)
            return -(distance + seen.double().sum(-1) * math.log(2 * math.pi)) / 2 - half_log_det
        case dist.MultivariateStudentT():
            (distance, half_log_det), half = _on_seen(whole, value), seen.double().sum(-1) / 2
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
    unit = torch.eye(value.shape[-1], dtype=scale.dtype)
    root = torch.linalg.cholesky(scale.where(seen[..., None] & seen[..., None, :], unit))
    offsets = ((value.nan_to_num(0) - whole.loc) * seen)[..., None]
    whitened = torch.linalg.solve_triangular(root, offsets, upper=False)
    return whitened.square().sum((-2, -1)), root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
