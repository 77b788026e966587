"""Independent Poisson counts with an exposure, under Gamma priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import linear_pairs
from torchsan.common.draws import draw_log_gamma
from torchsan.common.floors import LOG_SMALL
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.columns import EXPOSURE, exposure_of, per_exposure, typical_exposure
from torchsan.kernels.family import Family, Parameters, Predictor, Put, per_feature, tensor
from torchsan.kernels.gaps import PoissonGaps
from torchsan.kernels.prior_settings import GammaPrior

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

DEFAULT_SHAPE = 0.5


@dataclass(frozen=True)
class PoissonFamily(Family):
    """Features (exposure, y), with natural parameters (−Σ λ, log λ)."""

    discrete: ClassVar[bool] = True
    takes_gaps = predicts_on_device = fuses = True

    shape: Tensor  # (d,)
    rate: Tensor  # (d,)
    exposure: Tensor  # (): a typical one

    @classmethod
    def from_data(cls, kernel: GammaPrior, data: GroupedData) -> Self:
        exposure = typical_exposure(data)
        means = measure_scales(data, per_exposure).centre
        return cls(
            **poisson_prior(kernel, means, exposure * data.n_rows), exposure=tensor(exposure)
        )

    def encode(self, rows: Rows) -> Tensor:
        return tensor(np.vstack([exposure_of(rows), rows.values.T]))

    def features(self, encoded: Tensor) -> Tensor:
        return encoded

    def products(self) -> np.ndarray:
        return linear_pairs(range(1, len(self.shape) + 2))

    def log_base(self, rows: Rows) -> Tensor:
        encoded = self.encode(rows)
        return (encoded[1:] * encoded[0].log() - (encoded[1:] + 1).lgamma()).nansum(0)

    def gaps(self) -> PoissonGaps:
        return PoissonGaps()

    def coordinates(self, encoded: Tensor) -> Tensor:
        return (encoded[1:] / encoded[0]).sqrt()  # the square root evens out the variance

    def comparable(self, rows: Rows) -> np.ndarray:
        return rows.values * (float(self.exposure) / exposure_of(rows))[:, None]

    def expected_natural(self, statistics: Tensor) -> Tensor:
        shape, rate = self._update(statistics)
        return torch.cat([-(shape / rate).sum(-1, keepdim=True), shape.digamma() - rate.log()], -1)

    def evidence(self, statistics: Tensor) -> Tensor:
        return _log_normaliser(*self._update(statistics)) - _log_normaliser(self.shape, self.rate)

    def draw(self, statistics: Tensor) -> Parameters:
        shape, rate = self._update(statistics)
        return {"rate": draw_log_gamma(shape).clamp_(min=LOG_SMALL).exp_() / rate}

    def natural(self, atoms: Parameters) -> Tensor:
        return torch.cat([-atoms["rate"].sum(-1, keepdim=True), atoms["rate"].log()], -1)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        """Negative binomials."""
        shapes, rates = map(put, self._update(statistics))

        def predict(encoded: Tensor) -> Tensor:
            exposure = encoded[0]
            total = encoded.new_zeros(*shapes.shape[:-1], encoded.shape[1])
            for i, counts in enumerate(encoded[1:]):
                shape = shapes[..., i, None]
                rate = rates[..., i, None]
                logs = (shape + counts).lgamma() - shape.lgamma() - counts * (rate + exposure).log()
                total += (logs - shape * (exposure / rate).log1p()).masked_fill_(counts.isnan(), 0)
            return total

        return predict

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        return (weights * tensor(exposure_of(rows))).T @ self.point_estimate(statistics)["rate"]

    def point_estimate(self, statistics: Tensor) -> Parameters:
        shape, rate = self._update(statistics)
        return {"rate": shape / rate}

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        return {f"mean_{name}": atoms["rate"][..., i] for i, name in enumerate(names)}

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        mean = atoms["rate"][..., feature, None] * self.exposure
        return (torch.xlogy(grid, mean) - mean - (grid + 1).lgamma()).exp()

    def typical_extras(self) -> dict[str, float]:
        return {EXPOSURE: float(self.exposure)}

    def posterior(self, statistics: Tensor) -> Parameters:
        shape, rate = self._update(statistics)
        return {"shape": shape, "rate": rate}

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        import pyro
        import pyro.distributions as dist

        gamma = dist.Gamma(parameters["shape"], parameters["rate"])
        return {"rate": pyro.sample("rate", gamma.to_event(1))}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        import pyro.distributions as dist

        exposure = extras[EXPOSURE][..., None] if EXPOSURE in extras else 1
        return dist.Poisson(atoms["rate"] * exposure).to_event(1)

    def _update(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.shape + statistics[..., 1:], self.rate + statistics[..., :1]


def poisson_prior(kernel: GammaPrior, means: np.ndarray, total_exposure: float) -> Parameters:
    """The prior's fields, for rows that have these mean counts (d,) for each unit of exposure."""
    means = np.maximum(means, 1 / total_exposure)  # a feature may be all zeros
    shape = per_feature("shape", kernel.shape, DEFAULT_SHAPE, len(means))
    rate = per_feature("rate", kernel.rate, shape.numpy() / means, len(means))
    return {"shape": shape, "rate": rate}


def _log_normaliser(shape: Tensor, rate: Tensor) -> Tensor:
    return (shape.where(shape > 0, torch.nan).lgamma() - shape * rate.log()).sum(-1)
