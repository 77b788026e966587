"""The shot-put model of the HMFM paper: units of several rows, and coefficients for each group."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import text_labels
from torchsan.data.holding.rows import Rows, offsets_of
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels import extras
from torchsan.kernels.diagonal import DiagonalFamily, prior_fields
from torchsan.kernels.family import Parameters, tensor
from torchsan.kernels.linear import LinearFamily, covariate_fields, require_one_feature
from torchsan.kernels.prior_settings import RegressionPrior

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

BLOCK, OFFSET, SIZE = "_block", "_offset", "_size"
MAX_COEFFICIENTS = 1000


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
        rows = data.source or data
        centre, spread, _ = map(tensor, measure_scales(rows, _without_offset))
        return cls(
            **prior_fields(kernel, centre, spread),
            **covariate_fields(
                kernel, rows, spread, float(spread), data.n_groups + 1, centred=False
            ),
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
        if not self.n_covariates:
            return torch.cat([sums[0, :2], sums[1, 1:2]])
        block = (
            encoded[-1] == torch.arange(self.beta.shape[-2], device=encoded.device)[:, None, None]
        )
        parts = sums[0, 2:], sums[1, 2:], sums[2:, 2:].flatten(0, 1)
        return torch.cat(
            [sums[0, :2], sums[1, 1:2], *((block * part).flatten(0, 1) for part in parts)]
        )

    def log_base(self, rows: Rows) -> Tensor:
        return super().log_base(rows) * tensor(rows.extras.get(SIZE, 1))

    def coordinates(self, encoded: Tensor) -> Tensor:
        residuals = self._to_residual @ self.features(encoded)
        return residuals[1:2] / residuals[0]

    def comparable(self, rows: Rows) -> np.ndarray:
        beta = self.coefficients()[0][self._blocks(tensor(rows.extras[BLOCK])).long()].numpy()
        x = extras.covariates_of(rows, self.n_covariates)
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


def admit(
    kernel: RegressionPrior, data: GroupedData, fitted: extras.FittedGroups | None
) -> GroupedData:
    require_one_feature(data, "regression", "gaussian")
    blocks = np.full(data.n_groups, -1.0) if fitted else np.arange(data.n_groups, dtype=float)
    data = extras.with_group_extra(data, BLOCK, blocks, fitted)
    if kernel.centre_groups:
        data = extras.with_group_extra(data, OFFSET, extras.group_means(data), fitted)
    data = extras.with_covariates(data, kernel.covariates)
    return data if kernel.unit is None else _as_units(data, kernel.unit, len(kernel.covariates))


def _as_units(data: GroupedData, column: str, n_covariates: int) -> GroupedData:
    """One row for each unit: the means of its y and x, its size, and its scatter about them."""
    labels = _unit_labels(data, column).rank("dense").to_numpy().astype(np.int64)
    keys = data.groups_of(data.positions) * (labels.max() + 1) + labels
    _, first, unit, sizes = np.unique(keys, True, True, True)
    rows = data.rows(np.asarray(data.positions))
    table = np.hstack([rows.values, extras.covariates_of(rows, n_covariates)]).T
    means = np.array([np.bincount(unit, values) / sizes for values in table])
    apart = table - means[:, unit]
    columns = {extras.covariate_key(i): mean for i, mean in enumerate(means[1:])}
    for a, b in np.ndindex(len(table), len(table)):
        columns[_scatter(a, b)] = np.bincount(unit, apart[a] * apart[b])
    return data.replace(
        values=means[:1].T,
        offsets=offsets_of(np.bincount(data.groups_of(data.positions[first]))),
        extras=columns | {SIZE: sizes.astype(float)},
        positions=unit,
        source=data,
        unit_sizes=sizes,
    )


def _unit_labels(data: GroupedData, column: str) -> pl.Series:
    """In input order."""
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
