"""Densities of one feature, for group clusters or groups, with pointwise credible bands."""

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

CURVE_DRAWS = 200
OVERALL_DRAWS = 40
OVERALL_ROWS = 5000
GRID_POINTS = 200
CURVES_AT_ONCE = 256


def default_grid(values: np.ndarray, discrete: bool) -> np.ndarray:
    """Points that cover nearly all of these values; whole numbers for counts."""
    values = values[~np.isnan(values)]
    if not len(values):  # a feature so sparse that a fit's sample has none of it
        values = np.zeros(1)
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    if discrete:
        top = 1.2 * high + 5
        if top <= 10 * GRID_POINTS:
            return np.arange(top)
        return np.unique((np.geomspace(1, top, GRID_POINTS) - 1).round())
    reach = 100 * np.ptp(np.quantile(values, [0.25, 0.75]))
    if reach > 0:  # in a small sample, one wild value is itself a quantile
        low = max(low, np.median(values) - reach)
        high = min(high, np.median(values) + reach)
    margin = 0.1 * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, GRID_POINTS)


def _band(curves: Tensor, level: float) -> dict[str, np.ndarray]:
    """The posterior mean and interval of curves (draws, ...), flattened."""
    curves = curves.flatten(1)
    lower, upper = bounds(curves, level)
    return {"density": curves.mean(0).numpy(), "lower": lower, "upper": upper}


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
    tables = {}
    some = torch.tensor(groups[:: 1 + len(groups) // OVERALL_ROWS])
    distinct, rows = some.unique(return_counts=True)
    with seeded(SUMMARY_SEED):
        draws = list(posterior.density_draws(OVERALL_DRAWS))
        weights = [rows.double() @ x.mixture.weights.of_groups(distinct) / len(some) for x in draws]
        weights = [_without(hidden, *pair) for pair in zip(weights, draws, strict=True)]
        for feature, grid in grids.items():
            points = torch.tensor(grid, dtype=torch.float64)
            atoms = (draw.mixture.marginal_densities(draw.atoms, feature, points) for draw in draws)
            curves = torch.stack(list(map(torch.matmul, weights, atoms)))
            tables[feature] = pl.DataFrame({"x": grid} | _band(curves, 0.95))
    return tables


def cluster_densities(fit: FitResult, feature: int | str, grid: Any, level: float) -> pl.DataFrame:
    fit.clusters_or_refuse()
    names = fit.weight_index
    return _densities(fit, names, names.to_numpy(), feature, grid, level)


def group_densities(
    fit: FitResult, groups: object, feature: int | str, grid: Any, level: float
) -> pl.DataFrame:
    index = fit.groups.index_of(groups)
    names = fit.groups.names.gather(index).alias("group")
    return _densities(fit, names, index, feature, grid, level)


def _densities(
    fit: FitResult, names: pl.Series, index: np.ndarray, feature: int | str, grid: Any, level: float
) -> pl.DataFrame:
    """For the groups or group clusters with these `names` and this `index`."""
    feature = fit.preprocessing.feature_index(feature)
    family = fit.posterior.family
    if grid is None:
        grid = family.levels_of(feature)
    if grid is None:
        grid = default_grid(fit.sample.values[:, feature], family.is_discrete(feature))
    grid = np.array(grid, dtype=float)
    if grid.ndim != 1:
        raise InputError("grid must be a list of points, such as numpy.linspace(0, 1, 50).")

    def weights_of(draw: Draw, some: Tensor) -> Tensor:
        if names.name == "group":  # one whose cluster is uncertain draws it, which widens its band
            return draw.mixture.weights.drawn_for(some)
        return draw.mixture.weights.of_owners()[some]

    bands = []
    with seeded(SUMMARY_SEED):
        draws = list(fit.posterior.density_draws(CURVE_DRAWS))
        atoms = [d.mixture.marginal_densities(d.atoms, feature, torch.tensor(grid)) for d in draws]
        for some in torch.tensor(index).split(CURVES_AT_ONCE):
            weights = (weights_of(draw, some) for draw in draws)
            curves = torch.stack(list(map(torch.matmul, weights, atoms)))
            bands.append(pl.DataFrame(_band(curves, level)))
    which, point = np.indices((len(names), len(grid))).reshape(2, -1)
    table = pl.DataFrame({names.name: names.gather(which), "x": grid[point]})
    table = table.hstack(pl.concat(bands))
    if fit.preprocessing.transforms[feature].name != "none":
        return table.rename({"x": fit.preprocessing.fitted_names[feature]})
    texts = fit.preprocessing.level_names.get(fit.feature_names[feature])
    if texts is None:
        return table
    codes = np.arange(len(texts), dtype=float)
    return table.with_columns(level=pl.col("x").replace_strict(codes, texts, default=None))
