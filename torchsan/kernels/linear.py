"""A univariate normal whose mean is shifted by covariates, with coefficients that all atoms share.

An atom's statistics are (n, Σy, Σy², then Σx, Σxy and Σxxᵀ for each of G blocks of
coefficients). Those of the residual y − x·β follow by a linear map, and the diagonal family does
the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.diagonal import DiagonalFamily, NormalGamma
from torchsan.kernels.extras import covariate_key, covariates_of
from torchsan.kernels.family import Parameters, per_feature, tensor
from torchsan.kernels.prior_settings import LinearPrior


@dataclass(frozen=True)
class LinearFamily(DiagonalFamily):
    """r covariates, in standardized units. q(β) is normal; in a sampler it is one point a chain."""

    shared_fields: ClassVar[tuple[str, ...]] = ("beta", "beta_covariance")

    covariate_centre: Tensor  # (r,)
    covariate_spread: Tensor  # (r,)
    beta_prior_mean: Tensor  # (r,)
    beta_prior_precision: Tensor  # (r,)
    beta: Tensor  # (..., G, r)
    beta_covariance: Tensor  # (..., G, r, r)

    @property
    def n_covariates(self) -> int:
        return len(self.covariate_centre)

    def encode_covariates(self, rows: Rows) -> Tensor:
        """(r, n)."""
        x = tensor(covariates_of(rows, self.n_covariates))
        return ((x - self.covariate_centre) / self.covariate_spread).T

    def update(self, statistics: Tensor) -> Self:
        if not self.n_covariates:
            return self
        q = self._update(statistics)
        precision = (q.dof / q.scale)[..., 0]
        own, linear = self._beta_terms(statistics, q.mean[..., 0], precision)
        # Solve for β with the atoms' means free to follow it. Alternating the two is very slow.
        sum_x = self._parts(statistics)[0].flatten(1)
        coupling = sum_x.T @ (sum_x * (precision / q.mean_precision[..., 0])[:, None])
        gradient = (linear - (own @ self.beta[..., None])[..., 0]).flatten()
        step = torch.linalg.solve(torch.block_diag(*own) - coupling, gradient)
        return replace(
            self, beta=self.beta + step.view_as(self.beta), beta_covariance=own.inverse()
        )

    def shared_term(self) -> float:
        spread = self.beta_covariance.diagonal(dim1=-2, dim2=-1)
        squares = self.beta_prior_precision * ((self.beta - self.beta_prior_mean) ** 2 + spread)
        log_det = self.beta_covariance.logdet().sum()
        return float(log_det + (1 + self.beta_prior_precision.log() - squares).sum()) / 2

    def draw_shared(self, statistics: Tensor, atoms: Parameters) -> Self:
        if not self.n_covariates:
            return self
        mean, precision = self._standardized(atoms)
        own, linear = self._beta_terms(statistics, mean[..., 0], precision[..., 0])
        root = torch.linalg.cholesky(own)
        noise = torch.linalg.solve_triangular(
            root.mT, torch.randn_like(linear)[..., None], upper=True
        )
        beta = torch.cholesky_solve(linear[..., None], root) + noise
        return replace(self, beta=beta[..., 0], beta_covariance=torch.zeros_like(own))

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of β in the data's units, each (..., G, r)."""
        sd = self.beta_covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return self.beta * self._beta_units, sd * self._beta_units

    def typical_extras(self) -> dict[str, float]:
        return {covariate_key(i): centre for i, centre in enumerate(self.covariate_centre.tolist())}

    def shared_point(self) -> Parameters:
        return {"coefficients": self.beta * self._beta_units} if self.n_covariates else {}

    def shared_parameters(self, prior: bool) -> Parameters:
        if not self.n_covariates:
            return {}
        beta, covariance = self.beta, self.beta_covariance
        if prior:
            beta = self.beta_prior_mean.expand_as(beta)
            covariance = (1 / self.beta_prior_precision).diag().expand_as(covariance)
        root = torch.linalg.cholesky(covariance) * self._beta_units[:, None]
        return {"beta": beta * self._beta_units, "beta_tril": root}

    def displace(self, name: str, value: Tensor, offset: Tensor) -> Tensor:
        if name == "beta":
            return value + offset * self._beta_units / 10
        return super().displace(name, value, offset)

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        if not parameters:
            return {}
        import pyro
        import pyro.distributions as dist

        normal = dist.MultivariateNormal(parameters["beta"], scale_tril=parameters["beta_tril"])
        return {"coefficients": pyro.sample("coefficients", normal.to_event(1))}

    def pyro_mean(self, theta: Parameters, extras: Parameters, block: Tensor | int) -> Tensor:
        """μ + x·β (..., 1) for rows that use this block of coefficients."""
        from pyro.ops.indexing import Vindex

        mean = theta["mean"]
        for i, centre in enumerate(self.covariate_centre):
            beta = Vindex(theta["coefficients"])[..., block, i]
            mean = mean + (beta * (extras[covariate_key(i)] - centre))[..., None]
        return mean

    def _update(self, statistics: Tensor) -> NormalGamma:
        return super()._update(statistics @ self._to_residual.mT)

    def _pack(self, twice_constant: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        return super()._pack(twice_constant, mean, precision) @ self._to_residual

    @cached_property
    def _to_residual(self) -> Tensor:
        """(..., 3, S): from an atom's statistics to the expected (n, Σe, Σe²) of its residuals."""
        beta = self.beta.flatten(-2)
        second = (self.beta[..., None] * self.beta[..., None, :] + self.beta_covariance).flatten(-3)
        zero, zeros = torch.zeros_like(beta), torch.zeros_like(second)
        rows = [zero, zero, zeros], [-beta, zero, zeros], [zero, -2 * beta, second]
        rest = torch.stack([torch.cat(row, -1) for row in rows], -2)
        return torch.cat([torch.eye(3, dtype=rest.dtype).expand(*rest.shape[:-1], 3), rest], -1)

    @property
    def _beta_units(self) -> Tensor:
        return self.spread / self.covariate_spread

    def _parts(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Σx and Σxy (..., G, r), and Σxxᵀ (..., G, r, r)."""
        blocks, r = self.beta.shape[-2:]
        x, xy, xx = statistics[..., 3:].split([blocks * r, blocks * r, blocks * r * r], -1)
        return (
            x.unflatten(-1, (blocks, r)),
            xy.unflatten(-1, (blocks, r)),
            xx.unflatten(-1, (blocks, r, r)),
        )

    def _beta_terms(
        self, statistics: Tensor, mean: Tensor, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """β's precision (..., G, r, r) and that times its mean, given the atoms (..., L)."""
        _, xy, xx = self._parts((precision[..., None] * statistics).sum(-2))
        x, _, _ = self._parts(((precision * mean)[..., None] * statistics).sum(-2))
        prior = self.beta_prior_precision
        return xx + prior.diag(), xy - x + prior * self.beta_prior_mean


def covariate_fields(
    kernel: LinearPrior, data: GroupedData, spread: Tensor, sd: float, n_blocks: int, centred: bool
) -> Parameters:
    """A LinearFamily's own fields, for a feature with this sd that is divided by `spread`."""
    r = len(kernel.covariates)
    centre, unit = np.zeros(r), np.ones(r)
    if r:
        centre, unit, reach = measure_scales(data, lambda rows: covariates_of(rows, r))
        if not reach.all():
            raise InputError(
                f"The covariate {kernel.covariates[int(reach.argmin())]!r} is the same in every "
                "row. Check its name and level, or leave it out of kernel.covariates."
            )
    units = spread / tensor(unit)
    mean = per_feature("coefficient_mean", kernel.coefficient_mean, 0, r) / units
    variance = per_feature("coefficient_variance", kernel.coefficient_variance, (sd / unit) ** 2, r)
    return {
        "covariate_centre": tensor(centre * centred),
        "covariate_spread": tensor(unit),
        "beta_prior_mean": mean,
        "beta_prior_precision": units**2 / variance,
        "beta": mean.repeat(n_blocks, 1),
        # Any start will do, and a narrow one keeps the first atoms from swelling.
        "beta_covariance": (1e-8 * variance / units**2).diag().repeat(n_blocks, 1, 1),
    }


def require_one_feature(data: GroupedData, kernel: str, otherwise: str) -> None:
    if data.n_features != 1:
        raise InputError(
            f"kernel={kernel} takes one feature and the data has {data.n_features}. Choose one "
            f"with data.features, or use kernel={otherwise}."
        )
