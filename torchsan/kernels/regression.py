"""Kernels with covariates: what they share, and the regression kernel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import text_labels
from torchsan.data.holding.rows import Rows, offsets_of
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.columns import (
    FittedGroups,
    covariate_key,
    covariates_of,
    group_means,
    with_covariates,
    with_group_extra,
)
from torchsan.kernels.diagonal import DiagonalFamily, NormalGamma, prior_fields
from torchsan.kernels.family import Parameters, per_feature, tensor
from torchsan.kernels.prior_settings import LinearPrior, RegressionPrior

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

# Extra columns that `admit` attaches.
BLOCK = "_block"  # the group's block of coefficients, or −1 for a new group
OFFSET = "_offset"  # the group's mean, with `centre_groups`
SIZE = "_size"  # a unit's number of rows
MAX_COEFFICIENTS = 1000


@dataclass(frozen=True)
class LinearFamily(DiagonalFamily):
    """A univariate normal whose mean is shifted by r standardized covariates. Atoms share β.

    An atom's statistics are n, Σy, Σy², then Σx, Σxy and Σxxᵀ for each of G blocks of coefficients.
    Those of the residual y − x·β follow by a linear map, and the diagonal family does the rest.
    q(β) is normal; in a sampler, each chain holds one value of β.
    """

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
        beta_precision, linear = self._beta_terms(statistics, q.mean[..., 0], precision)
        # Solve for β and the atoms' means jointly. Alternating the two is very slow.
        sum_x = self._parts(statistics)[0].flatten(1)
        coupling = sum_x.T @ (sum_x * (precision / q.mean_precision[..., 0])[:, None])
        gradient = (linear - (beta_precision @ self.beta[..., None])[..., 0]).flatten()
        step = torch.linalg.solve(torch.block_diag(*beta_precision) - coupling, gradient)
        beta = self.beta + step.view_as(self.beta)
        return replace(self, beta=beta, beta_covariance=beta_precision.inverse())

    def shared_term(self) -> float:
        spread = self.beta_covariance.diagonal(dim1=-2, dim2=-1)
        squares = self.beta_prior_precision * ((self.beta - self.beta_prior_mean) ** 2 + spread)
        log_det = self.beta_covariance.logdet().sum()
        return float(log_det + (1 + self.beta_prior_precision.log() - squares).sum()) / 2

    def draw_shared(self, statistics: Tensor, atoms: Parameters) -> Self:
        if not self.n_covariates:
            return self
        mean, precision = self._standardized(atoms)
        beta_precision, linear = self._beta_terms(statistics, mean[..., 0], precision[..., 0])
        root = torch.linalg.cholesky(beta_precision)
        normals = torch.randn_like(linear)[..., None]
        noise = torch.linalg.solve_triangular(root.mT, normals, upper=True)
        beta = torch.cholesky_solve(linear[..., None], root) + noise
        return replace(self, beta=beta[..., 0], beta_covariance=torch.zeros_like(root))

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
        beta = self.beta
        covariance = self.beta_covariance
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

    def of_residuals(self, statistics: Tensor) -> Tensor:
        """(..., L, 3): the expected (n, Σe, Σe²) of each atom's residuals."""
        return statistics @ self._to_residual.mT

    def _update(self, statistics: Tensor) -> NormalGamma:
        return super()._update(self.of_residuals(statistics))

    def _natural_of(self, twice_constant: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        return super()._natural_of(twice_constant, mean, precision) @ self._to_residual

    @cached_property
    def _to_residual(self) -> Tensor:
        """(..., 3, S): from an atom's statistics to the expected (n, Σe, Σe²) of its residuals."""
        beta = self.beta.flatten(-2)
        second = (self.beta[..., None] * self.beta[..., None, :] + self.beta_covariance).flatten(-3)
        zero = torch.zeros_like(beta)
        zero_second = torch.zeros_like(second)
        # On Σx, Σxy and Σxxᵀ.
        rows = [[zero, zero, zero_second], [-beta, zero, zero_second], [zero, -2 * beta, second]]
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
    """A LinearFamily's own fields, for a feature that has this `sd` and is scaled by `spread`."""
    r = len(kernel.covariates)
    centre = np.zeros(r)
    unit = np.ones(r)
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
        "covariate_centre": tensor(centre if centred else np.zeros(r)),
        "covariate_spread": tensor(unit),
        "beta_prior_mean": mean,
        "beta_prior_precision": units**2 / variance,
        "beta": mean.repeat(n_blocks, 1),
        # Any start will do, and a narrow one does not inflate the first atoms' variances.
        "beta_covariance": (1e-8 * variance / units**2).diag().repeat(n_blocks, 1, 1),
    }


