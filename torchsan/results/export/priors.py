"""A kernel's prior and units, taken again from the atoms that an export keeps.

By default they come from the mean and variance of all the rows. Those, less the kept atoms' sums,
would give the rows that were withheld. A prior that the user gave stays as it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.kernels.adaptive import AdaptiveGaussianFamily, unlearned_prior
from torchsan.kernels.diagonal import DiagonalFamily
from torchsan.kernels.family import Family
from torchsan.kernels.fixed_variance import FixedVarianceFamily, mean_precision_of
from torchsan.kernels.gaussian import GaussianFamily
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.poisson import PoissonFamily, poisson_prior
from torchsan.kernels.regression import LinearFamily
from torchsan.kernels.rounded import RoundedFamily, rounded_prior
from torchsan.kernels.settings import FixedVariance, Gaussian, Independent, Mixed, Poisson

LEARNING_STEPS = 10
KNOWN_KERNELS = (Gaussian, Independent, FixedVariance, Poisson, Mixed)


class Rebound(NamedTuple):
    family: Family
    statistics: Tensor  # (L, S) in its units


def rebound(family: Family, kernel: Any, statistics: Tensor) -> Rebound:
    """The family that `kernel` would bind to the rows of these atoms (L, S)."""
    has_default_prior = normal_parts(family) or isinstance(family, MixedFamily | PoissonFamily)
    if has_default_prior and not isinstance(kernel, KNOWN_KERNELS):
        raise InputError(
            f"This fit cannot be exported: kernel={kernel.name} does not say which parts of its "
            "prior came from the rows. Make it a subclass of the kernel that it binds."
        )
    if isinstance(family, MixedFamily):
        parts = [
            rebound(part.family, getattr(kernel, part.kind), sums)
            for part, sums in family.split(statistics)
        ]
        family = family.with_families([part.family for part in parts])
        return Rebound(family, torch.cat([part.statistics for part in parts], 1))
    if isinstance(family, RoundedFamily):
        return Rebound(_rounded(family, kernel, statistics), statistics)
    if isinstance(family, GaussianFamily | DiagonalFamily):
        return _normal(family, kernel, statistics)
    if isinstance(family, FixedVarianceFamily):
        return _fixed_variance(family, kernel, statistics)
    if isinstance(family, PoissonFamily):
        totals = statistics.sum(0).numpy()
        family = replace(family, **poisson_prior(kernel, totals[1:] / totals[0], totals[0]))
    return Rebound(family, statistics)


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
    mean = (sums * inside).sum(0) / count
    square = (squares * inside).sum(0) / count
    variance = square - mean**2
    return mean, variance.where(variance > 1e-12 * square, 0).sqrt()


def _normal(family: GaussianFamily | DiagonalFamily, kernel: Any, statistics: Tensor) -> Rebound:
    """In standardized units the default prior is a constant, so only the units change."""
    # A statistic is the sum of a product of two of (1, y). Any that follow are of covariates.
    i, j = torch.tensor(family.products()).T
    sums = statistics[:, : len(i)]
    mean, sd = _moments(sums[:, 0], sums[:, (i == 0) & (j > 0)], sums[:, (i == j) & (j > 0)])
    sd = sd.where(sd > 0, 1 / family.spread)
    slope = torch.cat([sd.new_ones(1), 1 / sd])
    shift = torch.cat([sd.new_zeros(1), -mean / sd])
    moved = statistics.clone()
    moved[:, : len(i)] = (
        slope[i] * slope[j] * sums
        + slope[i] * shift[j] * sums[:, i]
        + shift[i] * slope[j] * sums[:, j]
        + shift[i] * shift[j] * sums[:, :1]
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
    if isinstance(family, AdaptiveGaussianFamily):
        new = replace(new, **unlearned_prior(new))
        for _ in range(LEARNING_STEPS):
            new = new.adapt(moved)
        new = replace(new, mixes_priors=family.mixes_priors)
    return Rebound(new, moved)


def _fixed_variance(family: FixedVarianceFamily, kernel: Any, statistics: Tensor) -> Rebound:
    sizes = statistics[:, :1]
    mean = statistics[:, 1:].sum(0) / sizes.sum()
    sums = statistics[:, 1:] - sizes * mean
    between = (sums**2 / sizes.clamp(min=1)).sum(0) / sizes.sum()
    new = replace(
        family,
        centre=family.centre + family.spread * mean,
        mean=family.mean if kernel.mean is None else family.mean - mean,
        mean_precision=mean_precision_of(kernel, (1 + between).sqrt()),
    )
    return Rebound(new, torch.cat([sizes, sums], 1))


def _rounded(family: RoundedFamily, kernel: Any, statistics: Tensor) -> RoundedFamily:
    """Its unit is one count, so only its prior comes from the rows."""
    mean, square = (statistics[:, 1:3].sum(0) / statistics[:, 0].sum()).tolist()
    sd = max(square - mean**2, 1) ** 0.5
    count = float(family.spread)
    return replace(family, **rounded_prior(kernel, mean * count, sd * count, count))
