"""Independent normal features with known variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.family import Parameters, Predictor, Put, per_feature, tensor
from torchsan.kernels.gaps import FixedVarianceGaps
from torchsan.kernels.prior_settings import KnownVariance
from torchsan.kernels.standardized import Standardized, mean_and_sd_columns, normal_density

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

MAX_REACH = 1e6  # in standard deviations; beyond it, y² is so large that precision is lost


@dataclass(frozen=True)
class FixedVarianceFamily(Standardized):
    """Features (1, y), with the known standard deviation as the unit."""

    takes_gaps = predicts_on_device = True

    mean: Tensor  # (d,)
    mean_precision: Tensor  # (d,)

    @classmethod
    def from_data(cls, kernel: KnownVariance, data: GroupedData) -> Self:
        d = data.n_features
        scales = measure_scales(data)
        centre = tensor(scales.centre)
        spread = per_feature("variance", kernel.variance, 1, d).sqrt()
        if (tensor(scales.reach * scales.spread) / spread).max() > MAX_REACH:
            raise InputError(
                "Some values lie over a million standard deviations from the rest. Raise "
                "kernel.variance, which is in the data's units, or remove those rows."
            )
        mean = (per_feature("mean", kernel.mean, scales.centre, d) - centre) / spread
        return cls(centre, spread, mean, mean_precision_of(kernel, tensor(scales.spread) / spread))

    def features(self, encoded: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(encoded[:1]), encoded])

    def log_base(self, rows: Rows) -> Tensor:
        return super().log_base(rows) - self.encode(rows).square().nansum(0) / 2

    def gaps(self) -> FixedVarianceGaps:
        return FixedVarianceGaps()

    def expected_natural(self, statistics: Tensor) -> Tensor:
        mean, precision = self._update(statistics)
        return torch.cat([-(mean**2 + 1 / precision).sum(-1, keepdim=True) / 2, mean], -1)

    def evidence(self, statistics: Tensor) -> Tensor:
        mean, precision = self._update(statistics)
        fit = precision * mean**2 - self.mean_precision * self.mean**2
        return (fit + (self.mean_precision / precision).log()).sum(-1) / 2

    def draw(self, statistics: Tensor) -> Parameters:
        mean, precision = self._update(statistics)
        drawn = mean + torch.randn_like(mean) / precision.sqrt()
        return {"mean": self.centre + self.spread * drawn}

    def natural(self, atoms: Parameters) -> Tensor:
        mean = (atoms["mean"] - self.centre) / self.spread
        return torch.cat([-mean.square().sum(-1, keepdim=True) / 2, mean], -1)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        mean, precision = map(put, self._update(statistics))
        inverse = precision / (1 + precision)  # of the predictive variance

        def predict(encoded: Tensor) -> Tensor:
            constant = (inverse.log() - inverse * mean**2) @ (~encoded.isnan()).double() / 2
            encoded = encoded.nan_to_num(0)
            return constant + (inverse * mean) @ encoded + (1 - inverse) @ encoded.square() / 2

        return predict

    def point_estimate(self, statistics: Tensor) -> Parameters:
        return {"mean": self.centre + self.spread * self._update(statistics)[0]}

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        return mean_and_sd_columns(atoms["mean"], self.spread.expand_as(atoms["mean"]), names)

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        return normal_density(grid, atoms["mean"][..., feature], self.spread[feature] ** 2)

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor]:
        return atoms["mean"], self.spread.square().expand_as(atoms["mean"])

    def posterior(self, statistics: Tensor) -> Parameters:
        sd = self.spread / self._update(statistics)[1].sqrt()
        return self.point_estimate(statistics) | {"sd": sd}

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        import pyro
        import pyro.distributions as dist

        normal = dist.Normal(parameters["mean"], parameters["sd"])
        return {"mean": pyro.sample("mean", normal.to_event(1))}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        import pyro.distributions as dist

        return dist.Normal(atoms["mean"], self.spread).to_event(1)

    def _update(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and precision of μ, each (..., d)."""
        precision = self.mean_precision + statistics[..., :1]
        return (self.mean_precision * self.mean + statistics[..., 1:]) / precision, precision


def mean_precision_of(kernel: KnownVariance, data_sd: Tensor) -> Tensor:
    """By default, the atoms' means vary as the data does. `data_sd` (d,) is in the known sds."""
    default = data_sd.clamp(min=1) ** -2
    return per_feature("mean_precision", kernel.mean_precision, default.numpy(), len(data_sd))