def require_one_feature(data: GroupedData, kernel: str, otherwise: str) -> None:
    if data.n_features != 1:
        raise InputError(
            f"kernel={kernel} takes one feature and the data has {data.n_features}. Choose one "
            f"with data.features, or use kernel={otherwise}."
        )


@dataclass(frozen=True)
class RegressionFamily(LinearFamily):
    """A row or unit is encoded as the sums of (1, y, x)(1, y, x)ᵀ, and then its block.

    Each fitted group has a block of coefficients. One more, which stays at the prior, serves
    groups that the fit has not seen.
    """

    @classmethod
    def from_data(cls, kernel: RegressionPrior, data: GroupedData) -> Self:  # type: ignore[override]
        if data.n_groups * len(kernel.covariates) > MAX_COEFFICIENTS:
            raise InputError(
                f"kernel=regression takes up to {MAX_COEFFICIENTS:,} coefficients, groups × "
                "covariates. Use fewer groups or fewer kernel.covariates."
            )
        rows = data.original_rows
        centre, spread, _ = map(tensor, measure_scales(rows, _without_offset))
        n_blocks = data.n_groups + 1
        return cls(
            **prior_fields(kernel, centre, spread),
            **covariate_fields(kernel, rows, spread, float(spread), n_blocks, centred=False),
        )

    def encode(self, rows: Rows) -> Tensor:
        y = super().encode(Rows(_without_offset(rows), {}))
        means = torch.cat([torch.ones_like(y), y, self.encode_covariates(rows)])
        sums = means[:, None] * means
        if SIZE in rows.extras:
            sums *= tensor(rows.extras[SIZE])
            units = torch.cat([self.spread, self.covariate_spread])
            for a, b in np.ndindex(len(units), len(units)):
                sums[1 + a, 1 + b] += tensor(rows.extras[_scatter(a, b)]) / (units[a] * units[b])
        return torch.cat([sums.flatten(0, 1), self._blocks(tensor(rows.extras[BLOCK]))[None]])

    def features(self, encoded: Tensor) -> Tensor:
        sums = encoded[:-1].unflatten(0, (2 + self.n_covariates, -1))
        features = [sums[0, :2], sums[1, 1:2]]  # 1, y and y²
        if self.n_covariates:
            blocks = torch.arange(self.beta.shape[-2], device=encoded.device)
            in_block = encoded[-1] == blocks[:, None, None]
            for products in sums[0, 2:], sums[1, 2:], sums[2:, 2:].flatten(0, 1):  # x, x y, x xᵀ
                features.append((in_block * products).flatten(0, 1))
        return torch.cat(features)

    def log_base(self, rows: Rows) -> Tensor:
        return super().log_base(rows) * tensor(rows.extras.get(SIZE, 1))

    def coordinates(self, encoded: Tensor) -> Tensor:
        residuals = self._to_residual @ self.features(encoded)
        return residuals[1:2] / residuals[0]

    def comparable(self, rows: Rows) -> np.ndarray:
        beta = self.coefficients()[0][self._blocks(tensor(rows.extras[BLOCK])).long()].numpy()
        x = covariates_of(rows, self.n_covariates)
        return _without_offset(rows) - (beta * x).sum(1, keepdims=True)

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        """The joint density of a unit's rows, with β at its mean."""
        at_mean = replace(self, beta_covariance=torch.zeros_like(self.beta_covariance))
        residuals = at_mean._to_residual @ self.features(encoded)
        atoms = (statistics @ self._to_residual.T)[:, None]
        before, after = (DiagonalFamily._update(self, x) for x in (atoms, atoms + residuals.T))
        return after.log_normaliser() - before.log_normaliser()

    def typical_extras(self) -> dict[str, float]:
        return super().typical_extras() | {BLOCK: -1}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        import pyro.distributions as dist

        if SIZE in extras:
            raise InputError("Units of several rows have no Pyro model. Leave out kernel.unit.")
        mean = self.pyro_mean(atoms, extras, self._blocks(extras[BLOCK]).long())
        offset = extras[OFFSET][..., None] if OFFSET in extras else 0
        return dist.Normal(mean + offset, atoms["precision"].rsqrt()).to_event(1)

    def _blocks(self, stored: Tensor) -> Tensor:
        return stored.where(stored >= 0, self.beta.shape[-2] - 1)


