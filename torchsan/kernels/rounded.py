"""The rounded Gaussian of the CAM paper (DCAM), for zero-inflated counts.

A count z is 0 if a latent normal y is negative, and otherwise y rounded up. The latent value's
factor is conditional on the atom, a truncated normal, so it integrates out in closed form: the
sweep scores an interval, and the statistics are the latent value's expected ones.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import torch
from scipy.special import stdtr
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels import intervals
from torchsan.kernels.columns import EXPOSURE, exposure_of, per_exposure, typical_exposure
from torchsan.kernels.diagonal import prior_fields
from torchsan.kernels.family import Parameters, tensor
from torchsan.kernels.prior_settings import LinearPrior
from torchsan.kernels.regression import LinearFamily, covariate_fields, require_one_feature

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

ROUNDED_SCALE = 2.0  # the default, in squared counts


@dataclass(frozen=True)
class RoundedFamily(LinearFamily):
    """A row is (upper end, width, x) of its interval; a width of 0 marks the interval (−∞, 0).

    The unit is one count at a typical exposure, and nothing is centred: the narrowest atoms are
    at 0, where they keep their precision however large the other counts are.
    """

    discrete: ClassVar[bool] = True

    @classmethod
    def from_data(cls, kernel: LinearPrior, data: GroupedData) -> Self:  # type: ignore[override]
        require_one_feature(data, "rounded", "poisson")
        count = 1 / typical_exposure(data)
        scales = measure_scales(data, per_exposure)
        sd = max(float(scales.spread[0]), count)
        return cls(
            **rounded_prior(kernel, float(scales.centre[0]), sd, count),
            **covariate_fields(kernel, data, tensor([count]), sd, n_blocks=1, centred=True),
        )

    def encode(self, rows: Rows) -> Tensor:
        counts = tensor(rows.values.T)
        width = 1 / (tensor(exposure_of(rows)) * self.spread)
        return torch.cat([counts * width, (counts > 0) * width, self.encode_covariates(rows)])

    def features(self, encoded: Tensor) -> Tensor:
        return encoded

    def log_base(self, rows: Rows) -> Tensor:
        return torch.zeros(len(rows.values), dtype=torch.float64)

    def coordinates(self, encoded: Tensor) -> Tensor:
        return encoded[:1].log1p()

    def comparable(self, rows: Rows) -> np.ndarray:
        return self.encode(rows)[:1].T.numpy()

    def add_log_density(
        self, logits: Tensor, natural: Tensor, features: Tensor, factor: float = 1.0
    ) -> Tensor:
        """log ∫ exp(natural · features of y) dy / √2π over the row's interval."""
        mean, sd, lower, upper = self._latent(natural, features)
        x = features[:, 2:]
        on_x, _, on_xx = self._covariate_terms(natural)
        without_y = natural[..., :1] + on_x @ x + on_xx @ _outer(x)
        height = without_y + (mean / sd).square() / 2 + sd.log()
        return logits.add_(intervals.log_probability(lower, upper).add_(height), alpha=factor)

    def statistics(self, weights: Tensor, features: Tensor, natural: Tensor) -> Tensor:
        mean, sd, lower, upper = self._latent(natural, features)
        shift, variance = intervals.moments(lower, upper)
        y = mean + sd * shift
        x = features[:, 2:]
        first = weights * y
        second = weights * (y.square() + variance * sd.square())
        sums = torch.stack([weights.sum(2), first.sum(2), second.sum(2)], 2)
        return torch.cat([sums, weights @ x.mT, first @ x.mT, weights @ _outer(x).mT], 2).sum(0)

    def initial_statistics(self, weights: Tensor, features: Tensor) -> Tensor:
        y = torch.where(features[1] > 0, features[0] - features[1] / 2, -0.5)
        return weights @ _latent_features(y, features[2:]).T

    def draw_features(self, features: Tensor, natural: Tensor, labels: Tensor) -> Tensor:
        of_row = natural.gather(1, labels[..., None].expand(-1, -1, natural.shape[-1]))  # (C, n, S)
        x = features[2:]
        _, on_xy, _ = self._covariate_terms(of_row)
        variance = -0.5 / of_row[..., 2]
        mean = (of_row[..., 1] + (on_xy.mT * x).sum(1)) * variance
        sd = variance.sqrt()
        return _latent_features(mean + sd * intervals.draw(*_ends(features, mean, sd)), x)

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        """The interval's probability under the latent Student-t, with β at its mean."""
        q = self._update(statistics)
        mean = q.mean + self.beta @ encoded[2:]
        scale = q.predictive_scale().sqrt()
        upper = (encoded[0] - mean) / scale
        width = encoded[1] / scale
        low, high = intervals.mirrored(torch.where(width > 0, upper - width, -torch.inf), upper)
        cdf_low, cdf_high = (tensor(stdtr(q.dof.numpy(), end.numpy())) for end in (low, high))
        mass = cdf_high - cdf_low
        # Where the difference loses all precision, density × width is more accurate.
        student = torch.distributions.StudentT(q.dof, validate_args=False)
        approximate = student.log_prob(high) + width.where(width > 0, 1).clamp(max=1).log()
        return mass.log().where(mass > 1e-7 * cdf_high + TINY, approximate)

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        mean, precision = self._standardized(atoms)
        counts = torch.stack([grid, (grid > 0).to(grid.dtype)])
        return intervals.log_probability(*_ends(counts, mean, precision.rsqrt())).exp()

    def typical_extras(self) -> dict[str, float]:
        return super().typical_extras() | {EXPOSURE: float(1 / self.spread)}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        from torchsan.kernels.distributions import RoundedNormal

        exposure = extras[EXPOSURE][..., None] if EXPOSURE in extras else 1
        mean = self.pyro_mean(atoms, extras, 0)
        sd = atoms["precision"].rsqrt()
        return RoundedNormal(exposure * mean, exposure * sd).to_event(1)

    def _latent(self, natural: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The latent normal's mean and sd under each atom, and the interval in its units."""
        variance = -0.5 / natural[..., 2:3]
        mean = natural[..., 1:2] * variance
        if self.n_covariates:
            _, on_xy, _ = self._covariate_terms(natural)
            mean = mean + (on_xy * variance) @ features[:, 2:]
        return mean, variance.sqrt(), *_ends(features, mean, variance.sqrt())

    def _covariate_terms(self, natural: Tensor) -> tuple[Tensor, ...]:
        """The natural parameters on x (..., r), on x y (..., r) and on x xᵀ (..., r²)."""
        r = self.n_covariates
        return natural[..., 3:].split([r, r, r * r], -1)


def rounded_prior(kernel: LinearPrior, mean: float, sd: float, count: float) -> Parameters:
    """The prior's fields, for data of this mean and sd, in which one count is `count` wide."""
    kernel = kernel.replace(
        mean=mean if kernel.mean is None else kernel.mean,
        mean_precision=kernel.mean_precision or (count / sd) ** 2,
        scale=kernel.scale or ROUNDED_SCALE * count**2,
    )
    return prior_fields(kernel, tensor([0]), tensor([count]))


def _ends(features: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's interval, in standard deviations from the mean."""
    upper = (features[..., :1, :] - mean) / sd
    width = features[..., 1:2, :]
    return intervals.open_below(upper - width / sd, upper, width == 0), upper


def _outer(x: Tensor) -> Tensor:
    """(..., r, n) → (..., r², n)."""
    return (x.unsqueeze(-2) * x.unsqueeze(-3)).flatten(-3, -2)


def _latent_features(y: Tensor, x: Tensor) -> Tensor:
    """(..., S, n) for latent values (..., n) and covariates (r, n)."""
    y = y.unsqueeze(-2)
    one = torch.ones_like(y)
    return torch.cat([one, y, y.square(), one * x, y * x, one * _outer(x)], -2)
