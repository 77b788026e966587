"""Densities of one feature, for group clusters or groups, with pointwise credible bands."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import Draw
from torchsan.results.result import FitResult
from torchsan.results.summaries.tables import bounds

DRAWS = 200
OVERALL_DRAWS, OVERALL_ROWS = 40, 5000
GRID_POINTS = 200
OWNERS_AT_ONCE = 256


def default_grid(values: np.ndarray, discrete: bool) -> np.ndarray:
    """Points that cover nearly all of these values; whole numbers for counts."""
    values = values[~np.isnan(values)]
    if not len(values):  # a feature so sparse that a fit's sample has none of it
        values = np.zeros(1)
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    median, quartiles = np.median(values), np.ptp(np.quantile(values, [0.25, 0.75]))
    if discrete:
        top = 1.2 * high + 5
        points = (
            np.arange(top) if top <= 10 * GRID_POINTS else np.geomspace(1, top, GRID_POINTS) - 1
        )
        return np.unique(points.round())
    if quartiles > 0:  # in a small sample, one wild value is itself a quantile
        low, high = max(low, median - 100 * quartiles), min(high, median + 100 * quartiles)
    margin = 0.1 * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, GRID_POINTS)


def cluster_weights(draw: Draw, clusters: Tensor) -> Tensor:
    return draw.mixture.weights.of_owners()[clusters]


def group_weights(draw: Draw, groups: Tensor) -> Tensor:
    """A group of uncertain group cluster takes one in each draw, which widens its band."""
    return draw.mixture.weights.drawn_for(groups)


def density_table(
    posterior: Posterior,
    weights_of: Callable[[Draw, Tensor], Tensor],
    owners: np.ndarray,
    names: pl.Series,
    feature: int,
    grid: np.ndarray,
    level: float,
) -> pl.DataFrame:
    """Columns: the owner's name, `x`, `density` (the posterior mean), `lower` and `upper`."""
    points, parts = torch.tensor(grid, dtype=torch.float64), []
    with seeded(SUMMARY_SEED):
        draws = list(posterior.density_draws(DRAWS))
        atoms = [d.mixture.marginal_densities(d.atoms, feature, points) for d in draws]
        for some in torch.tensor(owners).split(OWNERS_AT_ONCE):
            pairs = zip(draws, atoms, strict=True)
            curves = torch.stack([weights_of(draw, some) @ density for draw, density in pairs])
            parts.append(np.stack([curves.mean(0).numpy(), *bounds(curves, level)]))
    density, lower, upper = np.concatenate(parts, axis=1).reshape(3, -1)
    return pl.DataFrame(
        {
            names.name: names.gather(np.repeat(np.arange(len(names)), len(grid))),
            "x": np.tile(points.numpy(), len(names)),
            "density": density,
            "lower": lower,
            "upper": upper,
        }
    )


def _without(hidden: np.ndarray, weights: Tensor, draw: Draw) -> Tensor:
    """Weights (L,) on the draw's atoms, less those that mostly are `hidden` reported ones (L*,)."""
    overlap, match = draw.mixture.atom_overlap.max(1)
    dropped = torch.from_numpy(hidden)[match] & (overlap > 0)
    return weights.index_fill(0, dropped.nonzero()[:, 0], 0)


def overall_densities(
    posterior: Posterior, groups: np.ndarray, grids: dict[int, np.ndarray], hidden: np.ndarray
) -> dict[int, pl.DataFrame]:
    """Of rows from these groups (m,), for each feature: `x`, `density`, `lower` and `upper`.

    The atoms that are `hidden` (L*,) are left out.
    """
    some, tables = torch.tensor(groups[:: 1 + len(groups) // OVERALL_ROWS]), {}
    distinct, rows = some.unique(return_counts=True)
    with seeded(SUMMARY_SEED):
        draws = list(posterior.density_draws(OVERALL_DRAWS))
        weights = [rows.double() @ x.mixture.weights.of_groups(distinct) / len(some) for x in draws]
        weights = [_without(hidden, *pair) for pair in zip(weights, draws, strict=True)]
        for feature, grid in grids.items():
            points = torch.tensor(grid, dtype=torch.float64)
            atoms = (draw.mixture.marginal_densities(draw.atoms, feature, points) for draw in draws)
            curves = torch.stack([own @ x for own, x in zip(weights, atoms, strict=True)])
            lower, upper = bounds(curves, 0.95)
            columns = {"x": grid, "density": curves.mean(0).numpy(), "lower": lower, "upper": upper}
            tables[feature] = pl.DataFrame(columns)
    return tables


def cluster_densities(fit: FitResult, feature: int | str, grid: Any, level: float) -> pl.DataFrame:
    fit.clusters_or_refuse()
    names = fit.weight_index
    return _densities(fit, cluster_weights, names.to_numpy(), names, feature, grid, level)


def group_densities(
    fit: FitResult, groups: object, feature: int | str, grid: Any, level: float
) -> pl.DataFrame:
    index = fit.groups.index_of(groups)
    names = fit.groups.names.gather(index).alias("group")
    return _densities(fit, group_weights, index, names, feature, grid, level)


def _densities(
    fit: FitResult,
    weights: Any,
    owners: Any,
    names: pl.Series,
    feature: int | str,
    grid: Any,
    level: float,
) -> pl.DataFrame:
    index = fit.preprocessing.feature_index(feature)
    family = fit.posterior.family
    if grid is None and (grid := family.levels_of(index)) is None:
        grid = default_grid(fit.sample.values[:, index], family.is_discrete(index))
    if np.ndim(grid := np.array(grid, dtype=float)) != 1:
        raise InputError("grid must be a list of points, such as numpy.linspace(0, 1, 50).")
    table = density_table(fit.posterior, weights, owners, names, index, grid, level)
    if fit.preprocessing.transforms[index].name != "none":
        return table.rename({"x": fit.preprocessing.fitted_names[index]})
    if (texts := fit.preprocessing.level_names.get(fit.feature_names[index])) is None:
        return table
    codes = np.arange(len(texts), dtype=float)
    return table.with_columns(level=pl.col("x").replace_strict(codes, texts, default=None))
