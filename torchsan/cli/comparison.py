"""Comparing fits by how well they predict rows that none of them has seen."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from torchsan.api.fit import Fit
from torchsan.data.grouped import GroupedData

SHOWN = ("n_group_clusters", "n_obs_clusters", "converged", "fit_seconds")


def compare(fits: Sequence[Fit], held_out: GroupedData, device: str = "auto") -> pl.DataFrame:
    """Best first."""
    return scored(fits, held_out, device).sort("heldout_log_density", descending=True)


def scored(fits: Sequence[Fit], held_out: GroupedData, device: str) -> pl.DataFrame:
    """`standard_error` is that of the row-by-row `difference` from the best."""
    scores = [fit.predict(held_out, device=device).log_density for fit in fits]
    weights = held_out.weights_of(held_out.positions)
    best = max(scores, key=lambda score: np.average(score, weights=weights))
    rows = [
        {
            "model": fit.model.name,
            "inference": fit.method.name,
            "heldout_log_density": np.average(score, weights=weights),
            "difference": np.average(score - best, weights=weights),
            "standard_error": standard_error(score - best, weights),
            **{name: getattr(fit, name) for name in SHOWN},
        }
        for fit, score in zip(fits, scores, strict=True)
    ]
    return pl.DataFrame(rows)


def standard_error(values: np.ndarray, weights: np.ndarray | None) -> float:
    """Of the rows' weighted mean. The weights add up to the effective number of rows."""
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(variance / (len(values) if weights is None else weights.sum())))


def compare_classes(fits: Sequence[Fit], held_out: pl.DataFrame) -> pl.DataFrame:
    """Fits of all the rows, beside the table of `scored` for the same models."""
    rows = [{"kinds": x.model.n_kinds, "classes": x.model.n_classes} | x.criteria() for x in fits]
    table = pl.DataFrame(rows).with_columns(converged=pl.Series([fit.converged for fit in fits]))
    scores = held_out["heldout_log_density", "difference", "standard_error"]
    return table.select("classes", pl.exclude("classes")).hstack(scores)
