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
from torchsan.kernels.columns import EXPOSURE, exposure_of, typical_exposure
from torchsan.kernels.diagonal import prior_fields
from torchsan.kernels.family import Parameters, tensor
from torchsan.kernels.prior_settings import LinearPrior
from torchsan.kernels.regression import LinearFamily, covariate_fields, require_one_feature

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

DEFAULT_SCALE = 2.0  # in squared counts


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
        scales = measure_scales(data, lambda rows: rows.values / exposure_of(rows)[:, None])
        sd, spread = max(float(scales.spread[0]), count), tensor([count])
        kernel = kernel.replace(
            mean=scales.centre if kernel.mean is None else kernel.mean,
            mean_precision=kernel.mean_precision or (count / sd) ** 2,
            scale=kernel.scale or DEFAULT_SCALE * count**2,
        )
        return cls(
            **prior_fields(kernel, tensor([0]), spread),
            **covariate_fields(kernel, data, spread, sd, n_blocks=1, centred=True),
        )

    def encode(self, rows: Rows) -> Tensor:
        counts, width = tensor(rows.values.T), 1 / (tensor(exposure_of(rows)) * self.spread)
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
        x, r = features[:, 2:], self.n_covariates
        without_y = (
            natural[..., :1] + natural[..., 3 : 3 + r] @ x + natural[..., 3 + 2 * r :] @ _outer(x)
        )
        height = without_y + (mean / sd).square() / 2 + sd.log()
        return logits.add_(intervals.log_probability(lower, upper).add_(height), alpha=factor)

    def statistics(self, weights: Tensor, features: Tensor, natural: Tensor) -> Tensor:
        mean, sd, lower, upper = self._latent(natural, features)
        shift, variance = intervals.moments(lower, upper)
        y, x = mean + sd * shift, features[:, 2:]
        first, second = weights * y, weights * (y.square() + variance * sd.square())
        sums = torch.stack([weights.sum(2), first.sum(2), second.sum(2)], 2)
        return torch.cat([sums, weights @ x.mT, first @ x.mT, weights @ _outer(x).mT], 2).sum(0)

    def initial_statistics(self, weights: Tensor, features: Tensor) -> Tensor:
        y = torch.where(features[1] > 0, features[0] - features[1] / 2, -0.5)
        return weights @ _latent_features(y, features[2:]).T

    def draw_features(self, features: Tensor, natural: Tensor, labels: Tensor) -> Tensor:
        own = natural.gather(1, labels[..., None].expand(-1, -1, natural.shape[-1])).mT  # (C, S, n)
        x, r = features[2:], self.n_covariates
        variance = -0.5 / own[:, 2]
        mean, sd = (own[:, 1] + (own[:, 3 + r : 3 + 2 * r] * x).sum(1)) * variance, variance.sqrt()
        return _latent_features(mean + sd * intervals.draw(*_ends(features, mean, sd)), x)

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        """The interval's probability under the latent Student-t, with β at its mean."""
        q = self._update(statistics)
        mean, scale = q.mean + self.beta @ encoded[2:], q.predictive_scale().sqrt()
        upper, width = (encoded[0] - mean) / scale, encoded[1] / scale
        lower = torch.where(width > 0, upper - width, -torch.inf)
        low, high = lower.minimum(-upper), upper.minimum(-lower)
        below, mass = (tensor(stdtr(q.dof.numpy(), end.numpy())) for end in (low, high))
        # Where the difference loses all precision, density × width is more accurate.
        student = torch.distributions.StudentT(q.dof, validate_args=False)
        approximate = student.log_prob(high) + width.where(width > 0, 1).clamp(max=1).log()
        return (mass - below).log().where(mass - below > 1e-7 * mass + TINY, approximate)

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        mean, precision = self._standardized(atoms)
        counts = torch.stack([grid, (grid > 0).to(grid.dtype)])
        return intervals.log_probability(*_ends(counts, mean, precision.rsqrt())).exp()

    def typical_extras(self) -> dict[str, float]:
        return super().typical_extras() | {EXPOSURE: float(1 / self.spread)}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        from torchsan.kernels.distributions import RoundedNormal

        exposure = extras[EXPOSURE][..., None] if EXPOSURE in extras else 1
        mean, sd = self.pyro_mean(atoms, extras, 0), atoms["precision"].rsqrt()
        return RoundedNormal(exposure * mean, exposure * sd).to_event(1)

    def _latent(self, natural: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The latent normal's mean and sd under each atom, and the interval in its units."""
        r, variance = self.n_covariates, -0.5 / natural[..., 2:3]
        mean = natural[..., 1:2] * variance
        if r:
            mean = mean + (natural[..., 3 + r : 3 + 2 * r] * variance) @ features[:, 2:]
        return mean, variance.sqrt(), *_ends(features, mean, variance.sqrt())


def _ends(features: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    upper, width = (features[..., :1, :] - mean) / sd, features[..., 1:2, :]
    return intervals.open_below(upper - width / sd, upper, width == 0), upper


def _outer(x: Tensor) -> Tensor:
    """(..., r, n) → (..., r², n)."""
    return (x.unsqueeze(-2) * x.unsqueeze(-3)).flatten(-3, -2)


def _latent_features(y: Tensor, x: Tensor) -> Tensor:
    """(..., S, n) for latent values (..., n) and covariates (r, n)."""
    y = y.unsqueeze(-2)
    one = torch.ones_like(y)
    return torch.cat([one, y, y.square(), one * x, y * x, one * _outer(x)], -2)