def admit(kernel: RegressionPrior, data: GroupedData, fitted: FittedGroups | None) -> GroupedData:
    require_one_feature(data, "regression", "gaussian")
    blocks = np.full(data.n_groups, -1.0) if fitted else np.arange(data.n_groups, dtype=float)
    data = with_group_extra(data, BLOCK, blocks, fitted)
    if kernel.centre_groups:
        data = with_group_extra(data, OFFSET, group_means(data), fitted)
    data = with_covariates(data, kernel.covariates)
    return data if kernel.unit is None else _as_units(data, kernel.unit, len(kernel.covariates))


def _as_units(data: GroupedData, column: str, n_covariates: int) -> GroupedData:
    """One row for each unit: the means of its y and x, its size, and its scatter about them."""
    labels = _unit_labels(data, column).rank("dense").to_numpy().astype(np.int64)
    keys = data.groups_of(data.positions) * (labels.max() + 1) + labels
    _, first, unit, sizes = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    rows = data.rows(np.asarray(data.positions))
    table = np.hstack([rows.values, covariates_of(rows, n_covariates)]).T
    weights = data.weighted(data.positions, np.ones(data.n_rows))
    totals = np.bincount(unit, weights)
    means = np.array([np.bincount(unit, weights * values) / totals.clip(TINY) for values in table])
    deviations = table - means[:, unit]
    columns = {covariate_key(i): mean for i, mean in enumerate(means[1:])}
    for a, b in np.ndindex(len(table), len(table)):
        columns[_scatter(a, b)] = np.bincount(unit, weights * deviations[a] * deviations[b])
    return data.replace(
        values=means[:1].T,
        offsets=offsets_of(np.bincount(data.groups_of(data.positions[first]))),
        extras=columns | {SIZE: totals},
        weights=None,
        positions=unit,
        before_units=data,
        unit_sizes=sizes,
    )


def _unit_labels(data: GroupedData, column: str) -> pl.Series:
    """Each row's unit, in input order."""
    if data.kept is not None and column in data.kept.collect_schema():
        labels = text_labels(data.kept.select(column).collect().to_series())
    elif column in data.extras:
        labels = pl.Series(data.extras[column][data.positions])
    else:
        raise InputError(
            f"kernel.unit={column} needs that column. Pass keep={column!r} to read_table."
        )
    if labels.null_count():
        row = data.row_numbers[labels.is_null().arg_true()[0]]
        raise InputError(f"Row {row} has no {column!r} (kernel.unit). Fill it in, or remove it.")
    return labels


def _without_offset(rows: Rows) -> np.ndarray:
    return rows.values - np.reshape(rows.extras.get(OFFSET, 0), (-1, 1))


def _scatter(a: int, b: int) -> str:
    return f"_scatter{a}_{b}"
