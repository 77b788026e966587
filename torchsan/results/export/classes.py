"""An export's tables of latent classes."""

import numpy as np
import polars as pl

from torchsan.results.result import ClassTables, FitResult
from torchsan.results.summaries.disclosure import FEWEST_ROWS
from torchsan.results.summaries.traits import level_text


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
    return bool((rows >= FEWEST_ROWS).all())
