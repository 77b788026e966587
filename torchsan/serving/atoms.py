"""Each kernel's posterior predictive distributions, one for each of L atoms.

The parameters are unconstrained and free of the features' units, so any optimiser can train them.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsan.common.errors import InputError
from torchsan.kernels.adaptive import AdaptiveGaussianFamily
from torchsan.kernels.categorical import CategoricalFamily
from torchsan.kernels.diagonal import DiagonalFamily
from torchsan.kernels.family import Family
from torchsan.kernels.fixed_variance import FixedVarianceFamily
from torchsan.kernels.gaussian import GaussianFamily
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.poisson import PoissonFamily
from torchsan.kernels.standardized import Standardized
from torchsan.serving.tensors import buffer, parameter


class Atoms(nn.Module):
    def forward(self, rows: Tensor) -> Tensor:
        """Log-densities (N, L) of rows (N, d)."""
        raise NotImplementedError

    def coordinates(self, rows: Tensor) -> Tensor:
        """(N, c), as the family's own `coordinates`."""
        raise NotImplementedError


class _Standardized(Atoms):
    def __init__(self, family: Standardized, mean: Tensor) -> None:
        super().__init__()
        self.centre = buffer(family.centre)
        self.spread = buffer(family.spread)
        self.mean = parameter((mean - family.centre) / family.spread)

    def coordinates(self, rows: Tensor) -> Tensor:
        return (rows - self.centre) / self.spread


class Student(_Standardized):
    """Multivariate Student-t. Only the lower triangle of `whitening` (L, d, d) counts."""

    def __init__(self, family: GaussianFamily, statistics: Tensor) -> None:
        q = family.posterior(statistics)
        super().__init__(family, q["mean"])
        d = family.n_features
        shrink = (q["mean_precision"] / (q["mean_precision"] + 1)).sqrt()[:, None, None]
        root_dof = q["excess_dof"].sqrt()[:, None, None]
        self.whitening = parameter(family.spread[:, None] * q["wishart_tril"] * shrink * root_dof)
        self.dof = buffer(q["excess_dof"])
        self.power = buffer((q["excess_dof"] + d) / 2)
        self.constant = buffer(_student_constant(q["excess_dof"], d) - family.spread.log().sum())

    def forward(self, rows: Tensor) -> Tensor:
        whitening = self.whitening.tril()
        whitened = (self.coordinates(rows) - self.mean[:, None]).bmm(whitening)
        distances = whitened.square().sum(2).T / self.dof
        log_volumes = whitening.diagonal(0, 1, 2).abs().log().sum(1)
        return (self.constant + log_volumes).addcmul(self.power, distances.log1p(), value=-1)


class IndependentStudent(_Standardized):
    def __init__(self, family: DiagonalFamily, statistics: Tensor) -> None:
        q = family.posterior(statistics)
        super().__init__(family, q["mean"])
        variance = q["rate"] / q["shape"] * (1 + 1 / q["mean_precision"])
        dof = 2 * q["shape"]  # (L, 1)
        self.log_scale = parameter((variance.sqrt() / family.spread).log())
        self.dof = buffer(dof)
        self.constant = buffer((_student_constant(dof, 1) - family.spread.log()).sum(1))

    def forward(self, rows: Tensor) -> Tensor:
        scores = (self.coordinates(rows)[:, None] - self.mean) / self.log_scale.exp()
        tails = (scores.square() / self.dof).log1p().sum(2) * (self.dof[:, 0] + 1) / 2
        return self.constant - self.log_scale.sum(1) - tails


class Normal(_Standardized):
    """Independent features of known variance, widened by the uncertainty of their means."""

    def __init__(self, family: FixedVarianceFamily, statistics: Tensor) -> None:
        q = family.posterior(statistics)
        super().__init__(family, q["mean"])
        variance = family.spread.square() + q["sd"].square()
        self.variance = buffer(variance / family.spread.square())
        self.constant = buffer(-(2 * math.pi * variance).log().sum(1) / 2)

    def forward(self, rows: Tensor) -> Tensor:
        squares = (self.coordinates(rows)[:, None] - self.mean).square() / self.variance
        return self.constant - squares.sum(2) / 2


class NegativeBinomial(Atoms):
    def __init__(self, family: PoissonFamily, statistics: Tensor) -> None:
        super().__init__()
        q = family.posterior(statistics)
        self.log_mean = parameter((q["shape"] / q["rate"]).log())
        self.shape = buffer(q["shape"])

    def forward(self, rows: Tensor) -> Tensor:
        counts = rows[:, None]
        ways = (self.shape + counts).lgamma() - self.shape.lgamma() - (counts + 1).lgamma()
        log_odds = self.log_mean - self.shape.log()
        return (ways + counts * log_odds - (self.shape + counts) * log_odds.exp().log1p()).sum(2)

    def coordinates(self, rows: Tensor) -> Tensor:
        return rows.sqrt()


class Categories(Atoms):
    """The d features have T levels in all. A value that is none of them counts as empty."""

    def __init__(self, family: CategoricalFamily, statistics: Tensor) -> None:
        super().__init__()
        self.lengths = family.sizes.long().tolist()
        self.levels = buffer(family.levels)
        self.feature_of = buffer(torch.repeat_interleave(family.sizes.long()))
        self.logits = parameter(family.point_estimate(statistics)["shares"].log())

    def forward(self, rows: Tensor) -> Tensor:
        logs = [run.log_softmax(1) for run in self.logits.split(self.lengths, 1)]
        return self.coordinates(rows) @ torch.cat(logs, 1).T

    def coordinates(self, rows: Tensor) -> Tensor:
        return (rows.index_select(1, self.feature_of) == self.levels).to(rows.dtype)


class Product(Atoms):
    """Parts that are independent given the atom, each on its own columns."""

    def __init__(self, family: MixedFamily, statistics: Tensor) -> None:
        super().__init__()
        self.columns = [part.columns for part in family.parts]
        self.parts = nn.ModuleList(
            atoms_of(part.family, sums) for part, sums in family.split(statistics)
        )

    def forward(self, rows: Tensor) -> Tensor:
        pairs = zip(self.parts, self.columns, strict=True)
        return torch.stack([part(rows[:, columns]) for part, columns in pairs]).sum(0)

    def coordinates(self, rows: Tensor) -> Tensor:
        pairs: Any = zip(self.parts, self.columns, strict=True)
        return torch.cat([part.coordinates(rows[:, columns]) for part, columns in pairs], 1)


BY_FAMILY: dict[type[Family], Callable[[Any, Tensor], Atoms]] = {
    GaussianFamily: Student,
    AdaptiveGaussianFamily: Student,
    DiagonalFamily: IndependentStudent,
    FixedVarianceFamily: Normal,
    PoissonFamily: NegativeBinomial,
    CategoricalFamily: Categories,
    MixedFamily: Product,
}


def atoms_of(family: Family, statistics: Tensor) -> Atoms:
    if type(family) not in BY_FAMILY:
        raise InputError(
            "A module serves the gaussian, diagonal, fixed_variance, poisson, categorical and "
            "mixed kernels. For this one, use `predict`."
        )
    return BY_FAMILY[type(family)](family, statistics)


def _student_constant(dof: Tensor, d: int) -> Tensor:
    return ((dof + d) / 2).lgamma() - (dof / 2).lgamma() - d / 2 * (math.pi * dof).log()
