"""Distributions that Pyro lacks or samples poorly."""

from functools import reduce
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torchsan.common.draws import draw_bartlett
from torchsan.kernels import intervals


class Wishart(dist.TorchDistribution):
    """Wishart(dof, T Tᵀ), drawn by Bartlett's decomposition.

    torch's own sampler reports sound draws as singular, warns, and draws again.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.positive_definite
    has_rsample = True

    def __init__(self, dof: Tensor, scale_tril: Tensor) -> None:
        self.dof, self.scale_tril = dof, scale_tril
        super().__init__(dof.shape, scale_tril.shape[-2:], validate_args=False)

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


class OverCell(dist.TorchDistribution):
    """A normal whose log-density is averaged over a row's cell, which lowers it by `costs`."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, normal: dist.TorchDistribution, costs: Tensor) -> None:
        self.normal, self.costs = normal, costs  # (..., d)
        super().__init__(normal.batch_shape, normal.event_shape, validate_args=False)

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


class Levels(dist.TorchDistribution):
    """Independent categories. `shares` (..., T) are of `levels` (T,), in runs of these lengths."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, shares: Tensor, levels: Tensor, lengths: list[int]) -> None:
        self.shares, self.levels, self.lengths = shares, levels, lengths
        super().__init__(shares.shape[:-1], torch.Size([len(lengths)]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        runs = zip(*(x.split(self.lengths, -1) for x in (self.shares, self.levels)), strict=True)
        drawn = [levels[dist.Categorical(shares).sample(sample_shape)] for shares, levels in runs]
        return torch.stack(drawn, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        chosen = value.repeat_interleave(torch.tensor(self.lengths), -1) == self.levels
        return torch.einsum("...t,...t->...", self.shares.log(), chosen.to(self.shares.dtype))


class ByColumns(dist.TorchDistribution):
    """Independent distributions of vectors, each on its own columns of a row."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, parts: list[dist.TorchDistribution], columns: list[list[int]]) -> None:
        self.parts, self.columns = parts, columns
        shape = torch.broadcast_shapes(*(part.batch_shape for part in parts))
        super().__init__(shape, torch.Size([sum(map(len, columns))]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        drawn = [part.expand(self.batch_shape).sample(sample_shape) for part in self.parts]
        order = torch.tensor([column for own in self.columns for column in own]).argsort()
        return torch.cat(drawn, -1)[..., order]

    def log_prob(self, value: Tensor) -> Tensor:
        pairs = zip(self.parts, self.columns, strict=True)
        return reduce(torch.add, (part.log_prob(value[..., own]) for part, own in pairs))


class RoundedNormal(dist.TorchDistribution):
    """A normal rounded up to a whole number, and to 0 if it is negative."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.nonnegative_integer

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        self.loc, self.scale = torch.broadcast_tensors(mean, sd)
        super().__init__(self.loc.shape, validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        return dist.Normal(self.loc, self.scale).sample(sample_shape).ceil().clamp(min=0).abs()

    def log_prob(self, value: Tensor) -> Tensor:
        upper = (value - self.loc) / self.scale
        lower = intervals.open_below(upper - 1 / self.scale, upper, value == 0)
        return intervals.log_probability(lower, upper)
