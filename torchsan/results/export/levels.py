"""Levels that only a few rows have. An export renames them, and drops them from its tables."""

from dataclasses import replace

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.data.holding.spec import Recipe
from torchsan.kernels.categorical import CategoricalFamily
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.mixed import MixedFamily
from torchsan.results.result import ClassTables, FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import rows_by_level
from torchsan.results.summaries.traits import level_text

# A withheld number becomes one just above the feature's others, which no table is likely to hold.
STEP = 2**-10


def rare_levels(fit: FitResult) -> dict[int, np.ndarray]:
    """For each categorical feature, whether each of its levels has too few rows."""
    rare = {}
    statistics = fit.posterior.reported_statistics()
    for feature, totals in _totals(fit.posterior.family, statistics).items():
        rare[feature] = totals.round() < MIN_DISCLOSED_ROWS
        if fit.has_rows and fit.rows.weights is not None:  # one row may weigh as much as many
            rows = rows_by_level(fit, feature)
            rare[feature] |= (rows > 0) & (rows < MIN_DISCLOSED_ROWS)
    return rare


def _totals(family: Family, statistics: Tensor) -> dict[int, np.ndarray]:
    if isinstance(family, CategoricalFamily):
        totals = statistics[:, 1:].sum(0).split(family.sizes.long().tolist())
        return dict(enumerate(map(Tensor.numpy, totals)))
    if not isinstance(family, MixedFamily):
        return {}
    return {
        part.columns[i]: totals
        for part, of_part in family.split(statistics)
        for i, totals in _totals(part.family, of_part).items()
    }


def without_rare_numbers(family: Family, rare: dict[int, np.ndarray]) -> Family:
    if isinstance(family, MixedFamily):
        parts = []
        for part in family.parts:
            in_part = {
                i: rare[feature] for i, feature in enumerate(part.columns) if feature in rare
            }
            parts.append(part._replace(family=without_rare_numbers(part.family, in_part)))
        return MixedFamily(tuple(parts))
    if not isinstance(family, CategoricalFamily):
        return family
    levels = []
    for feature, hidden in rare.items():
        values = np.array(family.levels_of(feature))
        if not family.named[feature]:
            values[hidden] = max(values[~hidden], default=0) + STEP * (1 + np.arange(hidden.sum()))
        levels.append(values)
    return replace(family, levels=tensor(np.concatenate(levels)))


def common_names(
    fit: FitResult, recipe: Recipe, rare: dict[int, np.ndarray]
) -> dict[str, list[str]]:
    """`Recipe.levels`. A level that only dropped or held-out rows had is withheld too."""
    levels = {}
    for name, texts in recipe.levels.items():
        feature = fit.preprocessing.feature_index(name)
        codes = fit.posterior.family.levels_of(feature)
        common = range(len(texts)) if feature not in rare else np.array(codes)[~rare[feature]]
        levels[name] = [x if i in common else f"(withheld {i})" for i, x in enumerate(texts)]
    return levels


def exported_tables(
    fit: FitResult, tables: ClassTables, kept: np.ndarray, rare: dict[int, np.ndarray]
) -> ClassTables:
    """Without the classes that are not `kept` (atoms,), or any `rare` level of an item."""
    classes = np.flatnonzero(kept).tolist()
    items = tables.item_probabilities.filter(pl.col("obs_metacluster").is_in(classes))
    for feature, hidden in rare.items():
        levels = np.array(fit.posterior.family.levels_of(feature))[hidden]
        texts = [level_text(fit, feature, level, None) for level in levels]
        of_item = pl.col("item") == fit.feature_names[feature]
        items = items.filter(~(of_item & pl.col("level").is_in(texts)))
    effects = tables.class_effects.filter(
        pl.col("obs_metacluster").is_in(classes), pl.col("against").is_in(classes)
    )
    for name in effects.drop_nulls("level")["covariate"].unique():
        if not _levels_are_common(fit, name):
            effects = effects.filter(pl.col("covariate") != name)
    return tables._replace(item_probabilities=items, class_effects=effects)


def _levels_are_common(fit: FitResult, covariate: str) -> bool:
    if not fit.has_rows or fit.rows.kept is None or covariate not in fit.rows.kept.collect_schema():
        return False
    rows = fit.rows.kept.drop_nulls(covariate).group_by(covariate).len().collect()["len"]
    return bool((rows >= MIN_DISCLOSED_ROWS).all())
