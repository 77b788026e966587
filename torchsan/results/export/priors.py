"""A kernel's prior and units, taken again from the atoms that an export keeps.

By default they come from the mean and variance of all the rows. Those, less the kept atoms' sums,
would give the rows that were withheld. A prior that the user gave stays as it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsan.kernels.adaptive import AdaptiveGaussianFamily
from torchsan.kernels.diagonal import DiagonalFamily
from torchsan.kernels.family import Family
from torchsan.kernels.fixed_variance import FixedVarianceFamily
from torchsan.kernels.gaussian import GaussianFamily
from torchsan.kernels.mixed import MixedFamily, Part
from torchsan.kernels.poisson import PoissonFamily
from torchsan.kernels.regression import LinearFamily
from torchsan.kernels.rounded import RoundedFamily

LEARNING_STEPS = 10


class Rebound(NamedTuple):
    family: Family
    statistics: Tensor  # (L, S) in its units


def rebound(family: Family, kernel: Any, statistics: Tensor) -> Rebound:
    """The family that `kernel` would bind to the rows of these atoms (L, S)."""
    if isinstance(family, MixedFamily):
        pairs = statistics_by_part(family, statistics)
        parts = [rebound(part.family, getattr(kernel, part.kind), own) for part, own in pairs]
        joined = (x._replace(family=new.family) for x, new in zip(family.parts, parts, strict=True))
        return Rebound(MixedFamily(tuple(joined)), torch.cat([x.statistics for x in parts], 1))
    if isinstance(family, RoundedFamily):
        return Rebound(_rounded(family, kernel, statistics), statistics)
    if isinstance(family, GaussianFamily | DiagonalFamily):
        return _normal(family, kernel, statistics)
    if isinstance(family, FixedVarianceFamily):
        return _fixed_variance(family, kernel, statistics)
    if isinstance(family, PoissonFamily) and kernel.rate is None:
        totals = statistics.sum(0)
        rate = family.shape * totals[0] / totals[1:].clamp(min=1)
        return Rebound(replace(family, rate=rate), statistics)
    return Rebound(family, statistics)


def statistics_by_part(family: MixedFamily, statistics: Tensor) -> list[tuple[Part, Tensor]]:
    lengths = [len(part.family.products()) for part in family.parts]
    return list(zip(family.parts, statistics.split(lengths, 1), strict=True))


def normal_parts(family: Family) -> list[tuple[Any, list[int]]]:
    """The family or its parts that have a `centre` and a `spread`, each with its features."""
    if isinstance(family, MixedFamily):
        return [(x.family, x.columns) for x in family.parts if normal_parts(x.family)]
    if isinstance(family, GaussianFamily | DiagonalFamily | FixedVarianceFamily):
        return [(family, list(range(family.n_features)))]
    return []


def _moments(sizes: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation (d,) over atoms with these sizes (L,) and sums (L, d)."""
    # Standardized squares add up to the number of rows. An atom with far more holds what
    # `measure_scales` left out, such as a missing-value code.
    inside = squares <= 2 * sizes.sum()
    inside |= (sizes @ inside.double()) == 0
    count = sizes @ inside.double()
    mean, square = (sums * inside).sum(0) / count, (squares * inside).sum(0) / count
    variance = square - mean**2
    return mean, variance.where(variance > 1e-12 * square, 0).sqrt()


def _normal(family: GaussianFamily | DiagonalFamily, kernel: Any, statistics: Tensor) -> Rebound:
    d = family.n_features
    # A statistic is the sum of a product of two of (1, y). Any that follow are of covariates.
    i, j = torch.tensor(family.products()).T
    own, squares = statistics[:, : len(i)], (i == j) & (i > 0)
    mean, sd = _moments(own[:, 0], own[:, 1 : 1 + d], own[:, squares])
    sd = sd.where(sd > 0, 1 / family.spread)
    slope, shift = torch.cat([sd.new_ones(1), 1 / sd]), torch.cat([sd.new_zeros(1), -mean / sd])
    moved = statistics.clone()
    moved[:, : len(i)] = (
        slope[i] * slope[j] * own
        + slope[i] * shift[j] * own[:, i]
        + shift[i] * slope[j] * own[:, j]
        + shift[i] * shift[j] * own[:, :1]
    )
    new: Any = replace(
        family, centre=family.centre + family.spread * mean, spread=family.spread * sd
    )
    if kernel.mean is not None:
        new = replace(new, mean=(family.mean - mean) / sd)
    if kernel.scale is not None:
        units = sd.outer(sd) if isinstance(family, GaussianFamily) else sd**2
        new = replace(new, scale=family.scale / units)
    if isinstance(family, LinearFamily):
        new = replace(new, beta=family.beta / sd, beta_covariance=family.beta_covariance / sd**2)
    if isinstance(new, AdaptiveGaussianFamily):
        new = _learned_again(new, moved)
    return Rebound(new, moved)


def _learned_again(family: AdaptiveGaussianFamily, statistics: Tensor) -> AdaptiveGaussianFamily:
    learned = replace(
        family,
        learned_mean_precision=family.mean_precision,
        learned_dof=family.dof,
        learned_scale=family.scale,
        correlation_penalty=torch.zeros_like(family.correlation_penalty),
        mixes_priors=torch.zeros_like(family.mixes_priors),
    )
    for _ in range(LEARNING_STEPS):
        learned = learned.adapt(statistics)
    return replace(learned, mixes_priors=family.mixes_priors)


def _fixed_variance(family: FixedVarianceFamily, kernel: Any, statistics: Tensor) -> Rebound:
    sizes, sums = statistics[:, :1], statistics[:, 1:]
    mean = sums.sum(0) / sizes.sum()
    sums = sums - sizes * mean
    new = replace(family, centre=family.centre + family.spread * mean)
    if kernel.mean is not None:
        new = replace(new, mean=family.mean - mean)
    if kernel.mean_precision is None:
        between = (sums**2 / sizes.clamp(min=1)).sum(0) / sizes.sum()
        new = replace(new, mean_precision=1 / (1 + between))
    return Rebound(new, torch.cat([sizes, sums], 1))


def _rounded(family: RoundedFamily, kernel: Any, statistics: Tensor) -> RoundedFamily:
    """Its unit is one count, so only its prior comes from the rows."""
    mean, square = statistics[:, 1:3].sum(0) / statistics[:, 0].sum()
    if kernel.mean is None:
        family = replace(family, mean=mean[None])
    if kernel.mean_precision is None:
        family = replace(family, mean_precision=1 / (square - mean**2).clamp(min=1))
    return family
