"""Independent normal features, each under a normal-gamma prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import Term, Terms, linear_pairs
from torchsan.common.draws import draw_log_gamma
from torchsan.common.floors import LOG_SMALL
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.family import Parameters, Predictor, Put, per_feature, tensor
from torchsan.kernels.gaps import DiagonalGaps
from torchsan.kernels.prior_settings import NormalPrior
from torchsan.kernels.standardized import (
    DEFAULT_MEAN_PRECISION,
    JITTER,
    Stepped,
    mean_and_sd_columns,
    normal_density,
    steps_of,
)

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

# The prior's defaults.
DIAGONAL_DOF = 2.0
DIAGONAL_SCALE = 0.2  # of each feature's variance


class NormalGamma(NamedTuple):
    """λ ~ Gamma(dof / 2, scale / 2) and μ | λ ~ Normal(mean, 1 / (mean_precision λ))."""

    mean: Tensor  # (..., d)
    mean_precision: Tensor  # (..., 1)
    dof: Tensor  # (..., 1)
    scale: Tensor  # (..., d)

    def log_normaliser(self) -> Tensor:
        half = self.dof / 2
        by_feature = half.lgamma() - half * (self.scale / 2).log() - self.mean_precision.log() / 2
        return by_feature.sum(-1)

    def predictive_scale(self) -> Tensor:
        """The predictive is a Student-t with `dof` degrees of freedom, and this squared scale."""
        return self.scale * (1 + 1 / self.mean_precision) / self.dof


@dataclass(frozen=True)
class DiagonalFamily(Stepped):
    """Features (1, y, y²). The prior is held in standardized units."""

    single_precision = takes_gaps = predicts_on_device = fuses = True

    mean: Tensor  # (d,)
    mean_precision: Tensor  # ()
    dof: Tensor  # ()
    scale: Tensor  # (d,)

    @classmethod
    def from_data(cls, kernel: NormalPrior, data: GroupedData) -> Self:
        centre, spread, _ = map(tensor, measure_scales(data))
        return cls(**prior_fields(kernel, centre, spread), step=steps_of(kernel, data, spread))

    def features(self, encoded: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(encoded[:1]), encoded, encoded.square()])

    def products(self) -> np.ndarray:
        squares = np.arange(1, self.n_features + 1).repeat(2).reshape(-1, 2)
        return np.vstack([linear_pairs(range(self.n_features + 1)), squares])

    def gaps(self) -> DiagonalGaps:
        return DiagonalGaps(self.cell_variance)

    def expected_natural(self, statistics: Tensor) -> Tensor:
        q = self._update(statistics)
        log_precision = (q.dof / 2).digamma() - (q.scale / 2).log()
        return self._natural_of(log_precision - 1 / q.mean_precision, q.mean, q.dof / q.scale)

    def evidence(self, statistics: Tensor) -> Tensor:
        prior = NormalGamma(self.mean, self.mean_precision, self.dof, self.scale)
        return self._update(statistics).log_normaliser() - prior.log_normaliser()

    def draw(self, statistics: Tensor) -> Parameters:
        q = self._update(statistics)
        gamma = draw_log_gamma((q.dof / 2).expand_as(q.scale)).clamp_(min=LOG_SMALL).exp_()
        precision = gamma * 2 / q.scale
        mean = q.mean + torch.randn_like(precision) / (q.mean_precision * precision).sqrt()
        return self._in_data_units(mean, precision)

    def natural(self, atoms: Parameters) -> Tensor:
        mean, precision = self._standardized(atoms)
        return self._natural_of(precision.log(), mean, precision)

    def predictive_terms(self, statistics: Tensor) -> Terms:
        mean, spread, power, constant = self._student(statistics)
        squares = torch.stack([mean**2, -2 * mean, torch.ones_like(mean)], 2) / spread[..., None]
        by_feature = [
            Term(np.array([(0, 0), (0, i), (i, i)]), square, -power[:, 0])
            for i, square in enumerate(squares.unbind(1), 1)
        ]
        return [*by_feature, Term(linear_pairs(range(1)), constant.sum(1, keepdim=True))]

    def _student(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each feature's predictive is constant − power × log(1 + (y − mean)² / spread)."""
        q = self._update(statistics)
        spread = q.predictive_scale() * q.dof
        power = (q.dof + 1) / 2
        constant = power.lgamma() - (q.dof / 2).lgamma() + (math.log(2) - spread.log()) / 2
        return q.mean, spread, power, constant

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        mean, spread, power, constant = map(put, self._student(statistics))

        def predict(encoded: Tensor) -> Tensor:
            total = encoded.new_zeros(*mean.shape[:-1], encoded.shape[1])
            for i, column in enumerate(encoded):
                logs = (column - mean[..., i, None]).square_().div_(spread[..., i, None]).log1p_()
                total += logs.masked_fill_(column.isnan(), 0)
            return constant @ (~encoded.isnan()).double() - power * total

        return predict

    def point_estimate(self, statistics: Tensor) -> Parameters:
        q = self._update(statistics)
        return self._in_data_units(q.mean, q.dof / q.scale)

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        return mean_and_sd_columns(atoms["mean"], atoms["precision"].rsqrt(), names)

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        variance = 1 / atoms["precision"][..., feature]
        return normal_density(grid, atoms["mean"][..., feature], variance)

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor] | None:
        return None if self.discrete else (atoms["mean"], 1 / atoms["precision"])

    def posterior(self, statistics: Tensor) -> Parameters:
        q = self._update(statistics)
        return {
            "mean": self.centre + self.spread * q.mean,
            "mean_precision": q.mean_precision,
            "shape": q.dof / 2,
            "rate": q.scale * self.spread**2 / 2,
        }

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        import pyro
        import pyro.distributions as dist

        gamma = dist.Gamma(parameters["shape"], parameters["rate"])
        precision = pyro.sample("precision", gamma.to_event(1))
        normal = dist.Normal(parameters["mean"], (parameters["mean_precision"] * precision).rsqrt())
        return {"mean": pyro.sample("mean", normal.to_event(1)), "precision": precision}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        import pyro.distributions as dist

        normal = dist.Normal(atoms["mean"], atoms["precision"].rsqrt()).to_event(1)
        return self.over_cells(normal, atoms["precision"])

    def _update(self, statistics: Tensor) -> NormalGamma:
        count, first, second = statistics.split([1, self.n_features, self.n_features], -1)
        mean_precision = self.mean_precision + count
        mean = (self.mean_precision * self.mean + first) / mean_precision
        squares = self.mean_precision * self.mean**2 + (1 + JITTER) * second
        scale = self.scale + (squares - mean_precision * mean**2) + count * self.cell_variance
        return NormalGamma(mean, mean_precision, self.dof + count, scale)

    def _natural_of(self, twice_constant: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        """Coefficients on the features of Σ (twice_constant − precision (y − mean)²) / 2."""
        squares = mean**2 + self.cell_variance
        constant = (twice_constant - precision * squares).sum(-1, keepdim=True) / 2
        return torch.cat([constant, precision * mean, precision * (-(1 + JITTER) / 2)], -1)

    def _in_data_units(self, mean: Tensor, precision: Tensor) -> Parameters:
        return {"mean": self.centre + self.spread * mean, "precision": precision / self.spread**2}

    def _standardized(self, atoms: Parameters) -> tuple[Tensor, Tensor]:
        return (atoms["mean"] - self.centre) / self.spread, atoms["precision"] * self.spread**2


def prior_fields(kernel: NormalPrior, centre: Tensor, spread: Tensor) -> Parameters:
    """A DiagonalFamily's fields, for rows standardized by this centre and spread."""
    d = len(centre)
    scale = per_feature("scale", kernel.scale, DIAGONAL_SCALE * spread.numpy() ** 2, d)
    return {
        "centre": centre,
        "spread": spread,
        "mean": (per_feature("mean", kernel.mean, centre.numpy(), d) - centre) / spread,
        "mean_precision": tensor(kernel.mean_precision or DEFAULT_MEAN_PRECISION),
        "dof": tensor(kernel.dof or DIAGONAL_DOF),
        "scale": scale / spread**2,
    }
